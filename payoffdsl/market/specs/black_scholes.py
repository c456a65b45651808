"""Black-Scholes in a market: `vol` as one number, or by tenor or date."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from payoffdsl.market.specs.base import Quotes, VolSpec

if TYPE_CHECKING:
    from payoffdsl.market.records import Curve
    from payoffdsl.market.underlyings import UnderlyingEntry


@dataclass(frozen=True)
class BlackScholesSpec(VolSpec):
    curve: Curve

    keys = ("vol",)
    dynamics = "payoffdsl.models.black_scholes:BlackScholes"

    @classmethod
    def is_meant(cls, entry: UnderlyingEntry) -> bool:
        return "vol" in entry.keys and not entry.has_surface

    @classmethod
    def read(cls, entry: UnderlyingEntry) -> Self:
        return cls(entry.name, entry.vol_curve())

    @property
    def vol(self) -> Curve:
        return self.curve

    def aged(self, gap: datetime.timedelta, today: datetime.date, quotes: Quotes) -> Self:
        return replace(self, curve=self.curve.aged(gap, today))
