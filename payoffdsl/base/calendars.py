"""Business days, periods and day counts, all worked out by QuantLib."""

from __future__ import annotations

import datetime
import functools
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import QuantLib as ql

from payoffdsl.base.errors import Span, did_you_mean, error

FIRST_DATE = datetime.date(1902, 1, 1)
LAST_DATE = datetime.date(2198, 12, 31)
_SERIAL_OFFSET = datetime.date(1899, 12, 30).toordinal()

ROLLS = {
    "following": ql.Following,
    "modified following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}
_UNITS = {"days": ql.Days, "weeks": ql.Weeks, "months": ql.Months, "years": ql.Years}

# Desk names, by the QuantLib calendar (and market) that they mean.
_DESK_NAMES = {
    "TARGET": "TARGET2 T2 EUR Euro Euronext Amsterdam Brussels",
    "UnitedStates.Settlement": "US USA USD NewYork NYC NY USNY",
    "UnitedStates.NYSE": "NYSE NASDAQ XNYS",
    "UnitedStates.GovernmentBond": "SIFMA",
    "UnitedStates.FederalReserve": "Fed Fedwire",
    "UnitedKingdom.Settlement": "UK GB GBP London LDN GBLO",
    "UnitedKingdom.Exchange": "LSE XLON",
    "Germany.FrankfurtStockExchange": "Frankfurt",
    "Germany.Xetra": "XETR",
    "France.Settlement": "Paris",
    "Italy.Exchange": "Milan BorsaItaliana",
    "Switzerland": "Zurich Zürich SIX CHF Swiss CHZU",
    "Japan": "Tokyo JPY TSE JPX JPTO",
    "HongKong": "HK HKD HKEX",
    "China.SSE": "Shanghai Shenzhen Beijing CNY",
    "SouthKorea.KRX": "Korea Seoul KRW",
    "Singapore": "SGX SGD",
    "Australia": "Sydney AUD",
    "Canada": "Toronto CAD",
    "Sweden": "Stockholm SEK",
    "Norway": "Oslo NOK",
    "Denmark": "Copenhagen DKK",
    "Finland": "Helsinki",
    "India": "Mumbai NSE INR",
    "Taiwan": "Taipei TWSE TWD",
    "Brazil": "SaoPaulo B3 BRL",
    "SouthAfrica": "Johannesburg JSE ZAR",
    "WeekendsOnly": "Weekends Weekdays",
    "NullCalendar": "None Null",
}


def _key(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()


@functools.cache
def _calendar_names() -> dict[str, str]:
    names: dict[str, str] = {}
    for name, kind in vars(ql).items():
        is_calendar = isinstance(kind, type) and issubclass(kind, ql.Calendar)
        if not is_calendar or name in ("Calendar", "JointCalendar", "BespokeCalendar"):
            continue
        names[name] = name
        for market in (key for key, value in vars(kind).items() if isinstance(value, int)):
            names[f"{name} {market}"] = f"{name}.{market}"
            if market not in ("Settlement", "Exchange"):
                names.setdefault(market, f"{name}.{market}")
    names["UnitedStates"] = "UnitedStates.Settlement"
    for meaning, aliases in _DESK_NAMES.items():
        names.update(dict.fromkeys(aliases.split(), meaning))
    return names


@dataclass(frozen=True)
class Calendar:
    """A day is a business day if it is one in every member and is not an extra holiday."""

    members: tuple[str, ...] = ()
    holidays: frozenset[datetime.date] = frozenset()

    @staticmethod
    def named(text: str, span: Span | None) -> Calendar:
        known = {_key(name): meaning for name, meaning in _calendar_names().items()}
        members = []
        for name in re.split(r"[+,&]|\band\b", text):
            if _key(name) not in known:
                hint = did_you_mean(name.strip(), _calendar_names())
                hint = hint or "try TARGET, NYSE, London, Zurich or Tokyo"
                raise error(f"there is no calendar `{name.strip()}`", span, hint)
            members.append(known[_key(name)])
        return Calendar(tuple(sorted(set(members))))

    def is_business_day(self, day: datetime.date) -> bool:
        return bool(_quantlib_calendar(self).isBusinessDay(to_quantlib(day)))

    def roll(self, day: datetime.date, rule: str) -> datetime.date:
        return from_quantlib(_quantlib_calendar(self).adjust(to_quantlib(day), ROLLS[rule]))

    def add_business_days(self, day: datetime.date, count: int) -> datetime.date:
        return from_quantlib(_quantlib_calendar(self).advance(to_quantlib(day), count, ql.Days))


@functools.lru_cache(maxsize=64)
def _quantlib_calendar(calendar: Calendar) -> Any:
    # Holidays added to a built-in calendar would leak into every other user of it.
    joint = ql.BespokeCalendar("extra holidays")
    for day in calendar.holidays:
        joint.addHoliday(to_quantlib(day))
    for member in calendar.members:
        name, _, market = member.partition(".")
        kind = getattr(ql, name)
        joint = ql.JointCalendar(joint, kind(getattr(kind, market)) if market else kind())
    return joint


def to_quantlib(day: datetime.date) -> Any:
    return ql.Date(day.toordinal() - _SERIAL_OFFSET)


def from_quantlib(day: Any) -> datetime.date:
    return datetime.date.fromordinal(day.serialNumber() + _SERIAL_OFFSET)


def out_of_range(span: Span | None) -> Exception:
    message = f"this is past the limit on dates, which run from {FIRST_DATE} to {LAST_DATE}"
    return error(message, span)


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


def year_fraction(start: datetime.date, end: datetime.date, name: str, span: Span) -> Fraction:
    wanted = _key(name).replace("actual", "act").replace("fixed", "f")
    for known, (counter, denominator) in _DAY_COUNTS.items():
        if _key(known) == wanted:
            years = counter.yearFraction(to_quantlib(start), to_quantlib(end))
            return Fraction(round(years * denominator), denominator)
    raise error(f"there is no day count `{name}`", span, "use one of " + ", ".join(_DAY_COUNTS))
