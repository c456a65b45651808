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
    r"(\d\d?) ?(?:d|delta)? ?(rr|bf|fly|str|risk reversal|butterfly)|(rr|bf|fly|str) ?(\d\d?) ?d?"
)


class RawQuote(NamedTuple):
    expiry: Entry
    strike: Entry  # a number, or a label such as `80%` or `25P`
    value: Entry
    side: str = ""  # `call` or `put`, where the file says
    is_price: bool = False
    forward: float | None = None


def spread_of(label: object) -> tuple[str, int] | None:
    """`rr` or `bf`, and the delta."""
    if not (
        isinstance(label, str)
        and (found := _SPREAD.fullmatch(heading_key(label.replace("-", " "))))
    ):
        return None
    return "rr" if (found[2] or found[3])[0] == "r" else "bf", int(found[1] or found[4])


def with_wings(quotes: Sequence[RawQuote]) -> list[RawQuote]:
    """A risk reversal is call less put, and a butterfly their mean less the vol at the money."""
    plain = [x for x in quotes if not spread_of(x.strike.value)]
    middles = {
        str(x.expiry.value): x.value.number() for x in plain if delta_of(x.strike.value) == 0
    }
    spreads = {
        (str(x.expiry.value), *found): x for x in quotes if (found := spread_of(x.strike.value))
    }
    for (expiry, kind, delta), quote in spreads.items():
        other = spreads.get((expiry, "bf" if kind == "rr" else "rr", delta))
        if other is None or expiry not in middles:
            message = f"the {delta}-delta quotes need a risk reversal, a butterfly and an ATM vol"
            raise error(message, quote.value.span)
        for letter, sign in (("P", -1), ("C", 1)) if kind == "rr" else ():
            vol = middles[expiry] + other.value.number() + sign * quote.value.number() / 2
            label = replace(quote.strike, value=f"{delta}{letter}")
            plain.append(quote._replace(strike=label, value=replace(quote.value, value=vol)))
    return plain


def is_gap(item: Entry) -> bool:
    value = item.value
    if isinstance(value, str):
        return is_blank(value.strip())
    return value is None or (isinstance(value, float) and math.isnan(value))


def _strike_rows(entry: Entry, expiries: int) -> list[list[Entry]]:
    """One list for all expiries, or one for each."""
    items = entry.rows()
    if not (items and isinstance(items[0].value, list | tuple)):
        return [items] * expiries
    if len(items) != expiries:
        raise entry.wrong(f"must be one list, or {expiries} lists: one for each expiry")
    return [row.rows() for row in items]


def inline_quotes(entry: Entry, problems: Collector) -> list[RawQuote]:
    """`strikes` and `vols`; or a list for each of `atm`, `rr25`, `bf25` and the like."""
    labels = [key.lower() for key in entry.items() if spread_of(key) or key.lower() == "atm"]
    parts = entry.keys(["expiries", *(labels or ["strikes", "vols"])], ["delta"], problems)
    expiries = parts["expiries"].rows()
    if labels:
        for part in (parts[label] for label in labels if len(parts[label].rows()) != len(expiries)):
            raise part.wrong(f"must have {len(expiries)} entries, one for each expiry")
        strikes = [[replace(parts[label], value=label) for label in labels]] * len(expiries)
        rows = [[*row] for row in zip(*(parts[label].rows() for label in labels), strict=True)]
    else:
        strikes, rows = (
            _strike_rows(parts["strikes"], len(expiries)),
            [x.rows() for x in parts["vols"].rows()],
        )
    if [*map(len, rows)] != [*map(len, strikes)]:
        counts = " or ".join(dict.fromkeys(str(len(row)) for row in strikes))
        shape = f"{len(expiries)} rows, one for each expiry, of {counts} vols each"
        raise parts["vols"].wrong(f"must have {shape}", "write nan where there is no quote")
    return [
        RawQuote(expiry, strike, value)
        for expiry, own, row in zip(expiries, strikes, rows, strict=True)
        for strike, value in zip(own, row, strict=True)
        if not is_gap(value)
    ]
