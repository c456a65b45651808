"""Quotes as they are written, before strikes and units are settled."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from payoffdsl.base.errors import Collector, error
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.sheets import heading_key, is_blank
from payoffdsl.vendors.strikes import delta_of

_SPREAD = re.compile(
    r"(?P<delta>\d\d?) ?(?:d|delta)? ?(?P<kind>rr|bf|fly|str|risk reversal|butterfly)"
    r"|(?P<kind_first>rr|bf|fly|str) ?(?P<delta_last>\d\d?) ?d?"
)


class RawQuote(NamedTuple):
    expiry: Entry
    strike: Entry  # a number, or a label such as `80%` or `25P`
    value: Entry
    side: str = ""  # `call` or `put`, where the file says
    is_price: bool = False
    forward: float | None = None


def spread_of(label: object) -> tuple[str, int] | None:
    """For a risk reversal such as `25D RR`, ("rr", 25); for a butterfly, ("bf", 25); else None."""
    if not isinstance(label, str):
        return None
    match = _SPREAD.fullmatch(heading_key(label.replace("-", " ")))
    if not match:
        return None
    is_reversal = (match["kind"] or match["kind_first"]).startswith("r")
    return "rr" if is_reversal else "bf", int(match["delta"] or match["delta_last"])


def with_wings(quotes: Sequence[RawQuote]) -> list[RawQuote]:
    """The quotes, with each risk reversal and its butterfly replaced by a put's and a call's vol.

    put = at the money + butterfly - reversal / 2
    call = at the money + butterfly + reversal / 2
    """
    plain = []
    at_the_money = {}
    spreads = {}
    for quote in quotes:
        expiry = str(quote.expiry.value)
        if spread := spread_of(quote.strike.value):
            spreads[(expiry, *spread)] = quote
            continue
        plain.append(quote)
        if delta_of(quote.strike.value) == 0:
            at_the_money[expiry] = quote.value.number()
    for (expiry, kind, delta), quote in spreads.items():
        partner = spreads.get((expiry, "bf" if kind == "rr" else "rr", delta))
        if partner is None or expiry not in at_the_money:
            message = f"the {delta}-delta quotes need a risk reversal, a butterfly and an ATM vol"
            raise error(message, quote.value.span)
        if kind == "rr":
            mean = at_the_money[expiry] + partner.value.number()
            half_reversal = quote.value.number() / 2
            for letter, vol in (("P", mean - half_reversal), ("C", mean + half_reversal)):
                label = replace(quote.strike, value=f"{delta}{letter}")
                plain.append(quote._replace(strike=label, value=replace(quote.value, value=vol)))
    return plain


def is_gap(item: Entry) -> bool:
    """Whether it stands for no quote: a blank, None or NaN."""
    value = item.value
    if isinstance(value, str):
        return is_blank(value.strip())
    return value is None or (isinstance(value, float) and math.isnan(value))


def _strike_rows(entry: Entry, expiries: int) -> list[list[Entry]]:
    """The strikes of each expiry, from one list for all expiries or a list for each."""
    items = entry.rows()
    if not (items and isinstance(items[0].value, list | tuple)):
        return [items] * expiries
    if len(items) != expiries:
        raise entry.wrong(f"must be one list, or {expiries} lists: one for each expiry")
    return [row.rows() for row in items]


def inline_quotes(entry: Entry, problems: Collector) -> list[RawQuote]:
    """From a table of `strikes` and `vols`, or of lists named `atm`, `rr25`, `bf25` and so on."""
    labels = [key.lower() for key in entry.items() if spread_of(key) or key.lower() == "atm"]
    parts = entry.keys(["expiries", *(labels or ["strikes", "vols"])], ["delta"], problems)
    expiries = parts["expiries"].rows()
    if labels:
        for label in labels:
            if len(parts[label].rows()) != len(expiries):
                raise parts[label].wrong(f"must have {len(expiries)} entries, one for each expiry")
        strikes = [[replace(parts[label], value=label) for label in labels]] * len(expiries)
        rows = [[*row] for row in zip(*(parts[label].rows() for label in labels), strict=True)]
    else:
        strikes = _strike_rows(parts["strikes"], len(expiries))
        rows = [row.rows() for row in parts["vols"].rows()]
    if [*map(len, rows)] != [*map(len, strikes)]:
        counts = " or ".join(dict.fromkeys(str(len(row)) for row in strikes))
        shape = f"{len(expiries)} rows, one for each expiry, of {counts} vols each"
        raise parts["vols"].wrong(f"must have {shape}", "write nan where there is no quote")
    return [
        RawQuote(expiry, strike, value)
        for expiry, row_strikes, row in zip(expiries, strikes, rows, strict=True)
        for strike, value in zip(row_strikes, row, strict=True)
        if not is_gap(value)
    ]
