"""Moves of a market, for ladders, scenarios and theta."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base import tenors
from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.market.records import Asset, Curve, MarketData, Surface
from payoffdsl.market.setting import lowest_vol, vol_shifted

Quotes = dict[str, float]
_ALIASES = {"rate": "rates", "dividend": "dividends", "correlations": "correlation", "day": "days"}
_MOST_DAYS = 36_500


def _spot(market: MarketData, asset: Asset, value: float) -> Quotes:
    if not 0 < value <= 10:
        hint = "write 80% or 0.8"
        raise error(f"a spot ladder is in multiples of today's spot, not {value:g}", hint=hint)
    return {asset.spot: market.quotes[asset.spot] * value}


def _vol(market: MarketData, asset: Asset, value: float) -> Quotes:
    if not lowest_vol(asset, market.quotes) + value >= 0 or value >= 1:
        message = f"the vol of {asset.name} cannot be shifted by {100 * value:g} points"
        raise error(message, hint="a vol ladder is in shifts: write -5% for five points less")
    return vol_shifted(asset, market.quotes, value)


def _shifted(market: MarketData, curve: Curve, value: float) -> Quotes:
    if abs(value) >= 0.25:
        raise error(f"a shift of {value:g} means {value:.0%}", hint="write 1% or 100bp")
    return {key: market.quotes[key] + value for key in curve.quotes}


def _skew(market: MarketData, asset: Asset, value: float) -> Quotes:
    """Added to the one-year vol at 90% of spot. Nearer expiries move more, as skews do."""
    if not isinstance(surface := asset.vol, Surface):
        return {}
    found = {}
    for key, (day, strike) in zip(surface.quotes, surface.points, strict=True):
        below = 1 - min(max(strike / float(market.spots[asset.name]), 0.5), 1.3)
        found[key] = market.quotes[key] + value * below / 0.1 / math.sqrt(
            max((day - market.date).days, 91) / 365
        )
    if min(found.values()) <= 0 or abs(value) > 0.2:
        raise error(
            f"the skew of {asset.name} cannot be moved by {100 * value:g} points",
            hint="write 1% for a point",
        )
    return found


def _mixing(market: MarketData, asset: Asset, value: float) -> Quotes:
    if not 0 <= value <= 2:
        raise error(f"a mixing is between 0 and 2, not {value:g}")
    return {asset.stochastic[-1]: value} if asset.stochastic else {}


_OF_SHARES: dict[str, Callable[[MarketData, Asset, float], Quotes]] = {
    "spot": _spot,
    "vol": _vol,
    "dividends": lambda market, asset, value: _shifted(market, asset.dividend_yield, value),
    "skew": _skew,
    "mixing": _mixing,
}
KINDS = (*_OF_SHARES, "rates", "correlation", "days")
NEEDS = {
    "skew": "a volatility surface",
    "mixing": "a surface with `heston`",
    "correlation": "two shares",
}


def kind_of(axis: str) -> str | None:
    """`spot` for `spot.A`. None for what is no move of a market."""
    kind = axis.partition(".")[0]
    return _ALIASES.get(kind, kind) if kind in (*KINDS, *_ALIASES) else None


def _correlations(market: MarketData, names: Sequence[str], only: str, value: float) -> MarketData:
    shifted: dict[frozenset[str], float] = {}
    before: Quotes = {}
    for pair in itertools.combinations(names, 2):
        usual = market.correlations.get(frozenset(pair), market.default_correlation)
        spellings = "/".join(pair), "/".join(pair[::-1])
        if usual is not None and only in ("", *pair, *spellings):
            if abs(value) > 2:
                raise error(
                    f"a correlation cannot be shifted by {value:g}", hint="write 10% or 0.1"
                )
            shifted[frozenset(pair)] = min(max(usual + value, -1), 1)
            before |= {f"correlation.{spelling}": usual for spelling in spellings}
    if not shifted:
        return market
    return replace(
        market,
        correlations={**market.correlations, **shifted},
        unmoved={**before, **(market.unmoved or market.quotes)},
    )


def moved(
    market: MarketData, names: Sequence[str], axis: str, value: float, observed: Container[str]
) -> MarketData:
    """For these underlyings. It is `market` itself if the move touches none of them.

    Today's close moves with spot for those already `observed`. For the others it may be a strike.
    """
    kind, only = kind_of(axis), axis.partition(".")[2]
    known = market.rates if kind == "rates" else market.assets
    for name in (x for x in ([only] if only in known else only.split("/")) if x and x not in known):
        raise error(f"{market.name} has no `{name}` for {axis}", hint=did_you_mean(name, known))
    shares = [name for name in names if name in market.assets]
    if kind == "days":
        return aged(market, value)
    if kind == "correlation":
        return _correlations(market, shares, only, value)
    changes: Quotes = {}
    for name in (x for x in (market.rates if kind == "rates" else shares) if only in ("", x)):
        if kind == "rates":
            changes |= _shifted(market, market.rates[name], value)
        else:
            changes |= _OF_SHARES[kind or ""](market, market.assets[name], value)
    closes = {
        name: market.closes_today.get(name, market.spots[name]) * Fraction(str(value))
        for name in shares
        if market.assets[name].spot in changes and name in observed and value != 1
    }
    return (
        replace(
            market,
            quotes={**market.quotes, **changes},
            unmoved=market.unmoved or market.quotes,
            closes_today={**market.closes_today, **closes},
        )
        if changes
        else market
    )


def _aged_curve(curve: Curve, gap: datetime.timedelta, today: datetime.date) -> Curve:
    pillars = {
        day + gap * bool(tenors.tenor_of(key.removeprefix(f"{curve.key}."))): key
        for key, day in zip(curve.quotes, curve.dates, strict=False)
    }
    days = sorted(day for day in pillars if day > today)
    return Curve(curve.key, tuple(map(pillars.__getitem__, days)) or curve.quotes[-1:], tuple(days))


def _aged_surface(
    surface: Surface, gap: datetime.timedelta, today: datetime.date, quotes: Quotes
) -> Surface:
    """Adds its quotes under their new dates. The last expiry is never let run out."""
    days = {x + gap * (x in surface.by_tenor): x for x in surface.expiries}
    kept = {new: days[new] for new in sorted(days) if new > today} or {
        surface.expiries[-1] + gap: surface.expiries[-1]
    }
    strikes, before = dict(zip(surface.expiries, surface.strikes, strict=True)), dict(quotes)
    quotes.update(
        {
            surface.quote(new, k): before[surface.quote(old, k)]
            for new, old in kept.items()
            for k in strikes[old]
        }
    )
    by_tenor = frozenset(new for new, old in kept.items() if old in surface.by_tenor)
    return replace(
        surface,
        expiries=tuple(kept),
        strikes=tuple(strikes[x] for x in kept.values()),
        by_tenor=by_tenor,
    )


def aged(market: MarketData, days: float) -> MarketData:
    """With the same spots, vols and rates, and every close since at spot. Tenors roll along."""
    if days % 1 or not 0 <= days <= _MOST_DAYS:
        raise error(f"the days that pass must be a whole number from 0 up, not {days:g}")
    if not days:
        return market
    gap, quotes = datetime.timedelta(days), dict(market.quotes)
    today = market.date + gap

    def curve(old: Curve) -> Curve:
        return _aged_curve(old, gap, today)

    def asset(old: Asset) -> Asset:
        vol = (
            _aged_surface(old.vol, gap, today, quotes) if isinstance(old.vol, Surface) else old.vol
        )
        dividends = tuple(x for x in old.cash_dividends if x[0] > today)
        vol = curve(vol) if isinstance(vol, Curve) else vol
        return replace(
            old, vol=vol, dividend_yield=curve(old.dividend_yield), cash_dividends=dividends
        )

    unmoved = None
    if market.unmoved:
        before = replace(market, quotes={**market.quotes, **market.unmoved}, unmoved=None)
        unmoved = aged(before, days).quotes
    levels = {name: Fraction(str(quotes[x.spot])) for name, x in market.assets.items()}
    return replace(
        market,
        date=today,
        assets={name: asset(x) for name, x in market.assets.items()},
        rates={code: curve(x) for code, x in market.rates.items()},
        fx_vols={pair: curve(x) for pair, x in market.fx_vols.items()},
        lmm={code: replace(x, vol=curve(x.vol)) for code, x in market.lmm.items()},
        quotes=quotes,
        unmoved=unmoved,
        closes_today={**market.todays_rates, **levels},
        earlier=market,
    )
