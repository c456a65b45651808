"""Reads a curve or dividends from a file, into the entry that they would be if written inline.

A table runs down, with a column of tenors or dates and a column of figures; or across, with tenors
for headings and perhaps a row for each day, as central banks publish them.
"""

from __future__ import annotations

import datetime
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from payoffdsl.base import spellings, tenors
from payoffdsl.base.errors import Collector, error
from payoffdsl.vendors.entries import Entry, cell_entry
from payoffdsl.vendors.sheets import (
    CellRef,
    Row,
    Sheet,
    column_named,
    heading_key,
    is_blank,
    text_at,
)

# Headings, the most preferred first.
_MATURITIES = (
    "ex date", "ex dividend date", "ex eff date", "exdate", "maturity", "maturity date", "expiry",
    "tenor", "term", "pillar", "date",
)  # fmt: skip
_DISCOUNTS = ("discount factor", "discount", "df")
_VALUES = (
    "zero rate", "zero", *_DISCOUNTS, "mid", "rate", "yield", "vol", "volatility", "quote",
    "cash amount", "amount", "dividend", "dividends", "value",
)  # fmt: skip
_TYPES = ("type", "instrument", "kind")

# The key that a row goes under, and the words in a `type` column that put it there.
_INSTRUMENTS = {"deposits": "depo|cash|mm", "swaps": "swap|ois|irs", "": "zero"}

_HEADER_ROWS = 20  # how far down a row of tenors is sought, past titles and notes
_LEAST_TENORS_ACROSS = 3  # a row of a table that runs down may hold two: a start and a length
_LEAST_DISCOUNT = 1e-9  # a discount factor must have a log
_MOST_DISCOUNT = 5  # allows for negative rates, and refuses factors that are quoted in percent
_LEAST_VOL_IN_PERCENT = 3  # 3% is a likelier vol than 300%
_LEAST_RATE_IN_PERCENT = 0.5  # 0.5% is a likelier rate than 50%


class _Pillar(NamedTuple):
    maturity: str  # a tenor as it is written, or an ISO date
    cell: CellRef  # of the figure
    value: float


class _CurveLayout(NamedTuple):
    cells: list[tuple[CellRef, CellRef]]  # of each maturity, and of its figure
    is_across: bool = False
    heading: str = ""  # of the figures' column
    type_column: int | None = None  # says whether a row is a deposit or a swap


def _is_maturity(text: str) -> bool:
    return bool(tenors.tenor_of(text)) or spellings.is_date(text)


def _rows_dated(sheet: Sheet, rows: list[Row], today: datetime.date) -> list[Row]:
    if len(rows) == 1:  # one date cannot tell days from months
        return rows if today in spellings.date_readings(rows[0].cell(0)) else []
    days = sheet.dates([(row, 0) for row in rows])
    return [row for row, day in zip(rows, days, strict=True) if day == today]


def _layout_across(sheet: Sheet, today: datetime.date) -> _CurveLayout | None:
    for header in sheet.rows[:_HEADER_ROWS]:
        columns = [column for column, text in enumerate(header.cells) if tenors.tenor_of(text)]
        if len(columns) < _LEAST_TENORS_ACROSS:
            continue
        below = (row for row in sheet.rows if row.line > header.line)
        rows = [row for row in below if len(row.cells) >= _LEAST_TENORS_ACROSS]
        if columns[0] > 0 and rows and spellings.is_date(rows[0].cell(0)):
            rows = _rows_dated(sheet, rows, today)
        if len(rows) != 1:
            raise error(f"this needs one row for the market's date, {today}", sheet.span(header))
        cells = [((header, column), (rows[0], column)) for column in columns]
        return _CurveLayout(cells, is_across=True)
    return None


def _chosen_column(sheet: Sheet, header: Row, headings: Sequence[str], among: list[int]) -> int:
    """The column that has one of these headings, or else the only candidate."""
    named = column_named(header, headings, among)
    if named is not None:
        return named
    if len(among) != 1:
        hint = f"head the one to be read `{headings[0]}` or `{headings[-1]}`"
        raise error("it is not clear which column to read", sheet.span(header), hint)
    return among[0]


def _layout_down(sheet: Sheet) -> _CurveLayout:
    rows = [row for row in sheet.rows if len(row.cells) > 1]
    with_numbers = (row for row in rows if any(map(spellings.is_number, row.cells)))
    body = [*itertools.dropwhile(lambda row: not any(map(_is_maturity, row.cells)), with_numbers)]
    if not body:
        hint = "give a column of tenors or dates, and a column of numbers"
        raise error("this is not a curve or dividends", sheet.source.line_span(1), hint)
    first = body[0]
    above = [row for row in rows if row.line < first.line]
    header = above[-1] if above else Row(first.line, ())

    dated = [column for column, text in enumerate(first.cells) if _is_maturity(text)]
    maturity_column = _chosen_column(sheet, header, _MATURITIES, dated)
    numeric = [
        column
        for column, text in enumerate(first.cells)
        if column != maturity_column and spellings.is_number(text)
    ]
    value_column = _chosen_column(sheet, header, _VALUES, numeric)
    return _CurveLayout(
        [((row, maturity_column), (row, value_column)) for row in body],
        heading=header.cell(value_column),
        type_column=column_named(header, _TYPES),
    )


