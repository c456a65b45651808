"""An xlsx workbook as rows of text cells."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

from payoffdsl.base import limits
from payoffdsl.base.errors import PayoffError, error

UNCALCULATED = "#UNCALCULATED"  # stands for a formula whose value was never saved
Grid = list[list[str]]
_MOST_UNPACKED = 5 * limits.SHEET_BYTES.most  # a cell takes several times more in XML than in CSV


class _Worksheet(NamedTuple):
    grid: Grid
    is_visible: bool

    @property
    def has_table(self) -> bool:
        """Whether it has two rows of two or more cells, unlike a note or a title."""
        return sum(_filled(row) > 1 for row in self.grid) > 1


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A spreadsheet shows 15 digits; any beyond them are binary noise.
        return f"{100 * value:.13g}%" if "%" in cell.number_format else f"{value:.15g}"
    return "" if value is None else " ".join(str(value).split())


def _texts(page: Any, formulas: Any) -> Grid:
    """`formulas` is the same page with formulas in place of values, or None if there are none."""
    grid: Grid = []
    cells = 0
    formula_rows = formulas.iter_rows() if formulas else itertools.repeat(())
    for row, formula_row in zip(page.iter_rows(), formula_rows, strict=False):
        cells += len(row) + 1  # so that empty rows count too
        limits.SHEET_CELLS.check(cells)
        grid.append([*map(_cell_text, row)])
        for column, (cell, formula) in enumerate(zip(row, formula_row, strict=False)):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                grid[-1][column] = UNCALCULATED
    return grid


def _fill_merged(grid: Grid, ranges: Iterable[Any]) -> None:
    """A merged cell holds for all that it covers, unless it is a title in a row of its own."""
    for merged in ranges:
        rows = grid[merged.min_row - 1 : merged.max_row]
        first = merged.min_col - 1
        if rows and len(rows[0]) > first and _filled(rows[0]) > 1:
            for row in rows:
                for column in range(first, min(merged.max_col, len(row))):
                    row[column] = rows[0][first]


def _worksheets(data: bytes, name: str) -> tuple[list[_Worksheet], bool]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > _MOST_UNPACKED:
        raise limits.SHEET_BYTES.exceeded(subject=name)
    texts = [archive.read(part) for part in archive.namelist() if part.startswith("xl/worksheets/")]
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

    book = load(data_only=True)
    formulas = load(data_only=False) if has_formulas else None
    pages = []
    for page in book.worksheets:
        grid = _texts(page, formulas[page.title] if formulas else None)
        if has_merges:
            _fill_merged(grid, page.merged_cells.ranges)
        pages.append(_Worksheet(grid, page.sheet_state == "visible"))
    return pages, book.epoch.year == 1904


def read_workbook(data: bytes, name: str) -> tuple[Grid, bool]:
    """The workbook's one table, and whether its days count from 1904."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pages, is_from_1904 = _worksheets(data, name)
    except PayoffError:
        raise
    except Exception as cause:  # openpyxl raises many kinds for a damaged file
        raise error(f"{name} is not a readable .xlsx workbook: {cause}") from None
    tables = [page for page in pages if page.has_table]
    tables = [page for page in tables if page.is_visible] or tables
    if len(tables) > 1:
        hint = "save the one to be read alone, or hide the others"
        raise error(f"{name} has {len(tables)} sheets with tables", hint=hint)
    return (tables[0].grid if tables else []), is_from_1904
