"""Past closes: a column for each underlying, a row for each close, or one underlying's download."""

from __future__ import annotations

import datetime
import functools
import re
from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from payoffdsl.base import spellings
from payoffdsl.base.errors import Diagnostic, PayoffError, error, warning
from payoffdsl.vendors.sheets import Row, Sheet, column_named, heading_key, is_blank, is_total
from payoffdsl.vendors.workbooks import UNCALCULATED

_DATES = (
    "date", "dates", "day", "datum", "fixing date", "trade date", "as of", "observation date",
    "datetime", "timestamp", "fecha", "日期", "交易日期", "日付", "일자", "날짜",
)  # fmt: skip
_NAMES = ("underlying", "ticker", "name", "asset", "symbol", "index", "ric", "instrument")
_LEVELS = (
    "fixing", "close", "close last", "close price", "closing price", "4 close", "level", "price",
    "value", "px last", "last", "last price", "spot", "schluss", "schlusskurs", "zuletzt",
    "clôture", "dernier", "cierre", "último", "收盘", "收盘价", "收市", "終値", "종가",
)  # fmt: skip
_ADJUSTED = ("adj close", "adjusted close", "adjclose")
_LEAST_PERCENT = Fraction(3, 10)  # no rate is this high
_SAMPLE = 300  # rows that tell what a column holds

Series = dict[datetime.date, Fraction]
_Cells = tuple[int, Sequence[int]]  # a column, and rows


@dataclass(frozen=True)
class Fixings:
    """What is wrong with one underlying's closes is raised only if they are wanted."""

    series: dict[str, Series | PayoffError] = field(default_factory=dict)
    offered: tuple[str, ...] = ()  # every name in the files, for a hint
    notes: dict[str, Diagnostic] = field(default_factory=dict)

    def of(self, underlying: str) -> Series:
        found = self.series.get(underlying, {})
        if isinstance(found, PayoffError):
            raise PayoffError(found.diagnostics)
        return found

    def joined(self, other: Fixings) -> Fixings:
        for name in self.series.keys() & other.series.keys():
            raise error(f"two files hold closes for {name}", hint="keep one of the two")
        return Fixings(
            self.series | other.series, self.offered + other.offered, self.notes | other.notes
        )


def _has_close(row: Row) -> bool:
    dates = [i for i, cell in enumerate(row.cells) if spellings.is_date(cell)]
    numbers = [i for i, cell in enumerate(row.cells) if spellings.is_number(cell)]
    return any(i != j for i in dates for j in numbers)


def _matching(name: str, labels: Collection[str]) -> str | None:
    """`^GSPC`, `gspc` and `GSPC Index` will do for GSPC, if only one of them is there."""
    key, extras = heading_key(name), r"^[.^]|=x$| (index|equity|curncy)$"
    alike = [x for x in labels if heading_key(x) == key]
    alike = alike or [x for x in labels if re.sub(extras, "", heading_key(x)) == key]
    return name if name in labels else alike[0] if len(alike) == 1 else None


def _headers(sheet: Sheet, above: Sequence[Row]) -> tuple[Row, Row | None]:
    """Also the row of tickers, where the field, the ticker and `Date` have a row each."""
    wide = [
        row for row in above if len(row.cells) > 1 and not any(map(spellings.is_date, row.cells))
    ]
    if not wide:
        hint = "start with a row such as `date,SX5E,SMI`, then one row for each date"
        raise error("the fixings have no header row", sheet.source.line_span(1), hint)
    tickers = [row for row in wide[-2:] if row.cells[0].lower() == "ticker"]
    if tickers and len(wide) > 1 and len(above[-1].cells) == 1:
        return next(row for row in reversed(wide) if row is not tickers[0]), tickers[0]
    return ([row for row in wide if column_named(row, _DATES) is not None] or wide)[-1], None


