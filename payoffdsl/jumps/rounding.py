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


def without_fine_steps(roots: Sequence[Node]) -> list[Node]:
    stairs = set(_staircases(roots))

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        return (args[0] - 0.5 if node.op == Op.FLOOR else args[0]) if node in stairs else None

    return rewrite(roots, rule, lambda node: node.flags & ROUNDED)
