"""Local volatility in a market: `vol` as a surface of implied vols at fixed strikes.

A move of the skew by m adds this to the vol at strike K and T years, with spot S:

    m × (1 − K/S) / 0.1 / √T

So m is what the one-year vol gains at 90% of spot, and nearer expiries move more, as skews do.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.market.specs.base import ModelMove, Quotes, VolSpec

if TYPE_CHECKING:
    from payoffdsl.market.records import Asset, MarketData, Surface
    from payoffdsl.market.underlyings import UnderlyingEntry

_SKEW_QUOTED_AT = 0.1  # this far below spot, as a fraction of it
# Beyond these the move is held level, or it would swamp the vols of far strikes and near expiries.
_LOWEST_MONEYNESS = 0.5
_HIGHEST_MONEYNESS = 1.3
_FEWEST_DAYS = 91
_LARGEST_SKEW_MOVE = 0.2  # a larger one was surely meant in percent


def _skew_moved(market: MarketData, asset: Asset, move: float) -> Quotes:
    if not isinstance(asset.spec, LocalVolSpec):
        return {}
    surface = asset.spec.surface
    spot = float(market.spots[asset.name])
    vols = {}
    for key, (expiry, strike) in zip(surface.quotes, surface.points, strict=True):
        below_spot = 1 - min(max(strike / spot, _LOWEST_MONEYNESS), _HIGHEST_MONEYNESS)
        years = max((expiry - market.date).days, _FEWEST_DAYS) / 365
        vols[key] = market.quotes[key] + move * below_spot / _SKEW_QUOTED_AT / math.sqrt(years)
    if min(vols.values()) <= 0 or abs(move) > _LARGEST_SKEW_MOVE:
        message = f"the skew of {asset.name} cannot be moved by {100 * move:g} points"
        raise error(message, hint="write 1% for a point")
    return vols


@dataclass(frozen=True)
class LocalVolSpec(VolSpec):
    surface: Surface

    keys: ClassVar[tuple[str, ...]] = ("vol",)
    moves: ClassVar[Mapping[str, ModelMove]] = {
        "skew": ModelMove("a volatility surface", _skew_moved)
    }
    has_step_maps = True
    dynamics = "payoffdsl.models.local_vol:LocalVol"

    @classmethod
    def is_meant(cls, entry: UnderlyingEntry) -> bool:
        return entry.has_surface and "heston" not in entry.keys

    @classmethod
    def read(cls, entry: UnderlyingEntry) -> Self:
        return cls(entry.name, entry.vol_surface())

    @property
    def vol(self) -> Surface:
        return self.surface

    def aged(self, gap: datetime.timedelta, today: datetime.date, quotes: Quotes) -> Self:
        return replace(self, surface=self.surface.aged(gap, today, quotes))

    def warnings_under_random_rates(self) -> Iterable[Diagnostic]:
        message = f"the local vol of {self.name} is fitted as if rates were not random"
        hint = "long-dated vanillas will miss their quotes by the rates' share of the variance"
        return [warning(message, self.surface.span, hint)]
