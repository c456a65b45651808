"""Values of a TOML document that know where they are in it, and say so when they are wrong."""

from __future__ import annotations

import datetime
import functools
import math
import numbers
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from payoffdsl.base import calendars, limits, spellings, tenors
from payoffdsl.base.errors import Collector, PayoffError, Source, Span, did_you_mean, error
from payoffdsl.base.text import straighten
from payoffdsl.vendors.sheets import CellRef, Sheet, text_at

_BACKSLASH = "write a path with forward slashes, or in single quotes, as in 'C:\\data\\closes.csv'"
# Patterns of the usual slips in a line that is not valid TOML, each with its hint.
_TOML_HABITS = [
    (r'"[^"]*\\', _BACKSLASH),
    (r"[^\"]\s*\d\s*(%|bp)(?![^\"]*\"\s*[,}\]]|[^\"]*\"$)", 'put it in quotes, as in "25%"'),
    (r"^\s*[\w ]+/[\w ]+=", 'put the pair in quotes, as in "A/B"'),
    (r"=\s*-?\d+,\d", "use a decimal point, and no thousands separator"),
    (r"=\s*\d+[/.]\d+[/.]\d+", "write the date year first, as in 2026-01-31"),
    (r"=\s*-?\.\d", "write a zero before the point"),
    (r"^\s*\[[^\"]*\w \w", 'put a name with a space in quotes, as in [underlyings."NESN SW"]'),
    (r"=\s*[A-Za-z]", 'put text in quotes, as in "EUR"'),
]
_MOST_DOTS = 60  # a dotted key nests as brackets do, and this many are past the limit on those
_NESTING = re.compile(
    rf'"[^"\n]*"|#.*|(?P<opens>[\[{{])|(?P<closes>[]}}])|(?P<dots>\.[^.=\n,]*){{{_MOST_DOTS}}}'
)
_TOML_LOCATION = re.compile(
    r" \(at (?:line (?P<line>\d+), column (?P<column>\d+)|end of document)\)"
)
_LONGEST_REASON = 100  # characters of a parser's complaint, which may quote a huge value
_LONGEST_NAME = 40  # characters of a cell that name it in a message
_LARGEST_NUMBER = 1e100  # its square and its cube are still finite
_SHORTENED_KEY = 3  # letters that a long spelling shares with its key, as `volatility` with `vol`


def _check_nesting(text: str, source: Source) -> None:
    """tomllib recurses, so a file that nests too deeply is refused before it is parsed."""
    depth = 0
    for match in _NESTING.finditer(text):
        if match["opens"]:
            depth += 1
        elif match["closes"]:
            depth -= 1
        elif match["dots"]:
            depth = _MOST_DOTS
        limits.BRACKETS.check(depth, Span(source, *match.span()))


def _invalid_toml(complaint: str, text: str, source: Source) -> PayoffError:
    location = _TOML_LOCATION.search(complaint)
    if location and location["line"]:
        line = source.line_span(int(location["line"]))
        start = line.start - line.column + int(location["column"])
    else:
        line = source.line_span(text.rstrip().count("\n") + 1)
        start = line.start
    reason = complaint[: location.start() if location else _LONGEST_REASON]
    hint = next((fix for pattern, fix in _TOML_HABITS if re.search(pattern, line.text)), None)
    return error(f"this is not valid TOML: {reason}", Span(source, start, line.end), hint)


def parse_toml(source: Source) -> Entry:
    text = straighten(source.text)
    _check_nesting(text, source)
    try:
        return Entry(tomllib.loads(text), source)
    except ValueError as cause:
        raise _invalid_toml(str(cause), text, source) from None


