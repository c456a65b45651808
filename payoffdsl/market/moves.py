"""Moves of a market, for ladders, scenarios and theta.

A move has an axis and a value. The axis is a kind of move, such as `spot`, which moves all of a
product's underlyings, or a kind and a name, such as `spot.A`, which moves one. A moved market
remembers its quotes as they were, in `unmoved`, so that it can keep their steps and kernel.
"""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.market.records import Asset, Curve, MarketData
from payoffdsl.market.specs.base import Quotes
from payoffdsl.market.specs.registry import VOL_SPECS

_ALIASES = {"rate": "rates", "dividend": "dividends", "correlations": "correlation", "day": "days"}
# A move beyond one of these was surely meant in percent.
_LARGEST_SPOT_MULTIPLE = 10
_LARGEST_VOL_SHIFT = 1
_LARGEST_CURVE_SHIFT = 0.25
_LARGEST_CORRELATION_SHIFT = 2  # from -1 to 1
_MOST_DAYS = 36_500  # a century, which keeps dates within the calendars' range


def _spot(market: MarketData, asset: Asset, multiple: float) -> Quotes:
    if not 0 < multiple <= _LARGEST_SPOT_MULTIPLE:
        hint = "write 80% or 0.8"
        raise error(f"a spot ladder is in multiples of today's spot, not {multiple:g}", hint=hint)
    return {asset.spot: market.quotes[asset.spot] * multiple}


def _vol(market: MarketData, asset: Asset, shift: float) -> Quotes:
    if not asset.spec.lowest_vol(market.quotes) + shift >= 0 or shift >= _LARGEST_VOL_SHIFT:
        message = f"the vol of {asset.name} cannot be shifted by {100 * shift:g} points"
        raise error(message, hint="a vol ladder is in shifts: write -5% for five points less")
    return asset.spec.vol_shifted(market.quotes, shift)


def _dividends(market: MarketData, asset: Asset, shift: float) -> Quotes:
    return _shifted(market, asset.dividend_yield, shift)


def _shifted(market: MarketData, curve: Curve, shift: float) -> Quotes:
    if abs(shift) >= _LARGEST_CURVE_SHIFT:
        raise error(f"a shift of {shift:g} means {shift:.0%}", hint="write 1% or 100bp")
    return {key: market.quotes[key] + shift for key in curve.quotes}


_MODEL_MOVES = {kind: move for spec in VOL_SPECS for kind, move in spec.moves.items()}
_ASSET_MOVES: dict[str, Callable[[MarketData, Asset, float], Quotes]] = {
    "spot": _spot,
    "vol": _vol,
    "dividends": _dividends,
    **{kind: move.changes for kind, move in _MODEL_MOVES.items()},
}
KINDS = (*_ASSET_MOVES, "rates", "correlation", "days")
# What a product must have for a move to touch it, where a share is not enough.
NEEDS = {kind: move.needs for kind, move in _MODEL_MOVES.items()} | {"correlation": "two shares"}


def kind_of(axis: str) -> str | None:
    """`spot` for `spot.A`. None for what is no move of a market."""
    word = axis.partition(".")[0]
    kind = _ALIASES.get(word, word)
    return kind if kind in KINDS else None


def moved(
    market: MarketData, names: Sequence[str], axis: str, value: float, observed: Container[str]
) -> MarketData:
    """The market, moved for these underlyings. It is `market` itself if the move touches none.

    Today's close moves with spot for those already `observed`. For the others it may be a strike.
    """
    kind = kind_of(axis)
    assert kind
    only = axis.partition(".")[2]
    _check_names(market, axis, only)
    assets = [market.assets[name] for name in names if name in market.assets]
    if kind == "days":
        return aged(market, value)
    if kind == "correlation":
        return _with_correlations_shifted(market, [asset.name for asset in assets], only, value)
    changes: Quotes = {}
    if kind == "rates":
        for code, curve in market.rates.items():
            if only in ("", code):
                changes |= _shifted(market, curve, value)
    else:
        for asset in assets:
            if only in ("", asset.name):
                changes |= _ASSET_MOVES[kind](market, asset, value)
    if not changes:
        return market
    closes = dict(market.closes_today)
    for asset in assets:
        if asset.spot in changes and asset.name in observed and value != 1:
            close = market.closes_today.get(asset.name, market.spots[asset.name])
            closes[asset.name] = close * Fraction(str(value))
    return replace(
        market,
        quotes={**market.quotes, **changes},
        unmoved=market.unmoved or market.quotes,
        closes_today=closes,
    )


def _check_names(market: MarketData, axis: str, only: str) -> None:
    """What follows the kind must be in the market: a currency, an asset, or a pair as `A/B`."""
    known = market.rates if kind_of(axis) == "rates" else market.assets
    if only in known:
        return
    for name in only.split("/"):
        if name and name not in known:
            hint = did_you_mean(name, known)
            raise error(f"{market.name} has no `{name}` for {axis}", hint=hint)


def _with_correlations_shifted(
    market: MarketData, names: Sequence[str], only: str, shift: float
) -> MarketData:
    """Every pair of these assets; or with `only`, one pair, or each pair that has one asset."""
    shifted: dict[frozenset[str], float] = {}
    before: Quotes = {}
    for one, other in itertools.combinations(names, 2):
        pair = frozenset((one, other))
        usual = market.correlations.get(pair, market.default_correlation)
        spellings = (f"{one}/{other}", f"{other}/{one}")
        if usual is None or only not in ("", one, other, *spellings):
            continue
        if abs(shift) > _LARGEST_CORRELATION_SHIFT:
            raise error(f"a correlation cannot be shifted by {shift:g}", hint="write 10% or 0.1")
        shifted[pair] = min(max(usual + shift, -1), 1)
        before |= {f"correlation.{spelling}": usual for spelling in spellings}
    if not shifted:
        return market
    return replace(
        market,
        correlations={**market.correlations, **shifted},
        unmoved={**before, **(market.unmoved or market.quotes)},
    )


def aged(market: MarketData, days: float) -> MarketData:
    """The market some days later, with the same spots, vols and rates, and every close at spot.

    What was given by tenor rolls along, and what was given by date draws nearer.
    """
    if days % 1 or not 0 <= days <= _MOST_DAYS:
        raise error(f"the days that pass must be a whole number from 0 up, not {days:g}")
    if not days:
        return market
    gap = datetime.timedelta(days)
    today = market.date + gap
    quotes = dict(market.quotes)  # the models add those that they rename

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
    spots = {name: Fraction(str(quotes[asset.spot])) for name, asset in market.assets.items()}
    return replace(
        market,
        date=today,
        assets={name: aged_asset(asset) for name, asset in market.assets.items()},
        rates={code: curve.aged(gap, today) for code, curve in market.rates.items()},
        fx_vols={pair: curve.aged(gap, today) for pair, curve in market.fx_vols.items()},
        rate_specs={code: x.aged(gap, today, quotes) for code, x in market.rate_specs.items()},
        quotes=quotes,
        unmoved=unmoved,
        closes_today={**market.todays_rates, **spots},
        earlier=market,
    )
