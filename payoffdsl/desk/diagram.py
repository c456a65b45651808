"""The payoff diagram: what a product pays in all, by where its underlyings end."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.engines.choice import build_kernel
from payoffdsl.engines.program import Kernel
from payoffdsl.graph.nodes import CHOSEN, LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import rewrite
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market
from payoffdsl.inputs.products import Product

_WAITING_LEVELS = (1.0, 0.99, 0.94, 0.89, 0.84, 0.79, 1.05, 0.74)


@dataclass(frozen=True)
class Diagram:
    finals: Array  # multiples of today's spots
    totals: dict[str, Array]  # by the way there


def _scenario_kernel(compilation: Compilation) -> Kernel:
    """From the final level and the level until then: the total paid, and whether it ends early."""
    graph, payoff, simulation = compilation.graph, compilation.payoff, compilation.simulation
    final, waiting = (graph.leaf(Op.NORMAL, index) for index in range(2))
    times = [simulation.curves.time(day) for day in payoff.dates]
    reads = [level.time for level in simulation.levels.values()]
    last = max(reads, default=1.0)
    # A forward start is struck at today's level.
    first = min(reads) if reads and min(reads) < min(times[0], last) else 0.0

    def level(name: str, time: float) -> Node:
        multiple = final if time >= last else waiting if time > first else graph.one
        return multiple * simulation.curves.quote(f"delta.{name}")

    def on_path(root: Node, now: float, taken: Node | None = None) -> Node:
        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == Op.EXTREME:
                start, end = map(simulation.curves.time, node.value[:2])
                ends = [on_path(node.args[0], time) for time in (start, max(start, end - 1), end)]
                return functools.reduce(Node.max if node.value.side > 0 else Node.min, ends)
            if node.op == Op.CHOICE:
                return graph.const(node is taken)
            if node.op == Op.LEVEL:
                return level(
                    node.value[0], simulation.curves.time(node.value[1]) if node.value[1] else now
                )
            return None

        return rewrite([root], rule, lambda node: node.flags & (LEVEL | CHOSEN))[0]

    total = graph.total(flow.condition.select(flow.amount, 0) for flow in payoff.flows)
    called = graph.total(
        x.condition.select(1, 0) for x in payoff.endings if simulation.curves.time(x.day) < last
    )
    paid = on_path(total, 0.0)
    for right in (x for x in payoff.rights if x.day == payoff.dates[-1]):  # none is used earlier
        best = Node.max if right.written.party == "holder" else Node.min
        paid = best(paid, on_path(total, 0.0, right.choice))
    return build_kernel("numpy", [paid, on_path(called, 0.0)])


def payoff_diagram(product: Product, market: Market, steps: int | None) -> Diagram:
    """A path-dependent payout needs a path, so two are drawn: an early move, and a late one."""
    bound = bind(product, market, steps)
    kernel = bound.compilation.extra(Diagram, lambda: _scenario_kernel(bound.compilation))

    def run(finals: Array, until_then: Array) -> Array:
        return kernel.values(kernel.program.bind(bound.known), [finals, until_then])

    levels = np.array(_WAITING_LEVELS)
    survives = float(levels[run(levels, levels)[1].argmin()])
    finals = np.linspace(0.2, 1.6, 561) + 1e-9
    first = "moving there at once" + ", with no early exercise" * bool(
        bound.compilation.policy.decisions
    )
    totals = {first: run(finals, finals)[0]}
    late = run(finals, np.full_like(finals, survives))[0]
    if not np.allclose(late, totals[first]):
        totals[f"at {100 * survives:g}% until the last date"] = late
    return Diagram(finals, totals)
