"""An xlsx workbook as lines of text cells."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

from payoffdsl.base import limits
from payoffdsl.base.errors import PayoffError, error

UNCALCULATED = "#UNCALCULATED"  # stands for a formula whose value was never saved
Grid = list[list[str]]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A spreadsheet shows 15 digits; any beyond them are binary noise.
        return f"{100 * value:.13g}%" if "%" in cell.number_format else f"{value:.15g}"
    return "" if value is None else " ".join(str(value).split())


def _lines(page: Any, formulas: Any) -> Grid:
    lines: Grid = []
    cells, sources = 0, formulas.iter_rows() if formulas else itertools.repeat(())
    for row, written in zip(page.iter_rows(), sources, strict=False):
        limits.SHEET_CELLS.check(cells := cells + len(row) + 1)
        lines.append([*map(_cell_text, row)])
        for column, (cell, source) in enumerate(zip(row, written, strict=False)):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                lines[-1][column] = UNCALCULATED
    return lines


def _fill_merged(lines: Grid, ranges: Iterable[Any]) -> None:
    """A merged cell holds for all that it covers, unless it is a title on a line of its own."""
    for merged in ranges:
        rows, first = lines[merged.min_row - 1 : merged.max_row], merged.min_col - 1
        if rows and len(rows[0]) > first and sum(map(bool, rows[0])) > 1:
            for row in rows:
                row[first : merged.max_col] = [rows[0][first]] * len(row[first : merged.max_col])


def _pages(data: bytes, name: str) -> tuple[list[tuple[Grid, bool]], bool]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > 5 * limits.SHEET_BYTES.most:
        raise limits.SHEET_BYTES.exceeded(subject=name)
    texts = [archive.read(x) for x in archive.namelist() if x.startswith("xl/worksheets/")]
    has_merges = any(b"mergeCell " in text for text in texts)
    has_formulas = any(re.search(rb"[<:]f[ >]", text) for text in texts)

    def load(data_only: bool) -> Any:
        # Read-only is far lighter, but knows nothing of merged cells.
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=not has_merges, data_only=data_only
        )
        for page in book.worksheets:
            if has_merges:
                limits.SHEET_CELLS.check(page.max_row * page.max_column)
            else:
                page.reset_dimensions()
        return book

    book, written, pages = load(True), load(False) if has_formulas else None, []
    for page in book.worksheets:
        lines = _lines(page, written[page.title] if written else None)
        _fill_merged(lines, page.merged_cells.ranges if has_merges else ())
        pages.append((lines, page.sheet_state == "visible"))
    return pages, book.epoch.year == 1904


def read_workbook(data: bytes, name: str) -> tuple[Grid, bool]:
    """Its one table, and whether its days count from 1904."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pages, is_from_1904 = _pages(data, name)
    except PayoffError:
        raise
    except Exception as cause:  # openpyxl raises many kinds for a damaged file
        raise error(f"{name} is not a readable .xlsx workbook: {cause}") from None
    # Sheets with a note or a title only are passed over, and so are hidden ones.
    tables = [page for page in pages if sum(sum(map(bool, row)) > 1 for row in page[0]) > 1]
    tables = [page for page in tables if page[1]] or tables
    if len(tables) > 1:
        hint = "save the one to be read alone, or hide the others"
        raise error(f"{name} has {len(tables)} sheets with tables", hint=hint)
    return (tables[0][0] if tables else []), is_from_1904
