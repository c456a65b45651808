"""Interest rates as underlyings: their conventions, and the periods that a fixing covers."""

from __future__ import annotations

import datetime
import functools
import itertools
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from payoffdsl.base import calendars, tenors
from payoffdsl.base.calendars import Calendar
from payoffdsl.base.errors import Collector, did_you_mean
from payoffdsl.vendors.entries import Entry

Tenor = tuple[int, int]  # months and days
_OVERNIGHT: Tenor = (0, 1)
LONGEST_TERM_RATE = 12  # months: an index with a longer tenor means a swap rate

# Past these a figure is a slip, such as a spread in percent that lacks its sign.
_MOST_MONTHS = 1200  # a century
_MOST_DAYS = 36500  # a century
_MOST_LAG = 30  # business days
_LARGEST_SPREAD = 0.2  # either way


class _IndexConventions(NamedTuple):
    currency: str
    calendar: str
    day_count: str
    lag: int  # business days to the start of a term rate or a swap; an overnight rate has none
    fixed_leg_day_count: str  # of a swap against the index, which pays yearly


_INDICES = {
    "SOFR": _IndexConventions("USD", "UnitedStates SOFR", "Act/360", 2, "Act/360"),
    "ESTR": _IndexConventions("EUR", "TARGET", "Act/360", 2, "Act/360"),
    "EURIBOR": _IndexConventions("EUR", "TARGET", "Act/360", 2, "30/360"),
    "SONIA": _IndexConventions("GBP", "London", "Act/365F", 0, "Act/365F"),
    "SARON": _IndexConventions("CHF", "Zurich", "Act/360", 2, "Act/360"),
    "TONA": _IndexConventions("JPY", "Tokyo", "Act/365F", 2, "Act/365F"),
}
_OTHER_SPELLINGS = {"TONAR": "TONA", "ESTER": "ESTR"}
_KEYS = (
    "index", "currency", "tenor", "frequency", "day_count", "calendar", "roll", "lag", "spread",
)  # fmt: skip
_NAMES = re.compile(
    r"(?<![a-z])(sofr|estr|€str|euribor|libor|sonia|saron|tonar?|fed ?funds|cms\d*y?)(?![a-z])",
    re.I,
)


def looks_like_a_rate(name: str) -> bool:
    return _NAMES.search(name) is not None


@dataclass(frozen=True)
class Rate:
    """The par rate of a swap, or with no `frequency` the simple rate for one period."""

    name: str
    currency: str
    tenor: Tenor
    frequency: Tenor | None = None
    day_count: str = "Act/365F"
    calendar: Calendar = field(default_factory=Calendar)
    roll: str = "unadjusted"
    lag: int = 0  # business days from the fixing to the start
    spread: str | None = None  # the quote that it lies above its curve by

    def periods(self, fixed: datetime.date) -> tuple[list[datetime.date], list[float]]:
        """The start and each period's end; and each period's year fraction."""
        return _periods(self, fixed)


@functools.lru_cache(maxsize=8192)
def _periods(rate: Rate, fixed: datetime.date) -> tuple[list[datetime.date], list[float]]:
    start = rate.calendar.add_business_days(fixed, rate.lag)
    end = tenors.after(start, rate.tenor)
    months, days = rate.frequency or rate.tenor
    regular_ends = (tenors.after(start, (months * k, days * k)) for k in itertools.count(1))
    ends = [*itertools.takewhile(lambda day: day < end, regular_ends), end]
    roll = rate.roll
    if rate.tenor[0] == 0 and roll != "unadjusted":
        roll = "following"  # a tenor of days or weeks may cross the end of a month
    dates = [start, *(rate.calendar.roll(day, roll) for day in ends)]
    fractions = []
    for first, last in itertools.pairwise(dates):
        fraction = calendars.year_fraction(first, last, rate.day_count, None)
        # Under 30/360 the 30th to the 31st is no time, and a rate over no time is not defined.
        fractions.append(float(fraction) if fraction else 1 / 360)
    return dates, fractions


