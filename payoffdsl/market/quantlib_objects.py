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
_HESTON_MODELS = (ql.HestonModel, ql.HestonModelHandle)
_HESTON_PARAMETER_COUNT = 5  # a subclass with jumps, such as Bates's, has more
_LEAST_SPOT = 1e-12  # strikes are sampled in proportion to spot
_SAME_RATE = 1e-9  # a flat rate that went through discount factors comes back closer than this

# Where a process's local vol is compared with the one that its Black vols imply.
_TRIAL_YEARS = (0.05, 0.4, 0.9, 3.0)  # short to long, and off the usual expiries
_TRIAL_MONEYNESS = (0.8, 1.0, 1.2)  # both wings, and the money
_SAME_LOCAL_VOL = 1e-3  # a tenth of a vol point


def plain_document(document: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, datetime.date]]:
    """The document with no objects left, and each term structure's last date, by its Greek."""
    plain = _plain(document, "")
    if "date" not in plain:
        return plain, {}
    reader = _ObjectReader(Entry(plain["date"], path=("date",)).date())
    try:
        return plain | reader.sections(plain), reader.ends
    except RuntimeError as cause:
        raise error(f"QuantLib could not be read: {cause}") from None


def _plain(value: Any, name: str) -> Any:
    """Quotes, dates, periods and arrays as plain values. `name` is the path, for messages."""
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
    """Reads the term structures, models and processes of one market."""

    def __init__(self, today: datetime.date) -> None:
        self.today = today
        self.ends: dict[str, datetime.date] = {}
        self.rates: dict[str, Any] = {}

    def sections(self, document: dict[str, Any]) -> dict[str, Any]:
        """The sections that may hold objects, with numbers in their place."""

        def section(name: str) -> dict[str, Any]:
            table = document.get(name, {})
            return dict(table) if isinstance(table, Mapping) else {}

        rates = section("rates")
        models = section("hull_white")
        models |= {code: rate for code, rate in rates.items() if isinstance(rate, _SHORT_RATES)}
        for code, model in models.items():
            if isinstance(model, _SHORT_RATES):
                models[code] = self.hull_white(code, model)
                if code not in rates or rates[code] is model:
                    rates[code] = model.termStructure()
        self.rates = {code: self.curve(f"rho.{code}", rate) for code, rate in rates.items()}
        sections = {"rates": self.rates, "hull_white": models}
        for part in ("underlyings", "fx"):
            sections[part] = {
                name: self.asset(name, given) for name, given in section(part).items()
            }
        return {name: entries for name, entries in sections.items() if entries}

    def structure(self, key: str, thing: Any) -> Structure:
        structure = Structure(thing, self.today, f"the QuantLib term structure for `{key}`")
        self.ends[key] = self.today + datetime.timedelta(structure.last)
        return structure

    def curve(self, key: str, curve: Any) -> Any:
        return self.structure(key, curve).zero_rates() if isinstance(curve, _CURVES) else curve

    def hull_white(self, code: str, model: Any) -> dict[str, float]:
        if not isinstance(model, ql.HullWhite):
            raise _refused(code, model, "and only a HullWhite model itself can be read")
        speed, sigma = model.params()
        clock = self.structure(f"rho.{code}", model.termStructure()).clock()
        # The short rate is itself so much a year, so its vol scales as time to the power 3/2.
        return {"a": speed * clock, "sigma": sigma * clock**1.5}

    def asset(self, name: str, given: Any) -> Any:
        """A process, or a table that may hold one under `process` beside other keys."""
        entry = dict(given) if isinstance(given, Mapping) else {"process": given}
        process = entry.pop("process", None)
        if isinstance(process, _HESTON_MODELS) and len(process.params()) == _HESTON_PARAMETER_COUNT:
            entry = self.of_process(name, process.process()) | entry
        elif isinstance(process, ql.StochasticProcess | ql.CalibratedModel | ql.HestonModelHandle):
            entry = self.of_process(name, process) | entry
        elif process is not None:
            return given
        if "dividend_yield" in entry:
            entry["dividend_yield"] = self.curve(f"dividend.{name}", entry["dividend_yield"])
        if isinstance(entry.get("vol"), _VOLS):
            spot = Entry(entry.get("spot", 1), path=("spot",)).number(_LEAST_SPOT)
            entry["vol"] = self.structure(f"vega.{name}", entry["vol"]).vols(spot)
        return entry

    def of_process(self, name: str, process: Any) -> dict[str, Any]:
        """The table of an underlying that follows this process."""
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
        if len(codes) == 1:
            entry["currency"] = codes[0]
        if isinstance(process, ql.GarmanKohlagenProcess):
            earned = self.currencies_of(name, process.dividendYield())
            foreign = [code for code in earned if code not in codes]
            if len(foreign) == 1:
                return entry | {"foreign_currency": foreign[0]}
        return entry | {"dividend_yield": process.dividendYield()}

    def currencies_of(self, name: str, curve: Any) -> list[str]:
        """The currencies whose rate is this curve of a process.

        A process brings its own curves, and pricing on another without a word would mislead.
        """
        zeros = Structure(curve, self.today, f"{name}'s rate curve").zero_rates()

        def is_same(rate: Any) -> bool:
            if isinstance(zeros, float):
                if isinstance(rate, Mapping):
                    return False
                return abs(Entry(rate, path=("rates",)).number() - zeros) < _SAME_RATE
            if not isinstance(rate, Mapping):
                return False
            shared = zeros.keys() & rate.keys()
            return bool(shared) and all(rate[day] == zeros[day] for day in shared)

        return [code for code, rate in self.rates.items() if is_same(rate)]


def _local_vol(process: Any, years: float, moneyness: float) -> float:
    """-1 where Dupire's formula fails, as it does on many a noisy surface."""
    try:
        return float(process.diffusion(years, process.x0() * moneyness))
    except RuntimeError:
        return -1.0


def _check_local_vol(name: str, process: Any) -> None:
    """Refuses a process that was given a local vol: it steps by that, and not by its Black vols."""
    plain = ql.BlackScholesMertonProcess(
        process.stateVariable(),
        process.dividendYield(),
        process.riskFreeRate(),
        process.blackVolatility(),
    )
    for point in itertools.product(_TRIAL_YEARS, _TRIAL_MONEYNESS):
        if abs(_local_vol(process, *point) - _local_vol(plain, *point)) > _SAME_LOCAL_VOL:
            raise _refused(name, process, "with a local vol of its own, which cannot be read")
