"""A CSV or xlsx file as rows of text cells, however it was saved."""

from __future__ import annotations

import contextlib
import csv
import datetime
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from payoffdsl.base import limits, spellings
from payoffdsl.base.errors import PayoffError, Source, Span, error
from payoffdsl.base.files import read_bytes
from payoffdsl.base.text import decode, source_of
from payoffdsl.vendors.workbooks import UNCALCULATED, read_workbook

_BLANKS = frozenset({
    "", ".", "nd", "#na", "-", "--", "na", "n/a", "#n/a", "#n/a n/a", "n.a.", "nan", "null", "none",
})  # fmt: skip
_TOTALS = ("total", "totals", "sum", "average")
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_DAYS_TO_1904 = 1462  # from the day that most workbooks count from, to 1 January 1904
_SAMPLE_LINES = 200  # enough to tell the delimiter, without parsing a long file once for each


class Row(NamedTuple):
    line: int  # of the file, counted from 1
    cells: tuple[str, ...]  # trimmed, with no empty cells at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


CellRef = tuple[Row, int]  # a cell, by its row and its column


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: tuple[Row, ...]  # empty rows and comments are left out
    usual_mark: str | None  # the decimal mark that this kind of file has, if that is clear
    is_from_1904: bool = False  # as some workbooks count their days

    def span(self, row: Row, column: int | None = None) -> Span:
        """Where a cell is in the file's text; or the whole row, if it cannot be told."""
        whole = self.source.line_span(row.line)
        if column is None:
            return whole
        start = end = whole.start
        for cell in row.cells[: column + 1]:
            start = self.source.text.find(cell, end, whole.end)
            if start < 0:
                return whole
            end = start + len(cell)
        return Span(self.source, start, end) if end > start else whole

    def check_calculated(self, row: Row, column: int) -> None:
        if row.cell(column) == UNCALCULATED:
            hint = "open the workbook in a spreadsheet and save it, or paste the values"
            raise error("this cell is a formula with no saved value", self.span(row, column), hint)

    def _texts(self, cells: Sequence[CellRef]) -> list[str]:
        texts = [row.cell(column) for row, column in cells]
        if UNCALCULATED in texts:
            self.check_calculated(*cells[texts.index(UNCALCULATED)])
        return texts

    def numbers(self, cells: Sequence[CellRef], hints: Sequence[str] = ()) -> list[Fraction]:
        """`hints` are other numbers of this file, which may settle its decimal mark."""
        texts = self._texts(cells)
        try:
            return spellings.read_numbers(texts, lambda i: self.span(*cells[i]), self.usual_mark)
        except PayoffError:
            with contextlib.suppress(PayoffError):
                numbers = spellings.read_numbers([*texts, *hints], lambda _: None, self.usual_mark)
                return numbers[: len(texts)]
            raise

    def dates(self, cells: Sequence[CellRef]) -> list[datetime.date]:
        texts = self._texts(cells)
        if self.is_from_1904:
            texts = [
                str(int(text) + _DAYS_TO_1904) if re.fullmatch(r"\d{5}", text) else text
                for text in texts
            ]
        return spellings.read_dates(texts, lambda i: self.span(*cells[i]))

    def check_width(self, row: Row, header: Row) -> None:
        if len(row.cells) > len(header.cells):
            message = f"this row has {len(row.cells)} cells, but the header has {len(header.cells)}"
            raise error(message, self.span(row), "put a cell that holds a comma in quotes")


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_total(row: Row) -> bool:
    """Whether it is a spreadsheet's closing row of sums."""
    first_text = next(filter(None, row.cells))
    return heading_key(first_text).rstrip(":") in _TOTALS


def text_at(cell: CellRef) -> str:
    row, column = cell
    return row.cell(column)


def column_named(
    header: Row, headings: Sequence[str], among: Iterable[int] | None = None
) -> int | None:
    """The column with the earliest of these headings. Units in brackets do not count."""
    columns = range(len(header.cells)) if among is None else among
    keys: dict[str, int] = {}
    for column in columns:
        bare = re.sub(r"\(.*\)|[-./*%:]", " ", header.cell(column))
        keys.setdefault(heading_key(bare), column)
    return next((keys[heading] for heading in headings if heading in keys), None)


def heading_key(cell: str) -> str:
    """The text in lower case with single spaces, so that spellings can be compared."""
    return re.sub(r"[\s_]+", " ", cell).strip().casefold()


def read_sheet(path: Path) -> Sheet:
    data = read_bytes(path, limits.SHEET_BYTES)
    if data.startswith(_XLSX_SIGNATURE):
        grid, is_from_1904 = read_workbook(data, str(path))
        rows = tuple(row for line, texts in enumerate(grid, 1) if (row := _row(line, texts)))
        source = Source(str(path), "\n".join(map(" | ".join, grid)))  # for messages to quote
        return Sheet(source, rows, ".", is_from_1904)
    if data.startswith(_XLS_SIGNATURE):
        raise error(f"{path} is an old Excel file", hint="save it as .xlsx or .csv")
    return parse_sheet(decode(data, str(path)), str(path))


def parse_sheet(text: str, name: str) -> Sheet:
    """The delimiter is the one that a `sep=` line declares, or else that splits most rows."""
    source = source_of(text, name, limits.SHEET_BYTES)
    declared = re.match(r'"?sep=(.)"?\n', source.text, re.I)
    sample = Source(name, "\n".join(source.text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]))

    def rows_split_by(delimiter: str) -> int:
        return sum(len(row.cells) > 1 for row in _rows(sample, delimiter, strict=False))

    delimiter = declared[1] if declared else max("\t;|,", key=rows_split_by)
    rows = [row for row in _rows(source, delimiter) if not (declared and row.line == 1)]
    usual_mark = None if delimiter == ";" else "."  # semicolons often go with decimal commas
    return Sheet(source, tuple(rows), usual_mark)


def _row(line: int, cells: list[str]) -> Row | None:
    """None for an empty row or a comment."""
    cells = [cell.strip() for cell in cells]
    if '="' in "".join(cells):  # how an export keeps a spreadsheet from reformatting a cell
        cells = [match[1] if (match := re.fullmatch('="(.*)"', cell)) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if not cells or (cells[0].startswith("#") and re.match(r"#(\s|$)", cells[0])):
        return None
    return Row(line, tuple(cells))


def _rows(source: Source, delimiter: str, strict: bool = True) -> list[Row]:
    rows: list[Row] = []
    line = 1
    try:
        reader = csv.reader(io.StringIO(source.text), delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            if strict and reader.line_num > line and cells[-1].endswith("\n"):
                raise csv.Error("a quote is never closed")
            if row := _row(line, cells):
                rows.append(row)
            line = reader.line_num + 1
    except (csv.Error, ValueError) as cause:
        if strict:
            raise error(f"this is not a row of a table: {cause}", source.line_span(line)) from None
    return rows