@dataclass(frozen=True)
class Entry:
    """A value, and the keys that lead to it. Each method reads it as one type, or refuses it."""

    value: Any
    source: Source | None = None
    path: tuple[str, ...] = ()
    locate: Callable[[], Span] | None = None  # for a value that came from a cell of another file

    @property
    def name(self) -> str:
        return ".".join(self.path) or "the market"

    @property
    def span(self) -> Span | None:
        """tomllib keeps no positions, so each key of the path is sought after the one before."""
        if self.locate:
            return self.locate()
        if self.source is None:
            return None
        text = re.sub("#.*", lambda comment: " " * len(comment[0]), straighten(self.source.text))
        span = Span(self.source, 0, 0)
        for key in self.path:
            pattern = re.compile(rf"(?<![\w/-]){re.escape(key)}(?=[\"']?\s*[=.\]])")
            if match := pattern.search(text, span.end):
                span = Span(self.source, *match.span())
        return span

    def wrong(self, problem: str, hint: str | None = None) -> PayoffError:
        return error(f"`{self.name}` {problem}", self.span, hint)

    def _inner(self, value: Any, path: tuple[str, ...]) -> Entry:
        if isinstance(value, Entry):
            return replace(value, path=path)
        return Entry(value, self.source, path, self.locate)

    def file_name(self) -> str | None:
        """The name of the file that holds the table, if the value is one."""
        if not (isinstance(self.value, str) and re.search(r"\.[a-z]{3,4}\s*$", self.value, re.I)):
            return None
        return self.path_text()

    def path_text(self) -> str:
        if re.search(r"[\x00-\x1f]", self.text()):
            raise self.wrong("has a backslash that TOML reads as a tab or a line end", _BACKSLASH)
        return self.text()

    def items(self) -> dict[str, Entry]:
        if not isinstance(self.value, Mapping):
            raise self.wrong("must be a table of names and values")
        return {
            str(key).strip(): self._inner(value, (*self.path, str(key)))
            for key, value in self.value.items()
        }

    def keys(
        self, required: Sequence[str], optional: Sequence[str], problems: Collector
    ) -> dict[str, Entry]:
        """The table's entries by lower-case key. Any other key is an error."""
        known = [*required, *optional]
        entries: dict[str, Entry] = {}
        suggested = []
        for key, entry in self.items().items():
            if key.lower() in entries:
                problems.error(f"`{entry.name}` is given twice", entry.span)
            elif key.lower() in known:
                entries[key.lower()] = entry
            else:
                hint = did_you_mean(key, known) or did_you_mean(key[:_SHORTENED_KEY], known)
                suggested.append(hint or "")
                hint = hint or "the keys here are " + ", ".join(known)
                problems.error(f"unknown key `{key}` in {self.name}", entry.span, hint)
        for key in required:
            if key not in entries:
                if f"`{key}`" in "".join(suggested):
                    raise PayoffError([])  # its misspelling has been reported
                raise error(f"{self.name} has no `{key}`", self.span, f"add a line `{key} = ...`")
        return entries

    def rows(self) -> list[Entry]:
        if isinstance(self.value, str | Mapping) or not hasattr(self.value, "__len__"):
            raise self.wrong("must be a list in square brackets")
        return [self._inner(value, self.path) for value in self.value]

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("must be text in quotes")
        return self.value.strip()

    def exact(self) -> Fraction:
        value = self.value
        if isinstance(value, str) and spellings.is_number(value):
            return spellings.read_numbers([value], lambda _: self.span, ".")[0]
        is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
        if is_number and abs(value) < _LARGEST_NUMBER:  # which NaN is not
            return value if isinstance(value, Fraction) else Fraction(str(value))
        raise self.wrong("must be a number", 'write it as 0.25 or "25%"')

    def number(self, low: float = -math.inf, high: float = math.inf) -> float:
        value = float(self.exact())
        if not low <= value <= high:
            bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            hint = f'did you mean "{value:g}%"?' if low <= value / 100 <= min(high, 1) else None
            raise self.wrong(f"is {value:g}, but must be {bounds}", hint)
        return value

    def date(self, origin: datetime.date | None = None) -> datetime.date:
        """A date, or a tenor such as `6m` if there is an origin to count it from."""
        value = self.value
        if isinstance(value, datetime.date):
            day = datetime.date(value.year, value.month, value.day)
        elif origin and (tenor := tenors.tenor_of(str(value))):
            day = tenors.after(origin, tenor)
        elif isinstance(value, str | int) and spellings.is_date(str(value)):
            day = spellings.read_dates([str(value)], lambda _: self.span)[0]
        else:
            wanted = "a date such as 2026-01-31" + (', or a tenor such as "6m"' if origin else "")
            raise error(f"`{value}` is not {wanted}", self.span)
        if not calendars.FIRST_DATE <= day <= calendars.LAST_DATE:
            raise calendars.out_of_range(self.span)
        return day

    def dated(self, origin: datetime.date) -> list[tuple[datetime.date, Entry]]:
        """A table keyed by dates or tenors, earliest first."""
        by_day: dict[datetime.date, Entry] = {}
        for key, entry in self.items().items():
            day = replace(entry, value=key).date(origin)
            if by_day.setdefault(day, entry) is not entry:
                raise entry.wrong(f"falls on the same date as `{by_day[day].path[-1]}`")
        return sorted(by_day.items(), key=lambda item: item[0])


def cell_entry(sheet: Sheet, cell: CellRef, value: object) -> Entry:
    """An entry whose messages point at a cell of a sheet."""
    name = text_at(cell)[:_LONGEST_NAME]
    return Entry(value, path=(name,), locate=functools.partial(sheet.span, *cell))


def as_toml(value: Any) -> str:
    """The value as TOML, on one line. Keys must need no quotes."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str | datetime.date):
        return f'"{value}"'
    if isinstance(value, Iterable):
        return f"[{', '.join(map(as_toml, value))}]"
    return f"{value:.6g}"
