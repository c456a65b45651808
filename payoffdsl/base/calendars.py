"""Business days, periods and day counts, all worked out by QuantLib."""

from __future__ import annotations

import datetime
import functools
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import QuantLib as ql
from dateutil.easter import easter

from payoffdsl.base.calendar_names import (
    MENDED,
    TWO_MEANINGS,
    Mended,
    calendar_names,
    last_listed_year,
    name_key,
    quantlib_member,
)
from payoffdsl.base.errors import Diagnostic, Span, did_you_mean, error, warning

# A year inside QuantLib's own range, which leaves room to roll a date.
FIRST_DATE = datetime.date(1902, 1, 1)
LAST_DATE = datetime.date(2198, 12, 31)
_SERIAL_OFFSET = datetime.date(1899, 12, 30).toordinal()  # QuantLib counts days from this one

_EVALUATION_DATE = threading.RLock()  # QuantLib has one for the whole process

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
ROLLS = {
    "following": ql.Following,
    "modified following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}
_UNITS = {"days": ql.Days, "weeks": ql.Weeks, "months": ql.Months, "years": ql.Years}
_ORDINALS = ("first", "second", "third", "fourth")


def _names_in(text: str) -> list[str]:
    return re.split(r"[+,&]|\band\b", text)


def warnings_about(text: str, span: Span) -> Iterator[Diagnostic]:
    """A warning for each calendar name in the text that two exchanges share."""
    for name in _names_in(text):
        if meanings := TWO_MEANINGS.get(name_key(name)):
            message = "`{}` is taken for {}, but is also the exchange of {}"
            hint = "write {} or {}".format(*meanings)
            yield warning(message.format(name.strip(), *meanings), span, hint)


@dataclass(frozen=True)
class Calendar:
    """A day is a business day if it is one in every member and is not an extra holiday."""

    members: tuple[str, ...] = ()
    holidays: frozenset[datetime.date] = frozenset()

    @staticmethod
    def named(text: str, span: Span | None) -> Calendar:
        known = {name_key(name): meaning for name, meaning in calendar_names().items()}
        members = []
        for name in _names_in(text):
            if name_key(name) not in known:
                hint = did_you_mean(name.strip(), calendar_names())
                hint = hint or "try TARGET, NYSE, London, Zurich or Tokyo"
                raise error(f"there is no calendar `{name.strip()}`", span, hint)
            members.append(known[name_key(name)])
        return Calendar(tuple(sorted(set(members))))

    def unknown_years(self, first: int, last: int) -> Iterator[tuple[str, int]]:
        """Each member whose holidays run out by then, and the first year that nobody has given."""
        given = {day.year for day in self.holidays}
        for member in self.members:
            last_listed = last_listed_year(member)
            if last_listed is None:
                continue
            years = range(max(last_listed + 1, first), last + 1)
            if missing := [year for year in years if year not in given]:
                yield member.partition(".")[0], missing[0]

    def is_business_day(self, day: datetime.date) -> bool:
        return bool(_quantlib_calendar(self).isBusinessDay(to_quantlib(day)))

    def roll(self, day: datetime.date, rule: str) -> datetime.date:
        return from_quantlib(_quantlib_calendar(self).adjust(to_quantlib(day), ROLLS[rule]))

    def add_business_days(self, day: datetime.date, count: int) -> datetime.date:
        return from_quantlib(_quantlib_calendar(self).advance(to_quantlib(day), count, ql.Days))


def _added_holidays(mended: Mended) -> Iterator[datetime.date]:
    years = range(FIRST_DATE.year, LAST_DATE.year + 1)
    for text in mended.days.split():
        month, day = map(int, text.split("/"))
        yield from (datetime.date(year, month, day) for year in years)
    for days in mended.after_easter:
        yield from (easter(year) + datetime.timedelta(days) for year in years)


@functools.lru_cache(maxsize=64)
def _quantlib_calendar(calendar: Calendar) -> Any:
    # Holidays added to a built-in calendar would leak into every other user of it.
    joint = ql.BespokeCalendar("extra holidays")
    for day in calendar.holidays:
        joint.addHoliday(to_quantlib(day))
    members = []
    for member in calendar.members:
        mended = MENDED.get(member, Mended(member, ""))
        members.append(quantlib_member(mended.base))
        for day in _added_holidays(mended):
            joint.addHoliday(to_quantlib(day))
    return functools.reduce(ql.JointCalendar, members, joint)


def to_quantlib(day: datetime.date) -> Any:
    return ql.Date(day.toordinal() - _SERIAL_OFFSET)


def from_quantlib(day: Any) -> datetime.date:
    return datetime.date.fromordinal(day.serialNumber() + _SERIAL_OFFSET)


def out_of_range(span: Span | None) -> Exception:
    message = f"this is past the limit on dates, which run from {FIRST_DATE} to {LAST_DATE}"
    return error(message, span)


def weekday_of(day: datetime.date, words: str) -> datetime.date:
    """`third friday` of its month, or the first `tuesday` from it on."""
    *ordinal, name = words.split()
    if not ordinal:
        earliest = day
    elif ordinal[0] == "last":
        earliest = add_period(day, 0, "months", month_end=True) - datetime.timedelta(6)
    else:
        earliest = day.replace(day=1 + 7 * _ORDINALS.index(ordinal[0]))
    return earliest + datetime.timedelta((WEEKDAYS.index(name) - earliest.weekday()) % 7)


def add_period(day: datetime.date, count: int, unit: str, month_end: bool = False) -> datetime.date:
    """`day` moved by days, weeks, months or years, not rolled. RuntimeError if out of range."""
    moved = to_quantlib(day) + ql.Period(count, _UNITS[unit])
    at_end = month_end and unit in ("months", "years")
    return from_quantlib(ql.Date.endOfMonth(moved) if at_end else moved)


_DAY_COUNTS = {
    "Act/365F": (ql.Actual365Fixed(), 365),
    "Act/365": (ql.Actual365Fixed(), 365),
    "Act/360": (ql.Actual360(), 360),
    "30/360": (ql.Thirty360(ql.Thirty360.BondBasis), 360),
    "30E/360": (ql.Thirty360(ql.Thirty360.European), 360),
    "Act/Act": (ql.ActualActual(ql.ActualActual.ISDA), 365 * 366),
    "Act/Act ISDA": (ql.ActualActual(ql.ActualActual.ISDA), 365 * 366),
}


def day_counter(name: str, span: Span | None) -> tuple[Any, int]:
    """QuantLib's day counter, and a common denominator of all its year fractions."""
    wanted = name_key(name).replace("actual", "act").replace("fixed", "f")
    for known, (counter, denominator) in _DAY_COUNTS.items():
        if name_key(known) == wanted:
            return counter, denominator
    raise error(f"there is no day count `{name}`", span, "use one of " + ", ".join(_DAY_COUNTS))


def year_fraction(
    start: datetime.date, end: datetime.date, name: str, span: Span | None
) -> Fraction:
    counter, denominator = day_counter(name, span)
    years = counter.yearFraction(to_quantlib(start), to_quantlib(end))
    return Fraction(round(years * denominator), denominator)


@contextmanager
def evaluated_on(day: datetime.date) -> Iterator[None]:
    """Sets QuantLib's evaluation date for the block, and then puts the host's back."""
    with _EVALUATION_DATE, ql.SavedSettings():
        ql.Settings.instance().evaluationDate = to_quantlib(day)
        yield
