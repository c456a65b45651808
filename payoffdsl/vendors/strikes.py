"""What a strike's label means: a level, a fraction of spot, or an option's delta.

With w = 1 for a call and -1 for a put, forward F, strike K, deviation s = vol √years, and
d± = log(F / K) / s ± s / 2, the four kinds of delta are (Reiswich and Wystup, 2010):

    forward                     w Φ(w d+)
    forward, premium-adjusted   w Φ(w d-) K / F
    spot, adjusted or not       the forward delta times the foreign discount factor

`ATM` among deltas is the strike at which a straddle has no delta, and `ATMF` is the forward.
QuantLib solves for the strikes.
"""

from __future__ import annotations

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
_SPOT_DELTA_YEARS = 1.01  # one year, with room for a leap day and a rolled expiry

_FIRST_DEVIATION = 0.3  # where the search for an implied vol starts: 30% over a year
_DEVIATION_TOLERANCE = 1e-10  # far below the rounding of any quoted price
_MOST_ITERATIONS = 200  # enough even if every step falls back on bisection


class Carry(NamedTuple):
    """The time to one expiry, and the forward and the discount factor for that date."""

    years: float
    forward: float
    discount: float


def delta_of(label: object) -> float | None:
    """The delta in a label such as `25P`, or None if it names none.

    It is negative for a put, and 0 at the money. A bare `25D` is a call's.
    """
    if not isinstance(label, str):
        return None
    text = heading_key(label).replace("-delta", " delta")
    if text in _AT_THE_MONEY:
        return 0.0
    match = _DELTA.fullmatch(text)
    if not match or not (match["before"] or match["d"] or match["after"]):
        return None
    size = abs(float(match["size"]))
    if size >= 1:
        size /= 100
    side = match["before"] or match["after"] or "call"
    is_put = side.startswith("p") or match["size"].startswith("-")
    return -size if is_put else size


def is_strike(label: str) -> bool:
    return spellings.is_number(label) or delta_of(label) is not None


def usual_delta_kind(name: str, is_exchange_rate: bool, years: float) -> str:
    """The FX market's convention: spot delta up to a year, and forward delta beyond it.

    The delta is premium-adjusted unless the pair is quoted in dollars, as EURUSD is.
    """
    kind = "spot" if years < _SPOT_DELTA_YEARS else "forward"
    if is_exchange_rate and not name.upper().endswith("USD"):
        return f"{kind}, premium-adjusted"
    return kind


def strike_at_delta(label: Entry, vol: float, spot: float, carry: Carry, kind: str) -> float:
    """The strike of the option that has the label's delta, when it is priced at `vol`."""
    delta = delta_of(label.value) or 0.0
    option = ql.Option.Put if delta < 0 else ql.Option.Call
    foreign_discount = carry.forward * carry.discount / spot
    deviation = vol * math.sqrt(carry.years)
    try:
        calculator = ql.BlackDeltaCalculator(
            option, DELTA_KINDS[kind], spot, carry.discount, foreign_discount, deviation
        )
        if delta:
            return float(calculator.strikeFromDelta(delta))
        if heading_key(str(label.value)) == "atmf":
            return carry.forward
        return float(calculator.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral))
    except RuntimeError:
        raise error(f"no strike has a delta of `{label.value}` at this vol", label.span) from None


def implied_vol(price: float, is_call: bool, strike: float, carry: Carry) -> float | None:
    """Black's vol. None where no vol gives the price, as for a stale or a worthless quote."""
    in_the_money_by = carry.forward - strike if is_call else strike - carry.forward
    if price <= max(in_the_money_by, 0) * carry.discount:
        return None
    option = ql.Option.Call if is_call else ql.Option.Put
    displacement = 0
    try:
        deviation = ql.blackFormulaImpliedStdDev(
            option,
            strike,
            carry.forward,
            price,
            carry.discount,
            displacement,
            _FIRST_DEVIATION,
            _DEVIATION_TOLERANCE,
            _MOST_ITERATIONS,
        )
    except RuntimeError:
        return None
    return float(deviation) / math.sqrt(carry.years)
