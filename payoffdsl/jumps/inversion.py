"""Turns roots in an interpolant's values into distances along the ray.

An interpolant W rises, so max(W⁻¹(a), W⁻¹(b)) = W⁻¹(max(a, b)), and likewise for min. A daily
barrier then needs one inverse for each interpolant, and not one for each day.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Generator

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import merged
from payoffdsl.graph.walk import Recursion, postorder
from payoffdsl.models.interpolants import Interpolant


def deferred_inverse(value: Node, interpolant: Interpolant | None) -> Node:
    """The distance at which `interpolant` has this value, to be worked out after merging."""
    return value.graph.intern(Op.ROOT, (value,), interpolant) if interpolant else value


def inverter(ends: Collection[Node]) -> Recursion[Node, Node]:
    """Gives the distance for any of these ends of intervals, with its inverses worked out."""
    merges = postorder(ends, lambda node: node.op in (Op.MIN, Op.MAX))
    uses = Counter([*ends, *(arg for node in merges for arg in node.args)])

    def step(end: Node) -> Generator[Node, Node, Node]:
        if end.op == Op.ROOT:
            interpolant: Interpolant = end.value
            return interpolant.root(end.args[0])
        if end.op not in (Op.MIN, Op.MAX):
            return end
        by_interpolant: dict[Interpolant, list[Node]] = defaultdict(list)
        distances = []
        # A part that something else uses too stays whole, so that it is worked out only once.
        pending = list(end.args)
        while pending:
            part = pending.pop()
            if uses[part] == 1 and part.op == end.op:
                pending += part.args
            elif uses[part] == 1 and part.op == Op.ROOT:
                by_interpolant[part.value].append(part.args[0])
            else:
                distances.append((yield part))
        for shared, values in by_interpolant.items():
            distances.append(shared.root(merged(end.op, values[::-1])))
        return merged(end.op, distances[::-1])

    return Recursion(step)
