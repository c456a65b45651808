"""Interest rates as underlyings: their entries, their dates, and their value on today's curve."""

from __future__ import annotations

import datetime
import functools
import itertools
import re
from dataclasses import dataclass, field, replace

from payoffdsl.base import calendars, tenors
from payoffdsl.base.calendars import Calendar
from payoffdsl.base.errors import Collector, did_you_mean
from payoffdsl.vendors.entries import Entry

Tenor = tuple[int, int]  # months and days
_OVERNIGHT: Tenor = (0, 1)
# The currency, calendar and day count; and a swap's lag and its fixed leg's day count.
_INDICES = {
    "SOFR": ("USD", "UnitedStates SOFR", "Act/360", 2, "Act/360"),
    "ESTR": ("EUR", "TARGET", "Act/360", 2, "Act/360"),
    "EURIBOR": ("EUR", "TARGET", "Act/360", 2, "30/360"),
    "SONIA": ("GBP", "London", "Act/365F", 0, "Act/365F"),
    "SARON": ("CHF", "Zurich", "Act/360", 2, "Act/360"),
    "TONA": ("JPY", "Tokyo", "Act/365F", 2, "Act/365F"),
}
_KEYS = (
    "index",
    "currency",
    "tenor",
    "frequency",
    "day_count",
    "calendar",
    "roll",
    "lag",
    "spread",
)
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
    later = (tenors.after(start, (months * k, days * k)) for k in itertools.count(1))
    ends = [*itertools.takewhile(lambda day: day < end, later), end]
    roll = rate.roll if rate.tenor[0] or rate.roll == "unadjusted" else "following"
    dates = [start, *(rate.calendar.roll(day, roll) for day in ends)]
    fractions = (
        calendars.year_fraction(*x, rate.day_count, None) for x in itertools.pairwise(dates)
    )
    return dates, [float(x) or 1 / 360 for x in fractions]  # under 30/360 a 31st is no day


def tenor_in(entry: Entry) -> Tenor:
    tenor = tenors.tenor_of(str(entry.value))
    if not tenor or not any(tenor) or tenor[0] > 1200 or tenor[1] > 36500:
        raise entry.wrong("must be a tenor", 'write it as "1d", "3m" or "10y"')
    return tenor


def _conventions(index: Entry, tenor: Entry | None) -> dict[str, object]:
    name, _, rest = index.text().upper().replace("€", "E").partition(" ")
    name = {"TONAR": "TONA", "ESTER": "ESTR"}.get(name, name)
    if name not in _INDICES:
        hint = did_you_mean(name, _INDICES) or "the indices are " + ", ".join(_INDICES)
        raise index.wrong("is not an index that is known by name", hint)
    if not (tenor or rest) and name == "EURIBOR":
        raise index.wrong("needs a tenor", 'write "EURIBOR 3M", or "EURIBOR 10Y" for a swap rate')
    tenor = tenor or replace(index, value=rest or "1d")
    currency, calendar, day_count, lag, fixed_leg = _INDICES[name]
    found = {
        "currency": currency,
        "calendar": calendar,
        "roll": "modified following",
        "tenor": tenor,
    }
    if tenor_in(tenor)[0] > 12:
        return {**found, "lag": lag, "day_count": fixed_leg, "frequency": "1y"}
    return {**found, "lag": lag * (tenor_in(tenor) != _OVERNIGHT), "day_count": day_count}


def read_rate(name: str, entry: Entry, problems: Collector) -> tuple[Rate, dict[str, float]]:
    """`"SOFR"`, `"EURIBOR 6M"`, or a table, whose keys override those of its `index`."""
    keys = {"index": entry} if isinstance(entry.value, str) else entry.keys([], _KEYS, problems)
    usual = _conventions(keys["index"], keys.get("tenor")) if "index" in keys else {}
    keys = {key: x if isinstance(x, Entry) else Entry(x) for key, x in usual.items()} | keys
    for key in ("currency", "tenor"):
        if key not in keys:
            raise entry.wrong(f"has no `{key}`", 'give it one, or an `index` such as "SOFR"')
    day_count, roll, lag = (
        keys.get(k, Entry(x))
        for k, x in (("day_count", "Act/365F"), ("roll", "unadjusted"), ("lag", 0))
    )
    calendars.day_counter(day_count.text(), day_count.span)
    if roll.text().lower() not in calendars.ROLLS:
        raise roll.wrong("must be one of: " + ", ".join(calendars.ROLLS))
    if lag.number(0, 30) % 1:
        raise lag.wrong("must be a whole number of business days")
    frequency, tenor = (
        tenor_in(keys["frequency"]) if "frequency" in keys else None,
        tenor_in(keys["tenor"]),
    )
    if frequency and not 0 < frequency[0] <= tenor[0]:
        raise keys["frequency"].wrong("must be whole months, and no longer than the tenor")
    calendar = (
        Calendar.named(keys["calendar"].text(), keys["calendar"].span)
        if "calendar" in keys
        else Calendar()
    )
    quotes = {f"spread.{name}": keys["spread"].number(-0.2, 0.2)} if "spread" in keys else {}
    conventions = day_count.text(), calendar, roll.text().lower(), int(lag.number())
    return Rate(
        name,
        keys["currency"].text().upper(),
        tenor,
        frequency,
        *conventions,
        min(quotes, default=None),
    ), quotes
