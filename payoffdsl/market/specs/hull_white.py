"""Hull-White in a market: [hull_white.CCY], with the speed of reversion `a` and the vol `sigma`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from payoffdsl.market.specs.base import (
    PER_BASIS_POINT,
    PER_HUNDREDTH,
    GreekWeights,
    QuoteKind,
    RateSpec,
    Unit,
    single_greeks,
)

if TYPE_CHECKING:
    from payoffdsl.market.quote_reader import QuoteReader
    from payoffdsl.vendors.entries import Entry

_RATE_VOL = QuoteKind("rate vol", suspect_from=0.2)  # it is a normal vol, usually near 0.01
_LOWEST_SPEED = -1  # fits can be a little negative; much below zero, the rate explodes
_HIGHEST_SPEED = 10  # a faster reversion would be over within one monthly step


@dataclass(frozen=True)
class HullWhiteSpec(RateSpec):
    section = "hull_white"
    title = "Hull-White"
    required_keys = ("a", "sigma")
    greek_kinds = ("hull_white",)
    dynamics = "payoffdsl.models.hull_white:HullWhite"
    calibration = "payoffdsl.desk.rate_fits.hull_white:fit"

    @classmethod
    def read(cls, currency: str, keys: Mapping[str, Entry], reader: QuoteReader) -> Self:
        spec = cls(currency)
        reader.quotes[spec.speed] = keys["a"].number(_LOWEST_SPEED, _HIGHEST_SPEED)
        reader.quotes[spec.sigma] = keys["sigma"].number(0)
        reader.check_size(reader.quotes[spec.sigma], keys["sigma"], _RATE_VOL)
        return spec

    @classmethod
    def unit(cls, greek: str) -> Unit:
        return PER_BASIS_POINT if greek.endswith("sigma") else PER_HUNDREDTH

    @classmethod
    def range_of(cls, greek: str) -> tuple[float, float]:
        if greek.endswith("sigma"):
            return 0, _RATE_VOL.suspect_from
        return _LOWEST_SPEED, _HIGHEST_SPEED

    @property
    def speed(self) -> str:
        return f"hull_white.{self.currency}.a"

    @property
    def sigma(self) -> str:
        return f"hull_white.{self.currency}.sigma"

    @property
    def vega(self) -> str:
        return self.sigma

    def greeks(self) -> GreekWeights:
        return single_greeks([self.speed, self.sigma])
