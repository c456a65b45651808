"""A market some days later, with nothing changed but what the calendar changes."""

from __future__ import annotations

import datetime
from dataclasses import replace

from payoffdsl.base.errors import error
from payoffdsl.market.alone import todays_rates
from payoffdsl.market.records import Asset, MarketData

_MOST_DAYS = 36_500  # a century, which keeps dates within the calendars' range


def aged(market: MarketData, days: float) -> MarketData:
    """Vols and rates keep their values, and each spot drops by the cash dividends that go ex.

    What was given by tenor rolls along, and what was given by date draws nearer.
    """
    if days % 1 or not 0 <= days <= _MOST_DAYS:
        raise error(f"the days that pass must be a whole number from 0 up, not {days:g}")
    if not days:
        return market
    gap = datetime.timedelta(days)
    today = market.date + gap
    quotes = dict(market.quotes)  # the models add those that they rename
    spots = {name: market.resting_level(name, today) for name in market.assets}
    for name, asset in market.assets.items():
        quotes[asset.spot] = float(spots[name])

    def aged_asset(asset: Asset) -> Asset:
        return replace(
            asset,
            spec=asset.spec.aged(gap, today, quotes),
            dividend_yield=asset.dividend_yield.aged(gap, today),
            cash_dividends=tuple((day, key) for day, key in asset.cash_dividends if day > today),
        )

    unmoved = None
    if market.unmoved:
        before = replace(market, quotes={**market.quotes, **market.unmoved}, unmoved=None)
        unmoved = aged(before, days).quotes
    later = replace(
        market,
        date=today,
        spots=spots,
        assets={name: aged_asset(asset) for name, asset in market.assets.items()},
        rates={code: curve.aged(gap, today) for code, curve in market.rates.items()},
        fx_vols={pair: curve.aged(gap, today) for pair, curve in market.fx_vols.items()},
        rate_specs={code: x.aged(gap, today, quotes) for code, x in market.rate_specs.items()},
        quotes=quotes,
        unmoved=unmoved,
        closes_today={},
        earlier=market,
    )
    return replace(later, todays_rates=todays_rates(later))
