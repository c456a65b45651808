"""Term structures as graph formulas of their quotes. Times are days from the valuation date."""

from __future__ import annotations

import bisect
import datetime
import itertools
from collections.abc import Callable
from typing import NamedTuple

from payoffdsl.graph.nodes import Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.records import Asset, Curve
from payoffdsl.market.setting import Setting

YEAR = 365.0


class Step(NamedTuple):
    start: float
    end: float

    @property
    def years(self) -> float:
        return (self.end - self.start) / YEAR

    def cut(self, count: int) -> list[float]:
        """The ends of equal parts. Rounded, so that two models' cuts meet where they should."""
        length = self.end - self.start
        return [round(self.start + length * part / count, 6) for part in range(1, count)] + [
            self.end
        ]


class Curves:
    """Rates are linear in the zero rate, as QuantLib's `ZeroCurve`, and vols in total variance, as
    its `BlackVarianceCurve`. Both are flat before the first quote and after the last."""

    def __init__(self, graph: Graph, setting: Setting) -> None:
        self.graph = graph
        self.setting = setting
        self.rates = dict(setting.rates)

    def quote(self, key: str) -> Node:
        return self.graph.leaf(Op.INPUT, key)

    def time(self, day: datetime.date) -> float:
        return float((day - self.setting.date).days)

    def times(self, curve: Curve) -> list[float]:
        return [self.time(day) for day in curve.dates]

    def linear(self, curve: Curve, time: float) -> Node:
        times = self.times(curve)
        after = bisect.bisect_left(times, time)
        if after in (0, len(times)):
            return self.quote(curve.quotes[-1 if after else 0])
        weight = (time - times[after - 1]) / (times[after] - times[after - 1])
        earlier, later = (self.quote(key) for key in curve.quotes[after - 1 : after + 1])
        return earlier * (1 - weight) + later * weight

    def accrued(self, curve: Curve, start: float, end: float) -> Node:
        """The integral of the instantaneous rate."""
        early, late = self.linear(curve, start), self.linear(curve, end)
        if early is late:
            return late * ((end - start) / YEAR)
        return late * (end / YEAR) - early * (start / YEAR)

    def par_rate(
        self, rate: Rate, fixed: datetime.date, beyond: Callable[[float], Node] | None = None
    ) -> Node:
        """On today's curve; or where rates up to each time come to this much `beyond` it."""
        dates, fractions = rate.periods(fixed)
        times, curve = [*map(self.time, dates)], self.rates[rate.currency]
        logs = [self.accrued(curve, 0, time) + (beyond(time) if beyond else 0) for time in times]
        bonds = [(logs[0] - log).exp() for log in logs[1:]]
        annuity = self.graph.dot([*map(self.graph.const, fractions)], bonds)
        return (1 - bonds[-1]) / annuity + (self.quote(rate.spread) if rate.spread else 0)

    def _variance_before(self, curve: Curve, after: int) -> Node:
        """A year, between quote `after` and the one before it."""
        times = self.times(curve)
        if after in (0, len(times)):
            vol = self.quote(curve.quotes[-1 if after else 0])
            return vol * vol
        earlier, later = (self.quote(key) for key in curve.quotes[after - 1 : after + 1])
        variance = later * later * times[after] - earlier * earlier * times[after - 1]
        return variance / (times[after] - times[after - 1])

    def forward_variance(self, curve: Curve, step: Step) -> Node:
        """A year."""
        times = self.times(curve)
        first = bisect.bisect_right(times, step.start)
        edges = [step.start, *(x for x in times[first:] if x < step.end), step.end]
        if len(edges) == 2:
            return self._variance_before(curve, first)
        total = self.graph.total(
            self._variance_before(curve, after) * (end - start)
            for after, (start, end) in enumerate(itertools.pairwise(edges), first)
        )
        return total / (step.end - step.start)

    def forward_vol(self, curve: Curve, step: Step) -> Node:
        variance = self.forward_variance(curve, step)
        return variance.args[0] if variance.op == Op.MUL else variance.max(1e-14).sqrt()

    def carry(self, asset: Asset, start: float, end: float) -> Node:
        """The log growth of the forward on today's curves, before cash is taken out."""
        home = self.rates[asset.currency or self.setting.currency]
        carry = self.accrued(home, start, end) - self.accrued(asset.dividend_yield, start, end)
        if asset.foreign_currency:
            carry -= self.accrued(self.rates[asset.foreign_currency], start, end)
        if asset.decrement:
            carry -= self.quote(asset.decrement) * ((end - start) / YEAR)
        return carry