def _read_pillars(sheet: Sheet, today: datetime.date) -> tuple[_CurveLayout, list[_Pillar]]:
    """A maturity whose figure is blank is left out."""
    layout = _layout_across(sheet, today) or _layout_down(sheet)
    filled = [(label, cell) for label, cell in layout.cells if not is_blank(text_at(cell))]
    dated = [label for label, _ in filled if not tenors.tenor_of(text_at(label))]
    days = dict(zip(dated, sheet.dates(dated), strict=True))
    values = sheet.numbers([cell for _, cell in filled])
    return layout, [
        _Pillar(str(days.get(label, text_at(label))), cell, float(value))
        for (label, cell), value in zip(filled, values, strict=True)
    ]


def _zero_rates(sheet: Sheet, discounts: list[_Pillar], today: datetime.date) -> list[_Pillar]:
    """Continuous rates, Act/365F. Today's own discount factor gives none."""
    days_ahead = [(Entry(pillar.maturity).date(today) - today).days for pillar in discounts]
    rates = []
    for pillar, days in zip(discounts, days_ahead, strict=True):
        entry = cell_entry(sheet, pillar.cell, pillar.value)
        discount = entry.number(_LEAST_DISCOUNT, _MOST_DISCOUNT)
        if days:
            rates.append(pillar._replace(value=-math.log(discount) * 365 / days))
    return rates


def _as_decimals(
    sheet: Sheet, pillars: list[_Pillar], heading: str, least_percent: float, problems: Collector
) -> list[_Pillar]:
    """Figures with no unit are percentages if the heading says so, or one is `least_percent`."""
    if any(re.search("%|bp", text_at(pillar.cell)) for pillar in pillars):
        return pillars
    if "%" not in heading:
        largest = max((abs(pillar.value) for pillar in pillars), default=0)
        if largest < least_percent:
            return pillars
        message = f"these figures are read as percentages: {largest:g} is {largest:g}%"
        problems.warn(message, sheet.span(*pillars[0].cell), "write the % sign")
    return [pillar._replace(value=pillar.value / 100) for pillar in pillars]


def _instrument(sheet: Sheet, row: Row, type_column: int | None) -> str:
    """`deposits` or `swaps`, or nothing for a zero rate."""
    word = "zero" if type_column is None else row.cell(type_column)
    for instrument, pattern in _INSTRUMENTS.items():
        if re.search(pattern, word, re.I):
            return instrument
    raise error(f"`{word}` is not a deposit or a swap", sheet.span(row, type_column))


def dividends_in(sheet: Sheet, entry: Entry, today: datetime.date) -> Entry:
    """Amounts by ex-date. A special dividend is added to the usual one of the same date."""
    _, dividends = _read_pillars(sheet, today)
    totals = defaultdict[str, float](float)
    table = {}
    for ex_date, cell, amount in dividends:
        totals[ex_date] += amount
        table[ex_date] = cell_entry(sheet, cell, totals[ex_date])
    return replace(entry, value=table)


def curve_in(
    sheet: Sheet, entry: Entry, today: datetime.date, kind: str, problems: Collector
) -> Entry:
    """Figures by tenor or date; under `deposits` and `swaps` if a column says which each is."""
    layout, pillars = _read_pillars(sheet, today)
    if heading_key(layout.heading) in _DISCOUNTS:
        pillars = _zero_rates(sheet, pillars, today)
    else:
        least_percent = _LEAST_VOL_IN_PERCENT if kind == "vol" else _LEAST_RATE_IN_PERCENT
        pillars = _as_decimals(sheet, pillars, layout.heading, least_percent, problems)
    may_be_par = layout.is_across or re.search("par|swap", layout.heading, re.I)
    if kind == "rate" and may_be_par and layout.type_column is None:
        hint = "for par rates, give a row for each, with a column `type`: deposit or swap"
        problems.warn("these are taken for continuous zero rates", entry.span, hint)
    table: dict[str, Any] = {}
    for maturity, (row, column), value in pillars:
        instrument = _instrument(sheet, row, layout.type_column)
        section = table.setdefault(instrument, {}) if instrument else table
        if maturity in section:
            raise error(f"`{maturity}` is given twice", sheet.span(row, column))
        section[maturity] = cell_entry(sheet, (row, column), value)
    return replace(entry, value=table)
