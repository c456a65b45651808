"""Dates and numbers as they are written in tables. What could mean two things is an error."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

from payoffdsl.base import limits
from payoffdsl.base.errors import Span, error
from payoffdsl.base.text import plain_symbols

Locate = Callable[[int], Span | None]  # where the cell of this index is, for a message

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_CLOCK = re.compile(
    r"(?:T|,? +)\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b( of\b)?", re.I)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)(%|bps?)?", re.I | re.A)
_PLAIN = re.compile(r"-?\d{1,15}(\.\d{1,15})?", re.A)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.A)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ",."
}
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
# Only a number between these is taken for a spreadsheet's count of days.
_FIRST_SERIAL = 20_000  # in 1954
_LAST_SERIAL = 80_000  # in 2119
_LONGEST_DATE = 60  # characters, with a weekday and a time of day
_LONGEST_QUOTED = 40  # characters of a cell that a message repeats


def exact_number(text: str) -> Fraction | None:
    """`1_000`, `2.5%` or `25bp` as an exact fraction; None if it is not a number."""
    match = _NUMBER.fullmatch(re.sub(r"[_ \t]", "", plain_symbols(text)))
    if match is None or len(match[1]) > limits.DIGITS.most:
        return None
    value = Fraction(match[1]) / {None: 1, "%": 100}.get(match[2], 10_000)
    return value if abs(value) < 10**limits.DIGITS.most else None


def _with_decimal_mark(text: str, mark: str) -> Fraction | None:
    """The number if `mark` is its decimal mark, with any currency sign and grouping dropped."""
    if mark == "." and _PLAIN.fullmatch(text):
        return Fraction(Decimal(text))
    text = text.strip().lstrip("'")
    if owed := re.fullmatch(r"\(([^-+()]+)\)|([^-+]*\d)-", text):  # as accountants write a minus
        text = "-" + (owed[1] or owed[2]).strip()
    text = re.sub(r"^([-+]?)(?:[A-Z]{0,2}\$|[€£¥₩₹]) ?", r"\1", text).strip("$€£¥ ")
    text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", text)
    if re.search(r"\d +\d", text):
        return None
    grouping = "." if mark == "," else ","
    whole, _, rest = text.partition(mark)
    if grouping in rest or (grouping in whole and not _GROUPED[grouping].fullmatch(whole)):
        return None
    return exact_number(text.replace(grouping, "").replace(mark, "."))


def is_number(text: str) -> bool:
    return any(_with_decimal_mark(text, mark) is not None for mark in ".,")


def read_numbers(cells: Sequence[str], locate: Locate, usual_mark: str | None) -> list[Fraction]:
    """One file's numbers. Its decimal mark is the one that fits them all.

    Where both fit, as in `1,234` or `1.234` throughout, a point that `usual_mark` expects is
    believed, and anything else is an error.
    """
    point = [_with_decimal_mark(cell, ".") for cell in cells]
    if None not in point and not any("," in cell for cell in cells) and usual_mark == ".":
        return [value for value in point if value is not None]
    comma = [_with_decimal_mark(cell, ",") for cell in cells]
    fitting = [
        [v for v in values if v is not None] for values in (point, comma) if None not in values
    ]
    if not fitting:
        likelier = min(point, comma, key=lambda values: values.count(None))
        index = likelier.index(None)
        if is_number(cells[index]):
            message = f"`{cells[index]}` has a different decimal mark from the other numbers"
            raise error(message, locate(index), "use a decimal point throughout")
        raise error(f"`{cells[index][:_LONGEST_QUOTED]}` is not a number", locate(index))
    for index, (one, other) in enumerate(zip(fitting[0], fitting[-1], strict=True)):
        if one != other:
            raise error(
                f"`{cells[index]}` is ambiguous: it could be {float(one):g} or {float(other):g}",
                locate(index),
                "leave out thousands separators, and give a decimal one more digit, as in 1.2340",
            )
    return fitting[0]


def _date(year: str, month: int, day: str) -> datetime.date | None:
    if len(year) == 4:
        century = 0
    elif len(year) == 2:
        century = 2000 if int(year) < 69 else 1900  # as in POSIX, 00 to 68 are this century's
    else:
        return None
    try:
        return datetime.date(int(year) + century, month, int(day))
    except ValueError:
        return None


def _either_way(day: datetime.date | None) -> tuple[datetime.date | None, datetime.date | None]:
    return day, day


def date_readings(text: str) -> tuple[datetime.date | None, datetime.date | None]:
    """The date if days come before months, and if months come before days."""
    if _ISO_DATE.fullmatch(text):
        return _either_way(_date(text[:4], int(text[5:7]), text[8:]))
    text = plain_symbols(text).strip().lstrip("'")[:_LONGEST_DATE]
    text = _ORDINAL.sub("", _WEEKDAY.sub("", _CLOCK.sub("", text)))
    if re.fullmatch(r"\d{5}(\.0+)?", text, re.A) and _FIRST_SERIAL < float(text) < _LAST_SERIAL:
        return _either_way(_EXCEL_EPOCH + datetime.timedelta(float(text)))
    if re.fullmatch(r"(19|2[01])\d{6}", text, re.A):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"[0-9]{1,4}|[^\s,./0-9年月日년월일-]+", text)
    words = [part.lower() for part in parts if not (part.isascii() and part.isdigit())]
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) != 3 or len(words) > 1:
        return None, None
    if words:
        months = [i for i, name in enumerate(_MONTHS, 1) if name.startswith(words[0])]
        if len(words[0]) < 3 or not months:
            return None, None
        if len(digits[0]) == 4:
            year, day = digits
        else:
            day, year = digits
        return _either_way(_date(year, months[0], day))
    first, second, third = digits
    if len(first) == 4:
        return _either_way(_date(first, int(second), third))
    return _date(third, int(second), first), _date(third, int(first), second)


def is_date(text: str) -> bool:
    return any(date_readings(text))


def read_dates(cells: Sequence[str], locate: Locate) -> list[datetime.date]:
    """One column of dates. Day and month come in the order that fits them all."""
    distinct = {cell: date_readings(cell) for cell in set(cells)}
    readings = [distinct[cell] for cell in cells]
    orders = [[reading[order] for reading in readings] for order in (0, 1)]
    fitting = [[day for day in days if day] for days in orders if all(days)]
    if not fitting:
        index = min(orders, key=lambda days: days.count(None)).index(None)
        problem = "swaps day and month" if any(readings[index]) else "is not a date"
        raise error(
            f"`{cells[index][:_LONGEST_QUOTED]}` {problem}",
            locate(index),
            "write dates as 2026-04-03",
        )
    for index, (one, other) in enumerate(zip(fitting[0], fitting[-1], strict=True)):
        if one != other:
            raise error(
                f"`{cells[index]}` is ambiguous: it could be {one:%d %B %Y} or {other:%d %B %Y}",
                locate(index),
                f"write dates year first, as {one}",
            )
    return fitting[0]
