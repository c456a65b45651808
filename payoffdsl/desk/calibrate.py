"""Fits Heston's model to an implied surface, with QuantLib.

It minimises the squared misses in implied vol by Levenberg-Marquardt, with prices from Heston's
formula (1993). That finds only a local minimum, so the best of several starts is kept.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass
from typing import Any, NamedTuple

import QuantLib as ql

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.tables import Table
from payoffdsl.base.calendars import evaluated_on, to_quantlib
from payoffdsl.base.errors import error
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.market.alone import carry_of, setting_of_surface
from payoffdsl.market.curves import YEAR
from payoffdsl.market.records import MarketData, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.market.specs.heston import HESTON_PARAMETERS

# kappa, xi and rho: of a usual index, of a wild and slow variance, and of a skew that rises.
_STARTS = ((1.5, 0.5, -0.6), (0.5, 1.0, -0.3), (4.0, 0.3, 0.2))
_WIDEST = 4.0  # standard deviations from the forward; past that a quote has no price to fit
_POOR_FIT = 0.01  # a root-mean-square miss of one vol point draws a warning
# When the search gives up: time, against digits that no quote has.
_MOST_ITERATIONS = 400
_MOST_WITHOUT_GAIN = 50
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Calibration(Answer):
    underlying: str
    heston: dict[str, float]
    rms_error: float  # in implied vol, over the quotes used
    largest_error: float
    quotes: int
    warnings: tuple[str, ...]

    def _tables(self) -> list[Table]:
        rows = [[name, f"{value:.6f}"] for name, value in self.heston.items()]
        rows.append(["rms error, vol points", f"{100 * self.rms_error:.4f}"])
        rows.append(["largest error, vol points", f"{100 * self.largest_error:.4f}"])
        parameters = ", ".join(f"{name} = {value:.6g}" for name, value in self.heston.items())
        title = f"Heston for {self.underlying}, from {self.quotes} quotes"
        return [
            Table(title, ["", "value"], rows, "In place of `vol`, write:"),
            Table("", [], [], f"heston = {{ {parameters} }}"),
        ]


class _HestonFit(NamedTuple):
    """The better of two fits is the smaller."""

    rms_error: float
    largest_error: float
    parameters: list[float]  # none, if the search failed


def _helpers(data: MarketData, setting: Setting, surface: Surface) -> tuple[list[Any], list[Any]]:
    """QuantLib's helper for each quote, and its curves of rates and of yields.

    Those curves give the market's own discount factor and forward at each expiry.
    """
    spot = data.quotes[setting.assets[0].spot]
    carries = [carry_of(setting, data.quotes, day) for day in surface.expiries]
    discounts = [carry.discount for carry in carries]
    yield_discounts = [carry.forward * carry.discount / spot for carry in carries]
    dates = [to_quantlib(day) for day in (data.date, *surface.expiries)]
    curves = [
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors], ql.Actual365Fixed()))
        for factors in (discounts, yield_discounts)
    ]
    helpers = []
    for expiry, carry, strikes in zip(surface.expiries, carries, surface.strikes, strict=True):
        days = (expiry - data.date).days
        for strike in strikes:
            vol = data.quotes[surface.quote(expiry, strike)]
            if abs(math.log(strike / carry.forward)) < _WIDEST * vol * math.sqrt(days / YEAR):
                helper = ql.HestonModelHelper(
                    ql.Period(days, ql.Days),
                    ql.NullCalendar(),
                    spot,
                    strike,
                    ql.QuoteHandle(ql.SimpleQuote(vol)),
                    *curves,
                    ql.BlackCalibrationHelper.ImpliedVolError,
                )
                helpers.append(helper)
    return helpers, curves


def _fit(
    helpers: list[Any], curves: list[Any], spot: float, start: tuple[float, float, float]
) -> _HestonFit:
    """Both variances start at the square of the median vol."""
    kappa, xi, rho = start
    variance = statistics.median(helper.volatility().value() for helper in helpers) ** 2
    spot_quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(
        ql.HestonProcess(*curves, spot_quote, variance, kappa, variance, xi, rho)
    )
    engine = ql.AnalyticHestonEngine(model)
    for helper in helpers:
        helper.setPricingEngine(engine)
    stop = ql.EndCriteria(_MOST_ITERATIONS, _MOST_WITHOUT_GAIN, _TOLERANCE, _TOLERANCE, _TOLERANCE)
    try:
        model.calibrate(helpers, ql.LevenbergMarquardt(), stop)
        misses = [abs(helper.calibrationError()) for helper in helpers]
    except RuntimeError:
        return _HestonFit(math.inf, math.inf, [])
    rms = math.sqrt(statistics.fmean(miss * miss for miss in misses))
    parameters = [getattr(model, name)() for name in ("v0", "kappa", "theta", "sigma", "rho")]
    return _HestonFit(rms, max(misses), parameters)


@noting_inputs
def calibrate(
    market: Market, underlying: str | None = None, *, currency: str | None = None
) -> Calibration:
    """Either name may be left out where the market leaves only one choice."""
    data = data_of(market)
    setting = setting_of_surface(data, underlying, currency)
    (asset,) = setting.assets
    surface = asset.vol
    assert isinstance(surface, Surface)
    with evaluated_on(data.date):
        helpers, curves = _helpers(data, setting, surface)
        if len(helpers) < len(HESTON_PARAMETERS):
            raise error("five parameters need at least five quotes near the money", surface.span)
        best = min(_fit(helpers, curves, data.quotes[asset.spot], start) for start in _STARTS)
    if not best.parameters:
        raise error("Heston's model could not be fitted to this surface", surface.span)
    warnings = [item.one_line() for item in data.warnings]
    if best.rms_error > _POOR_FIT:
        warnings.append(f"the fit is poor: it misses by {100 * best.rms_error:.2f} vol points")
    return Calibration(
        asset.name,
        dict(zip(HESTON_PARAMETERS, best.parameters, strict=True)),
        best.rms_error,
        best.largest_error,
        len(helpers),
        tuple(warnings),
    )
