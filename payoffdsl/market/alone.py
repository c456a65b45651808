"""Forwards and rates from a market alone, apart from any product."""

from __future__ import annotations

import datetime
import math
from collections.abc import Container, Iterable, Mapping
from fractions import Fraction

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.market.cash import Cash
from payoffdsl.market.curves import YEAR, Curves
from payoffdsl.market.records import Asset, Curve, MarketData, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.vendors.strikes import Carry

# Today's rate is a fixing, and is compared exactly. Rounding takes off the floating-point noise.
_RATE_DECIMALS = 12


def with_surfaces(market: MarketData) -> list[str]:
    """The names of the underlyings that have a volatility surface."""
    return [name for name, asset in market.assets.items() if isinstance(asset.vol, Surface)]


def home_currency(asset: Asset, rates: Iterable[str], named: Container[str | None]) -> str:
    """The currency of an asset that gives none, or "" if the market leaves that open.

    Among several, one that other underlyings have `named` is taken to be there for their quantos.
    """
    candidates = [code for code in rates if code != asset.foreign_currency]
    if len(candidates) > 1:
        candidates = [code for code in candidates if code not in named]
    return candidates[0] if len(candidates) == 1 else ""


def setting_of_surface(market: MarketData, name: str | None, currency: str | None) -> Setting:
    """For one underlying with a surface. Either name may be left out if only one is possible."""
    names = with_surfaces(market)
    name = name or (names[0] if len(names) == 1 else "")
    if name not in names:
        hint = did_you_mean(name, names) or f"those with one are: {', '.join(names) or 'none'}"
        raise error(f"name an underlying of {market.name} that has a volatility surface", hint=hint)
    asset = market.assets[name]
    named = {other.currency for other in market.assets.values()}
    code = asset.currency or (currency or "").upper() or home_currency(asset, market.rates, named)
    if not {code, asset.foreign_currency or code} <= set(market.rates):
        hint = 'give it a `currency = "..."` that has a rate, or use --currency'
        raise error(f"it is not clear which rate {name} earns", hint=hint)
    return Setting(market.date, code, (asset,), tuple(market.rates.items()))


def carry_of(setting: Setting, quotes: Mapping[str, float], day: datetime.date) -> Carry:
    """The years to that day, the forward of the setting's one asset, and the discount factor."""
    curves = Curves(Graph(), setting)
    known = Known(quotes)
    time = curves.time(day)
    forward = known(Cash(setting.assets[0], curves).forward(time))
    interest = known(curves.accrued(curves.rates[setting.currency], 0, time))
    return Carry(time / YEAR, float(forward), math.exp(-interest))


def curves_of(date: datetime.date, rates: Mapping[str, Curve]) -> Curves:
    """The zero curves alone, in a graph of their own."""
    return Curves(Graph(), Setting(date, "", (), tuple(rates.items())))


def todays_rates(market: MarketData) -> dict[str, Fraction]:
    """The level, on today's curve, of each underlying that is a rate."""
    if not market.floating:
        return {}
    curves = curves_of(market.date, market.rates)
    known = Known(market.quotes)
    levels = {}
    for name, rate in market.floating.items():
        level = float(known(curves.par_rate(rate, market.date)))
        levels[name] = Fraction(f"{level:.{_RATE_DECIMALS}f}")
    return levels
