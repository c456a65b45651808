"""Rounding of simulated amounts.

A rounded amount is a staircase. When its steps are fine, their jumps add up to the slope of the
unrounded amount, and sensitivities simply pass through. When they are coarse, each step becomes
a comparison of its own and gets its boundary term.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import ROUNDED, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder, rewrite
from payoffdsl.jumps.splitting import discreteness

# The least and greatest value of each node over some trial paths, under the given inputs.
Ranges = Callable[[Sequence[Node]], Callable[[Known], list[tuple[float, float]]]]
_MOST_STEPS = 32


def _staircases(roots: Sequence[Node]) -> list[Node]:
    is_discrete = discreteness()
    order = postorder(roots, lambda node: node.flags & ROUNDED)
    return [node for node in order if node.op in (Op.ROUND, Op.FLOOR) and not is_discrete(node)]


def _widened(low: float, high: float) -> tuple[int, int] | None:
    """To multiples of 4, so that a small change of market keeps the same kernel."""
    if not high - low < _MOST_STEPS:
        return None
    margin = (high - low) / 2 + 1
    return 4 * math.floor((low - margin) / 4), 4 * math.ceil((high + margin) / 4)


def coarse_steps(
    roots: Sequence[Node], facts: Facts, ranges: Ranges
) -> dict[Node, tuple[int, int]]:
    """The roundings that take few values, each with the least and the greatest that matter."""
    stairs = _staircases(roots)
    if not stairs:
        return {}
    measure = ranges([node.args[0] for node in stairs])
    extents = facts.ask(
        ("stairs", *stairs), lambda known: tuple(_widened(*x) for x in measure(known))
    )
    return {node: extent for node, extent in zip(stairs, extents, strict=True) if extent}


def with_coarse_steps(roots: Sequence[Node], coarse: Mapping[Node, tuple[int, int]]) -> list[Node]:
    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if (extent := coarse.get(node)) is None:
            return None
        graph, x, (low, high) = node.graph, args[0], extent
        whole = graph.make(node.op, x)
        steps = [whole >= k for k in range(low + 1, high + 1)]
        for step in steps if node in graph.origins else ():
            graph.origins.setdefault(step, graph.origins[node])
        tails = graph.make(node.op, x.max(high)) - high + graph.make(node.op, x.min(low))
        return graph.total(step.select(1, 0) for step in steps) + tails

    return rewrite(roots, rule, lambda node: node.flags & ROUNDED)


def without_fine_steps(roots: Sequence[Node], facts: Facts) -> list[Node]:
    """What the staircases are on average, which is what their sensitivities are taken from."""
    stairs = set(_staircases(roots))

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        return _averaged(node.op, args[0], facts) if node in stairs else None

    return rewrite(roots, rule, lambda node: node.flags & ROUNDED)


def _averaged(op: Op, x: Node, facts: Facts, depth: int = 4) -> Node:
    """A floor or a cap inside the rounding is a flat piece, which stays on its own step."""
    if x.static:
        return x.graph.make(op, x)
    if branches := depth and _branches(x, facts):
        kind, *parts = branches
        return x.graph.make(kind, *(_averaged(op, part, facts, depth - 1) for part in parts))
    return x - 0.5 if op == Op.FLOOR else x


def _branches(x: Node, facts: Facts, depth: int = 6) -> tuple[Op, Node, Node] | None:
    """`x` as the min or max of two things, with any fixed shift and scale taken inside."""
    if x.op in (Op.MIN, Op.MAX):
        return x.op, x.args[0], x.args[1]
    if x.op not in (Op.ADD, Op.SUB, Op.MUL, Op.DIV) or not depth:
        return None
    a, b = x.args
    if a.static == b.static or (a.static and x.op == Op.DIV):
        return None
    if not (inner := _branches(b if a.static else a, facts, depth - 1)):
        return None
    low, high = (x.graph.make(x.op, *((a, y) if a.static else (y, b))) for y in inner[1:])
    scale = a if a.static else b
    is_falling = x.op == Op.SUB and a.static
    if x.op in (Op.MUL, Op.DIV):
        is_falling = facts.sign(scale) == -1
    return (Op.MAX if (inner[0] == Op.MAX) != is_falling else Op.MIN), low, high
