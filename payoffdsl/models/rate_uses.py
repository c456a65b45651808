"""What one product asks of one currency's rates, and the anchors that follow from that.

An anchor is a time at which a model works out its bonds, and from them each rate. That is costly,
so on a day between two anchors a rate is a Brownian bridge from one to the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.records import Asset
from payoffdsl.models.grid import between
from payoffdsl.models.transforms import Resolution

ANCHORS_A_YEAR = 3  # the error of the bridges, against the cost of working out the bonds
_STEPS_TO_AN_ANCHOR = 4  # `--steps` asks for one anchor to this many steps
_OVERRUN = 0.05  # of a gap between anchors: a leap year takes no more anchors than another
# The product's own dates become anchors while they number no more than this many for each anchor
# that there would be anyway, plus a few. So a quarterly coupon takes no bridge, and a daily does.
_DATES_TO_AN_ANCHOR = 2
_SPARE_DATES = 12


@dataclass(frozen=True)
class RateUses:
    """Times are in days."""

    rates: tuple[Rate, ...]  # the underlyings that are rates of this currency
    read: frozenset[float]  # the times at which the product reads those
    choices: frozenset[float]  # the times at which anyone has a right to choose
    assets: tuple[Asset, ...]  # those that earn this currency's interest
    resolution: Resolution

    @staticmethod
    def of(
        currency: str, needed: Sequence[Node], curves: Curves, resolution: Resolution
    ) -> RateUses:
        """`needed` are the nodes that the product's payments depend on."""
        setting = curves.setting
        rates = tuple(rate for rate in setting.floating if rate.currency == currency)
        names = {rate.name for rate in rates}
        levels = (node.value for node in needed if node.op == Op.LEVEL)
        read = frozenset(curves.time(day) for name, day in levels if name in names)
        choices = frozenset(
            curves.time(node.args[0].value[1])
            for node in needed
            if node.op == Op.CHOICE and node.args
        )
        assets = (x for x in setting.assets if (x.currency or setting.currency) == currency)
        return RateUses(rates, read, choices, tuple(assets), resolution)

    def anchors(self, edges: Sequence[float], least: int = ANCHORS_A_YEAR) -> list[float]:
        """Whole days from today to the last of the `edges`, which are all among them.

        There are at `least` so many a year.
        """
        per_year = max(least, (self.resolution.steps or 0) / _STEPS_TO_AN_ANCHOR)

        def parts(gap: Step) -> int:
            return max(math.ceil(gap.years * per_year - _OVERRUN), 1)

        most_dates = _DATES_TO_AN_ANCHOR * sum(map(parts, between(edges))) + _SPARE_DATES
        times = set(edges)
        for dates in (self.read, self.choices):
            if len(dates) <= most_dates:
                times |= dates
        fineness = 2 if self.resolution.is_finer else 1
        cuts = (time for gap in between(times) for time in gap.cut(parts(gap) * fineness))
        return sorted({0.0, *(float(round(time)) for time in cuts)})
