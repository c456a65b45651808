"""Cash that comes off a level: dividends on their ex-dates, and points of decrement daily."""

from __future__ import annotations

import bisect
import itertools

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves
from payoffdsl.market.records import Asset

_QUARTER = 91


class Cash:
    def __init__(self, asset: Asset, curves: Curves) -> None:
        self.asset, self.curves = asset, curves
        graph = curves.graph
        self.dividends = {curves.time(day): curves.quote(key) for day, key in asset.cash_dividends}
        self.points = curves.quote(asset.decrement_points) if asset.decrement_points else graph.zero
        self.is_paid = bool(self.dividends or asset.decrement_points)
        self._times = list(self.dividends)
        worth = (cash * self._discount(time) for time, cash in self.dividends.items())
        self._dividends_paid = list(itertools.accumulate(worth, initial=graph.zero))
        self._annuities = [graph.zero]

    def growth(self, time: float) -> Node:
        return self.curves.carry(self.asset, 0, time).exp()

    def _discount(self, time: float) -> Node:
        return (-self.curves.carry(self.asset, 0, time)).exp()

    def dividends_paid(self, time: float, before: bool = False) -> Node:
        """Up to `time`, or to just `before` it, discounted to today at the underlying's carry."""
        count = (bisect.bisect_left if before else bisect.bisect_right)(self._times, time)
        return self._dividends_paid[count]

    def points_paid(self, time: float) -> Node:
        """Discounted likewise, by Simpson's rule on each quarter."""
        if self.points is self.curves.graph.zero:
            return self.points

        def annuity(start: float, end: float) -> Node:
            ends = self._discount(start) + self._discount(end)
            return (ends + self._discount((start + end) / 2) * 4) * ((end - start) / 6 / YEAR)

        whole = int(time // _QUARTER)
        for count in range(len(self._annuities), whole + 1):
            quarter = annuity((count - 1) * _QUARTER, count * _QUARTER)
            self._annuities.append(self._annuities[-1] + quarter)
        return (self._annuities[whole] + annuity(whole * _QUARTER, time)) * self.points

    def paid(self, time: float) -> Node:
        return self.dividends_paid(time) + self.points_paid(time)

    def forward(self, time: float) -> Node:
        return (self.curves.quote(self.asset.spot) - self.paid(time)) * self.growth(time)
