"""One underlying with a surface, apart from any product."""

from __future__ import annotations

import datetime
import math
from collections.abc import Container, Iterable, Mapping
from fractions import Fraction

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.market.cash import Cash
from payoffdsl.market.curves import YEAR, Curves
from payoffdsl.market.records import Asset, Curve, MarketData, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.vendors.strikes import Carry


def with_surfaces(market: MarketData) -> list[str]:
    return [name for name, asset in market.assets.items() if isinstance(asset.vol, Surface)]


def home_currency(asset: Asset, rates: Iterable[str], named: Container[str | None]) -> str:
    """For one that gives none. A currency that other underlyings have `named` is a quanto's."""
    others = [code for code in rates if code != asset.foreign_currency]
    others = [code for code in others if code not in named] if len(others) > 1 else others
    return others[0] if len(others) == 1 else ""


def setting_of_surface(market: MarketData, name: str | None, currency: str | None) -> Setting:
    """Either name may be left out where the market leaves no doubt."""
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
    return Setting(market.date, code, (asset,), tuple(market.rates.items()), (), (), (), False)


def carry_of(setting: Setting, quotes: Mapping[str, float], day: datetime.date) -> Carry:
    curves, known = Curves(Graph(), setting), Known(quotes)
    time, rate = curves.time(day), curves.rates[setting.currency]
    forward = known(Cash(setting.assets[0], curves).forward(time))
    return Carry(time / YEAR, float(forward), math.exp(-known(curves.accrued(rate, 0, time))))


def curves_of(date: datetime.date, rates: Mapping[str, Curve]) -> Curves:
    return Curves(Graph(), Setting(date, "", (), tuple(rates.items()), (), (), (), False))


def todays_rates(market: MarketData) -> dict[str, Fraction]:
    curves, known = curves_of(market.date, market.rates), Known(market.quotes)
    rates = {name: known(curves.par_rate(x, market.date)) for name, x in market.floating.items()}
    return {name: Fraction(f"{float(rate):.12f}") for name, rate in rates.items()}
