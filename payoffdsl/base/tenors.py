"""Tenors, as vendors spell them."""

from __future__ import annotations

import datetime
import re
from fractions import Fraction

from payoffdsl.base import calendars

# Days to the end of the money market's overnight, tom-next, spot-next and spot-week deposits.
_NAMED = {"on": 1, "o/n": 1, "overnight": 1, "tn": 2, "t/n": 2, "sn": 3, "s/n": 3, "sw": 7}
_UNIT = r"d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?"
_PART = re.compile(rf"([0-9]{{1,5}}(?:\.[0-9]{{1,6}})?)[ -]?({_UNIT})\.? ?", re.I)


def tenor_of(text: str) -> tuple[int, int] | None:
    """Months and days. What is no whole number of months, such as `1.5 Mo`, is in days."""
    text = text.strip().lower()
    if text in _NAMED:
        return 0, _NAMED[text]
    if not re.fullmatch(f"(?:{_PART.pattern}){{1,3}}", text):
        return None
    months = days = Fraction(0)
    for count, unit in _PART.findall(text):
        months += Fraction(count) * {"m": 1, "y": 12}.get(unit[0], 0)
        days += Fraction(count) * {"d": 1, "w": 7}.get(unit[0], 0)
    if months % 1 == 0:
        return int(months), round(days)
    return 0, round(days + months * 365 / 12)


def after(origin: datetime.date, tenor: tuple[int, int]) -> datetime.date:
    """The date a tenor later, not rolled. Past QuantLib's range it is the last date there is."""
    try:
        return calendars.add_period(origin, tenor[0], "months") + datetime.timedelta(tenor[1])
    except RuntimeError:
        return datetime.date.max
