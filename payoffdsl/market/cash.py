"""Cash that comes off a level: dividends on their ex-dates, and points of decrement daily.

With G(t) = exp(carry from 0 to t), dividends D on ex-dates u, and p points of decrement a year:

    paid(t) = Σ D / G(u) over u ≤ t  +  p ∫ du / G(u) from 0 to t
    forward(t) = (spot - paid(t)) G(t)

Times are days from the valuation date, and du is in years.
"""

from __future__ import annotations

import bisect
import itertools

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves
from payoffdsl.market.records import Asset

_QUARTER = 91  # days in a panel of Simpson's rule: a shorter one is closer, but adds nodes


class Cash:
    """The cash payments of one underlying, and its forward net of them."""

    def __init__(self, asset: Asset, curves: Curves) -> None:
        self.asset = asset
        self.curves = curves
        graph = curves.graph
        self.dividends = {curves.time(day): curves.quote(key) for day, key in asset.cash_dividends}
        self.points = curves.quote(asset.decrement_points) if asset.decrement_points else graph.zero
        self.is_paid = bool(self.dividends or asset.decrement_points)
        self._times = list(self.dividends)
        worth = (cash * self._discount(time) for time, cash in self.dividends.items())
        self._dividends_paid = list(itertools.accumulate(worth, initial=graph.zero))
        self._annuities = [graph.zero]  # ∫ du / G(u) over no quarter, one, two and so on

    def growth(self, time: float) -> Node:
        """G(time): what the forward would be over spot, if no cash were paid."""
        return self.curves.carry(self.asset, 0, time).exp()

    def _discount(self, time: float) -> Node:
        return (-self.curves.carry(self.asset, 0, time)).exp()

    def dividends_paid(self, time: float, before: bool = False) -> Node:
        """Up to `time`, or to just `before` it, discounted to today at the underlying's carry."""
        if before:
            return self._dividends_paid[bisect.bisect_left(self._times, time)]
        return self._dividends_paid[bisect.bisect_right(self._times, time)]

    def points_paid(self, time: float) -> Node:
        """The decrement up to `time`, discounted likewise, by Simpson's rule on each quarter."""
        if self.points is self.curves.graph.zero:
            return self.points

        def annuity(start: float, end: float) -> Node:
            ends = self._discount(start) + self._discount(end)
            return (ends + self._discount((start + end) / 2) * 4) * ((end - start) / 6 / YEAR)

        quarters = int(time // _QUARTER)
        for count in range(len(self._annuities), quarters + 1):
            quarter = annuity((count - 1) * _QUARTER, count * _QUARTER)
            self._annuities.append(self._annuities[-1] + quarter)
        return (self._annuities[quarters] + annuity(quarters * _QUARTER, time)) * self.points

    def paid(self, time: float) -> Node:
        return self.dividends_paid(time) + self.points_paid(time)

    def forward(self, time: float) -> Node:
        return (self.curves.quote(self.asset.spot) - self.paid(time)) * self.growth(time)