def tenor_in(entry: Entry) -> Tenor:
    tenor = tenors.tenor_of(str(entry.value))
    if not tenor or not any(tenor) or tenor[0] > _MOST_MONTHS or tenor[1] > _MOST_DAYS:
        raise entry.wrong("must be a tenor", 'write it as "1d", "3m" or "10y"')
    return tenor


def _usual_keys(index: Entry, tenor: Entry | None) -> dict[str, Entry]:
    """The table that an index such as `EURIBOR 6M` stands for."""
    name, _, written_tenor = index.text().upper().replace("€", "E").partition(" ")
    name = _OTHER_SPELLINGS.get(name, name)
    if name not in _INDICES:
        hint = did_you_mean(name, _INDICES) or "the indices are " + ", ".join(_INDICES)
        raise index.wrong("is not an index that is known by name", hint)
    if not (tenor or written_tenor) and name == "EURIBOR":
        raise index.wrong("needs a tenor", 'write "EURIBOR 3M", or "EURIBOR 10Y" for a swap rate')
    tenor = tenor or replace(index, value=written_tenor or "1d")
    usual = _INDICES[name]
    keys = {
        "currency": Entry(usual.currency),
        "calendar": Entry(usual.calendar),
        "roll": Entry("modified following"),
        "tenor": tenor,
        "lag": Entry(0 if tenor_in(tenor) == _OVERNIGHT else usual.lag),
        "day_count": Entry(usual.day_count),
    }
    if tenor_in(tenor)[0] > LONGEST_TERM_RATE:
        keys["day_count"] = Entry(usual.fixed_leg_day_count)
        keys["frequency"] = Entry("1y")
    return keys


def read_rate(name: str, entry: Entry, problems: Collector) -> tuple[Rate, dict[str, float]]:
    """The rate, and the quote of its spread if it has one.

    The entry is `"SOFR"`, `"EURIBOR 6M"`, or a table, whose keys override those of its `index`.
    """
    keys = {"index": entry} if isinstance(entry.value, str) else entry.keys([], _KEYS, problems)
    if "index" in keys:
        keys = _usual_keys(keys["index"], keys.get("tenor")) | keys
    for key in ("currency", "tenor"):
        if key not in keys:
            raise entry.wrong(f"has no `{key}`", 'give it one, or an `index` such as "SOFR"')

    day_count = keys.get("day_count", Entry("Act/365F"))
    calendars.day_counter(day_count.text(), day_count.span)  # refuses one that is not known
    roll = keys.get("roll", Entry("unadjusted"))
    if roll.text().lower() not in calendars.ROLLS:
        raise roll.wrong("must be one of: " + ", ".join(calendars.ROLLS))
    lag = keys.get("lag", Entry(0))
    if lag.number(0, _MOST_LAG) % 1:
        raise lag.wrong("must be a whole number of business days")
    frequency = tenor_in(keys["frequency"]) if "frequency" in keys else None
    tenor = tenor_in(keys["tenor"])
    if frequency and not 0 < frequency[0] <= tenor[0]:
        raise keys["frequency"].wrong("must be whole months, and no longer than the tenor")
    calendar = Calendar()
    if "calendar" in keys:
        calendar = Calendar.named(keys["calendar"].text(), keys["calendar"].span)
    spread = None
    quotes = {}
    if "spread" in keys:
        spread = f"spread.{name}"
        quotes[spread] = keys["spread"].number(-_LARGEST_SPREAD, _LARGEST_SPREAD)

    rate = Rate(
        name=name,
        currency=keys["currency"].text().upper(),
        tenor=tenor,
        frequency=frequency,
        day_count=day_count.text(),
        calendar=calendar,
        roll=roll.text().lower(),
        lag=int(lag.number()),
        spread=spread,
    )
    return rate, quotes
