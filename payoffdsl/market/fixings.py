"""Past closes, from a wide table (a column per underlying) or a long one (a row per close)."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from fractions import Fraction

from payoffdsl.base import spellings
from payoffdsl.base.errors import error
from payoffdsl.base.sheets import Row, Sheet, heading_key, is_blank, is_total

_DATE_HEADINGS = ("date", "dates", "day", "datum", "fixing date", "trade date", "as of")
_NAME_HEADINGS = ("underlying", "ticker", "name", "asset", "symbol", "index", "ric", "instrument")
_LEVEL_HEADINGS = ("fixing", "close", "level", "price", "value", "px last", "last", "spot")

Series = dict[datetime.date, Fraction]


@dataclass(frozen=True)
class Fixings:
    series: dict[str, Series] = field(default_factory=dict)

    def of(self, underlying: str) -> Series:
        if underlying in self.series:
            return self.series[underlying]
        alike = [
            s for name, s in self.series.items() if heading_key(name) == heading_key(underlying)
        ]
        return alike[0] if len(alike) == 1 else {}


def _has_close(row: Row) -> bool:
    dates = [i for i, cell in enumerate(row.cells) if spellings.is_date(cell)]
    numbers = [i for i, cell in enumerate(row.cells) if spellings.is_number(cell)]
    return any(i != j for i in dates for j in numbers)


def _column(header: Row, headings: tuple[str, ...], among: list[int]) -> int | None:
    keys = {heading_key(header.cell(column)): column for column in reversed(among)}
    return next((keys[heading] for heading in headings if heading in keys), None)


def _split(sheet: Sheet) -> tuple[Row, int, list[Row]]:
    """The header, the date column, and the rows of closes. Titles and footnotes are left out."""
    rows = sheet.rows
    first = next((i for i, row in enumerate(rows) if _has_close(row)), len(rows))
    titled = [
        i for i, row in enumerate(rows[:first])
        if len(row.cells) > 1 and not any(map(spellings.is_date, row.cells))
    ]  # fmt: skip
    named = [i for i in titled if set(map(heading_key, rows[i].cells)) & set(_DATE_HEADINGS)]
    if not titled:
        hint = "start with a row such as `date,SX5E,SMI`, then one row for each date"
        raise error("the fixings have no header row", sheet.source.line_span(1), hint)
    start = (named or titled)[-1]
    header = rows[start]
    columns = list(range(len(header.cells)))
    when = _column(header, _DATE_HEADINGS, columns)
    if when is None:
        sample = rows[min(first, len(rows) - 1)]
        when = next((c for c in columns if spellings.is_date(sample.cell(c))), 0)
    body = [
        row
        for row in rows[start + 1 :]
        if spellings.is_date(row.cell(when))
        or (any(map(spellings.is_number, row.cells)) and not is_total(row))
    ]
    for row in body:
        sheet.check_width(row, header)
    return header, when, body


def read_fixings(sheet: Sheet) -> Fixings:
    header, when, body = _split(sheet)
    days = spellings.read_dates(
        [row.cell(when) for row in body], lambda i: sheet.span(body[i], when)
    )
    others = [c for c in range(len(header.cells)) if c != when and header.cell(c)]
    numeric = [c for c in others if any(spellings.is_number(row.cell(c)) for row in body)]
    worded = [c for c in others if c not in numeric and all(row.cell(c) for row in body)]
    who, level = _column(header, _NAME_HEADINGS, others), _column(header, _LEVEL_HEADINGS, numeric)
    if who is None and len(worded) == 1 and (level is not None or len(set(days)) < len(days)):
        who = worded[0]
    if level is None and len(numeric) == 1 and who not in numeric:
        level = numeric[0]
    is_long = who is not None and level is not None
    found = [
        (row.cell(who) if who is not None and is_long else header.cell(column), day, row, column)
        for day, row in zip(days, body, strict=True)
        for column in ([level] if level is not None and is_long else numeric)
        if not is_blank(row.cell(column))
    ]
    closes = spellings.read_numbers(
        [row.cell(column) for _, _, row, column in found],
        lambda i: sheet.span(*found[i][2:]),
        sheet.usual_mark,
    )
    series: dict[str, Series] = {}
    for (name, day, row, column), close in zip(found, closes, strict=True):
        if close <= 0:
            hint = "leave the cell empty if there was no close"
            raise error(
                f"the close of {name} on {day} is not positive", sheet.span(row, column), hint
            )
        if (earlier := series.setdefault(name, {}).setdefault(day, close)) != close:
            message = f"{name} already has a different close on {day}: {float(earlier):g}"
            raise error(message, sheet.span(row, column), "keep one of the two")
    return Fixings(series)
