"""Turns QuantLib objects into the numbers that a market file would hold.

An object is read once, on a fixed grid of dates, and later changes to it are not seen.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any

import QuantLib as ql

from payoffdsl.base.calendars import add_period, from_quantlib, to_quantlib
from payoffdsl.base.errors import error
from payoffdsl.market.entries import Entry

_MONTHS = (*range(1, 12), *range(12, 60, 3), *range(60, 361, 12))
_SURFACE_MONTHS = (1, 2, 3, 6, 9, 12, 18, 24, 36, 48, 60, 84, 120)
_CURVES = (ql.YieldTermStructure, ql.YieldTermStructureHandle)
_VOLS = (ql.BlackVolTermStructure, ql.BlackVolTermStructureHandle)


def plain_document(document: Mapping[str, Any]) -> dict[str, Any]:
    plain = {key: _plain(value) for key, value in document.items()}
    if "date" not in plain:
        return plain
    reader = _ObjectReader(Entry(plain["date"], path=("date",)).date())
    try:
        return plain | reader.sections(plain)
    except RuntimeError as cause:
        raise error(f"QuantLib could not be read: {cause}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(_plain(key)): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, ql.Quote | ql.QuoteHandle):
        return value.value()
    if isinstance(value, ql.Date):
        return from_quantlib(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _flat_or_table(table: dict[str, float]) -> float | dict[str, float]:
    values = list(table.values())
    return round(values[-1], 13) if max(values) - min(values) < 1e-10 else table


class _ObjectReader:
    def __init__(self, today: datetime.date) -> None:
        self.today = today

    def sections(self, document: dict[str, Any]) -> dict[str, Any]:
        def section(name: str) -> dict[str, Any]:
            found = document.get(name, {})
            return dict(found) if isinstance(found, Mapping) else {}

        rates, models = section("rates"), section("hull_white")
        models |= {code: x for code, x in rates.items() if isinstance(x, ql.HullWhite)}
        for code, model in models.items():
            if isinstance(model, ql.HullWhite):
                models[code] = dict(zip(("a", "sigma"), model.params(), strict=True))
                if rates.get(code, model) is model:
                    rates[code] = model.termStructure()
        rates = {code: self.curve(x) for code, x in rates.items()}
        underlyings = {
            name: self.asset(name, x, rates) for name, x in section("underlyings").items()
        }
        found = {"rates": rates, "hull_white": models, "underlyings": underlyings}
        return {name: entries for name, entries in found.items() if entries}

    def dates(self, structure: Any, months: tuple[int, ...]) -> list[datetime.date]:
        if from_quantlib(structure.referenceDate()) != self.today:
            start = from_quantlib(structure.referenceDate())
            raise error(
                f"a QuantLib term structure starts on {start}, but the market on {self.today}"
            )
        last = from_quantlib(structure.maxDate())
        days = {add_period(self.today, count, "months") for count in months}
        days.update(map(from_quantlib, structure.dates() if hasattr(structure, "dates") else ()))
        days.add(min(last, max(days)))
        return sorted(day for day in days if self.today < day <= last)

    def years(self, day: datetime.date) -> float:
        return (day - self.today).days / 365

    def curve(self, curve: Any) -> Any:
        if not isinstance(curve, _CURVES):
            return curve
        days = self.dates(curve, _MONTHS)
        return _flat_or_table(
            {str(d): -math.log(curve.discount(to_quantlib(d))) / self.years(d) for d in days}
        )

    def volatility(self, surface: Any, spot: float) -> Any:
        if not isinstance(surface, _VOLS):
            return surface

        def vol(day: datetime.date, strike: float) -> float:
            return math.sqrt(
                surface.blackVariance(to_quantlib(day), strike, True) / self.years(day)
            )

        low, high = max(surface.minStrike(), 0.4 * spot), min(surface.maxStrike(), 2 * spot)
        strikes = [float(f"{low * (high / low) ** (k / 14):.8g}") for k in range(15)]
        days = self.dates(surface, _SURFACE_MONTHS)
        vols = [[vol(day, strike) for strike in strikes] for day in days]
        if any(max(row) - min(row) > 1e-10 for row in vols):
            return {"expiries": days, "strikes": strikes, "vols": vols}
        return _flat_or_table({str(day): vol(day, spot) for day in self.dates(surface, _MONTHS)})

    def asset(self, name: str, given: Any, rates: dict[str, Any]) -> Any:
        """A process, or a table that may hold one under `process` beside other keys."""
        entry = dict(given) if isinstance(given, Mapping) else {"process": given}
        process = entry.pop("process", None)
        if isinstance(process, ql.HestonProcess):
            theta, kappa, xi, rho, v0 = ql.HestonModel(process).params()
            heston = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
            entry = {"spot": process.s0().value(), "heston": heston, **entry}
        elif isinstance(process, ql.GeneralizedBlackScholesProcess):
            entry = {"spot": process.x0(), "vol": process.blackVolatility(), **entry}
        elif process is not None:
            return given
        if process is not None:
            entry.setdefault("dividend_yield", process.dividendYield())
            self.check_rate(name, process.riskFreeRate(), rates)
        if "dividend_yield" in entry:
            entry["dividend_yield"] = self.curve(entry["dividend_yield"])
        if "vol" in entry and "spot" in entry:
            entry["vol"] = self.volatility(
                entry["vol"], Entry(entry["spot"], path=("spot",)).number(1e-12)
            )
        return entry

    def check_rate(self, name: str, curve: Any, rates: dict[str, Any]) -> None:
        """A process brings its own curve. Pricing on another without a word would mislead."""
        own = self.curve(curve)
        for rate in rates.values():
            if isinstance(own, float) and not isinstance(rate, Mapping):
                if abs(own - Entry(rate, path=("rates",)).number()) < 1e-9:
                    return
            elif isinstance(own, dict) and isinstance(rate, Mapping):
                shared = own.keys() & rate.keys()
                if shared and all(rate[day] == own[day] for day in shared):
                    return
        hint = 'give the same curve under "rates", as in {"USD": process.riskFreeRate()}'
        raise error(f"the risk-free curve of {name}'s process is none of the market's", hint=hint)
