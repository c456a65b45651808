"""Shifts of a market's numbers, for ladders and scenarios. `ageing` lets days pass.

A move has an axis and a value. The axis is one of two things:

- a kind of move, such as `spot`, which moves all of a product's underlyings, or `spot.A` for one;
- the name of a Greek, such as `heston.A.xi`. The value is then added to the input of that Greek.

A moved market remembers its quotes as they were, in `unmoved`, so that it can keep their steps and
kernel.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base.errors import PayoffError, did_you_mean, error
from payoffdsl.market.alone import todays_rates
from payoffdsl.market.records import Asset, Curve, MarketData
from payoffdsl.market.setting import Setting
from payoffdsl.market.specs.base import GreekWeights, Quotes, bucketed_greeks
from payoffdsl.market.specs.registry import VOL_SPECS, greek_owners

# Other first words for a kind of move. Most are those of its Greeks.
_ALIASES = {
    "rate": "rates",
    "rho": "rates",
    "dividend": "dividends",
    "vega": "vol",
    "correlations": "correlation",
    "day": "days",
    "theta": "days",
}
_GREEK_OF_KIND = {"rates": "rho", "dividends": "dividend", "vol": "vega"}

# A move beyond one of these was surely meant in percent.
_LARGEST_SPOT_MULTIPLE = 10
_LARGEST_VOL_SHIFT = 1
_LARGEST_CURVE_SHIFT = 0.25
_LARGEST_CORRELATION_SHIFT = 2  # from -1 to 1
# By the first word of a Greek that is no model's: its largest shift, and its input's least value.
_LIMITS = {
    "delta": (math.inf, math.ulp(0)),
    "vega": (_LARGEST_VOL_SHIFT, 0),
    "fx": (_LARGEST_VOL_SHIFT, 0),
    "cash_dividend": (math.inf, 0),
    "decrement_points": (math.inf, 0),
    **dict.fromkeys(
        ("rho", "dividend", "decrement", "spread", "funding_spread"),
        (_LARGEST_CURVE_SHIFT, -math.inf),
    ),
}


def _spot(market: MarketData, asset: Asset, multiple: float) -> Quotes:
    if not 0 < multiple <= _LARGEST_SPOT_MULTIPLE:
        hint = "write 80% or 0.8"
        raise error(f"a spot ladder is in multiples of today's spot, not {multiple:g}", hint=hint)
    return {asset.spot: float(market.spots[asset.name] * Fraction(str(multiple)))}


def _vol(market: MarketData, asset: Asset, shift: float) -> Quotes:
    if not asset.spec.lowest_vol(market.quotes) + shift >= 0 or shift >= _LARGEST_VOL_SHIFT:
        message = f"the vol of {asset.name} cannot be shifted by {100 * shift:g} points"
        raise error(message, hint="a vol ladder is in shifts: write -5% for five points less")
    return asset.spec.vol_shifted(market.quotes, shift)


def _dividends(market: MarketData, asset: Asset, shift: float) -> Quotes:
    return _shifted_curve(market, asset.dividend_yield, shift)


def _shifted_curve(market: MarketData, curve: Curve, shift: float) -> Quotes:
    return _shifted(market, curve.key, curve.quotes, shift)


def _shifted(market: MarketData, greek: str, keys: Iterable[str], shift: float) -> Quotes:
    """These quotes of one Greek, each with the shift added, if that leaves them in their range."""
    word = greek.partition(".")[0]
    largest, low = _LIMITS.get(word, (math.inf, -math.inf))
    high = math.inf
    if owner := greek_owners().get(word):
        low, high = owner.range_of(greek)
    if abs(shift) >= largest:
        raise error(f"a shift of {shift:g} means {shift:.0%}", hint="write 1% or 100bp")
    quotes = {key: market.quotes.get(key, 0.0) + shift for key in keys}
    for key, quote in quotes.items():
        if not low <= quote <= high:
            message = f"a shift of {shift:g} takes `{key}` to {quote:g}, which is out of its range"
            raise error(message, hint="the value is added to the market's, and may be negative")
    return quotes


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
    """`spot` for `spot.A`, and `heston` for `heston.A.xi`. None for what is no move of a market."""
    word = axis.partition(".")[0]
    kind = _ALIASES.get(word, word)
    return kind if kind in KINDS or kind in _LIMITS or kind in greek_owners() else None


def moves_closes(axis: str) -> bool:
    """Whether today's closes go with this move. Under a Greek's name, fixings stay put."""
    return axis.partition(".")[0] in ("spot", "rates", "rate")


def shifted(
    market: MarketData, setting: Setting, axis: str, value: float, strikes: Container[str]
) -> MarketData:
    """The market after one move. It is `market` itself if the setting reads nothing that moves.

    Today's closes move along, but for those of the underlyings in `strikes`.
    """
    if kind_of(axis) == "correlation":
        return _with_correlations_shifted(market, setting, axis, value)
    changes = _changes(market, setting, axis, value)
    if not changes:
        return market
    spots = {
        name: Fraction(str(changes[asset.spot])) if asset.spot in changes else market.spots[name]
        for name, asset in market.assets.items()
    }
    after = replace(
        market,
        quotes={**market.quotes, **changes},
        spots=spots,
        unmoved=market.unmoved or market.quotes,
    )
    after = replace(after, todays_rates=todays_rates(after))
    closes = dict(market.closes_today)
    levels = market.levels
    for name, level in after.levels.items():
        if level == levels[name]:
            continue
        close = market.close(name, market.date)
        assert close is not None
        if name in strikes or not moves_closes(axis):
            closes[name] = close
        elif name in spots:
            closes[name] = close * level / levels[name]
        # A rate that has not been published yet fixes on the new curve, with no entry here.
    return replace(after, closes_today=closes)


def _changes(market: MarketData, setting: Setting, axis: str, value: float) -> Quotes:
    kind = kind_of(axis)
    assert kind
    subject = axis.partition(".")[2]
    changes: Quotes = {}
    if kind in _ASSET_MOVES and (not subject or subject in market.assets):
        # A quanto's exchange rate moves only if it is named.
        for asset in setting.quoted_assets if subject else setting.assets:
            if subject in ("", asset.name):
                changes |= _ASSET_MOVES[kind](market, asset, value)
        return changes
    if kind == "rates" and (not subject or subject in market.rates):
        for code, curve in setting.rates:
            if subject in ("", code):
                changes |= _shifted_curve(market, curve, value)
        return changes
    if kind == "fx" and (pair := subject.removesuffix(".vol")) in market.assets:
        return _changes(market, setting, f"vol.{pair}", value)
    greek = f"{_GREEK_OF_KIND.get(kind, kind)}.{subject}".removesuffix(".")
    if kind == "vol" and subject in market.fx_vols:
        greek = market.fx_vols[subject].key
    if greek == "funding_spread":  # a market that gives none has one of zero
        return _shifted(market, greek, [greek], value)
    if parts := setting.greeks(market.quotes).get(greek):
        return _shifted(market, greek, parts, value)
    if greek not in (greeks := _all_greeks(market)):
        raise _unknown(market, axis, greek, greeks)
    return {}


def _all_greeks(market: MarketData) -> GreekWeights:
    """Those of a product that would read the whole market, less its correlations."""
    whole = Setting(
        market.date,
        "",
        tuple(market.assets.values()),
        tuple(market.rates.items()),
        tuple(market.rate_specs.values()),
        floating=tuple(market.floating.values()),
    )
    greeks = whole.greeks(market.quotes)
    for curve in market.fx_vols.values():
        greeks |= bucketed_greeks(curve)
    return greeks


def _unknown(market: MarketData, axis: str, greek: str, greeks: Iterable[str]) -> PayoffError:
    word, _, subject = axis.partition(".")
    if word in KINDS and "." not in subject:
        names = market.rates if word == "rates" else market.assets
        message = f"{market.name} has no `{subject}` for {axis}"
        return error(message, hint=did_you_mean(subject, names))
    alike = [name for name in greeks if name.partition(".")[0] == greek.partition(".")[0]]
    hint = did_you_mean(greek, alike) or (f"write it as `{alike[0]}`" if alike else None)
    return error(f"{market.name} has no input `{axis}`", hint=hint)


def _with_correlations_shifted(
    market: MarketData, setting: Setting, axis: str, shift: float
) -> MarketData:
    """Every pair of the underlyings; or one pair; or each pair that has one name.

    A pair with a currency or with a quanto's exchange rate moves only if that is named.
    """
    only = axis.partition(".")[2]
    known = [*market.assets, *market.rates, *market.fx_vols]
    if only and only not in known and not any(only == f"{a}/{b}" for a in known for b in known):
        name = next((name for name in only.split("/") if name not in known), only)
        raise error(f"{market.name} has no `{name}` for {axis}", hint=did_you_mean(name, known))
    underlyings = {asset.name for asset in setting.assets}
    correlations: dict[frozenset[str], float] = {}
    before: Quotes = {}
    for one, other in setting.correlations:
        spellings = [f"{one}/{other}", f"{other}/{one}"]
        named_by = [*spellings, *({one, other} - underlyings or ["", one, other])]
        if only not in named_by:
            continue
        if abs(shift) > _LARGEST_CORRELATION_SHIFT:
            raise error(f"a correlation cannot be shifted by {shift:g}", hint="write 10% or 0.1")
        usual = market.correlation(one, other)
        if usual is None:
            usual = market.default_correlation if {one, other} <= underlyings else 0
        assert usual is not None
        correlations[frozenset((one, other))] = min(max(usual + shift, -1), 1)
        before |= {f"correlation.{spelling}": usual for spelling in spellings}
    if not correlations:
        return market
    return replace(
        market,
        correlations={**market.correlations, **correlations},
        unmoved={**before, **(market.unmoved or market.quotes)},
    )
