"""The part of a market that one product needs, checked for gaps."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from payoffdsl.base.errors import Collector, Diagnostic, did_you_mean
from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Known
from payoffdsl.market.correlations import correlations_for
from payoffdsl.market.quantos import Quanto, quanto_for
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.records import Asset, Curve, MarketData
from payoffdsl.market.specs.base import (
    GreekWeights,
    Quotes,
    RateSpec,
    bucketed_greeks,
    single_greeks,
)
from payoffdsl.market.specs.registry import RATE_SPECS
from payoffdsl.syntax import tree

MAJOR_CURRENCIES = ("USD", "EUR", "JPY", "GBP", "CHF", "AUD", "CAD", "NZD", "CNY", "CNH", "HKD")


@dataclass(frozen=True)
class Setting:
    """The structure of that part, with no numbers. Markets with equal settings share a kernel."""

    date: datetime.date
    currency: str  # in which the product pays
    assets: tuple[Asset, ...]
    rates: tuple[tuple[str, Curve], ...]  # zero rates, by currency
    rate_specs: tuple[RateSpec, ...] = ()  # the models of those currencies that have one
    quantos: tuple[tuple[str, Quanto], ...] = ()  # by the asset or currency whose drift changes
    correlations: tuple[tuple[str, str], ...] = ()
    has_spread: bool = False  # a funding spread
    paid_abroad: tuple[str, ...] = ()  # exchange rates whose foreign currency is the product's
    floating: tuple[Rate, ...] = ()  # the underlyings that are rates

    def correlation(self, one: str, other: str) -> str:
        """The name of the quote of their correlation."""
        pair = (one, other) if (one, other) in self.correlations else (other, one)
        return "correlation.{}/{}".format(*pair)

    def rate_spec(self, currency: str) -> RateSpec | None:
        return next((spec for spec in self.rate_specs if spec.currency == currency), None)

    @property
    def quoted_assets(self) -> list[Asset]:
        """The underlyings, and then any exchange rate that the market has as one, for a quanto."""
        pairs = (x.source for _, x in self.quantos if isinstance(x.source, Asset))
        return list(dict.fromkeys([*self.assets, *pairs]))

    def sets_a_drift(self, name: str) -> bool:
        """Whether it is an exchange rate whose local vol enters another underlying's drift."""
        shares = {asset.name for asset in self.assets}
        sources = (x.source for share, x in self.quantos if x.pair == name and share in shares)
        return any(isinstance(x, Asset) and x.spec.has_step_maps for x in sources)

    def greeks(self, quotes: Mapping[str, Number]) -> GreekWeights:
        """Every first-order Greek to the market, in the order in which they are shown."""
        # Where a quanto's pair has a smile, its vol at the money depends on its forward.
        assets = [x for x in self.quoted_assets if x in self.assets or not isinstance(x.vol, Curve)]
        weights = single_greeks(asset.spot for asset in assets)
        for asset in assets:
            weights |= asset.spec.greeks(quotes)
        for asset in assets:
            weights |= bucketed_greeks(asset.dividend_yield)
            weights |= single_greeks(key for _, key in asset.cash_dividends)
            weights |= single_greeks([asset.decrement, asset.decrement_points])
        for _, curve in self.rates:
            weights |= bucketed_greeks(curve)
        for spec in self.rate_specs:
            weights |= spec.greeks()
        weights |= single_greeks(rate.spread for rate in self.floating)
        for _, quanto in self.quantos:
            if quanto.curve:
                weights |= bucketed_greeks(quanto.curve)
        weights |= single_greeks(itertools.starmap(self.correlation, self.correlations))
        if self.has_spread:
            weights |= single_greeks(["funding_spread"])
        return weights


def looks_like_a_pair(name: str) -> bool:
    return len(name) == 6 and (name[:3] in MAJOR_CURRENCIES or name[3:] in MAJOR_CURRENCIES)


def unmoved(inputs: Mapping[str, Number], market: MarketData) -> Known | None:
    """The inputs as they were before this market was moved, if that changed any of them."""
    if not market.unmoved:
        return None
    before = {key: market.unmoved.get(key, value) for key, value in inputs.items()}
    return Known(before) if before != inputs else None


