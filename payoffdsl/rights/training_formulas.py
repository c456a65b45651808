"""What must be worked out to fit a product's rules, in three layers.

The levels depend on the market alone. The `simulated` formulas of them depend on the terms too, but
on no choice. The rest depend on the choices.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Generator, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import in_primitives, program_of
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import CHOSEN, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion, postorder, rewrite
from payoffdsl.models.simulation import Simulation
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.training_paths import MOST_LEVELS, NUDGED, TrainingPaths
from payoffdsl.sampling.paths import power_of_two_within

# A rule's loss to noise halves when its paths double, and the time to fit it doubles.
_FEWEST_PATHS = 2**13
_MOST_PATHS = 2**17
_MOST_NUMBERS = 60e6  # values of the formulas in memory, at four bytes each
_MOST_OPERATIONS = 3.5e9  # to simulate all the paths: a few seconds of NumPy
_MOST_SAMPLES = 5e6  # paths times decisions to learn from, which take about as long
_OPERATIONS_FOR_A_NORMAL = 10  # what drawing one costs
_COST_OF_ONE_FEATURE = 0.2  # of a usual decision's: it has a threshold to fit, and no weights
_COST_OF_SWITCHES = 20  # pairs of rights that change a state, which cost as much as one decision
_FROM_THE_MODELS = (Op.LEVEL, Op.DISCOUNT, Op.NORMAL)


def _all_below(roots: Sequence[Node]) -> list[Node]:
    """Every node that the roots read, and the formulas that their `known` leaves stand for."""
    order = postorder(roots)
    inner = [node.value for node in order if isinstance(node.value, Node)]
    return list(dict.fromkeys([*_all_below(inner), *order])) if inner else order


def _fingerprint(order: Sequence[Node]) -> bytes:
    """A hash that is equal for the same formulas in any graph."""
    indices = {node: index for index, node in enumerate(order)}
    digest = hashlib.blake2b()
    for node in order:
        is_named = node.op in (Op.CONST, *_FROM_THE_MODELS) or isinstance(node.value, str)
        parts = node.op.name, node.value if is_named else None, [indices[x] for x in node.args]
        digest.update(repr(parts).encode())
    return digest.digest()


def _outermost_conditions(formulas: Sequence[Node]) -> list[Node]:
    """The simulated conditions that the formulas read, and not those within them."""
    arithmetic = postorder(formulas, lambda node: not (node.static or node.is_condition))
    parts = [*formulas, *(arg for node in arithmetic for arg in node.args)]
    return list(dict.fromkeys(x for x in parts if x.is_condition and not x.static))


def _kernel_of(formulas: Sequence[Node], given: Mapping[Node, Node]) -> NumpyKernel:
    """A kernel that reads the `given` nodes from its rows, and does not work them out."""
    return NumpyKernel(program_of(rewrite(formulas, lambda node, _: given.get(node))))


def _in_double_precision(kernel: NumpyKernel, rows: Sequence[Any]) -> list[Any]:
    """Widens the rows that the kernel reads, so that amounts equal on paper compare as equal."""
    read = {leaf.value for leaf in kernel.program.normals}
    return [row.astype(float) if index in read else row for index, row in enumerate(rows)]


# The latest product's conditions, block by block. A daily barrier is most of the work, and solving
# for a coupon does not change it.
_KEPT_CONDITIONS: dict[Hashable, list[Any]] = {}


class TrainingFormulas:
    """The nodes of all decisions, as the NumPy engine's operations."""

    def __init__(self, decisions: Sequence[Decision], price: Node, simulation: Simulation) -> None:
        """`price` is the value today of all the payments, under any choices."""
        self.decisions = decisions
        self.price = price
        self.simulation = simulation
        written = [price, *(x for d in decisions for x in (d.value, d.reach, *d.features))]
        nodes = _all_below(written)
        self.fingerprint = _fingerprint(nodes)
        self.inputs = {node.value for node in nodes if isinstance(node.value, str)}
        self.lowered = dict(zip(written, in_primitives(written), strict=True))
        self.indices = {decision.right.choice: index for index, decision in enumerate(decisions)}
        chosen = postorder(self.lowered.values(), lambda node: node.flags & CHOSEN)
        earliest = Recursion(self._earliest)
        # The index of the earliest decision that each node depends on.
        self.earliest_choice = {node: earliest(node) for node in chosen}
        self.worth_keeping = {*self._settled_sooner(chosen), *self.indices, *self.lowered.values()}
        read = [
            *self.lowered.values(),
            *(arg for node in chosen if node.op != Op.CHOICE for arg in node.args),
        ]
        self.simulated = list(dict.fromkeys(x for x in read if not (x.static or x.flags & CHOSEN)))

        graph = simulation.graph
        leaves = [x for x in postorder(self.simulated) if x.op in _FROM_THE_MODELS]
        times = {simulation.curves.time(decision.right.day) for decision in decisions}
        key_steps = [index for index, step in enumerate(simulation.steps) if step.end in times]
        self.levels = TrainingPaths(leaves, simulation, key_steps)
        # These kernels are given a row for each level, where others are given one for each normal.
        rows = {leaf: graph.leaf(Op.NORMAL, row) for row, leaf in enumerate(leaves)}
        conditions = _outermost_conditions(self.simulated)
        self._conditions = _kernel_of(conditions, rows)
        for row, condition in enumerate(conditions, len(leaves)):
            rows[condition] = graph.leaf(Op.NORMAL, row).test(0.5)  # its row holds 0 or 1
        self._formulas = _kernel_of(self.simulated, rows)

    def _earliest(self, node: Node) -> Generator[Node, int, int]:
        earliest = self.indices.get(node, len(self.decisions))
        for arg in self.read_by(node):
            if arg.flags & CHOSEN:
                earliest = min(earliest, (yield arg))
        return earliest

    def _settled_sooner(self, nodes: Sequence[Node]) -> Iterator[Node]:
        """The arguments whose values are final while a node that reads them still changes."""
        for node in nodes:
            for arg in node.args:
                if self.earliest_choice.get(arg, 0) > self.earliest_choice[node]:
                    yield arg

    def read_by(self, node: Node) -> Sequence[Node]:
        """A node's arguments; or, for a decision's choice, the features that its rule may read."""
        if node not in self.indices:
            return node.args
        return [self.lowered[x] for x in self.decisions[self.indices[node]].features]

    @functools.cached_property
    def paths(self) -> int:
        """The number of training paths: the largest power of two that time and memory allow."""
        operations = self.levels.operations + self._conditions.program.size
        operations += self._formulas.program.size
        operations += _OPERATIONS_FOR_A_NORMAL * self.simulation.position.value
        switches = sum(decision.right.to_go_on is None for decision in self.decisions)
        learning = sum(1 if x.observed > 1 else _COST_OF_ONE_FEATURE for x in self.decisions)
        affordable = min(
            _MOST_NUMBERS / (len(self.simulated) + len(self.decisions)),
            MOST_LEVELS / max(self.levels.height, 1),
            _MOST_OPERATIONS / operations,
            _MOST_SAMPLES / (learning + switches**2 / _COST_OF_SWITCHES),
        )
        return power_of_two_within(min(max(int(affordable), _FEWEST_PATHS), _MOST_PATHS))

    def simulate(self, known: Known) -> dict[Node, Any]:
        """Each of the `simulated` formulas, on the paths and then on the nudged ones."""
        direction = self.simulation.drivers.ray(known)[0]
        aimed = known.bumped({f"ray.{k}": float(x) for k, x in enumerate(direction)})
        for_conditions = self._conditions.program.bind(aimed)
        for_formulas = self._formulas.program.bind(aimed)
        levels_key, blocks = self.levels.blocks(aimed, self.paths, known.origin is not None)
        key = self.fingerprint, levels_key, tuple(for_conditions.numbers.values())
        conditions = list(_KEPT_CONDITIONS.get(key, ()))
        rows = np.empty((len(self.simulated), self.paths + NUDGED), np.float32)
        first = 0
        for index, block in enumerate(blocks):
            if index == len(conditions):
                levels = _in_double_precision(self._conditions, list(block))
                conditions.append(self._conditions.values(for_conditions, levels) > 0)
            given = _in_double_precision(self._formulas, [*block, *conditions[index]])
            last = first + block.shape[1]
            rows[:, first:last] = self._formulas.values(for_formulas, given)
            first = last
        _KEPT_CONDITIONS.clear()
        _KEPT_CONDITIONS[key] = conditions
        if not np.isfinite(rows).all():  # pricing reports a formula that has no value
            np.nan_to_num(rows, copy=False)
        return dict(zip(self.simulated, rows, strict=True))
