"""The LIBOR market model in a market: [lmm.CCY], with the forwards' `tenor`, `vol` and `decay`."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from payoffdsl.market.specs.base import (
    PER_BASIS_POINT,
    PER_HUNDREDTH,
    PER_VOL_POINT,
    VOL,
    GreekWeights,
    QuoteKind,
    Quotes,
    RateSpec,
    Unit,
    bucketed_greeks,
    single_greeks,
)

if TYPE_CHECKING:
    from payoffdsl.market.quote_reader import QuoteReader
    from payoffdsl.market.records import Curve
    from payoffdsl.vendors.entries import Entry

# Lognormal vols pass 100% when rates are low.
_FORWARD_VOL = QuoteKind("forward vol", suspect_from=1.5, may_be_negative=False)
_LONGEST_TENOR = 24  # months; rates inside a period are interpolated, and worse in a longer one
_MOST_FACTORS = 40  # each takes a normal in every step
_LARGEST_DECAY = 10  # at which even quarterly forwards are all but independent
_LARGEST_SHIFT = 0.25  # keeps 1 + tenor × forward above zero, at the longest tenor too


@dataclass(frozen=True)
class MarketModelSpec(RateSpec):
    months: int  # the tenor of each forward
    vol: Curve  # by the date on which a forward resets
    factors: int | None  # None for as many as the correlations need

    section = "lmm"
    title = "The market model"
    required_keys = ("tenor", "vol", "decay")
    optional_keys = ("shift", "factors")
    can_have_several_factors = True
    greek_kinds = ("lmm",)
    dynamics = "payoffdsl.models.market_model:MarketModel"
    calibration = "payoffdsl.desk.rate_fits.market_model:fit"

    @classmethod
    def read(cls, currency: str, keys: Mapping[str, Entry], reader: QuoteReader) -> Self:
        months, days = reader.tenor(keys["tenor"])
        if days or months > _LONGEST_TENOR:
            raise keys["tenor"].wrong("must be whole months, up to two years")
        factors = None
        if "factors" in keys:
            count = keys["factors"].number(1, _MOST_FACTORS)
            if count % 1:
                raise keys["factors"].wrong("must be a whole number")
            factors = int(count)
        decay = keys["decay"].number(0, _LARGEST_DECAY)
        shift = keys["shift"].number(0, _LARGEST_SHIFT) if "shift" in keys else 0.0
        vol = reader.curve(f"lmm.{currency}.vol", keys["vol"], _FORWARD_VOL)
        spec = cls(currency, months, vol, factors)
        reader.quotes[spec.decay] = decay
        reader.quotes[spec.shift] = shift
        return spec

    @classmethod
    def unit(cls, greek: str) -> Unit:
        parameter = greek.split(".")[2]
        return {"vol": PER_VOL_POINT, "shift": PER_BASIS_POINT}.get(parameter, PER_HUNDREDTH)

    @classmethod
    def range_of(cls, greek: str) -> tuple[float, float]:
        most = {"vol": VOL.suspect_from, "shift": _LARGEST_SHIFT, "decay": _LARGEST_DECAY}
        return 0, most[greek.split(".")[2]]

    @property
    def decay(self) -> str:
        return f"lmm.{self.currency}.decay"

    @property
    def shift(self) -> str:
        return f"lmm.{self.currency}.shift"

    @property
    def vega(self) -> str:
        return self.vol.key

    @property
    def has_one_factor(self) -> bool:
        return self.factors == 1

    def greeks(self) -> GreekWeights:
        return bucketed_greeks(self.vol) | single_greeks([self.decay, self.shift])

    def aged(self, gap: datetime.timedelta, today: datetime.date, quotes: Quotes) -> Self:
        return replace(self, vol=self.vol.aged(gap, today))