def setting_for(
    market: MarketData, file: tree.File
) -> tuple[Setting, Quotes, tuple[Diagnostic, ...]]:
    """The setting, its quotes, and warnings."""
    problems = Collector()
    paid = file.headings["currency"].text.upper()
    names = [underlying.name for underlying in file.underlyings]
    _check_underlyings(market, file, problems)
    assets = [
        _in_its_currency(market.assets[name], market, paid, problems)
        for name in names
        if name in market.assets
    ]
    floating = [market.floating[name] for name in names if name in market.floating]
    paid_abroad = [asset.name for asset in assets if _is_paid_abroad(asset, paid)]

    # The currency that each asset, and each model of rates, lives in.
    homes = {asset.name: asset.currency or paid for asset in assets}
    domestic = list(dict.fromkeys([paid, *homes.values(), *(rate.currency for rate in floating)]))
    foreign = [asset.foreign_currency for asset in assets if asset.foreign_currency]
    currencies = list(dict.fromkeys([*domestic, *foreign]))
    modelled = [code for code in domestic if code in market.rate_specs]
    homes |= {code: code for code in modelled}
    _check_curves(market, currencies, file, problems)
    _check_rate_models(market, foreign, floating, problems)

    quantos = {}
    for name, home in homes.items():
        is_quanto = home != paid and name not in paid_abroad
        if is_quanto and (quanto := quanto_for(market, name, home, paid, names, problems)):
            if isinstance(quanto.source, Asset):
                source = _in_its_currency(quanto.source, market, paid, problems)
                quanto = quanto._replace(source=source)
            quantos[name] = quanto
    pairs = {name: quanto.pair for name, quanto in quantos.items()}
    asset_names = [asset.name for asset in assets]
    random_rates = [name for name in homes if name not in asset_names]
    correlations = correlations_for(market, asset_names, random_rates, pairs, problems)
    _check_fixings(market, names, problems)
    problems.raise_errors()

    specs = [market.rate_specs[code] for code in modelled]
    setting = Setting(
        date=market.date,
        currency=paid,
        assets=tuple(assets),
        rates=tuple((code, market.rates[code]) for code in currencies),
        rate_specs=tuple(sorted(specs, key=lambda spec: RATE_SPECS.index(type(spec)))),
        quantos=tuple(quantos.items()),
        correlations=tuple(correlations),
        has_spread="funding_spread" in market.quotes,
        paid_abroad=tuple(paid_abroad),
        floating=tuple(floating),
    )
    offered = dict(market.quotes)
    offered |= {setting.correlation(*pair): value for pair, value in correlations.items()}
    quotes = {key: offered[key] for parts in setting.greeks(offered).values() for key in parts}
    for asset in assets:
        if (asset.currency or paid) in modelled:
            problems.add(*asset.spec.warnings_under_random_rates())
    return setting, quotes, (*market.warnings, *problems.warnings)


def _check_underlyings(market: MarketData, file: tree.File, problems: Collector) -> None:
    for underlying in file.underlyings:
        if underlying.name not in market.levels:
            hint = did_you_mean(underlying.name, market.levels)
            hint = hint or f'add [underlyings."{underlying.name}"] with its spot and vol'
            message = f"{market.name} has no underlying `{underlying.name}`"
            problems.error(message, underlying.span, hint)


def _check_curves(
    market: MarketData, currencies: Sequence[str], file: tree.File, problems: Collector
) -> None:
    heading = file.headings["currency"]
    for code in currencies:
        if code not in market.rates:
            span = heading.span if code == heading.text.upper() else market.spans.get("rates")
            hint = f"add `{code} = ...` under [rates]"
            problems.error(f"{market.name} has no {code} rate", span, hint)


def _check_rate_models(
    market: MarketData, foreign: Sequence[str], floating: Sequence[Rate], problems: Collector
) -> None:
    """The foreign side of an exchange rate cannot have one, and a floating rate should."""
    for code in foreign:
        if spec := market.rate_specs.get(code):
            side = "the foreign side of an FX underlying"
            message = f"{spec.title} is not available for {code}, {side}"
            hint = f"remove [{spec.section}.{code}]"
            problems.error(message, market.spans.get(spec.section), hint)
    for rate in floating:
        code = rate.currency
        if code not in market.rate_specs:
            message = f"{code} has no model of rates, so {rate.name} just follows the curve"
            hint = "add " + " or ".join(f"[{model.section}.{code}]" for model in RATE_SPECS)
            problems.warn(message, market.spans.get("underlyings"), hint)


def _check_fixings(market: MarketData, names: Sequence[str], problems: Collector) -> None:
    """Reports what the reader kept back until a product should use that underlying."""
    for name in names:
        with problems:
            market.fixings.of(name)
        for warnings in (market.underlying_warnings, market.fixings.notes):
            if name in warnings:
                problems.add(warnings[name])


def _is_paid_abroad(asset: Asset, paid: str) -> bool:
    """Whether it is an exchange rate, and the product pays its foreign currency."""
    if asset.currency is None or asset.currency == paid:
        return False
    return paid in (asset.foreign_currency, asset.name.removesuffix(asset.currency))


def _in_its_currency(asset: Asset, market: MarketData, paid: str, problems: Collector) -> Asset:
    """EURUSD with a `dividend_yield` for the euro rate is in dollars, though it does not say so."""
    base, home = asset.name[:3], asset.name[3:]
    if asset.currency or home == paid or not {base, home} <= {*market.rates, *MAJOR_CURRENCIES}:
        return asset
    if base == paid and home in market.rates:
        return replace(asset, currency=home)
    message = f"{asset.name} looks like an exchange rate in {home}, but is priced as a {paid} share"
    hint = f'give it `currency = "{home}"`, and give the market a {home} rate'
    problems.warn(message, market.spans.get("underlyings"), hint)
    return asset
