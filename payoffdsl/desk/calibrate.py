"""Fits Heston's model to an implied surface, with QuantLib."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass
from typing import Any

import QuantLib as ql

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.tables import Table
from payoffdsl.base.calendars import evaluated_on, to_quantlib
from payoffdsl.base.errors import error
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.market.alone import carry_of, setting_of_surface
from payoffdsl.market.curves import YEAR
from payoffdsl.market.records import HESTON_PARAMETERS, MarketData, Surface
from payoffdsl.market.setting import Setting

_STARTS = ((1.5, 0.5, -0.6), (0.5, 1.0, -0.3), (4.0, 0.3, 0.2))  # kappa, xi, rho
_WIDEST = 4.0  # standard deviations from the forward; past that a quote has no price to fit
_POOR_FIT = 0.01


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
        rows += [["rms error, vol points", f"{100 * self.rms_error:.4f}"]]
        rows += [["largest error, vol points", f"{100 * self.largest_error:.4f}"]]
        line = (
            "heston = { " + ", ".join(f"{name} = {x:.6g}" for name, x in self.heston.items()) + " }"
        )
        title = f"Heston for {self.underlying}, from {self.quotes} quotes"
        return [
            Table(title, ["", "value"], rows, "In place of `vol`, write:"),
            Table("", [], [], line),
        ]


def _helpers(data: MarketData, setting: Setting, surface: Surface) -> tuple[list[Any], list[Any]]:
    """The quotes, and curves that give the market's discount factor and forward at each expiry."""
    spot = data.quotes[setting.assets[0].spot]
    times = [(day - data.date).days for day in surface.expiries]
    carries = [carry_of(setting, data.quotes, day) for day in surface.expiries]
    discounts, forwards = [x.discount for x in carries], [x.forward for x in carries]
    yields = [
        forward * discount / spot for forward, discount in zip(forwards, discounts, strict=True)
    ]
    dates = [to_quantlib(day) for day in (data.date, *surface.expiries)]
    handles = [
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors], ql.Actual365Fixed()))
        for factors in (discounts, yields)
    ]
    helpers = []
    for expiry, time, forward, strikes in zip(
        surface.expiries, times, forwards, surface.strikes, strict=True
    ):
        for strike in strikes:
            vol = data.quotes[surface.quote(expiry, strike)]
            if abs(math.log(strike / forward)) < _WIDEST * vol * math.sqrt(time / YEAR):
                term, quote = ql.Period(int(time), ql.Days), ql.QuoteHandle(ql.SimpleQuote(vol))
                kind = ql.BlackCalibrationHelper.ImpliedVolError
                helpers.append(
                    ql.HestonModelHelper(
                        term, ql.NullCalendar(), spot, strike, quote, *handles, kind
                    )
                )
    return helpers, handles


def _fit(
    helpers: list[Any], handles: list[Any], spot: float, start: tuple[float, float, float]
) -> tuple[float, float, list[float]]:
    variance = statistics.median(helper.volatility().value() for helper in helpers) ** 2
    process = ql.HestonProcess(
        *handles, ql.QuoteHandle(ql.SimpleQuote(spot)), variance, start[0], variance, *start[1:]
    )
    model = ql.HestonModel(process)
    engine = ql.AnalyticHestonEngine(model)
    for helper in helpers:
        helper.setPricingEngine(engine)
    try:
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 50, 1e-8, 1e-8, 1e-8))
        misses = [abs(helper.calibrationError()) for helper in helpers]
    except RuntimeError:
        return math.inf, math.inf, []
    rms = math.sqrt(statistics.fmean(miss * miss for miss in misses))
    return (
        rms,
        max(misses),
        [getattr(model, name)() for name in ("v0", "kappa", "theta", "sigma", "rho")],
    )


@noting_inputs
def calibrate(
    market: Market, underlying: str | None = None, *, currency: str | None = None
) -> Calibration:
    """Either name may be left out where the market leaves no doubt."""
    data = data_of(market)
    setting = setting_of_surface(data, underlying, currency)
    (asset,) = setting.assets
    name, surface = asset.name, asset.vol
    assert isinstance(surface, Surface)
    with evaluated_on(data.date):
        helpers, handles = _helpers(data, setting, surface)
        if len(helpers) < len(HESTON_PARAMETERS):
            raise error("five parameters need at least five quotes near the money", surface.span)
        rms, largest, values = min(
            _fit(helpers, handles, data.quotes[asset.spot], x) for x in _STARTS
        )
    if not values:
        raise error("Heston's model could not be fitted to this surface", surface.span)
    warnings = [item.one_line() for item in data.warnings]
    warnings += (
        [f"the fit is poor: it misses by {100 * rms:.2f} vol points"] if rms > _POOR_FIT else []
    )
    return Calibration(
        name,
        dict(zip(HESTON_PARAMETERS, values, strict=True)),
        rms,
        largest,
        len(helpers),
        tuple(warnings),
    )
