"""A CSV or xlsx file as rows of text cells, however it was saved."""

from __future__ import annotations

import contextlib
import csv
import datetime
import io
import re
from collections import Counter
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

_BLANKS = frozenset(
    [
        "",
        ".",
        "nd",
        "#na",
        "-",
        "--",
        "na",
        "n/a",
        "#n/a",
        "#n/a n/a",
        "n.a.",
        "nan",
        "null",
        "none",
    ]
)


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]  # trimmed, with no empty cells at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


Place = tuple[Row, int]


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: tuple[Row, ...]  # empty rows and comments are left out
    usual_mark: str | None  # the decimal mark that this kind of file has, if that is clear
    is_from_1904: bool = False  # as some workbooks count their days

    def span(self, row: Row, column: int | None = None) -> Span:
        whole = self.source.line_span(row.line)
        start = end = whole.start
        for cell in row.cells[: (-1 if column is None else column) + 1]:
            start = self.source.text.find(cell, end, whole.end)
            if start < 0:
                return whole
            end = start + len(cell)
        return Span(self.source, start, end) if end > start else whole

    def check_calculated(self, row: Row, column: int) -> None:
        if row.cell(column) == UNCALCULATED:
            hint = "open the workbook in a spreadsheet and save it, or paste the values"
            raise error("this cell is a formula with no saved value", self.span(row, column), hint)

    def _texts(self, places: Sequence[Place]) -> list[str]:
        texts = [row.cell(column) for row, column in places]
        if UNCALCULATED in texts:
            self.check_calculated(*places[texts.index(UNCALCULATED)])
        return texts

    def numbers(self, places: Sequence[Place], hints: Sequence[str] = ()) -> list[Fraction]:
        """`hints` are other numbers of this file, which may settle its decimal mark."""
        texts = self._texts(places)
        try:
            return spellings.read_numbers(texts, lambda i: self.span(*places[i]), self.usual_mark)
        except PayoffError:
            with contextlib.suppress(PayoffError):
                return spellings.read_numbers([*texts, *hints], lambda _: None, self.usual_mark)[
                    : len(texts)
                ]
            raise

    def dates(self, places: Sequence[Place]) -> list[datetime.date]:
        texts = self._texts(places)
        if self.is_from_1904:
            texts = [str(int(x) + 1462) if re.fullmatch(r"\d{5}", x) else x for x in texts]
        return spellings.read_dates(texts, lambda i: self.span(*places[i]))

    def check_width(self, row: Row, header: Row) -> None:
        if len(row.cells) > len(header.cells):
            message = f"this row has {len(row.cells)} cells, but the header has {len(header.cells)}"
            raise error(message, self.span(row), "put a cell that holds a comma in quotes")


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_total(row: Row) -> bool:
    """A spreadsheet's closing row of sums."""
    return heading_key(next(filter(None, row.cells))).rstrip(":") in (
        "total",
        "totals",
        "sum",
        "average",
    )


def text_at(place: Place) -> str:
    return place[0].cell(place[1])


def column_named(
    header: Row, headings: Sequence[str], among: Iterable[int] | None = None
) -> int | None:
    """The column with the earliest of these headings. Units in brackets do not count."""
    columns = list(range(len(header.cells)) if among is None else among)
    keys = {
        heading_key(re.sub(r"\(.*\)|[-./*%:]", " ", header.cell(c))): c for c in reversed(columns)
    }
    return next((keys[heading] for heading in headings if heading in keys), None)


def heading_key(cell: str) -> str:
    return re.sub(r"[\s_]+", " ", cell).strip().casefold()


def read_sheet(path: Path) -> Sheet:
    data = read_bytes(path, limits.SHEET_BYTES)
    if data.startswith(b"PK\x03\x04"):
        lines, is_from_1904 = read_workbook(data, str(path))
        rows = tuple(row for line, texts in enumerate(lines, 1) for row in _row(line, texts))
        return Sheet(Source(str(path), "\n".join(map(" | ".join, lines))), rows, ".", is_from_1904)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise error(f"{path} is an old Excel file", hint="save it as .xlsx or .csv")
    return parse_sheet(decode(data, str(path)), str(path))


def parse_sheet(text: str, name: str) -> Sheet:
    source = source_of(text, name, limits.SHEET_BYTES)
    declared = re.match(r'"?sep=(.)"?\n', source.text, re.I)
    sample = Source(name, "\n".join(source.text.split("\n", 200)[:200]))

    def regularity(delimiter: str) -> int:
        widths = Counter(len(row.cells) for row in _rows(sample, delimiter, strict=False))
        return sum(count for width, count in widths.items() if width > 1)

    delimiter = declared[1] if declared else max("\t;|,", key=regularity)
    rows = [row for row in _rows(source, delimiter) if not (declared and row.line == 1)]
    return Sheet(source, tuple(rows), None if delimiter == ";" else ".")


def _row(line: int, cells: list[str]) -> list[Row]:
    cells = [cell.strip() for cell in cells]
    if '="' in "".join(cells):
        cells = [found[1] if (found := re.fullmatch('="(.*)"', cell)) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    is_comment = cells and cells[0][:1] == "#" and re.match(r"#(\s|$)", cells[0])
    return [Row(line, tuple(cells))] if cells and not is_comment else []


def _rows(source: Source, delimiter: str, strict: bool = True) -> list[Row]:
    rows: list[Row] = []
    line = 1
    try:
        reader = csv.reader(io.StringIO(source.text), delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            if strict and reader.line_num > line and cells[-1].endswith("\n"):
                raise csv.Error("a quote is never closed")
            rows += _row(line, cells)
            line = reader.line_num + 1
    except (csv.Error, ValueError) as cause:
        if strict:
            raise error(f"this is not a row of a table: {cause}", source.line_span(line)) from None
    return rows
