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
from typing import NamedTuple

from payoffdsl.base import spellings
from payoffdsl.base.errors import Diagnostic, PayoffError, error, warning
from payoffdsl.vendors.sheets import Row, Sheet, column_named, heading_key, is_blank, is_total
from payoffdsl.vendors.workbooks import UNCALCULATED

# Headings, the most preferred first.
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
_TICKER_EXTRAS = r"^[.^]|=x$| (index|equity|curncy)$"
_LEAST_PERCENT = Fraction(3, 10)  # 0.3% is a likelier rate than 30%
_SAMPLE_ROWS = 300  # enough to tell what a column holds, without reading all of a long file

Series = dict[datetime.date, Fraction]


class _CloseCells(NamedTuple):
    """Where one underlying's closes are."""

    column: int
    rows: Sequence[int]  # indices into the body of the table


@dataclass(frozen=True)
class Fixings:
    """Closes by underlying. A mistake in one's closes is raised only if they are wanted."""

    series: dict[str, Series | PayoffError] = field(default_factory=dict)
    offered: tuple[str, ...] = ()  # every name in the files, for a hint
    notes: dict[str, Diagnostic] = field(default_factory=dict)

    def of(self, underlying: str) -> Series:
        series = self.series.get(underlying, {})
        if isinstance(series, PayoffError):
            raise PayoffError(series.diagnostics)
        return series

    def joined(self, other: Fixings) -> Fixings:
        for name in self.series.keys() & other.series.keys():
            raise error(f"two files hold closes for {name}", hint="keep one of the two")
        return Fixings(
            self.series | other.series, self.offered + other.offered, self.notes | other.notes
        )


def _has_close(row: Row) -> bool:
    """Whether it has a date, and a number in another cell."""
    dates = [i for i, cell in enumerate(row.cells) if spellings.is_date(cell)]
    numbers = [i for i, cell in enumerate(row.cells) if spellings.is_number(cell)]
    return any(i != j for i in dates for j in numbers)


def _matching(name: str, labels: Collection[str]) -> str | None:
    """`^GSPC`, `gspc` and `GSPC Index` will do for GSPC, if only one of them is there."""
    if name in labels:
        return name
    key = heading_key(name)
    alike = [label for label in labels if heading_key(label) == key]
    if not alike:
        alike = [label for label in labels if re.sub(_TICKER_EXTRAS, "", heading_key(label)) == key]
    return alike[0] if len(alike) == 1 else None


def _headers(sheet: Sheet, above: Sequence[Row]) -> tuple[Row, Row | None]:
    """The header among the rows `above` the first close, and the row of tickers if there is one.

    Some downloads have three rows of headings: the fields, the tickers, and `Date` alone.
    """
    wide = [
        row for row in above if len(row.cells) > 1 and not any(map(spellings.is_date, row.cells))
    ]
    if not wide:
        hint = "start with a row such as `date,SX5E,SMI`, then one row for each date"
        raise error("the fixings have no header row", sheet.source.line_span(1), hint)
    tickers = next((row for row in wide[-2:] if row.cells[0].lower() == "ticker"), None)
    if tickers and len(wide) > 1 and len(above[-1].cells) == 1:
        return next(row for row in reversed(wide) if row is not tickers), tickers
    with_date_heading = [row for row in wide if column_named(row, _DATES) is not None]
    return (with_date_heading or wide)[-1], None


