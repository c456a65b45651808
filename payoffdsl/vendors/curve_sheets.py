"""Curves and dividends from a file, as if they were written inline."""

from __future__ import annotations

import datetime
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from payoffdsl.base import spellings, tenors
from payoffdsl.base.errors import Collector, error
from payoffdsl.vendors.entries import Entry, cell_entry
from payoffdsl.vendors.sheets import Place, Row, Sheet, column_named, heading_key, is_blank, text_at

_WHEN = (
    "ex date", "ex dividend date", "ex eff date", "exdate", "maturity", "maturity date", "expiry",
    "tenor", "term", "pillar", "date",
)  # fmt: skip
_DISCOUNTS = ("discount factor", "discount", "df")
_VALUES = (
    "zero rate", "zero", *_DISCOUNTS, "mid", "rate", "yield", "vol", "volatility", "quote",
    "cash amount", "amount", "dividend", "dividends", "value",
)  # fmt: skip
_KINDS = ("type", "instrument", "kind")
_INSTRUMENTS = {"deposits": "depo|cash|mm", "swaps": "swap|ois|irs", "": "zero"}


def _is_when(cell: str) -> bool:
    return bool(tenors.tenor_of(cell)) or spellings.is_date(cell)


class _Figures:
    """Where each tenor or date is, and its figure."""

    def __init__(self, sheet: Sheet, today: datetime.date) -> None:
        self.sheet, self.today, self.heading = sheet, today, ""
        self.kinds: int | None = None
        across = self._across()
        self.is_across = across is not None
        pairs = [pair for pair in across or self._down() if not is_blank(text_at(pair[1]))]
        dated = [when for when, _ in pairs if not tenors.tenor_of(text_at(when))]
        days = dict(zip(dated, sheet.dates(dated), strict=True))
        self.keys = [str(days.get(when, text_at(when))) for when, _ in pairs]
        self.places = [place for _, place in pairs]
        self.values = [float(x) for x in sheet.numbers(self.places)]

    def _across(self) -> list[tuple[Place, Place]] | None:
        """Tenors across, and perhaps a row for each day, as central banks publish them."""
        sheet = self.sheet
        for header in sheet.rows[:20]:
            columns = [c for c, cell in enumerate(header.cells) if tenors.tenor_of(cell)]
            if len(columns) > 2:
                rows = [row for row in sheet.rows if row.line > header.line and len(row.cells) > 2]
                if columns[0] and rows and spellings.is_date(rows[0].cell(0)):
                    rows = self._of_today(rows)
                if len(rows) != 1:
                    message = f"this needs one row for the market's date, {self.today}"
                    raise error(message, sheet.span(header))
                return [((header, c), (rows[0], c)) for c in columns]
        return None

    def _of_today(self, rows: list[Row]) -> list[Row]:
        if len(rows) == 1:  # one date cannot tell days from months
            return rows if self.today in spellings.date_readings(rows[0].cell(0)) else []
        days = self.sheet.dates([(row, 0) for row in rows])
        return [row for row, day in zip(rows, days, strict=True) if day == self.today]

    def _down(self) -> list[tuple[Place, Place]]:
        rows = [row for row in self.sheet.rows if len(row.cells) > 1]
        body = [row for row in rows if any(map(spellings.is_number, row.cells))]
        body = [*itertools.dropwhile(lambda row: not any(map(_is_when, row.cells)), body)]
        if not body:
            hint = "give a column of tenors or dates, and a column of numbers"
            raise error("this is not a curve or dividends", self.sheet.source.line_span(1), hint)
        first = body[0]
        header = next((x for x in reversed(rows) if x.line < first.line), Row(first.line, ()))
        when = self._column(header, _WHEN, [c for c, x in enumerate(first.cells) if _is_when(x)])
        numeric = [c for c, x in enumerate(first.cells) if c != when and spellings.is_number(x)]
        value = self._column(header, _VALUES, numeric)
        self.heading, self.kinds = header.cell(value), column_named(header, _KINDS)
        return [((row, when), (row, value)) for row in body]

    def _column(self, header: Row, headings: Sequence[str], among: list[int]) -> int:
        named = column_named(header, headings, among)
        if named is None and len(among) != 1:
            hint = f"head the one to be read `{headings[0]}` or `{headings[-1]}`"
            raise error("it is not clear which column to read", self.sheet.span(header), hint)
        return among[0] if named is None else named

    def from_discounts(self) -> None:
        days = [(Entry(key).date(self.today) - self.today).days for key in self.keys]
        self.values = [
            -math.log(cell_entry(self.sheet, place, factor).number(1e-9, 5)) * 365 / (count or 1)
            for place, factor, count in zip(self.places, self.values, days, strict=True)
        ]
        for index in (i for i, count in reversed([*enumerate(days)]) if count == 0):
            del self.keys[index], self.places[index], self.values[index]

    def from_percents(self, least: float, problems: Collector) -> None:
        """If the heading says so, or a figure with no % sign is at least this."""
        largest = max(map(abs, self.values), default=0)
        is_bare = not any(re.search("%|bp", text_at(place)) for place in self.places)
        if is_bare and ("%" in self.heading or largest >= least):
            self.values = [value / 100 for value in self.values]
            if "%" not in self.heading:
                message = f"these figures are read as percentages: {largest:g} is {largest:g}%"
                problems.warn(message, self.sheet.span(*self.places[0]), "write the % sign")

    def instrument(self, row: Row) -> str:
        word = "zero" if self.kinds is None else row.cell(self.kinds)
        for kind, pattern in _INSTRUMENTS.items():
            if re.search(pattern, word, re.I):
                return kind
        raise error(f"`{word}` is not a deposit or a swap", self.sheet.span(row, self.kinds))


def dividends_in(sheet: Sheet, entry: Entry, today: datetime.date) -> Entry:
    """A special dividend is added to the usual one of the same date."""
    figures, totals = _Figures(sheet, today), defaultdict[str, float](float)
    for key, value in zip(figures.keys, figures.values, strict=True):
        totals[key] += value
    places = zip(figures.keys, figures.places, strict=True)
    return replace(entry, value={key: cell_entry(sheet, x, totals[key]) for key, x in places})


def curve_in(
    sheet: Sheet, entry: Entry, today: datetime.date, kind: str, problems: Collector
) -> Entry:
    """By tenor or date; or under `deposits` and `swaps`, if a column says which each row is."""
    figures = _Figures(sheet, today)
    if heading_key(figures.heading) in _DISCOUNTS:
        figures.from_discounts()
    else:
        figures.from_percents(3 if kind == "vol" else 0.5, problems)
    may_be_par = figures.is_across or re.search("par|swap", figures.heading, re.I)
    if kind == "rate" and may_be_par and figures.kinds is None:
        hint = "for par rates, give a row for each, with a column `type`: deposit or swap"
        problems.warn("these are taken for continuous zero rates", entry.span, hint)
    table: dict[str, Any] = {}
    for key, place, value in zip(figures.keys, figures.places, figures.values, strict=True):
        instrument = figures.instrument(place[0])
        inner = table.setdefault(instrument, {}) if instrument else table
        if key in inner:
            raise error(f"`{key}` is given twice", sheet.span(*place))
        inner[key] = cell_entry(sheet, place, value)
    return replace(entry, value=table)
