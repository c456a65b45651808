"""How fast a node can grow with the levels in it, which says how far into the tails to sample.

A node f has growth (up, down) if, roughly, for large levels S and some constant C,

    −C × S^down ≤ f ≤ C × S^up.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion

Growth = tuple[float, float]  # (up, down)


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
        up, down = parts[0]
        other_up, other_down = parts[-1]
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
            case Op.MUL | Op.DIV:
                left, right = node.args
                is_scaled = not right.flags & LEVEL or (
                    node.op == Op.MUL and not left.flags & LEVEL
                )
                if is_scaled:
                    scale = left if right.flags & LEVEL else right
                    grown = up + other_up, down + other_down
                    return grown if facts.sign_range(scale)[0] >= 0 else (grown[1], grown[0])
                sizes = max(up, down), max(other_up, other_down)
                # A quotient grows as its divisor falls, so it counts as at least linear.
                size = sum(sizes) if node.op == Op.MUL else max(*sizes, 1)
                can_be_negative = facts.sign_range(node)[0] < 0
                return size, (size if can_be_negative else 0)
        return max(part[0] for part in parts), max(part[1] for part in parts)

    growth = Recursion(step)
    return max((max(growth(root)) for root in roots), default=0)
