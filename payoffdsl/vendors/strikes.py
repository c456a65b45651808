"""What a strike's label means: a level, a share of spot, or an option's delta."""

from __future__ import annotations

import contextlib
import math
import re
from typing import NamedTuple

import QuantLib as ql

from payoffdsl.base import spellings
from payoffdsl.base.errors import error
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.sheets import heading_key

_DELTA = re.compile(
    r"(?:(?P<before>put|call|p|c) ?)?(?P<size>-?\d{1,2}(?:\.\d+)?|-?0?\.\d+) ?%? ?"
    r"(?P<d>d|delta|δ)? ?(?P<after>put|call|p|c)?"
)
_AT_THE_MONEY = ("atm", "atmf", "dn", "dns", "atm dns", "50d", "50 delta", "atm vol")
DELTA_KINDS = {
    "spot": ql.DeltaVolQuote.Spot,
    "forward": ql.DeltaVolQuote.Fwd,
    "spot, premium-adjusted": ql.DeltaVolQuote.PaSpot,
    "forward, premium-adjusted": ql.DeltaVolQuote.PaFwd,
}


class Carry(NamedTuple):
    """To one expiry."""

    years: float
    forward: float
    discount: float


def delta_of(label: object) -> float | None:
    """Negative for a put, and 0 at the money. A bare `25D` is a call's."""
    if not isinstance(label, str):
        return None
    text = heading_key(label).replace("-delta", " delta")
    if text in _AT_THE_MONEY:
        return 0.0
    found = _DELTA.fullmatch(text)
    if not found or not (found["before"] or found["d"] or found["after"]):
        return None
    size = abs(float(found["size"]))
    is_put = (found["before"] or found["after"] or "c")[0] == "p" or found["size"][0] == "-"
    return (size if size < 1 else size / 100) * (-1 if is_put else 1)


def is_strike(label: str) -> bool:
    return spellings.is_number(label) or delta_of(label) is not None


def usual_delta_kind(name: str, is_exchange_rate: bool, years: float) -> str:
    """The FX market's: the premium counts unless it is in dollars, as for EURUSD."""
    is_adjusted = is_exchange_rate and not name.upper().endswith("USD")
    return ("spot" if years < 1.01 else "forward") + ", premium-adjusted" * is_adjusted


def strike_at_delta(label: Entry, vol: float, spot: float, carry: Carry, kind: str) -> float:
    delta = delta_of(label.value) or 0.0
    option = ql.Option.Put if delta < 0 else ql.Option.Call
    foreign, deviation = carry.forward * carry.discount / spot, vol * math.sqrt(carry.years)
    try:
        calculator = ql.BlackDeltaCalculator(
            option, DELTA_KINDS[kind], spot, carry.discount, foreign, deviation
        )
        if delta:
            return float(calculator.strikeFromDelta(delta))
        is_forward = heading_key(str(label.value)) == "atmf"
        return (
            carry.forward
            if is_forward
            else float(calculator.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral))
        )
    except RuntimeError:
        raise error(f"no strike has a delta of `{label.value}` at this vol", label.span) from None


def implied_vol(price: float, is_call: bool, strike: float, carry: Carry) -> float | None:
    """None where no vol gives the price, as for a stale or a worthless quote."""
    option = ql.Option.Call if is_call else ql.Option.Put
    intrinsic = max((carry.forward - strike) * (1 if is_call else -1), 0) * carry.discount
    with contextlib.suppress(RuntimeError):
        if price > intrinsic:
            deviation = ql.blackFormulaImpliedStdDev(
                option, strike, carry.forward, price, carry.discount, 0, 0.3, 1e-10, 200
            )
            return float(deviation) / math.sqrt(carry.years)
    return None
