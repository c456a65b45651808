"""Markets part of the way from an earlier one to a later one, for explaining a day's P&L."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from payoffdsl.base.errors import PayoffError
from payoffdsl.market.records import MarketData
from payoffdsl.market.specs.registry import greek_owners


class MarketPart(NamedTuple):
    """What changes when one part of a market is taken from another market."""

    quote_kinds: tuple[str, ...] = ()  # the first words of its quotes' names
    asset_fields: tuple[str, ...] = ()
    market_fields: tuple[str, ...] = ()
    has_models: bool = False  # whether every model's own quotes belong to it too


PARTS = {
    "spot": MarketPart(quote_kinds=("delta",), market_fields=("spots",)),
    "vol": MarketPart(
        quote_kinds=("vega", "fx"),
        asset_fields=("spec",),
        market_fields=("fx_vols", "rate_specs"),
        has_models=True,
    ),
    "rates": MarketPart(
        quote_kinds=("rho", "spread", "funding_spread"),
        market_fields=("rates", "floating", "todays_rates"),
    ),
    "dividends": MarketPart(
        quote_kinds=("dividend", "cash_dividend", "decrement", "decrement_points"),
        asset_fields=("dividend_yield", "cash_dividends", "decrement", "decrement_points"),
    ),
    "correlation": MarketPart(market_fields=("correlations", "default_correlation")),
}


def with_part(market: MarketData, other: MarketData, part: str) -> MarketData:
    """`market` with one of `PARTS` as `other` has it, and only the assets that both have."""
    taken = PARTS[part]
    kinds = set(taken.quote_kinds)
    if taken.has_models:
        kinds.update(greek_owners())

    def is_taken(quote: str) -> bool:
        return quote.partition(".")[0] in kinds

    quotes = {key: value for key, value in market.quotes.items() if not is_taken(key)}
    quotes |= {key: value for key, value in other.quotes.items() if is_taken(key)}
    assets = {}
    for name, asset in market.assets.items():
        if name in other.assets:
            changes = {field: getattr(other.assets[name], field) for field in taken.asset_fields}
            assets[name] = replace(asset, **changes)
    changes = {field: getattr(other, field) for field in taken.market_fields}
    return replace(market, quotes=quotes, assets=assets, **changes)


def with_earlier_closes(later: MarketData, earlier: MarketData) -> MarketData:
    """A close that the later market lacks is taken from the earlier, whose spots are closes too."""
    series = dict(later.fixings.series)
    for name, level in earlier.levels.items():
        old = earlier.fixings.series.get(name, {})
        new = series.get(name, {})
        if isinstance(old, PayoffError) or isinstance(new, PayoffError):
            continue  # it is reported if a product reads this underlying
        closes = {earlier.date: level} | old
        past = {day: x for day, x in closes.items() if day <= earlier.date and day < later.date}
        series[name] = past | new
    return replace(later, fixings=replace(later.fixings, series=series))


def with_closes(market: MarketData, later: MarketData) -> MarketData:
    """`market`, which has been aged to the later one's date, with the closes that came to pass."""
    closes = {name: later.close(name, later.date) for name in later.levels}
    today = {name: close for name, close in closes.items() if close is not None}
    return replace(market, fixings=later.fixings, closes_today=today, earlier=None)
