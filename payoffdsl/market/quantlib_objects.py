"""Turns QuantLib objects into the numbers that a market file would hold.

An object is read once, and later changes to it are not seen.
"""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Mapping
from typing import Any

import QuantLib as ql

from payoffdsl.base.calendars import from_quantlib
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.market.quantlib_structures import Structure
from payoffdsl.vendors.entries import Entry

_CURVES = (ql.YieldTermStructure, ql.YieldTermStructureHandle)
_VOLS = (ql.BlackVolTermStructure, ql.BlackVolTermStructureHandle)
_SHORT_RATES = (ql.ShortRateModel, ql.ShortRateModelHandle)


def plain_document(document: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, datetime.date]]:
    """Also where the objects end that refuse to extrapolate, by the name of their Greek."""
    plain = _plain(document, "")
    if "date" not in plain:
        return plain, {}
    reader = _ObjectReader(Entry(plain["date"], path=("date",)).date())
    try:
        return plain | reader.sections(plain), reader.ends
    except RuntimeError as cause:
        raise error(f"QuantLib could not be read: {cause}") from None


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, Mapping):
        return {
            str(_plain(key, name)): _plain(entry, f"{name}.{key}".lstrip("."))
            for key, entry in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(entry, name) for entry in value]
    if isinstance(value, ql.Quote | ql.QuoteHandle):
        try:
            return value.value()
        except RuntimeError:
            raise error(f"`{name}` is a QuantLib quote with no value") from None
    if isinstance(value, ql.Date):
        return from_quantlib(value)
    if isinstance(value, ql.Period):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _refused(name: str, thing: Any, reason: str) -> PayoffError:
    return error(f"`{name}` is a QuantLib {type(thing).__name__}, {reason}")


class _ObjectReader:
    def __init__(self, today: datetime.date) -> None:
        self.today = today
        self.ends: dict[str, datetime.date] = {}
        self.rates: dict[str, Any] = {}

    def sections(self, document: dict[str, Any]) -> dict[str, Any]:
        def section(name: str) -> dict[str, Any]:
            found = document.get(name, {})
            return dict(found) if isinstance(found, Mapping) else {}

        rates, models = section("rates"), section("hull_white")
        models |= {code: x for code, x in rates.items() if isinstance(x, _SHORT_RATES)}
        for code, model in models.items():
            if isinstance(model, _SHORT_RATES):
                models[code] = self.hull_white(code, model)
                if rates.get(code, model) is model:
                    rates[code] = model.termStructure()
        self.rates = {code: self.curve(f"rho.{code}", x) for code, x in rates.items()}
        found = {"rates": self.rates, "hull_white": models}
        for part in ("underlyings", "fx"):
            found[part] = {name: self.asset(name, x) for name, x in section(part).items()}
        return {name: entries for name, entries in found.items() if entries}

    def structure(self, key: str, thing: Any) -> Structure:
        found = Structure(thing, self.today, f"the QuantLib term structure for `{key}`")
        self.ends[key] = self.today + datetime.timedelta(found.last)
        return found

    def curve(self, key: str, curve: Any) -> Any:
        return self.structure(key, curve).zero_rates() if isinstance(curve, _CURVES) else curve

    def hull_white(self, code: str, model: Any) -> dict[str, float]:
        if not isinstance(model, ql.HullWhite):
            raise _refused(code, model, "and only a HullWhite model itself can be read")
        (speed, sigma), clock = (
            model.params(),
            self.structure(f"rho.{code}", model.termStructure()).clock(),
        )
        return {"a": speed * clock, "sigma": sigma * clock**1.5}

    def asset(self, name: str, given: Any) -> Any:
        """A process, or a table that may hold one under `process` beside other keys."""
        entry = dict(given) if isinstance(given, Mapping) else {"process": given}
        process = entry.pop("process", None)
        if (
            isinstance(process, ql.HestonModel | ql.HestonModelHandle)
            and len(process.params()) == 5
        ):
            entry = self.of_process(name, process.process()) | entry
        elif isinstance(process, ql.StochasticProcess | ql.CalibratedModel | ql.HestonModelHandle):
            entry = self.of_process(name, process) | entry
        elif process is not None:
            return given
        if "dividend_yield" in entry:
            entry["dividend_yield"] = self.curve(f"dividend.{name}", entry["dividend_yield"])
        if isinstance(entry.get("vol"), _VOLS):
            spot = Entry(entry.get("spot", 1), path=("spot",)).number(1e-12)
            entry["vol"] = self.structure(f"vega.{name}", entry["vol"]).vols(spot)
        return entry

    def of_process(self, name: str, process: Any) -> dict[str, Any]:
        entry: dict[str, Any]
        if type(process) is ql.HestonProcess:
            theta, kappa, xi, rho, v0 = ql.HestonModel(process).params()
            clock = Structure(process.riskFreeRate(), self.today, f"{name}'s rate curve").clock()
            heston = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi}
            heston = {key: value * clock for key, value in heston.items()} | {"rho": rho}
            entry = {"spot": process.s0().value(), "heston": heston}
        elif isinstance(process, ql.GeneralizedBlackScholesProcess):
            _check_local_vol(name, process)
            entry = {"spot": process.x0(), "vol": process.blackVolatility()}
        else:
            raise _refused(name, process, "which is neither Black-Scholes nor plain Heston")
        if not (codes := self.currencies_of(name, process.riskFreeRate())):
            hint = 'give the same curve under "rates", as in {"USD": process.riskFreeRate()}'
            raise error(
                f"the risk-free curve of {name}'s process is none of the market's", hint=hint
            )
        entry |= {"currency": codes[0]} if len(codes) == 1 else {}
        if isinstance(process, ql.GarmanKohlagenProcess):
            foreign = [
                x for x in self.currencies_of(name, process.dividendYield()) if x not in codes
            ]
            if len(foreign) == 1:
                return entry | {"foreign_currency": foreign[0]}
        return entry | {"dividend_yield": process.dividendYield()}

    def currencies_of(self, name: str, curve: Any) -> list[str]:
        """A process brings its own curves. Pricing on another without a word would mislead."""
        own = Structure(curve, self.today, f"{name}'s rate curve").zero_rates()

        def is_same(rate: Any) -> bool:
            if isinstance(own, float):
                is_number = not isinstance(rate, Mapping)
                return is_number and abs(Entry(rate, path=("rates",)).number() - own) < 1e-9
            shared = own.keys() & (rate.keys() if isinstance(rate, Mapping) else set())
            return bool(shared) and all(rate[day] == own[day] for day in shared)

        return [code for code, rate in self.rates.items() if is_same(rate)]


def _check_local_vol(name: str, process: Any) -> None:
    """One that was given a local vol steps by that, and not by its Black vols."""
    curves = process.stateVariable(), process.dividendYield(), process.riskFreeRate()
    plain = ql.BlackScholesMertonProcess(*curves, process.blackVolatility())

    def vol(of: Any, years: float, share: float) -> float:
        try:
            return float(of.diffusion(years, process.x0() * share))
        except RuntimeError:  # Dupire's formula fails on many a noisy surface
            return -1.0

    for point in itertools.product((0.05, 0.4, 0.9, 3.0), (0.8, 1.0, 1.2)):
        if abs(vol(process, *point) - vol(plain, *point)) > 1e-3:
            raise _refused(name, process, "with a local vol of its own, which cannot be read")
