"""Checks a market document and turns it into records."""

from __future__ import annotations

import datetime
import functools
import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base.errors import Collector, Diagnostic, did_you_mean, error, warning
from payoffdsl.market.alone import carry_of, home_currency, todays_rates
from payoffdsl.market.bootstrap import bootstrapped
from payoffdsl.market.rate_indices import Rate, looks_like_a_rate, read_rate, tenor_in
from payoffdsl.market.rate_options import RateOption, read_options
from payoffdsl.market.records import (
    HESTON_PARAMETERS,
    Asset,
    Curve,
    Heston,
    Lmm,
    MarketData,
    Surface,
)
from payoffdsl.market.setting import Setting
from payoffdsl.market.surfaces import SurfaceReader
from payoffdsl.vendors.curve_sheets import curve_in, dividends_in
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.fixings import Fixings, read_fixings
from payoffdsl.vendors.raw_quotes import inline_quotes
from payoffdsl.vendors.sheets import Sheet, heading_key
from payoffdsl.vendors.strikes import Carry
from payoffdsl.vendors.vol_sheets import is_term_structure, quotes_in

_SECTIONS = (
    "fixings",
    "funding_spread",
    "rates",
    "underlyings",
    "hull_white",
    "lmm",
    "caplets",
    "swaptions",
    "fx",
    "correlations",
)
_ASSET_KEYS = [
    "vol",
    "heston",
    "mixing",
    "dividend_yield",
    "dividends",
    "currency",
    "foreign_currency",
    "decrement",
    "decrement_points",
]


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
        self.top = document.keys(["date"], _SECTIONS, problems)
        self.date = self.top["date"].date()
        self.quotes: dict[str, float] = {}
        self.spots: dict[str, Fraction] = {}
        self.assets: dict[str, Asset] = {}
        self.rates: dict[str, Curve] = {}
        self.doubts: dict[str, Diagnostic] = {}
        self.hull_white: set[str] = set()
        self.floating: dict[str, Rate] = {}
        self.lmm: dict[str, Lmm] = {}
        self.rate_options: dict[str, tuple[RateOption, ...]] = {}
        self.fx_vols: dict[str, Curve] = {}
        self.correlations: dict[frozenset[str], float] = {}
        self.default_correlation: float | None = None

    def read(self) -> MarketData:
        for section, read in (
            ("rates", self.rate),
            ("underlyings", self.underlying),
            ("hull_white", self.short_rate),
            ("lmm", self.market_model),
            ("caplets", self.options),
            ("swaptions", functools.partial(self.options, is_swaption=True)),
            ("fx", self.exchange_rate),
            ("correlations", self.correlation),
        ):
            for name, entry in self.section(section).items():
                with self.problems:
                    read(name, entry)
        if "funding_spread" in self.top:
            self.quote("funding_spread", self.top["funding_spread"], "spread")
        source = self.document.source
        spans = {name: self.top.get(name, self.document).span for name in _SECTIONS}
        return MarketData(
            name=source.name if source else "the market",
            date=self.date,
            quotes=self.quotes,
            spots=self.spots,
            assets=self.assets,
            rates=self.rates,
            hull_white=frozenset(self.hull_white),
            fx_vols=self.fx_vols,
            correlations=self.correlations,
            default_correlation=self.default_correlation,
            fixings=self.fixings(),
            places={name: span for name, span in spans.items() if span},
            warnings=(),
            doubts=self.doubts,
            floating=self.floating,
            lmm=self.lmm,
            rate_options=self.rate_options,
        )

    def section(self, name: str) -> dict[str, Entry]:
        return self.top[name].items() if name in self.top else {}

    def fixings(self) -> Fixings:
        entry = self.top.get("fixings")
        if entry is None:
            return Fixings()
        if not isinstance(entry.value, Mapping):
            files = entry.rows() if isinstance(entry.value, list) else [entry]
            names = [*self.assets, *self.floating]
            found = [
                read_fixings(self.open_sheet(x.path_text()), names, self.floating) for x in files
            ]
        else:
            found = [self.own_fixings(name, closes) for name, closes in entry.items().items()]
        return functools.reduce(Fixings.joined, found, Fixings())

    def own_fixings(self, name: str, entry: Entry) -> Fixings:
        if name not in (names := [*self.assets, *self.floating]):
            name = next((x for x in names if heading_key(x) == heading_key(name)), name)
        if isinstance(entry.value, str):
            return read_fixings(
                self.open_sheet(entry.path_text()), [name], self.floating, is_assigned=True
            )
        read = _as_rate if name in self.floating else _positive
        return Fixings({name: {day: read(close) for day, close in entry.dated(self.date)}})

    def quote(self, key: str, entry: Entry, kind: str) -> str:
        value = self.quotes[key] = entry.number(0) if kind.endswith("vol") else entry.number()
        self.doubt(value, entry, kind)
        return key

    def doubt(self, value: float, entry: Entry, kind: str) -> None:
        if abs(value) >= {"vol": 3, "forward vol": 1.5, "variance": 2, "rate vol": 0.2}.get(
            kind, 0.5
        ):
            message, hint = (
                f"a {kind} of {value:g} means {100 * value:g}%",
                f'did you mean "{value:g}%"?',
            )
            if kind in ("dividend yield", "decrement") and value > 15:
                hint = "an amount of cash goes under `dividends`, or `decrement_points`"
            if abs(value) > 100 and kind != "vol":
                raise error(message, entry.span, hint)
            self.problems.warn(message, entry.span, hint)

    def curve(self, key: str, entry: Entry | None, kind: str) -> Curve:
        if entry and (name := entry.file_name()):
            entry = curve_in(self.open_sheet(name), entry, self.date, kind, self.problems)
        if entry is None or not isinstance(entry.value, Mapping):
            return Curve(key, (self.quote(key, entry or Entry(0), kind),))
        if kind == "rate" and {"deposits", "swaps"} & set(map(str.lower, entry.items())):
            entry = bootstrapped(entry, self.date, self.problems)
        pillars = [x for x in entry.dated(self.date) if x[0] != self.date or kind != "vol"]
        if not pillars or pillars[0][0] < self.date:
            raise entry.wrong(
                "needs tenors or dates after the market's date", 'write { "1y" = 0.03 }'
            )
        names = [self.quote(f"{key}.{item.path[-1].strip()}", item, kind) for _, item in pillars]
        if kind == "vol":
            totals = [item.number() ** 2 * (day - self.date).days for day, item in pillars]
            for (before, after), (_, item) in zip(
                itertools.pairwise(totals), pillars[1:], strict=True
            ):
                if after < before * (1 - 1e-12):
                    raise item.wrong(
                        "is a calendar arbitrage: total variance falls up to this expiry"
                    )
        return Curve(key, tuple(names), tuple(day for day, _ in pillars))

    def rate(self, name: str, entry: Entry) -> None:
        if name.upper() in self.rates:
            raise entry.wrong("is given twice")
        if not re.fullmatch("[A-Za-z]{3,5}", name):
            hint = "a key such as `fixings` goes at the top of the file, above every [section]"
            raise entry.wrong("is not a currency", hint)
        self.rates[name.upper()] = self.curve(f"rho.{name.upper()}", entry, "rate")

    def volatility(self, asset: Asset, entry: Entry) -> Curve | Surface:
        keys = {key.lower() for key in entry.items()} if isinstance(entry.value, Mapping) else set()
        named = entry.keys(["file"], ["delta"], self.problems)["file"] if "file" in keys else entry
        sheet = self.open_sheet(name) if (name := named.file_name()) else None
        spot = float(self.spots[asset.name])
        if sheet and not is_term_structure(sheet):
            raw = quotes_in(sheet, spot)
        elif keys & {"expiries", "strikes", "vols"}:
            raw = inline_quotes(entry, self.problems)
        else:
            return self.curve(f"vega.{asset.name}", named, "vol")
        carry = functools.partial(self.carry, asset, entry)
        surface, quotes = SurfaceReader(entry, asset, self.date, spot, carry, self.problems).read(
            raw
        )
        self.doubt(max(quotes.values()), entry, "vol")
        self.quotes.update(quotes)
        return surface

    def carry(self, asset: Asset, entry: Entry, day: datetime.date) -> Carry:
        others = (
            x.value for x in self.section("underlyings").values() if isinstance(x.value, Mapping)
        )
        named = [str(other.get("currency")).upper() for other in others]
        code = asset.currency or home_currency(asset, self.rates, named)
        if not {code, asset.foreign_currency or code} <= set(self.rates):
            hint = 'give the underlying a `currency = "..."` that has a rate'
            raise entry.wrong("needs a forward, and it is not clear which rate gives it", hint)
        setting = Setting(self.date, code, (asset,), tuple(self.rates.items()), (), (), (), False)
        return carry_of(setting, self.quotes, day)

    def heston(self, name: str, entry: Entry) -> Heston:
        for parameter, item in entry.keys(HESTON_PARAMETERS, [], self.problems).items():
            value = item.number(-1, 1) if parameter == "rho" else item.number(0, 1000)
            if parameter in ("v0", "theta"):
                self.doubt(value, item, "variance")
            # The scheme divides by kappa and xi; so small a value changes no printed digit.
            least = {"kappa": 1e-4, "xi": 1e-4, "rho": -1.0}.get(parameter, 1e-8)
            self.quotes[f"heston.{name}.{parameter}"] = max(value, least)
        return Heston(f"heston.{name}")

    def stochastic(self, name: str, vol: object, keys: Mapping[str, Entry]) -> tuple[str, ...]:
        is_mixed = isinstance(vol, Surface) and "heston" in keys
        if not is_mixed and keys.keys() >= {"vol", "heston"}:
            hint = "keep one of the two, or give `vol` strikes for local-stochastic volatility"
            raise keys["heston"].wrong(
                "goes alone or with a surface, and not both with a plain `vol`", hint
            )
        if not is_mixed:
            if "mixing" in keys:
                raise keys["mixing"].wrong("needs both a surface under `vol`, and `heston`")
            return ()
        heston = self.heston(name, keys["heston"])
        self.quotes[f"mixing.{name}"] = keys.get("mixing", Entry(1)).number(0, 2)
        return *(f"{heston.key}.{parameter}" for parameter in HESTON_PARAMETERS), f"mixing.{name}"

    def underlying(self, name: str, entry: Entry, is_exchange_rate: bool = False) -> None:
        if "rate" in map(str.lower, entry.items()):
            given = entry.keys(["rate"], [], self.problems)["rate"]
            rate, quotes = read_rate(name, given, self.problems)
            self.with_a_curve(rate.currency, given)
            self.floating[name] = rate
            return self.quotes.update(quotes)
        keys = entry.keys(["spot"], _ASSET_KEYS, self.problems)
        self.spots[name] = _positive(keys["spot"])
        self.quotes[f"delta.{name}"] = float(self.spots[name])
        if not keys.keys() & {"vol", "heston"}:
            if len(keys) == len(entry.items()):
                raise entry.wrong("needs `vol` or `heston`")
            return
        dividends = []
        if "dividends" in keys and (file := keys["dividends"].file_name()):
            keys["dividends"] = dividends_in(self.open_sheet(file), keys["dividends"], self.date)
        for day, item in keys["dividends"].dated(self.date) if "dividends" in keys else ():
            if day > self.date:
                dividends.append((day, f"cash_dividend.{name}.{day}"))
                self.quotes[dividends[-1][1]] = item.number(0, float(self.spots[name]))
        if "decrement" in keys:
            self.quote(f"decrement.{name}", keys["decrement"], "decrement")
        if "decrement_points" in keys:
            self.quotes[f"decrement_points.{name}"] = keys["decrement_points"].number(0)
        codes = {key: keys[key].text().upper() for key in keys if key.endswith("currency")}
        looks_like_fx = name[:3] in self.rates and name[3:] in self.rates
        if is_exchange_rate or (looks_like_fx and "dividend_yield" not in keys):
            codes = {"foreign_currency": name[:3], "currency": name[3:], **codes}
        asset = Asset(
            name,
            Curve("", ()),
            self.curve(f"dividend.{name}", keys.get("dividend_yield"), "dividend yield"),
            tuple(dividends),
            f"decrement.{name}" if "decrement" in keys else None,
            f"decrement_points.{name}" if "decrement_points" in keys else None,
            codes.get("currency"),
            codes.get("foreign_currency"),
        )
        vol = (
            self.volatility(asset, keys["vol"])
            if "vol" in keys
            else self.heston(name, keys["heston"])
        )
        self.assets[name] = replace(asset, vol=vol, stochastic=self.stochastic(name, vol, keys))
        if looks_like_a_rate(name) or "%" in str(keys["spot"].value):
            message = f"{name} looks like an interest rate, but is modelled as a share"
            self.doubts[name] = warning(
                message, entry.span, 'in place of `spot` and `vol`, write rate = "SOFR", or a table'
            )

    def with_a_curve(self, name: str, entry: Entry) -> str:
        if (currency := name.upper()) not in map(str.upper, self.section("rates")):
            raise entry.wrong(
                f"has no curve to fit: there is no {currency} rate",
                f"add `{currency} = ...` under [rates]",
            )
        return currency

    def options(self, name: str, entry: Entry, is_swaption: bool = False) -> None:
        currency = self.with_a_curve(name, entry)
        found = read_options(currency, entry, is_swaption, self.date, self.problems)
        self.rate_options[currency] = (*self.rate_options.get(currency, ()), *found)

    def market_model(self, name: str, entry: Entry) -> None:
        keys = entry.keys(["tenor", "vol", "decay"], ["shift", "factors"], self.problems)
        currency, (months, days) = self.with_a_curve(name, entry), tenor_in(keys["tenor"])
        if currency in map(str.upper, self.section("hull_white")):
            raise entry.wrong(
                f"is a second model for {currency}", f"keep it or [hull_white.{currency}]"
            )
        if days or months > 24:
            raise keys["tenor"].wrong("must be whole months, up to two years")
        factors = keys["factors"].number(1, 40) if "factors" in keys else None
        if factors and factors % 1:
            raise keys["factors"].wrong("must be a whole number")
        self.quotes[f"lmm.{currency}.decay"] = keys["decay"].number(0, 10)
        self.quotes[f"lmm.{currency}.shift"] = keys.get("shift", Entry(0)).number(0, 0.25)
        vol = self.curve(f"lmm.{currency}.vol", keys["vol"], "forward vol")
        self.lmm[currency] = Lmm(months, vol, int(factors) if factors else None)

    def short_rate(self, name: str, entry: Entry) -> None:
        keys, currency = (
            entry.keys(["a", "sigma"], [], self.problems),
            self.with_a_curve(name, entry),
        )
        self.quotes[f"hull_white.{currency}.a"] = keys["a"].number(-1, 10)
        self.quotes[f"hull_white.{currency}.sigma"] = keys["sigma"].number(0)
        self.doubt(keys["sigma"].number(), keys["sigma"], "rate vol")
        self.hull_white.add(currency)

    def exchange_rate(self, name: str, entry: Entry) -> None:
        pair = name.upper().replace("/", "")
        if not re.fullmatch("[A-Z]{6}", pair):
            raise entry.wrong(
                "is not a currency pair", "write it as [fx.EURUSD], in dollars per euro"
            )
        keys = entry.keys(["vol"], ["spot"], self.problems)
        if "spot" not in keys:
            self.fx_vols[pair] = self.curve(f"fx.{pair}.vol", keys["vol"], "vol")
            return
        if pair in self.assets:
            raise entry.wrong("has a spot, but is also under [underlyings]", "keep one of the two")
        self.underlying(pair, entry, is_exchange_rate=True)

    def correlation(self, name: str, entry: Entry) -> None:
        if name.lower() == "default":
            self.default_correlation = entry.number(-1, 1)
            return
        known = {key: key for key in self.section("underlyings")}
        codes = (key.upper() for part in ("rates", "fx") for key in self.section(part))
        known |= {code.replace("/", ""): code for code in codes}
        halves = [
            (name[: m.start()].strip(), name[m.end() :].strip()) for m in re.finditer("/", name)
        ]
        pair = next((frozenset(both) for both in halves if set(both) <= set(known)), frozenset())
        if len(pair) != 2:
            stranger = next((x for x in halves[0] if x not in known), name) if halves else name
            hint = did_you_mean(stranger, [*known, "default"]) or 'write a pair as "A/B"'
            raise entry.wrong("is not a pair of this market's underlyings or currencies", hint)
        for rate in (self.floating[x] for x in pair if x in self.floating):
            hint = f'rates move with their model: correlate a share with "{rate.currency}"'
            raise entry.wrong(f"names {rate.name}, which is a rate", hint)
        if self.correlations.setdefault(pair, entry.number(-1, 1)) != entry.number():
            raise entry.wrong("is given twice, with different values")


def _positive(entry: Entry) -> Fraction:
    if entry.exact() <= 0:
        raise entry.wrong("must be above zero")
    return entry.exact()


def _as_rate(entry: Entry) -> Fraction:
    entry.number(-0.1, 0.5)
    return entry.exact()
