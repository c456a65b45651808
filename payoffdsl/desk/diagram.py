"""The payoff diagram: what a product pays in all, by where its underlyings end."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from payoffdsl.analysis.barriers import Barrier, marks_of
from payoffdsl.analysis.what_if import FlatPaths, levels_in
from payoffdsl.base.arrays import Array
from payoffdsl.engines.choice import build_kernel
from payoffdsl.engines.program import Kernel
from payoffdsl.graph.nodes import CHOSEN, LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import rewrite
from payoffdsl.market.setting import looks_like_a_pair
from payoffdsl.product.payoff import payments_of

# Where the underlyings may wait until the last date; the first that ends nothing early is taken.
# Levels are multiples of spot, and lie just under the round numbers at which barriers are set.
_WAITING_LEVELS = (1.0, 0.99, 0.94, 0.89, 0.84, 0.79, 1.05, 0.74)
_WAITING_SHIFTS = (0.0, 0.005, -0.005, 0.01, -0.01)  # the same, as changes of a rate
# The final levels that are always shown. The range is widened to take in every barrier.
_SHARE_RANGE = (0.2, 1.55)
_FX_RANGE = (0.85, 1.12)
_RATE_REACH = 0.025  # either side of today's rate
_RATE_MARGIN = 0.005  # so that no barrier is on the chart's edge
_LOW_MARGIN = 0.95  # likewise, as a multiple of the lowest barrier
_HIGH_MARGIN = 1.04  # and of the highest
_HIGHEST_FINAL = 3  # showing a barrier beyond this would squash the rest
_FINALS = 561  # levels drawn: enough for a jump to look upright, against the size of the page
_NUDGE = 1e-9  # keeps each level off a barrier, where rounding would pick the side
_DAY = datetime.timedelta(1)


@dataclass(frozen=True)
class Diagram:
    finals: Array  # multiples of today's spots; or, with rates alone, the first of those
    totals: dict[str, Array]  # by the way there
    marks: dict[float, str]  # barriers
    rate: str | None  # the one that moves, if no share does

    def html(self, currency: str, against: str) -> str:
        """Its chart. `against` says in words what a final level of 100% is."""
        from payoffdsl.charts.payouts import payoff_chart  # Matplotlib is slow to import

        xlabel = f"final {self.rate}" if self.rate else f"final levels, against {against}"
        return payoff_chart(self.finals, self.totals, self.marks, currency, xlabel)


def _scenario_kernel(paths: FlatPaths, moving: Sequence[str]) -> Kernel:
    """A kernel that gives the total paid on a made-up path, and whether it ends early.

    Its two inputs stand where normals usually do. They are the move of the `moving` underlyings on
    the last date, and their move on every date before it.
    """
    payoff = paths.payoff
    graph = payoff.graph
    final, waiting = (graph.leaf(Op.NORMAL, index) for index in range(2))
    reads = [day for _, day in levels_in(payments_of(payoff)) if day]
    last = max(reads, default=payoff.dates[-1])

    def level(name: str, day: datetime.date) -> Node:
        if name not in moving or day == paths.struck:
            move = graph.zero
        elif day >= last:
            move = final
        else:
            move = waiting
        return (move + paths.logs[name]).exp()

    def on_path(root: Node, now: datetime.date, taken: Node | None = None) -> Node:
        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == Op.EXTREME:
                start, end = node.value[:2]
                ends = [on_path(node.args[0], day) for day in (start, max(start, end - _DAY), end)]
                return functools.reduce(Node.max if node.value.side > 0 else Node.min, ends)
            if node.op == Op.CHOICE:
                return graph.const(node is taken)
            return level(node.value[0], node.value[1] or now) if node.op == Op.LEVEL else None

        return rewrite([root], rule, lambda node: node.flags & (LEVEL | CHOSEN))[0]

    total = graph.total(payments_of(payoff))
    called = graph.total(x.condition.select(1, 0) for x in payoff.endings if x.day < last)
    paid = on_path(total, last)
    for right in (x for x in payoff.rights if x.day == payoff.dates[-1]):  # none is used earlier
        best = Node.max if right.written.party == "holder" else Node.min
        paid = best(paid, on_path(total, last, right.choice))
    return build_kernel("numpy", [paid, on_path(called, last)])


def payoff_diagram(paths: FlatPaths, barriers: Sequence[Barrier]) -> Diagram:
    """A path-dependent payout needs a path, so two are drawn: an early move, and a late one."""
    shares = [name for name in paths.logs if name not in paths.rates]
    rate = None if shares else next(iter(paths.logs))
    kernel = _scenario_kernel(paths, [rate] if rate else shares)
    marks = marks_of(barriers, paths.rates, bool(rate))
    today = paths.logs[rate] if rate else 0.0

    def run(finals: Array, until_then: Array) -> Array:
        moves = [x - today if rate else np.log(x) for x in (finals, until_then)]
        return kernel.values(kernel.program.bind(paths.payoff.facts.peek), moves)

    if rate:
        levels = today + np.array(_WAITING_SHIFTS)
        marks = {today + shift: kind for shift, kind in marks.items()}
        low = min([today - _RATE_REACH, *marks]) - _RATE_MARGIN
        high = max([today + _RATE_REACH, *marks]) + _RATE_MARGIN
    else:
        levels = np.array(_WAITING_LEVELS)
        low, high = _FX_RANGE if all(map(looks_like_a_pair, shares)) else _SHARE_RANGE
        low = min([low, *(_LOW_MARGIN * mark for mark in marks)])
        high = min(_HIGH_MARGIN * max([high, *marks]), _HIGHEST_FINAL)
    ends_early = run(levels, levels)[1]
    survives = float(levels[ends_early.argmin()])
    finals = np.linspace(low, high, _FINALS) + _NUDGE
    first = "moving there at once"
    if paths.payoff.rights:
        first += ", with no early exercise"
    totals = {first: run(finals, finals)[0]}
    late = run(finals, np.full_like(finals, survives))[0]
    if not np.allclose(late, totals[first]):
        totals[f"at {100 * survives:.3g}% until the last date"] = late
    return Diagram(finals, totals, marks, rate)