class _ClosesSheet:
    """A table of closes, with its header, its dates and the meaning of its columns worked out."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        rows = sheet.rows
        first = next((index for index, row in enumerate(rows) if _has_close(row)), len(rows))
        self.header, self.tickers = _headers(sheet, rows[:first])
        self.date_column = self._date_column(rows[min(first, len(rows) - 1)])
        self.body = self._body()
        for row in self.body:
            sheet.check_width(row, self.header)
        self.days = sheet.dates([(row, self.date_column) for row in self.body])
        self.repeats_days = len(set(self.days)) < len(self.days)
        self._find_columns()

    def _date_column(self, sample: Row) -> int:
        named = column_named(self.header, _DATES)
        if named is not None:
            return named
        columns = range(len(self.header.cells))
        return next((column for column in columns if spellings.is_date(sample.cell(column))), 0)

    def _body(self) -> list[Row]:
        """Notes and totals are left out. A number beside a bad date stays, to be refused."""
        rows = self.sheet.rows
        below = [row for row in rows if row.line > self.header.line and row is not self.tickers]
        dates = set(filter(spellings.is_date, {row.cell(self.date_column) for row in below}))
        return [
            row
            for row in below
            if row.cell(self.date_column) in dates
            or (any(map(spellings.is_number, row.cells)) and not is_total(row))
        ]

    def _find_columns(self) -> None:
        header = self.header
        headed = (column for column, text in enumerate(header.cells) if text)
        self.columns = [column for column in headed if column != self.date_column]
        sample = self.body[:: len(self.body) // _SAMPLE_ROWS + 1]
        cells = [(column, row.cell(column)) for row in sample for column in self.columns]
        self.hints = [text for _, text in cells if spellings.is_number(text)]
        numeric = sorted(
            {column for column, text in cells if spellings.is_number(text) or text == UNCALCULATED}
        )
        worded = [
            column
            for column in self.columns
            if column not in numeric and all(row.cell(column) for row in sample)
        ]
        self.adjusted_column = column_named(header, _ADJUSTED, numeric)
        self.level_column = column_named(header, (*_LEVELS, *_ADJUSTED), numeric)
        self.name_column = column_named(header, _NAMES, self.columns)
        self.declares_names = self.name_column is not None or self.tickers is not None
        may_list_names = self.level_column is not None or self.repeats_days
        if self.name_column is None and len(worded) == 1 and may_list_names:
            self.name_column = worded[0]
        # The column that is headed as a level; or else the only one with numbers.
        self.likely_column = self.level_column
        if self.level_column is None and len(numeric) == 1 and self.name_column not in numeric:
            self.likely_column = numeric[0]

    @functools.cached_property
    def labelled(self) -> dict[str, _CloseCells]:
        """The closes under each name that the file gives, in a heading or in a column of names."""
        all_rows = range(len(self.body))
        level = self.likely_column
        if self.tickers and level is not None:
            return {
                self.tickers.cell(column): _CloseCells(column, all_rows)
                for column in self.columns
                if self.header.cell(column) == self.header.cell(level)
            }
        by_name = {
            self.header.cell(column): _CloseCells(column, all_rows) for column in self.columns
        }
        if self.name_column is not None and level is not None:
            rows: dict[str, list[int]] = defaultdict(list)
            for index, row in enumerate(self.body):
                rows[row.cell(self.name_column)].append(index)
            by_name |= {name: _CloseCells(level, indices) for name, indices in rows.items()}
        return by_name

    def nameless(self, is_assigned: bool) -> _CloseCells | None:
        """The closes of a file that holds one underlying. If it `is_assigned`, by any name."""
        column = self.likely_column if is_assigned else self.level_column
        if column is None or (self.declares_names and not is_assigned):
            return None
        lists_several = self.repeats_days and self.name_column is not None
        heads_several = self.tickers is not None and len(self.labelled) != 1
        if lists_several or heads_several:
            return None
        return _CloseCells(column, range(len(self.body)))

    def closes(self, name: str, where: _CloseCells, is_rate: bool) -> Series:
        filled = [i for i in where.rows if not is_blank(self.body[i].cell(where.column))]
        cells = [(self.body[i], where.column) for i in filled]
        closes = self.sheet.numbers(cells, self.hints)
        series: Series = {}
        for index, cell, close in zip(filled, cells, closes, strict=True):
            day = self.days[index]
            if close.numerator <= 0 and not is_rate:
                message = f"the close of {name} on {day} is not positive"
                hint = "leave the cell empty if there was no close"
                raise error(message, self.sheet.span(*cell), hint)
            earlier = series.setdefault(day, close)
            if earlier is not close and earlier != close:  # comparing fractions is slow
                message = f"{name} already has a different close on {day}: {float(earlier):g}"
                raise error(message, self.sheet.span(*cell), "keep one of the two")
        return series

    def adjustment_warning(self, name: str, column: int) -> Diagnostic | None:
        """Says which close is read, if the file has one that is adjusted for dividends."""
        if self.adjusted_column is None:
            return None
        span = self.sheet.span(self.header, column)
        heading = self.header.cell(column)
        if heading == self.header.cell(self.adjusted_column):
            message = (
                f"{name} has only `{heading}`, which dividends have changed since it was fixed"
            )
            return warning(message, span, "download the plain close")
        return warning(f"{name} is read from `{heading}`, and not from the adjusted close", span)


def _named_by_file(sheet: Sheet, names: Sequence[str]) -> list[str]:
    """The underlyings whose names are whole words of the file's name."""
    words = " ".join(re.split(r"[\W_]+", Path(sheet.source.name).stem.casefold()))
    return [name for name in names if f" {heading_key(name)} " in f" {words} "]


def read_fixings(
    sheet: Sheet, names: Sequence[str], rates: Container[str], is_assigned: bool = False
) -> Fixings:
    """Reads the closes of these underlyings alone. Those among `rates` may be zero or negative.

    A file that names none of them is for the one in the file's own name, or for the only one.
    `is_assigned` says that the market gave this file for one underlying, whatever it calls it.
    """
    table = _ClosesSheet(sheet)
    labels = {name: label for name in names if (label := _matching(name, table.labelled))}
    located = {name: table.labelled[label] for name, label in labels.items()}
    fixings = Fixings(offered=tuple(table.labelled))
    if names and not located and (nameless := table.nameless(is_assigned)):
        owners = _named_by_file(sheet, names) or names
        if len(owners) == 1:
            located = {owners[0]: nameless}
        else:
            message = "this file does not say whose closes it holds, so they are not read"
            hint = f'name it after the underlying, or write fixings = {{ {names[0]} = "FILE" }}'
            unread = warning(message, sheet.span(table.header), hint)
            fixings.notes.update(dict.fromkeys(names, unread))
    for name, where in located.items():
        try:
            series = table.closes(name, where, name in rates)
        except PayoffError as cause:
            fixings.series[name] = cause
        else:
            if name in rates and any(abs(rate) >= _LEAST_PERCENT for rate in series.values()):
                series = {day: rate / 100 for day, rate in series.items()}
                message = f"the fixings of {name} are read as percentages"
                fixings.notes[name] = warning(message, sheet.span(table.header), "write the % sign")
            fixings.series[name] = series
        if note := table.adjustment_warning(name, where.column):
            fixings.notes[name] = note
    return fixings
