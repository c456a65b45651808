"""Works formulas out directly with NumPy, so that the compiler's passes can be checked on them."""

import datetime

import numpy as np
from support import TODAY, product

from payoffdsl.engines.numpy_engine import OPERATIONS
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Graph
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import evaluated
from payoffdsl.graph.walk import postorder
from payoffdsl.inputs.binding import bind

_OPERATIONS = OPERATIONS | {
    Op.GE: np.greater_equal,
    Op.TEST: np.greater_equal,
    Op.STEP: np.floor,
    Op.POW: np.power,
    Op.FLOOR: np.floor,
    Op.ROUND: lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5),
    Op.RISING: lambda x: x,
    Op.MISSING: lambda x: np.nan,
}


def evaluate(root, given, known=None):
    """`given` has arrays for the random leaves. A watch runs along their last axis."""
    values = dict(given)
    with np.errstate(all="ignore"):
        for node in postorder([root], lambda node: node not in given):
            arguments = [values[arg] for arg in node.args]
            if node.op in (Op.INPUT, Op.KNOWN):
                values[node] = float(known(node))
            elif node.op == Op.EXTREME:
                furthest = np.max if node.value.side > 0 else np.min
                values[node] = furthest(arguments[0], axis=-1, keepdims=True)
            else:
                values[node] = evaluated(node, arguments, _OPERATIONS)
    return values[root]


def day(days):
    return TODAY + datetime.timedelta(days)


def rounded(x):
    return x.graph.make(Op.ROUND, x)


def floor(x):
    return x.graph.make(Op.FLOOR, x)


def power(x, exponent):
    return x.graph.make(Op.POW, x, x.graph.lift(exponent))


class Symbols:
    """A bare graph: levels `a` and `b`, which are positive; `x` and `y`, of either sign; a term."""

    def __init__(self):
        self.graph = Graph()
        self.facts = Facts({"term": 2.0})
        self.a = self.graph.leaf(Op.LEVEL, ("A", day(365)))
        self.b = self.graph.leaf(Op.LEVEL, ("B", day(365)))
        self.x = self.graph.leaf(Op.NORMAL, 0)
        self.y = self.graph.leaf(Op.NORMAL, 1)
        self.term = self.graph.leaf(Op.INPUT, "term")

    def formula(self, text):
        functions = {"rounded": rounded, "floor": floor, "power": power, "Op": Op}
        return eval(text, functions | vars(self))

    def on_grid(self, node):
        """With an axis for each of a, b, x and y. Halves and whole numbers are hit exactly."""
        positive = np.array([0.125, 0.5, 1, 1.5, 2, 2.5, 3, 4, 9])
        signed = np.array([-9, -2.5, -2, -1.5, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 1.5, 2, 2.5, 9])
        axes = np.meshgrid(positive, positive, signed, signed, indexing="ij")
        given = dict(zip((self.a, self.b, self.x, self.y), axes, strict=True))
        return np.broadcast_to(evaluate(node, given, self.facts.peek), axes[0].shape)


class Paths:
    """A compiled product's simulation, on a few fixed paths that can be moved along the ray."""

    def __init__(self, body, market, underlyings="A", steps=None, count=4):
        bound = bind(product(body, underlyings), market, steps, alone=True)
        self.compilation = bound.compilation
        self.known = bound.known
        self.simulation = self.compilation.simulation
        self.facts = self.compilation.facts
        self.graph = self.simulation.graph
        direction = np.zeros(self.simulation.width)
        along_drivers = self.simulation.drivers.ray(self.known)[0]
        direction[: len(along_drivers)] = along_drivers
        self.ray = np.outer(self.simulation.ray.weights, direction).ravel()
        self.normals = np.random.default_rng(1).standard_normal((len(self.ray), count))
        self.position = self.ray @ self.normals

    def level(self, name, days):
        return self.graph.leaf(Op.LEVEL, (name, day(days)))

    def values(self, node, distance=0.0):
        """On each path, with the whole model run again on normals moved by that distance."""
        rows = [row + step * distance for row, step in zip(self.normals, self.ray, strict=True)]
        rows.append(self.position + distance)
        given = {self.graph.leaf(Op.NORMAL, index): row for index, row in enumerate(rows)}
        return evaluate(self.simulation.realised([node])[0], given, self.known)


def reading(days, amount="A"):
    """The body of a product that reads its levels on these days."""
    return f"on [{', '.join(str(day(count)) for count in days)}]:\n    pay {amount}"
