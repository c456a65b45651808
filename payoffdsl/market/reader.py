"""Checks a market document, section by section, and turns it into records."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base.errors import Collector, Diagnostic, did_you_mean, warning
from payoffdsl.market.alone import todays_rates
from payoffdsl.market.quote_reader import RATE, SPREAD, QuoteReader, positive_level
from payoffdsl.market.rate_indices import Rate, looks_like_a_rate, read_rate
from payoffdsl.market.rate_options import RateOption, read_options
from payoffdsl.market.records import Asset, Curve, MarketData
from payoffdsl.market.specs.base import VOL, RateSpec
from payoffdsl.market.specs.registry import RATE_SPECS
from payoffdsl.market.underlyings import UnderlyingEntry
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.fixings import Fixings, read_fixings
from payoffdsl.vendors.sheets import Sheet, heading_key

# A rate's fixing outside these was written in percent without its sign.
_LOWEST_FIXING = -0.1
_HIGHEST_FIXING = 0.5


def read_market(document: Entry, open_sheet: Callable[[str], Sheet]) -> MarketData:
    """`open_sheet` gives the fixings or surface file that the market names."""
    problems = Collector()
    with problems:
        market = _Reader(document, open_sheet, problems).read()
    problems.raise_errors()
    return replace(market, warnings=problems.warnings, todays_rates=todays_rates(market))


class _Reader:
    def __init__(self, document: Entry, open_sheet: Callable[[str], Sheet], problems: Collector):
        self.document = document
        self.open_sheet = open_sheet
        self.problems = problems
        # What reads one entry of each section. A section may need those above it.
        self.sections: dict[str, Callable[[str, Entry], None]] = {
            "rates": self.zero_curve,
            "underlyings": self.underlying,
            **{spec.section: functools.partial(self.rate_model, spec) for spec in RATE_SPECS},
            "caplets": functools.partial(self.options, is_swaption=False),
            "swaptions": functools.partial(self.options, is_swaption=True),
            "fx": self.exchange_rate,
            "correlations": self.correlation,
        }
        self.optional_keys = ["fixings", "funding_spread", *self.sections]
        self.top = document.keys(["date"], self.optional_keys, problems)
        self.date = self.top["date"].date()
        self.numbers = QuoteReader(self.date, open_sheet, problems)
        self.spots: dict[str, Fraction] = {}
        self.assets: dict[str, Asset] = {}
        self.rates: dict[str, Curve] = {}
        self.underlying_warnings: dict[str, Diagnostic] = {}
        self.floating: dict[str, Rate] = {}
        self.rate_specs: dict[str, RateSpec] = {}
        self.rate_options: dict[str, tuple[RateOption, ...]] = {}
        self.fx_vols: dict[str, Curve] = {}
        self.correlations: dict[frozenset[str], float] = {}
        self.default_correlation: float | None = None

    def read(self) -> MarketData:
        for section, read in self.sections.items():
            for name, entry in self.section(section).items():
                with self.problems:
                    read(name, entry)
        if "funding_spread" in self.top:
            self.numbers.quote("funding_spread", self.top["funding_spread"], SPREAD)
        source = self.document.source
        spans = {name: self.top.get(name, self.document).span for name in self.optional_keys}
        return MarketData(
            name=source.name if source else "the market",
            date=self.date,
            quotes=self.numbers.quotes,
            spots=self.spots,
            assets=self.assets,
            rates=self.rates,
            rate_specs=self.rate_specs,
            fx_vols=self.fx_vols,
            correlations=self.correlations,
            default_correlation=self.default_correlation,
            fixings=self.fixings(),
            spans={name: span for name, span in spans.items() if span},
            warnings=(),
            underlying_warnings=self.underlying_warnings,
            floating=self.floating,
            rate_options=self.rate_options,
        )

    def section(self, name: str) -> dict[str, Entry]:
        return self.top[name].items() if name in self.top else {}

    def fixings(self) -> Fixings:
        """From one file, a list of files, or a table by underlying."""
        entry = self.top.get("fixings")
        if entry is None:
            return Fixings()
        if isinstance(entry.value, Mapping):
            parts = [self.fixings_of(name, closes) for name, closes in entry.items().items()]
        else:
            files = entry.rows() if isinstance(entry.value, list) else [entry]
            names = [*self.assets, *self.floating]
            sheets = (self.open_sheet(file.path_text()) for file in files)
            parts = [read_fixings(sheet, names, self.floating) for sheet in sheets]
        return functools.reduce(Fixings.joined, parts, Fixings())

    def fixings_of(self, name: str, entry: Entry) -> Fixings:
        """One underlying's, from a file or from a table by date."""
        names = [*self.assets, *self.floating]
        if name not in names:
            name = next((other for other in names if heading_key(other) == heading_key(name)), name)
        if isinstance(entry.value, str):
            sheet = self.open_sheet(entry.path_text())
            return read_fixings(sheet, [name], self.floating, is_assigned=True)
        read = _rate_fixing if name in self.floating else positive_level
        return Fixings({name: {day: read(close) for day, close in entry.dated(self.date)}})

    def zero_curve(self, name: str, entry: Entry) -> None:
        currency = name.upper()
        if currency in self.rates:
            raise entry.wrong("is given twice")
        if not re.fullmatch("[A-Za-z]{3,5}", name):
            hint = "a key such as `fixings` goes at the top of the file, above every [section]"
            raise entry.wrong("is not a currency", hint)
        self.rates[currency] = self.numbers.curve(f"rho.{currency}", entry, RATE)

    def underlying(self, name: str, entry: Entry) -> None:
        if "rate" in map(str.lower, entry.items()):
            self.floating_rate(name, entry)
        else:
            self.asset(name, entry, is_exchange_rate=False)

    def floating_rate(self, name: str, entry: Entry) -> None:
        given = entry.keys(["rate"], [], self.problems)["rate"]
        rate, quotes = read_rate(name, given, self.problems)
        self.currency_with_a_curve(rate.currency, given)
        self.floating[name] = rate
        self.numbers.quotes.update(quotes)

    @functools.cached_property
    def named_currencies(self) -> set[str]:
        """Those that underlyings give as their own, including those that are still to be read."""
        tables = (entry.value for entry in self.section("underlyings").values())
        return {str(x.get("currency")).upper() for x in tables if isinstance(x, Mapping)}

    def asset(self, name: str, entry: Entry, is_exchange_rate: bool) -> None:
        underlying = UnderlyingEntry(name, entry, self.numbers, self.rates, self.named_currencies)
        self.spots[name] = underlying.spot
        asset = underlying.read(is_exchange_rate)
        if asset is None:
            return
        self.assets[name] = asset
        if looks_like_a_rate(name) or "%" in str(underlying.keys["spot"].value):
            message = f"{name} looks like an interest rate, but is modelled as a share"
            hint = 'in place of `spot` and `vol`, write rate = "SOFR", or a table'
            self.underlying_warnings[name] = warning(message, entry.span, hint)

    def currency_with_a_curve(self, name: str, entry: Entry) -> str:
        currency = name.upper()
        if currency not in map(str.upper, self.section("rates")):
            hint = f"add `{currency} = ...` under [rates]"
            raise entry.wrong(f"has no curve to fit: there is no {currency} rate", hint)
        return currency

    def options(self, name: str, entry: Entry, is_swaption: bool) -> None:
        currency = self.currency_with_a_curve(name, entry)
        options = read_options(currency, entry, is_swaption, self.date, self.problems)
        self.rate_options[currency] = (*self.rate_options.get(currency, ()), *options)

    def rate_model(self, spec: type[RateSpec], name: str, entry: Entry) -> None:
        keys = entry.keys(spec.required_keys, spec.optional_keys, self.problems)
        currency = self.currency_with_a_curve(name, entry)
        for earlier in RATE_SPECS[: RATE_SPECS.index(spec)]:
            if currency in map(str.upper, self.section(earlier.section)):
                hint = f"keep it or [{earlier.section}.{currency}]"
                raise entry.wrong(f"is a second model for {currency}", hint)
        self.rate_specs[currency] = spec.read(currency, keys, self.numbers)

    def exchange_rate(self, name: str, entry: Entry) -> None:
        """With a spot it is an underlying. Without one it only serves quantos."""
        pair = name.upper().replace("/", "")
        if not re.fullmatch("[A-Z]{6}", pair):
            hint = "write it as [fx.EURUSD], in dollars per euro"
            raise entry.wrong("is not a currency pair", hint)
        keys = entry.keys(["vol"], ["spot"], self.problems)
        if "spot" not in keys:
            if isinstance(keys["vol"].value, Mapping) and "expiries" in keys["vol"].value:
                raise entry.wrong("has a surface, which needs the pair's `spot` too")
            self.fx_vols[pair] = self.numbers.curve(f"fx.{pair}.vol", keys["vol"], VOL)
        elif pair in self.assets:
            raise entry.wrong("has a spot, but is also under [underlyings]", "keep one of the two")
        else:
            self.asset(pair, entry, is_exchange_rate=True)

    def correlation(self, name: str, entry: Entry) -> None:
        if name.lower() == "default":
            self.default_correlation = entry.number(-1, 1)
            return
        pair = self.correlated_pair(name, entry)
        for rate in (self.floating[member] for member in pair if member in self.floating):
            hint = f'rates move with their model: correlate a share with "{rate.currency}"'
            raise entry.wrong(f"names {rate.name}, which is a rate", hint)
        value = entry.number(-1, 1)
        if self.correlations.setdefault(pair, value) != value:
            raise entry.wrong("is given twice, with different values")

    def correlated_pair(self, name: str, entry: Entry) -> frozenset[str]:
        """The two names in "A/B". Either may hold a slash itself, so each slash is tried."""
        codes = [key.upper().replace("/", "") for x in ("rates", "fx") for key in self.section(x)]
        known = list(dict.fromkeys([*self.section("underlyings"), *codes]))
        splits = [
            (name[: slash.start()].strip(), name[slash.end() :].strip())
            for slash in re.finditer("/", name)
        ]
        pair = next((frozenset(both) for both in splits if set(both) <= set(known)), frozenset())
        if len(pair) == 2:
            return pair
        stranger = name
        if splits:
            stranger = next((half for half in splits[0] if half not in known), name)
        hint = did_you_mean(stranger, [*known, "default"]) or 'write a pair as "A/B"'
        raise entry.wrong("is not a pair of this market's underlyings or currencies", hint)


def _rate_fixing(entry: Entry) -> Fraction:
    entry.number(_LOWEST_FIXING, _HIGHEST_FIXING)
    return entry.exact()
