"""Term structures, as graph formulas of their quotes.

Times t are days from the valuation date, and a year is 365 of them. A curve quotes a continuous
zero rate z, or a vol σ, at each of its dates:

    rate accrued from s to t     z(t) t / 365 - z(s) s / 365, with z linear between the dates
    forward variance             (σ(t)² t - σ(s)² s) / (t - s), with σ² t linear between the dates
    carry                        what the underlying's currency accrues, less its dividend yield,
                                 its decrement and, for an exchange rate, the foreign rate

Between the dates these are QuantLib's `ZeroCurve` and `BlackVarianceCurve`. Before the first date
and after the last, z and σ are flat.
"""

from __future__ import annotations

import bisect
import datetime
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from payoffdsl.graph.nodes import Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.records import Asset, Curve
from payoffdsl.market.setting import Setting

YEAR = 365.0  # days: every rate and vol is Act/365F
_TIME_DECIMALS = 6  # of a day: well above rounding error, and well below the shortest step
_LEAST_VARIANCE = 1e-14  # keeps the slope of a square root finite, and moves no price


class Step(NamedTuple):
    """An interval of time, in days from the valuation date."""

    start: float
    end: float

    @property
    def years(self) -> float:
        return (self.end - self.start) / YEAR

    def cut(self, count: int) -> list[float]:
        """The ends of equal parts. Rounded, so that two models' cuts meet where they should."""
        length = self.end - self.start
        inner = [self.start + length * part / count for part in range(1, count)]
        return [*(round(time, _TIME_DECIMALS) for time in inner), self.end]


class Curves:
    """Builds the formulas of one market's curves in one graph. Each quote is an input of it."""

    def __init__(self, graph: Graph, setting: Setting) -> None:
        self.graph = graph
        self.setting = setting
        self.rates = dict(setting.rates)
        self._formulas: dict[str, Node] = {}

    def quote(self, key: str) -> Node:
        return self._formulas[key] if key in self._formulas else self.graph.leaf(Op.INPUT, key)

    def curve_through(self, key: str, pillars: Mapping[datetime.date, Node]) -> Curve:
        """A curve whose figures are formulas of the quotes."""
        formulas = {f"{key}.{day}": node for day, node in pillars.items()}
        self._formulas |= formulas
        return Curve(key, tuple(formulas), tuple(pillars))

    def time(self, day: datetime.date) -> float:
        return float((day - self.setting.date).days)

    def times(self, curve: Curve) -> list[float]:
        return [self.time(day) for day in curve.dates]

    def linear(self, curve: Curve, time: float) -> Node:
        """The quoted figure at this time, by linear interpolation."""
        times = self.times(curve)
        after = bisect.bisect_left(times, time)
        if after == 0:
            return self.quote(curve.quotes[0])
        if after == len(times):
            return self.quote(curve.quotes[-1])
        weight = (time - times[after - 1]) / (times[after] - times[after - 1])
        earlier = self.quote(curve.quotes[after - 1])
        later = self.quote(curve.quotes[after])
        return earlier * (1 - weight) + later * weight

    def accrued(self, curve: Curve, start: float, end: float) -> Node:
        """The integral of the instantaneous rate from `start` to `end`."""
        early = self.linear(curve, start)
        late = self.linear(curve, end)
        if early is late:
            return late * ((end - start) / YEAR)
        return late * (end / YEAR) - early * (start / YEAR)

    def par_rate(
        self, rate: Rate, fixed: datetime.date, beyond: Callable[[float], Node] | None = None
    ) -> Node:
        """The rate that today's curve implies for a fixing on the date `fixed`.

        With P the bonds from its start to each period's end, and τ the periods' year fractions, it
        is (1 - last P) / Σ τ P, plus any spread. `beyond(time)` is added to what the curve has
        accrued by each time, to give the rate on a moved curve.
        """
        dates, fractions = rate.periods(fixed)
        times = [self.time(day) for day in dates]
        curve = self.rates[rate.currency]
        logs = [self.accrued(curve, 0, time) + (beyond(time) if beyond else 0) for time in times]
        bonds = [(logs[0] - log).exp() for log in logs[1:]]
        annuity = self.graph.dot([*map(self.graph.const, fractions)], bonds)
        return (1 - bonds[-1]) / annuity + (self.quote(rate.spread) if rate.spread else 0)

    def _variance_before(self, curve: Curve, after: int) -> Node:
        """The forward variance a year, between the quote of index `after` and the one before."""
        times = self.times(curve)
        if after in (0, len(times)):
            vol = self.quote(curve.quotes[0] if after == 0 else curve.quotes[-1])
            return vol * vol
        earlier = self.quote(curve.quotes[after - 1])
        later = self.quote(curve.quotes[after])
        variance = later * later * times[after] - earlier * earlier * times[after - 1]
        return variance / (times[after] - times[after - 1])

    def forward_variance(self, curve: Curve, step: Step) -> Node:
        """The variance a year, averaged over the step."""
        times = self.times(curve)
        first = bisect.bisect_right(times, step.start)
        edges = [step.start, *(time for time in times[first:] if time < step.end), step.end]
        if len(edges) == 2:
            return self._variance_before(curve, first)
        total = self.graph.total(
            self._variance_before(curve, after) * (end - start)
            for after, (start, end) in enumerate(itertools.pairwise(edges), first)
        )
        return total / (step.end - step.start)

    def forward_vol(self, curve: Curve, step: Step) -> Node:
        variance = self.forward_variance(curve, step)
        if variance.op == Op.MUL:  # the square of one quote, where the curve is flat
            return variance.args[0]
        return variance.max(_LEAST_VARIANCE).sqrt()

    def carry(self, asset: Asset, start: float, end: float) -> Node:
        """The log growth of the forward on today's curves, before cash is taken out."""
        home = self.rates[asset.currency or self.setting.currency]
        carry = self.accrued(home, start, end) - self.accrued(asset.dividend_yield, start, end)
        if asset.foreign_currency:
            carry -= self.accrued(self.rates[asset.foreign_currency], start, end)
        if asset.decrement:
            carry -= self.quote(asset.decrement) * ((end - start) / YEAR)
        return carry
