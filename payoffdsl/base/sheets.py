"""A CSV or xlsx file as rows of text cells, however it was saved."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from payoffdsl.base import limits
from payoffdsl.base.errors import PayoffError, Source, Span, error
from payoffdsl.base.files import read_bytes
from payoffdsl.base.text import decode, source_of

_BLANKS = frozenset(["", "-", "--", "na", "n/a", "#n/a", "#n/a n/a", "n.a.", "nan", "null", "none"])


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]  # trimmed, with no empty cells at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: tuple[Row, ...]  # empty rows and comments are left out
    usual_mark: str | None  # the decimal mark that this kind of file has, if that is clear

    def span(self, row: Row, column: int | None = None) -> Span:
        whole = self.source.line_span(row.line)
        start = end = whole.start
        for cell in row.cells[: (-1 if column is None else column) + 1]:
            start = self.source.text.find(cell, end, whole.end)
            if start < 0:
                return whole
            end = start + len(cell)
        return Span(self.source, start, end) if end > start else whole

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


def heading_key(cell: str) -> str:
    return re.sub(r"[\s_]+", " ", cell).strip().casefold()


def read_sheet(path: Path) -> Sheet:
    data = read_bytes(path, limits.SHEET_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, str(path))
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
    cells = [found[1] if (found := re.fullmatch('="(.*)"', cell)) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    is_comment = cells and re.match(r"#(\s|$)", cells[0])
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


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    # A spreadsheet shows 15 digits; any beyond them are binary noise.
    text = f"{value:.15g}" if isinstance(value, float) else "" if value is None else str(value)
    return " ".join(text.split())


def _workbook(data: bytes, name: str) -> Sheet:
    import openpyxl

    pages: list[list[list[str]]] = []
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > 5 * limits.SHEET_BYTES.most:
            raise limits.SHEET_BYTES.exceeded(subject=name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            cells = 0
            for page in book.worksheets:
                page.reset_dimensions()
                pages.append([])
                for values in page.iter_rows(values_only=True):
                    limits.SHEET_CELLS.check(cells := cells + len(values) + 1)
                    pages[-1].append([_cell_text(value) for value in values])
    except PayoffError:
        raise
    except Exception as cause:  # openpyxl raises many kinds for a damaged file
        raise error(f"{name} is not a readable .xlsx workbook: {cause}") from None
    # Sheets with a note or a title only are passed over.
    tables = [page for page in pages if sum(sum(map(bool, row)) > 1 for row in page) > 1]
    if len(tables) > 1:
        raise error(
            f"{name} has {len(tables)} sheets with tables", hint="save the one to be read alone"
        )
    lines = tables[0] if tables else []
    rows = [row for line, texts in enumerate(lines, 1) for row in _row(line, texts)]
    return Sheet(Source(name, "\n".join(map(" | ".join, lines))), tuple(rows), ".")
