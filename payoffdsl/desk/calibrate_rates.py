"""Fits Hull-White or the market model to quoted vols of caplets and swaptions."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.fitting.swaptions import Swaption
from payoffdsl.graph.facts import Known
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.market.alone import curves_of
from payoffdsl.market.curves import YEAR
from payoffdsl.market.rate_options import RateOption
from payoffdsl.market.records import MarketData
from payoffdsl.models.market_model import reset_times
from payoffdsl.vendors.entries import as_toml

_POOR_FIT = 0.05  # of the vols
_LONG_PILLARS = (2, 5, 10, 15, 20, 30, 40)  # years, for forwards past the last expiry
_SMOOTHING, _USUAL_DECAY, _USUAL_SPEED = 0.02, 0.1, 0.03


@dataclass(frozen=True)
class FittedOption:
    expiry: datetime.date
    tenor: str
    kind: str  # normal or lognormal
    quoted: float
    fitted: float


@dataclass(frozen=True)
class RateCalibration(Answer):
    model: str
    currency: str
    parameters: dict[str, Any]  # as the market file has them
    rms_miss: float  # as a share of the vols
    quotes: tuple[FittedOption, ...]
    warnings: tuple[str, ...]
    _text: str = field(repr=False, compare=False)

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(quote) for quote in self.quotes]

    def _tables(self) -> list[Table]:
        def cells(x: FittedOption) -> list[str]:
            scale, unit = (1e4, "bp") if x.kind == "normal" else (100, "%")
            vols = x.quoted * scale, x.fitted * scale
            return [
                str(x.expiry),
                x.tenor,
                *(f"{v:.2f}{unit}" for v in vols),
                f"{vols[1] - vols[0]:+.2f}",
            ]

        header = ["expiry", "tenor", "quoted", "fitted", "miss"]
        note = f"The misses are {self.rms_miss:.1%} of the vols. In the market, write:"
        return [
            Table(
                f"{self.model} for {self.currency}",
                header,
                [*map(cells, self.quotes)],
                note,
                (0, 1),
            ),
            Table("", [], [], self._text),
        ]


class _Fit:
    def __init__(self, market: MarketData, currency: str) -> None:
        self.market, self.currency, self.options = market, currency, market.rate_options[currency]
        self.curves, self.known = curves_of(market.date, market.rates), Known(market.quotes)
        self.swaptions = [*map(self._swaption, self.options)]
        self.quoted = np.array([option.vol for option in self.options])

    def _discounts(self, times: Sequence[float]) -> Array:
        curve = self.curves.rates[self.currency]
        return np.exp([-float(self.known(self.curves.accrued(curve, 0, x))) for x in times])

    def _swaption(self, option: RateOption) -> Swaption:
        dates, fractions = option.rate.periods(option.expiry)
        times, expiry = [*map(self.curves.time, dates)], self.curves.time(option.expiry) / YEAR
        found = Swaption(
            expiry,
            np.array(times) / YEAR,
            np.array(fractions),
            self._discounts(times),
            option.strike,
        )
        if option.shift is not None and min(found.forward, option.strike or 1) + option.shift <= 0:
            raise error(
                f"the rate of {option.expiry} is not above zero", hint="give its vols a `shift`"
            )
        return found

    def solved(
        self,
        price: Callable[[Swaption, Array], float],
        start: Array,
        bounds: Any,
        doubts: Callable[[Array], Array],
    ) -> tuple[Array, Array]:
        """The parameters and the vols. `doubts` settle what the quotes leave open."""

        def vols(x: Array) -> Array:
            return np.array(
                [
                    s.vol(price(s, x), o.shift)
                    for s, o in zip(self.swaptions, self.options, strict=True)
                ]
            )

        found = least_squares(
            lambda x: np.append(vols(x) / self.quoted - 1, doubts(x)),
            start,
            bounds=bounds,
            x_scale=start,
        )
        return found.x, vols(found.x)

    def hull_white(self) -> tuple[dict[str, Any], Array]:
        (speed, sigma), vols = self.solved(
            lambda swaption, x: swaption.under_hull_white(*x),
            np.array([_USUAL_SPEED, 0.01]),
            ([-0.2, 1e-5], [3, 0.1]),
            lambda x: (x[:1] - _USUAL_SPEED) * 1e-3,
        )
        return {"a": float(speed), "sigma": float(sigma)}, vols

    def lmm(self) -> tuple[dict[str, Any], Array]:
        """The tenor and the shift are the market's own, if it has this model already."""
        record, quotes, key = (
            self.market.lmm.get(self.currency),
            self.market.quotes,
            f"lmm.{self.currency}",
        )
        shortest = min((x.rate.frequency or x.rate.tenor)[0] for x in self.options)
        months, last = (
            record.months if record else max(shortest, 1),
            max(x.times[-1] for x in self.swaptions),
        )
        resets = np.array(reset_times(months, self.curves, last * YEAR - 1e-6))
        discounts, resets = self._discounts(resets.tolist()), resets / YEAR
        forwards = (discounts[:-1] / discounts[1:] - 1) / np.diff(resets)
        usual_shift = max(0.03 * (min(forwards) < 0.01), *(x.shift or 0 for x in self.options))
        shift, decay = (
            quotes.get(f"{key}.shift", usual_shift),
            quotes.get(f"{key}.decay", _USUAL_DECAY),
        )
        if min(forwards) + shift <= 0:
            raise error(f"a forward is {min(forwards):.2%}", hint=f"give [{key}] a larger `shift`")
        days = {(x.expiry - self.market.date).days for x in self.options}
        days |= {round(x * 365.25) for x in _LONG_PILLARS if max(days) / YEAR + 1 < x < last}
        pillars, shares = (
            np.array(sorted(days)) / YEAR,
            (forwards + shift) / (forwards + 1 / np.diff(resets)),
        )

        def price(swaption: Swaption, x: Array) -> float:
            return swaption.under_market_model(
                resets, shares, np.interp(resets[:-1], pillars, x[1:]), x[0], shift
            )

        found, vols = self.solved(
            price,
            np.array([max(decay, 1e-3), *[0.25] * len(pillars)]),
            (1e-4, 1.4),
            lambda x: np.append(np.diff(np.log(x[1:])), (x[0] - decay) / 4) * _SMOOTHING,
        )
        dates = (str(self.market.date + datetime.timedelta(x)) for x in sorted(days))
        by_date = dict(zip(dates, found[1:].tolist(), strict=True))
        return {
            "tenor": f"{months}m",
            "shift": shift,
            "decay": float(found[0]),
            "vol": by_date,
        }, vols


