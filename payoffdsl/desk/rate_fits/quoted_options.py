"""One currency's quoted caplets and swaptions, and the least-squares fit of a model to them.

The parameters x minimise

    Σ (model's vol / quoted vol − 1)² + Σ penalties(x)²,

where the penalties are small, and settle only what the quotes leave open.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.fitting.swaptions import Swaption
from payoffdsl.graph.known import Known
from payoffdsl.market.alone import curves_of
from payoffdsl.market.curves import YEAR
from payoffdsl.market.rate_options import RateOption
from payoffdsl.market.records import MarketData


class RateFit(NamedTuple):
    parameters: dict[str, Any]  # as the market file has them
    vols: Array  # the model's, for each quoted option


class QuotedOptions:
    def __init__(self, market: MarketData, currency: str) -> None:
        self.market = market
        self.currency = currency
        self.options = market.rate_options[currency]
        self.curves = curves_of(market.date, market.rates)
        self._known = Known(market.quotes)
        self.swaptions = [self._swaption(option) for option in self.options]
        self.vols = np.array([option.vol for option in self.options])

    def discounts(self, days: Sequence[float]) -> Array:
        curve = self.curves.rates[self.currency]
        return np.exp([-float(self._known(self.curves.accrued(curve, 0, day))) for day in days])

    def _swaption(self, option: RateOption) -> Swaption:
        dates, fractions = option.rate.periods(option.expiry)
        days = [self.curves.time(date) for date in dates]
        swaption = Swaption(
            self.curves.time(option.expiry) / YEAR,
            np.array(days) / YEAR,
            np.array(fractions),
            self.discounts(days),
            option.strike,
        )
        lowest = min(swaption.forward, option.strike or np.inf)
        if option.shift is not None and lowest + option.shift <= 0:
            message = f"the rate of {option.expiry} is not above zero"
            raise error(message, hint="give its vols a `shift`")
        return swaption

    def solved(
        self,
        price: Callable[[Swaption, Array], float],
        start: Array,
        bounds: Any,
        penalties: Callable[[Array], Array],
    ) -> tuple[Array, Array]:
        """The best parameters, and the vols that they give. `price` is over the annuity."""

        def model_vols(x: Array) -> Array:
            pairs = zip(self.swaptions, self.options, strict=True)
            return np.array([swap.vol(price(swap, x), option.shift) for swap, option in pairs])

        def misses(x: Array) -> Array:
            return np.append(model_vols(x) / self.vols - 1, penalties(x))

        best = least_squares(misses, start, bounds=bounds, x_scale=start).x
        return best, model_vols(best)
