"""Reads a market's numbers and term structures, and keeps each number under its Greek's name."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

from payoffdsl.base.errors import Collector, error
from payoffdsl.market.bootstrap import bootstrapped
from payoffdsl.market.rate_indices import Tenor, tenor_in
from payoffdsl.market.records import Curve
from payoffdsl.market.specs.base import VOL, QuoteKind, Quotes
from payoffdsl.vendors.curve_sheets import curve_in
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.sheets import Sheet

RATE = QuoteKind("rate")
SPREAD = QuoteKind("spread")
DIVIDEND_YIELD = QuoteKind("dividend yield")
DECREMENT = QuoteKind("decrement")

_LOOKS_LIKE_CASH = 15  # a yield above this is too high even in percent
_ABSURD = 100  # above this a number is refused, and not only warned of; a vol in percent may be so
_ROUNDING = 1e-12  # a level total variance may fall by this fraction of itself


class QuoteReader:
    def __init__(
        self, date: datetime.date, open_sheet: Callable[[str], Sheet], problems: Collector
    ) -> None:
        self.date = date
        self.open_sheet = open_sheet
        self.problems = problems
        self.quotes: Quotes = {}

    def quote(self, key: str, entry: Entry, kind: QuoteKind) -> str:
        """Reads one number, keeps it under `key`, and gives that name back."""
        self.quotes[key] = entry.number() if kind.may_be_negative else entry.number(0)
        self.check_size(self.quotes[key], entry, kind)
        return key

    def check_size(self, value: float, entry: Entry, kind: QuoteKind) -> None:
        """Warns of a number that seems to be in percent, and refuses an absurd one."""
        if abs(value) < kind.suspect_from:
            return
        message = f"a {kind.noun} of {value:g} means {100 * value:g}%"
        hint = f'did you mean "{value:g}%"?'
        if kind in (DIVIDEND_YIELD, DECREMENT) and value > _LOOKS_LIKE_CASH:
            hint = "an amount of cash goes under `dividends`, or `decrement_points`"
        if abs(value) > _ABSURD and kind != VOL:
            raise error(message, entry.span, hint)
        self.problems.warn(message, entry.span, hint)

    def tenor(self, entry: Entry) -> Tenor:
        """Months and days. A model's spec cannot import this itself, as it loads QuantLib."""
        return tenor_in(entry)

    def curve(self, key: str, entry: Entry, kind: QuoteKind) -> Curve:
        """Reads one number, a table by tenor or date, or the file that the entry names."""
        if file := entry.file_name():
            entry = curve_in(self.open_sheet(file), entry, self.date, kind.noun, self.problems)
        if not isinstance(entry.value, Mapping):
            return Curve(key, (self.quote(key, entry, kind),))
        if kind == RATE and {"deposits", "swaps"} & set(map(str.lower, entry.items())):
            entry = bootstrapped(entry, self.date, self.problems)
        pillars = entry.dated(self.date)
        if kind == VOL:  # one that expires today holds no variance
            pillars = [(day, given) for day, given in pillars if day != self.date]
        days = tuple(day for day, _ in pillars)
        if not days or days[0] < self.date:
            hint = 'write { "1y" = 0.03 }'
            raise entry.wrong("needs tenors or dates after the market's date", hint)
        names = [self.quote(f"{key}.{given.path[-1].strip()}", given, kind) for _, given in pillars]
        if kind == VOL:
            self._check_total_variance(pillars)
        return Curve(key, tuple(names), days)

    def _check_total_variance(self, pillars: Sequence[tuple[datetime.date, Entry]]) -> None:
        totals = [(vol.number() ** 2 * (day - self.date).days, vol) for day, vol in pillars]
        for (before, _), (after, vol) in itertools.pairwise(totals):
            if after < before * (1 - _ROUNDING):
                raise vol.wrong("is a calendar arbitrage: total variance falls up to this expiry")


def positive_level(entry: Entry) -> Fraction:
    if entry.exact() <= 0:
        raise entry.wrong("must be above zero")
    return entry.exact()