@noting_inputs
def calibrate_rates(
    market: Market, model: str | None = None, *, currency: str | None = None
) -> RateCalibration:
    """`model` is `hull_white` or `lmm`: by default the one in the market, or else the first."""
    data = data_of(market)
    codes = [code for code, options in data.rate_options.items() if options]
    code = (currency or (codes[0] if len(codes) == 1 else "")).upper()
    if code not in codes:
        hint = (
            f"those with some are: {', '.join(codes)}"
            if codes
            else "add [swaptions.CCY] or [caplets.CCY]"
        )
        raise error(f"name a currency of {data.name} that has caplet or swaption vols", hint=hint)
    model = (model or ("lmm" if code in data.lmm else "hull_white")).replace("-", "_")
    if model not in ("hull_white", "lmm"):
        raise error(f"there is no model of rates `{model}`", hint="use hull_white or lmm")
    fit = _Fit(data, code)
    parameters, vols = fit.lmm() if model == "lmm" else fit.hull_white()
    miss = math.sqrt(np.mean((vols / fit.quoted - 1) ** 2))
    quotes = tuple(
        FittedOption(
            x.expiry, x.rate.name, "normal" if x.shift is None else "lognormal", x.vol, vol
        )
        for x, vol in zip(fit.options, vols.tolist(), strict=True)
    )
    poor = [f"the fit is poor: it misses by {miss:.1%} of the vols"] * (miss > _POOR_FIT)
    warnings = (*(item.one_line() for item in data.warnings), *poor)
    return RateCalibration(
        model, code, parameters, miss, quotes, warnings, f"{model}.{code} = {as_toml(parameters)}"
    )
