"""Which of QuantLib's calendars a desk's name means, and where those need mending."""

from __future__ import annotations

import functools
from collections import Counter
from typing import Any, NamedTuple

import QuantLib as ql

# Desk names, by the QuantLib calendar (and market) that they mean.
_DESK_NAMES = {
    "TARGET": "TARGET2 T2 EUR Euro Euronext Amsterdam Brussels Lisbon Paris XPAR EuronextParis",
    "UnitedStates.Settlement": "US USA USD NewYork NYC NY USNY",
    "UnitedStates.NYSE": "NYSE NASDAQ XNYS",
    "UnitedStates.GovernmentBond": "SIFMA",
    "UnitedStates.FederalReserve": "Fed Fedwire",
    "UnitedKingdom.Settlement": "UK GB GBP London LDN GBLO",
    "UnitedKingdom.Exchange": "LSE XLON",
    "Germany.FrankfurtStockExchange": "Frankfurt",
    "Germany.Xetra": "XETR",
    "SIX": "SIX XSWX SWX SIXSwissExchange",
    "Russia.MOEX": "Moscow RUB",
    "Italy.Exchange": "Milan BorsaItaliana",
    "Switzerland": "Zurich Zürich CHF Swiss CHZU",
    "Japan": "Tokyo JPY TSE JPX JPTO",
    "HongKong": "HK HKD HKEX",
    "China.SSE": "SSE SZSE XSHG Shanghai Shenzhen Beijing CNY",
    "SouthKorea.KRX": "Korea Seoul XKRX",
    "SouthKorea.Settlement": "KRW",
    "Singapore": "SGX SGD",
    "Australia": "Sydney AUD",
    "Canada": "Toronto CAD",
    "Sweden": "Stockholm SEK",
    "Norway": "Oslo NOK",
    "Denmark": "Copenhagen DKK",
    "Finland": "Helsinki",
    "India": "Mumbai Bombay BSE NSE INR",
    "Taiwan": "Taipei TWSE TWD",
    "Brazil": "SaoPaulo BRL",
    "Brazil.Exchange": "B3 Bovespa",
    "SouthAfrica": "Johannesburg JSE ZAR",
    "WeekendsOnly": "Weekends Weekdays",
    "NullCalendar": "None Null",
}


# What a short name is taken for, and what else it stands for.
TWO_MEANINGS = {
    "sse": ("Shanghai", "Chile"),
    "bse": ("Mumbai", "Serbia"),
    "tse": ("Tokyo", "Toronto"),
    "pse": ("CzechRepublic", "Philippines"),
    "mse": ("Malta", "NorthMacedonia"),
}


class Mended(NamedTuple):
    """One of QuantLib's calendars, with further holidays."""

    base: str
    days: str  # month/day, every year
    after_easter: tuple[int, ...] = ()  # days from Easter Sunday


# QuantLib has no SIX, leaves Frankfurt open on New Year's Eve, fixes France's Ascension and Whit
# Monday on 10 and 21 May, and has Moscow's exchange for a few years only.
MENDED = {
    "SIX": Mended("Switzerland", "12/24 12/31"),
    "Germany.Xetra": Mended("Germany.Xetra", "12/31"),
    "Germany.FrankfurtStockExchange": Mended("Germany.Xetra", "12/31"),
    "France.Settlement": Mended(
        "WeekendsOnly", "1/1 5/1 5/8 7/14 8/15 11/1 11/11 12/25", (1, 39, 50)
    ),
    "Russia.MOEX": Mended("WeekendsOnly", "1/1 1/2 1/7 2/23 3/8 5/1 5/9 6/12 11/4"),
}
# Their holidays follow the moon, or a yearly decree, so QuantLib lists them year by year.
_LISTED = (
    "China HongKong India Indonesia Israel Malaysia Philippines Russia SaudiArabia Singapore "
    "SouthKorea Taiwan Thailand Turkey Uzbekistan"
)
_LISTED_YEARS = (2013, 2100)  # QuantLib's lists end somewhere between these
_RULE_YEARS = (2150, 2198)  # so far ahead that every holiday comes from a yearly rule
_EASTER_FROM = (3, 20)  # month and day of the earliest Good Friday
_EASTER_UNTIL = (4, 27)  # two days after the latest Easter Sunday


def quantlib_member(member: str) -> Any:
    """QuantLib's calendar for a name such as `UnitedStates.NYSE`."""
    name, _, market = member.partition(".")
    kind = getattr(ql, name)
    return kind(getattr(kind, market)) if market else kind()


@functools.cache
def last_listed_year(member: str) -> int | None:
    """The last year for which QuantLib lists the holidays. None if rules give them all."""
    if member.partition(".")[0] not in _LISTED.split():
        return None
    calendar = quantlib_member(member)

    def holidays(first: int, last: int) -> list[tuple[int, int, int]]:
        days = calendar.holidayList(ql.Date(1, 1, first), ql.Date(31, 12, last))
        return [(day.year(), day.month(), day.dayOfMonth()) for day in days]

    by_rule = {(month, day) for _, month, day in holidays(*_RULE_YEARS)}
    listed = Counter(
        year
        for year, month, day in holidays(*_LISTED_YEARS)
        if (month, day) not in by_rule and not _EASTER_FROM <= (month, day) <= _EASTER_UNTIL
    )
    return max((year for year, count in listed.items() if count > 1), default=None)


def name_key(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()


@functools.cache
def calendar_names() -> dict[str, str]:
    """Each name that a user may write, and the calendar and market in QuantLib that it means."""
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
    names |= {"France": "France.Settlement", "France Exchange": "TARGET"}
    names["UnitedStates"] = "UnitedStates.Settlement"
    for meaning, aliases in _DESK_NAMES.items():
        names.update(dict.fromkeys(aliases.split(), meaning))
    return names
