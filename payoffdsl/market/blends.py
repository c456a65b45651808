"""Markets part of the way from an earlier one to a later one."""

from __future__ import annotations

from dataclasses import replace

from payoffdsl.base.errors import PayoffError
from payoffdsl.market.records import MarketData

# For each part: the first word of its quotes' names, and its fields of an asset and of the market.
PARTS = {
    "spot": (("delta",), (), ("spots",)),
    "vol": (
        ("vega", "heston", "mixing", "fx", "hull_white", "lmm"),
        ("vol", "stochastic"),
        ("fx_vols", "hull_white", "lmm"),
    ),
    "rates": (("rho", "spread", "funding_spread"), (), ("rates", "floating", "todays_rates")),
    "dividends": (
        ("dividend", "cash_dividend", "decrement", "decrement_points"),
        ("dividend_yield", "cash_dividends", "decrement", "decrement_points"),
        (),
    ),
    "correlation": ((), (), ("correlations", "default_correlation")),
}


def with_part(market: MarketData, other: MarketData, part: str) -> MarketData:
    kinds, of_asset, of_market = PARTS[part]
    quotes = {k: x for k, x in market.quotes.items() if k.partition(".")[0] not in kinds}
    quotes |= {k: x for k, x in other.quotes.items() if k.partition(".")[0] in kinds}
    assets = {
        name: replace(asset, **{key: getattr(other.assets[name], key) for key in of_asset})
        for name, asset in market.assets.items()
        if name in other.assets
    }
    return replace(
        market, quotes=quotes, assets=assets, **{k: getattr(other, k) for k in of_market}
    )


def with_earlier_closes(later: MarketData, earlier: MarketData) -> MarketData:
    """A close that the later market lacks is taken from the earlier, whose spots are closes too."""
    series = dict(later.fixings.series)
    for name, level in earlier.levels.items():
        old, new = earlier.fixings.series.get(name, {}), series.get(name, {})
        if not (isinstance(old, PayoffError) or isinstance(new, PayoffError)):
            past = {earlier.date: level} | old
            series[name] = {
                day: x for day, x in past.items() if day <= earlier.date and day < later.date
            } | new
    return replace(later, fixings=replace(later.fixings, series=series))


def with_closes(market: MarketData, later: MarketData) -> MarketData:
    """`market` has been aged to the later one's date."""
    today = {name: x for name in later.levels if (x := later.close(name, later.date)) is not None}
    return replace(market, fixings=later.fixings, closes_today=today, earlier=None)
