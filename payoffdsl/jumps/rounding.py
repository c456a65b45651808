"""Rounding of simulated amounts.

A rounded amount is a staircase. When its steps are fine, their jumps add up to the slope of the
unrounded amount, and sensitivities simply pass through. When they are coarse, each step becomes
a comparison of its own and gets its boundary term.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import ROUNDED, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder, rewrite
from payoffdsl.jumps.splitting import discreteness

# The least and greatest value of each node over some trial paths, under the given inputs.
Ranges = Callable[[Sequence[Node]], Callable[[Known], list[tuple[float, float]]]]
# A rounding that spans fewer steps is coarse. Each step costs a root, and more average out well.
_MOST_STEPS = 32
# The steps that get roots end at multiples of this, so that a small move keeps the same kernel.
_STEP_BLOCK = 4
# How far to look inside a rounding for floors and caps. Each one doubles the formula.
_MOST_NESTED_BOUNDS = 4
# Shifts and scalings between the rounding and such a bound: enough for a notional and a gearing.
_MOST_SCALINGS = 6


def _staircases(roots: Sequence[Node]) -> list[Node]:
    """The roundings of amounts that vary continuously from path to path."""
    is_discrete = discreteness()
    order = postorder(roots, lambda node: node.flags & ROUNDED)
    return [node for node in order if node.op in (Op.ROUND, Op.FLOOR) and not is_discrete(node)]


def _widened(low: float, high: float) -> tuple[int, int] | None:
    """The steps to give roots, for a range seen on trial paths; or None if there are too many."""
    if not high - low < _MOST_STEPS:
        return None
    margin = (high - low) / 2 + 1  # other paths go further than the few trial ones
    first = _STEP_BLOCK * math.floor((low - margin) / _STEP_BLOCK)
    last = _STEP_BLOCK * math.ceil((high + margin) / _STEP_BLOCK)
    return first, last


def coarse_steps(
    roots: Sequence[Node], facts: Facts, ranges: Ranges
) -> dict[Node, tuple[int, int]]:
    """The roundings that take few values, each with the least and the greatest that matter."""
    stairs = _staircases(roots)
    if not stairs:
        return {}
    measure = ranges([node.args[0] for node in stairs])
    extents = facts.ask(
        ("stairs", *stairs), lambda known: tuple(_widened(*seen) for seen in measure(known))
    )
    return {node: extent for node, extent in zip(stairs, extents, strict=True) if extent}


def with_coarse_steps(roots: Sequence[Node], coarse: Mapping[Node, tuple[int, int]]) -> list[Node]:
    """Writes each coarse rounding as a count of the steps reached, plus what lies beyond them."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if (extent := coarse.get(node)) is None:
            return None
        graph = node.graph
        x = args[0]
        low, high = extent
        whole = graph.make(node.op, x)
        steps = [whole >= k for k in range(low + 1, high + 1)]
        if node in graph.origins:
            for step in steps:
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


def _averaged(op: Op, x: Node, facts: Facts, depth: int = _MOST_NESTED_BOUNDS) -> Node:
    """A floor or a cap inside the rounding is a flat piece, which stays on its own step."""
    if x.static:
        return x.graph.make(op, x)
    if depth and (branches := _branches(x, facts)):
        kind, *parts = branches
        return x.graph.make(kind, *(_averaged(op, part, facts, depth - 1) for part in parts))
    return x - 0.5 if op == Op.FLOOR else x


def _branches(x: Node, facts: Facts, depth: int = _MOST_SCALINGS) -> tuple[Op, Node, Node] | None:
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
