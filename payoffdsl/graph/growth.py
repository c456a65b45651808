"""How fast a node can grow with the levels in it."""

from __future__ import annotations

from collections.abc import Generator, Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion

# It stays below a multiple of the levels to the first power, and above minus one to the second.
Growth = tuple[float, float]


def growth_of(roots: Sequence[Node], facts: Facts) -> float:
    """Roughly: 0 for a put or a note, 1 for a call, and 2 for its square."""

    def step(node: Node) -> Generator[Node, Growth, Growth]:
        if node.op == Op.LEVEL:
            return 1, 0
        if not node.flags & LEVEL or node.is_condition or node.op == Op.LOG:
            return 0, 0
        parts = []
        for arg in node.args:
            parts.append((yield arg))
        (up, down), (other_up, other_down) = parts[0], parts[-1]
        match node.op:
            case Op.SUB:
                return max(up, other_down), max(down, other_up)
            case Op.MIN:
                return min(up, other_up), max(down, other_down)
            case Op.MAX:
                return max(up, other_up), min(down, other_down)
            case Op.SQRT:
                return up / 2, 0
            case Op.POW if node.args[1].static:
                return up * abs(float(facts.peek(node.args[1]))), 0
            case Op.EXP | Op.POW:
                return 1, 0
            case Op.MUL | Op.DIV if any(
                not arg.flags & LEVEL for arg in node.args[node.op == Op.DIV :]
            ):
                scale = node.args[1] if not node.args[1].flags & LEVEL else node.args[0]
                grown = up + other_up, down + other_down
                return grown if facts.sign_range(scale)[0] >= 0 else (grown[1], grown[0])
            case Op.MUL | Op.DIV:
                sizes = max(up, down), max(other_up, other_down)
                size = sum(sizes) if node.op == Op.MUL else max(*sizes, 1)
                return size, size * (facts.sign_range(node)[0] < 0)
        return max(part[0] for part in parts), max(part[1] for part in parts)

    growth = Recursion(step)
    return max((max(growth(root)) for root in roots), default=0)
