"""Implied volatility grids, written inline or kept in a CSV file."""

from __future__ import annotations

import datetime

from payoffdsl.base import limits, spellings
from payoffdsl.base.errors import Collector, error
from payoffdsl.base.sheets import Sheet
from payoffdsl.market.entries import Entry
from payoffdsl.market.records import Surface


def grid_entry(sheet: Sheet, entry: Entry) -> Entry:
    """A CSV grid as if written inline: strikes across and expiries down, or the other way round."""
    width = max((len(row.cells) for row in sheet.rows), default=0)
    start = next((i for i, row in enumerate(sheet.rows) if len(row.cells) == width), 0)
    rows = [row for row in sheet.rows[start:] if len(row.cells) > 1]
    if len(rows) < 2:
        hint = "give strikes in the first row, then one row for each expiry"
        raise error("this is not a grid of volatilities", sheet.source.line_span(1), hint)
    cells = [[(row, column) for column in range(width)] for row in rows]
    if not spellings.is_number(rows[0].cell(1)):
        cells = [list(line) for line in zip(*cells, strict=True)]
    places = [place for line in cells for place in line[1:]]
    texts = [row.cell(column) for row, column in places]
    flat = spellings.read_numbers(texts, lambda i: sheet.span(*places[i]), sheet.usual_mark)
    count = len(cells[0]) - 1
    strikes, *vols = (flat[i : i + count] for i in range(0, len(flat), count))
    labels = [line[0][0].cell(line[0][1]) for line in cells[1:]]
    expiries: list[str] | list[datetime.date] = labels
    if any(map(spellings.is_date, labels)):
        expiries = spellings.read_dates(labels, lambda i: sheet.span(*cells[i + 1][0]))
    return Entry({"expiries": expiries, "strikes": strikes, "vols": vols}, entry.source, entry.path)


def read_surface(
    entry: Entry, key: str, today: datetime.date, problems: Collector
) -> tuple[Surface, dict[str, float]]:
    parts = entry.keys(["expiries", "strikes", "vols"], [], problems)
    expiries = [item.date(today) for item in parts["expiries"].rows()]
    strikes = [item.number(1e-12) for item in parts["strikes"].rows()]
    limits.SURFACE_QUOTES.check(len(expiries) * len(strikes), entry.span)
    rows = [[item.number(1e-4) for item in row.rows()] for row in parts["vols"].rows()]
    if len(rows) != len(expiries) or any(len(row) != len(strikes) for row in rows):
        shape = f"{len(expiries)} rows, one for each expiry, of {len(strikes)} vols each"
        raise parts["vols"].wrong(f"must have {shape}")
    if len(strikes) < 2 or len({f"{strike:.10g}" for strike in strikes}) < len(strikes):
        raise parts["strikes"].wrong("must hold two or more strikes, each once")
    if not expiries or len(set(expiries)) < len(expiries) or min(expiries) <= today:
        raise parts["expiries"].wrong(f"must be after the market's date, {today}, each once")
    surface = Surface(key, tuple(sorted(expiries)), tuple(sorted(strikes)), entry.span)
    return surface, {
        surface.quote(expiry, strike): vol
        for expiry, row in zip(expiries, rows, strict=True)
        for strike, vol in zip(strikes, row, strict=True)
    }