class _ClosesSheet:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet, rows = sheet, sheet.rows
        first = next((i for i, row in enumerate(rows) if _has_close(row)), len(rows))
        self.header, self.tickers = _headers(sheet, rows[:first])
        sample = rows[min(first, len(rows) - 1)]
        dated = (c for c in range(len(self.header.cells)) if spellings.is_date(sample.cell(c)))
        when = column_named(self.header, _DATES)
        self.when = next(dated, 0) if when is None else when
        below = [row for row in rows if row.line > self.header.line and row is not self.tickers]
        dates = {text for text in {row.cell(self.when) for row in below} if spellings.is_date(text)}
        self.body = [
            row
            for row in below
            if row.cell(self.when) in dates
            or (any(map(spellings.is_number, row.cells)) and not is_total(row))
        ]
        for row in self.body:
            sheet.check_width(row, self.header)
        self.days = sheet.dates([(row, self.when) for row in self.body])
        self._find_columns()

    def _find_columns(self) -> None:
        header, sample = self.header, self.body[:: len(self.body) // _SAMPLE + 1]
        self.others = [c for c in range(len(header.cells)) if c != self.when and header.cell(c)]
        cells = [(c, row.cell(c)) for row in sample for c in self.others]
        self.hints = [text for _, text in cells if spellings.is_number(text)]
        numeric = sorted(
            {c for c, text in cells if spellings.is_number(text) or text == UNCALCULATED}
        )
        worded = [c for c in self.others if c not in numeric and all(row.cell(c) for row in sample)]
        self.adjusted = column_named(header, _ADJUSTED, numeric)
        self.level = column_named(header, (*_LEVELS, *_ADJUSTED), numeric)
        self.who = column_named(header, _NAMES, self.others)
        self.is_named = self.who is not None or self.tickers is not None
        is_repeated = len(set(self.days)) < len(self.days)
        if self.who is None and len(worded) == 1 and (self.level is not None or is_repeated):
            self.who = worded[0]
        self.only = numeric[0] if len(numeric) == 1 and self.who not in numeric else None

    @functools.cached_property
    def labelled(self) -> dict[str, _Cells]:
        """By each name that the file gives."""
        everywhere, level = range(len(self.body)), self.only if self.level is None else self.level
        if self.tickers and level is not None:
            same = [c for c in self.others if self.header.cell(c) == self.header.cell(level)]
            return {self.tickers.cell(c): (c, everywhere) for c in same}
        found: dict[str, _Cells] = {self.header.cell(c): (c, everywhere) for c in self.others}
        if self.who is not None and level is not None:
            rows: dict[str, list[int]] = defaultdict(list)
            for index, row in enumerate(self.body):
                rows[row.cell(self.who)].append(index)
            found |= {name: (level, indices) for name, indices in rows.items()}
        return found

    def nameless(self, is_assigned: bool) -> _Cells | None:
        """The closes of a file that holds one underlying. If it `is_assigned`, by any name."""
        column = self.only if self.level is None and is_assigned else self.level
        is_one = len(set(self.days)) == len(self.days) or self.who is None
        is_one &= not self.tickers or len(self.labelled) == 1
        if column is None or not is_one or (self.is_named and not is_assigned):
            return None
        return column, range(len(self.body))

    def closes(self, name: str, column: int, indices: Sequence[int], is_rate: bool) -> Series:
        indices = [i for i in indices if not is_blank(self.body[i].cell(column))]
        places = [(self.body[i], column) for i in indices]
        series: Series = {}
        for i, place, close in zip(
            indices, places, self.sheet.numbers(places, self.hints), strict=True
        ):
            day = self.days[i]
            if close.numerator <= 0 and not is_rate:
                hint = "leave the cell empty if there was no close"
                raise error(
                    f"the close of {name} on {day} is not positive", self.sheet.span(*place), hint
                )
            if (earlier := series.setdefault(day, close)) is not close and earlier != close:
                message = f"{name} already has a different close on {day}: {float(earlier):g}"
                raise error(message, self.sheet.span(*place), "keep one of the two")
        return series

    def note(self, name: str, column: int) -> Diagnostic | None:
        if self.adjusted is None:
            return None
        span, read = self.sheet.span(self.header, column), self.header.cell(column)
        if read == self.header.cell(self.adjusted):
            message = f"{name} has only `{read}`, which dividends have changed since it was fixed"
            return warning(message, span, "download the plain close")
        return warning(f"{name} is read from `{read}`, and not from the adjusted close", span)


def read_fixings(
    sheet: Sheet, names: Sequence[str], rates: Container[str], is_assigned: bool = False
) -> Fixings:
    """Only these underlyings' closes are read. A file that names none is for the one that its own
    name holds, or for the only one; or it `is_assigned` to it."""
    history, words = (
        _ClosesSheet(sheet),
        re.split(r"[\W_]+", Path(sheet.source.name).stem.casefold()),
    )
    labels = {name: label for name in names if (label := _matching(name, history.labelled))}
    found = {name: history.labelled[label] for name, label in labels.items()}
    owners = [x for x in names if f" {heading_key(x)} " in f" {' '.join(words)} "] or names
    fixings = Fixings(offered=tuple(history.labelled))
    if names and not found and (cells := history.nameless(is_assigned)):
        if len(owners) == 1:
            found = {owners[0]: cells}
        else:
            message = "this file does not say whose closes it holds, so they are not read"
            hint = f'name it after the underlying, or write fixings = {{ {names[0]} = "FILE" }}'
            fixings.notes.update(
                dict.fromkeys(names, warning(message, sheet.span(history.header), hint))
            )
    for name, (column, indices) in found.items():
        try:
            series = fixings.series[name] = history.closes(name, column, indices, name in rates)
            if name in rates and max(map(abs, series.values()), default=0) >= _LEAST_PERCENT:
                fixings.series[name] = {day: rate / 100 for day, rate in series.items()}
                message = f"the fixings of {name} are read as percentages"
                fixings.notes[name] = warning(
                    message, sheet.span(history.header), "write the % sign"
                )
        except PayoffError as cause:
            fixings.series[name] = cause
        if note := history.note(name, column):
            fixings.notes[name] = note
    return fixings
