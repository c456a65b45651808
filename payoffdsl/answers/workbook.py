"""Answers as an Excel workbook: numbers as numbers, and text that can never be a formula."""

from __future__ import annotations

import datetime
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from payoffdsl.answers.records import flattened

_DATE_COLUMN = re.compile(r"date|expiry|by|.*_on|.*_date")
_LONGEST_TEXT = 32_767  # characters: Excel's limit for a cell
# Widths, in characters.
_NUMBER_WIDTH = 14  # holds 999,999,999.99
_DATE_WIDTH = 11  # holds 2026-12-31
_PADDING = 2  # characters, so that a full cell does not touch its neighbour
_WIDEST_COLUMN = 70  # so that one long text does not push the other columns off the screen


class Percentage(float):
    """A number that is shown as a percentage."""


@dataclass(frozen=True)
class Tab:
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def tab_of(name: str, records: Sequence[Mapping[str, Any]], unit_of: Callable[[str], str]) -> Tab:
    rows = [flattened(record) for record in records]
    units = {column: unit_of(column) for row in rows for column in row}

    def typed(column: str, value: object) -> object:
        if isinstance(value, str) and _DATE_COLUMN.fullmatch(column):
            return datetime.date.fromisoformat(value) if value[:1].isdigit() else value
        return Percentage(value) if isinstance(value, float) and units[column] == "%" else value

    header = [f"{column} ({unit})" if unit else column for column, unit in units.items()]
    return Tab(name, header, [[typed(x, row.get(x)) for x in units] for row in rows])


def _write(cell: Any, value: object) -> int:
    """Puts the value in the cell, and gives the width that it needs."""
    if isinstance(value, float):
        cell.value = value if math.isfinite(value) else None
        size = "#,##0.00" if abs(value) >= 1000 else "General"
        cell.number_format = "0.000%" if isinstance(value, Percentage) else size
        return _NUMBER_WIDTH
    if value is None or isinstance(value, int | datetime.date):
        cell.value = value
        return _DATE_WIDTH
    text = re.sub(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value))
    cell.value = text[:_LONGEST_TEXT]
    cell.data_type = "s"
    cell.quotePrefix = text.startswith(("=", "+", "-", "@"))  # it stays text when it is edited
    return len(text)


def workbook_bytes(tabs: Sequence[Tab]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = Workbook()
    book.remove(book.active)
    for tab in tabs:
        sheet = book.create_sheet(tab.name)
        widths: dict[int, int] = {}
        for row_number, row in enumerate([tab.header, *tab.rows], 1):
            for column, value in enumerate(row, 1):
                width = _write(sheet.cell(row_number, column), value)
                widths[column] = max(widths.get(column, 0), width)
        for column, width in widths.items():
            sheet.column_dimensions[get_column_letter(column)].width = min(
                width + _PADDING, _WIDEST_COLUMN
            )
            sheet.cell(1, column).font = Font(bold=True)
        sheet.freeze_panes = "A2"
    book.save(out := io.BytesIO())
    return out.getvalue()
