"""The part of a market that one product needs, checked for gaps."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from payoffdsl.base.errors import Collector, Diagnostic, did_you_mean
from payoffdsl.graph.exact import Number
from payoffdsl.graph.facts import Known
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.records import (
    HESTON_PARAMETERS,
    Asset,
    Curve,
    Heston,
    Lmm,
    MarketData,
    Surface,
)
from payoffdsl.syntax import tree

MAJOR_CURRENCIES = ("USD", "EUR", "JPY", "GBP", "CHF", "AUD", "CAD", "NZD", "CNY", "CNH", "HKD")

# Each Greek is a weighted sum of the sensitivities to single quotes.
GreekWeights = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Quanto:
    pair: str
    vol: Curve
    sign: int  # 1 if the pair is quoted in the product's currency


@dataclass(frozen=True)
class Setting:
    """Structure only. Markets with equal settings share a kernel."""

    date: datetime.date
    currency: str
    assets: tuple[Asset, ...]
    rates: tuple[tuple[str, Curve], ...]
    hull_white: tuple[str, ...]
    quantos: tuple[tuple[str, Quanto], ...]  # by the underlying or currency whose drift changes
    correlations: tuple[tuple[str, str], ...]
    has_spread: bool
    paid_abroad: tuple[str, ...] = ()  # exchange rates whose foreign currency is the product's
    floating: tuple[Rate, ...] = ()  # the underlyings that are rates
    lmm: tuple[tuple[str, Lmm], ...] = ()

    def correlation(self, one: str, other: str) -> str:
        pair = (one, other) if (one, other) in self.correlations else (other, one)
        return "correlation.{}/{}".format(*pair)

    def greeks(self, quotes: Mapping[str, Number]) -> GreekWeights:
        weights: GreekWeights = {}

        def add(*keys: str | None) -> None:
            weights.update({key: {key: 1.0} for key in keys if key})

        def add_curve(curve: Curve | Surface) -> None:
            weights[curve.key] = dict.fromkeys(curve.quotes, 1.0)
            add(*curve.quotes)

        add(*(asset.spot for asset in self.assets))
        for asset in self.assets:
            if isinstance(asset.vol, Heston):
                variances = (f"{asset.vol.key}.v0", f"{asset.vol.key}.theta")
                weights[f"vega.{asset.name}"] = {
                    key: 2 * math.sqrt(quotes[key]) for key in variances
                }
                add(*(f"{asset.vol.key}.{parameter}" for parameter in HESTON_PARAMETERS))
            else:
                add_curve(asset.vol)
                add(*asset.stochastic)
        for asset in self.assets:
            add_curve(asset.dividend_yield)
            add(*(key for _, key in asset.cash_dividends), asset.decrement, asset.decrement_points)
        for _, curve in self.rates:
            add_curve(curve)
        add(*(f"hull_white.{code}.{name}" for code in self.hull_white for name in ("a", "sigma")))
        for code, model in self.lmm:
            add_curve(model.vol)
            add(f"lmm.{code}.decay", f"lmm.{code}.shift")
        add(*(rate.spread for rate in self.floating))
        for _, quanto in self.quantos:
            add_curve(quanto.vol)
        add(*itertools.starmap(self.correlation, self.correlations))
        add("funding_spread" if self.has_spread else None)
        return weights


def looks_like_a_pair(name: str) -> bool:
    return len(name) == 6 and (name[:3] in MAJOR_CURRENCIES or name[3:] in MAJOR_CURRENCIES)


def unmoved(inputs: Mapping[str, Number], market: MarketData) -> Known | None:
    """The inputs as they were before this market was moved, if that changed any of them."""
    if not market.unmoved:
        return None
    before = {key: market.unmoved.get(key, value) for key, value in inputs.items()}
    return Known(before) if before != inputs else None


def vol_shifted(asset: Asset, quotes: Mapping[str, Number], shift: float) -> dict[str, float]:
    """The quotes that a parallel shift of volatility changes: under Heston, both √v0 and √theta."""
    if isinstance(asset.vol, Heston):
        keys = (f"{asset.vol.key}.v0", f"{asset.vol.key}.theta")
        return {key: max(math.sqrt(quotes[key]) + shift, 1e-4) ** 2 for key in keys}
    return {key: quotes[key] + shift for key in asset.vol.quotes}


def lowest_vol(asset: Asset, quotes: Mapping[str, Number]) -> float:
    lowest = min(vol_shifted(asset, quotes, 0.0).values())
    return math.sqrt(lowest) if isinstance(asset.vol, Heston) else lowest


def setting_for(
    market: MarketData, file: tree.File
) -> tuple[Setting, dict[str, float], tuple[Diagnostic, ...]]:
    """The setting, its quotes, and warnings."""
    problems = Collector()
    currency = file.headings["currency"].text.upper()
    for underlying in file.underlyings:
        if underlying.name not in market.levels:
            hint = did_you_mean(underlying.name, market.levels)
            hint = hint or f'add [underlyings."{underlying.name}"] with its spot and vol'
            message = f"{market.name} has no underlying `{underlying.name}`"
            problems.error(message, underlying.span, hint)
    assets = [
        _in_its_currency(market.assets[u.name], market, currency, problems)
        for u in file.underlyings
        if u.name in market.assets
    ]
    paid_abroad = [
        asset.name
        for asset in assets
        if asset.currency not in (None, currency)
        and currency in (asset.foreign_currency, asset.name.removesuffix(asset.currency or ""))
    ]
    floating = [market.floating[u.name] for u in file.underlyings if u.name in market.floating]
    homes_of = [*(x.currency or currency for x in assets), *(x.currency for x in floating)]
    earning = list(dict.fromkeys([currency, *homes_of]))
    foreign = [asset.foreign_currency for asset in assets if asset.foreign_currency]
    for code in (*earning, *foreign):
        if code not in market.rates:
            span = (
                file.headings["currency"].span if code == currency else market.places.get("rates")
            )
            problems.error(
                f"{market.name} has no {code} rate", span, f"add `{code} = ...` under [rates]"
            )
    for code in set(foreign) & {*market.hull_white, *market.lmm}:
        section, model = (
            ("lmm", "The market model") if code in market.lmm else ("hull_white", "Hull-White")
        )
        message = f"{model} is not available for {code}, the foreign side of an FX underlying"
        problems.error(message, market.places.get(section), f"remove [{section}.{code}]")
    modelled = [code for code in earning if code in (*market.hull_white, *market.lmm)]
    for rate in (rate for rate in floating if rate.currency not in modelled):
        message = f"{rate.currency} has no model of rates, so {rate.name} just follows the curve"
        hint = f"add [hull_white.{rate.currency}] or [lmm.{rate.currency}]"
        problems.warn(message, market.places.get("underlyings"), hint)
    homes = {asset.name: asset.currency or currency for asset in assets}
    homes |= {code: code for code in modelled}
    quantos = {
        name: quanto
        for name, home in homes.items()
        if home != currency
        and name not in paid_abroad
        and (quanto := _quanto(market, name, home, currency, problems))
    }
    correlations = _correlations(market, list(homes), len(assets), quantos, problems)
    for name in (underlying.name for underlying in file.underlyings):
        with problems:
            market.fixings.of(name)
        problems.add(*(x[name] for x in (market.doubts, market.fixings.notes) if name in x))
    problems.raise_errors()
    setting = Setting(
        market.date,
        currency,
        tuple(assets),
        tuple((code, market.rates[code]) for code in dict.fromkeys([*earning, *foreign])),
        tuple(code for code in modelled if code in market.hull_white),
        tuple(quantos.items()),
        tuple(correlations),
        "funding_spread" in market.quotes,
        tuple(paid_abroad),
        tuple(floating),
        tuple((code, market.lmm[code]) for code in modelled if code in market.lmm),
    )
    known = {**market.quotes, **{setting.correlation(*pair): x for pair, x in correlations.items()}}
    quotes = {key: known[key] for parts in setting.greeks(known).values() for key in parts}
    for asset in assets:
        if isinstance(asset.vol, Surface) and (asset.currency or currency) in modelled:
            message = f"the local vol of {asset.name} is fitted as if rates were not random"
            hint = "long-dated vanillas will miss their quotes by the rates' share of the variance"
            problems.warn(message, asset.vol.span, hint)
    return setting, quotes, (*market.warnings, *problems.warnings)


def _in_its_currency(asset: Asset, market: MarketData, paid: str, problems: Collector) -> Asset:
    """EURUSD with a `dividend_yield` for the euro rate is in dollars, though it does not say so."""
    base, home = asset.name[:3], asset.name[3:]
    if asset.currency or home == paid or not {base, home} <= {*market.rates, *MAJOR_CURRENCIES}:
        return asset
    if base == paid and home in market.rates:
        return replace(asset, currency=home)
    message = f"{asset.name} looks like an exchange rate in {home}, but is priced as a {paid} share"
    hint = f'give it `currency = "{home}"`, and give the market a {home} rate'
    problems.warn(message, market.places.get("underlyings"), hint)
    return asset


def _quanto(
    market: MarketData, name: str, home: str, paid: str, problems: Collector
) -> Quanto | None:
    for pair, sign in ((home + paid, 1), (paid + home, -1)):
        vol = market.fx_vols.get(pair) or (pair in market.assets and market.assets[pair].vol)
        if isinstance(vol, Curve):
            return Quanto(pair, vol, sign)
    message = (
        f"{name} is in {home} and the product pays {paid}, so it is quanto, but there is no FX vol"
    )
    hint = f'add [fx.{home}{paid}] with a `vol`, and the correlation "{name}/{home}{paid}"'
    problems.error(message, market.places.get("underlyings"), hint)
    return None


def _correlations(
    market: MarketData,
    drivers: list[str],
    assets: int,
    quantos: dict[str, Quanto],
    problems: Collector,
) -> dict[tuple[str, str], float]:
    """`drivers` names the underlyings, `assets` of them, and then the short rates."""
    span = market.places.get("correlations")
    found: dict[tuple[str, str], float] = {}
    matrix = np.eye(len(drivers))
    for (i, one), (j, other) in itertools.combinations(enumerate(drivers), 2):
        value = market.correlations.get(
            frozenset((one, other)), market.default_correlation if j < assets else 0.0
        )
        if value is None:
            hint = f'add "{one}/{other}" = ... under [correlations], or a `default`'
            problems.error(
                f"{market.name} has no correlation between {one} and {other}", span, hint
            )
        found[one, other] = matrix[i, j] = matrix[j, i] = value or 0.0
    for name, quanto in quantos.items():
        if name != quanto.pair and not {(name, quanto.pair), (quanto.pair, name)} & set(found):
            value = market.correlations.get(frozenset((name, quanto.pair)))
            if value is None:
                message = (
                    f"there is no correlation `{name}/{quanto.pair}` for the quanto; 0 is used"
                )
                problems.warn(message, span)
            found[name, quanto.pair] = value or 0.0

    def impossible(members: list[int]) -> bool:
        return bool(members) and np.linalg.eigvalsh(matrix[np.ix_(members, members)])[0] < -1e-10

    culprits = list(range(len(drivers)))
    if not problems.errors and impossible(culprits):
        for member in list(culprits):
            rest = [other for other in culprits if other != member]
            culprits = rest if impossible(rest) else culprits
        pairs = list(itertools.combinations([drivers[i] for i in culprits], 2))
        listed = ", ".join(f"{one}/{other} = {found[one, other]:g}" for one, other in pairs[:10])
        message = f"the correlation matrix is impossible: no market can have {listed}"
        problems.error(message, span, "change one of these, to make it positive semi-definite")
    return found
