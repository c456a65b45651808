"""Implied volatility grids, written inline or kept in a CSV file."""

from __future__ import annotations

import datetime
import math

from payoffdsl.base import limits, spellings
from payoffdsl.base.errors import Collector, error
from payoffdsl.base.sheets import Sheet, is_blank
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
    places = [
        place for line in cells for place in line[1:] if not is_blank(place[0].cell(place[1]))
    ]
    texts = [row.cell(column) for row, column in places]
    found = spellings.read_numbers(texts, lambda i: sheet.span(*places[i]), sheet.usual_mark)
    numbers = dict(zip(places, found, strict=True))
    strikes, *vols = ([numbers.get(place, "") for place in line[1:]] for line in cells)
    labels = [line[0][0].cell(line[0][1]) for line in cells[1:]]
    expiries: list[str] | list[datetime.date] = labels
    if any(map(spellings.is_date, labels)):
        expiries = spellings.read_dates(labels, lambda i: sheet.span(*cells[i + 1][0]))
    return Entry({"expiries": expiries, "strikes": strikes, "vols": vols}, entry.source, entry.path)


def _is_gap(item: Entry) -> bool:
    value = item.value
    if isinstance(value, str):
        return is_blank(value.strip())
    return value is None or (isinstance(value, float) and math.isnan(value))


def _strikes(entry: Entry, expiries: int) -> list[list[float]]:
    """One list for all expiries, or one for each."""
    items = entry.rows()
    is_nested = items and isinstance(items[0].value, list | tuple)
    rows = [[x.number(1e-12) for x in row.rows()] for row in (items if is_nested else [entry])]
    if is_nested and len(rows) != expiries:
        raise entry.wrong(f"must be one list, or {expiries} lists: one for each expiry")
    if any(len({f"{strike:.10g}" for strike in row}) < len(row) for row in rows):
        raise entry.wrong("must hold each strike once")
    return rows if is_nested else rows * expiries


def read_surface(
    entry: Entry, key: str, today: datetime.date, problems: Collector
) -> tuple[Surface, dict[str, float]]:
    parts = entry.keys(["expiries", "strikes", "vols"], [], problems)
    expiries = [item.date(today) for item in parts["expiries"].rows()]
    strikes, rows = _strikes(parts["strikes"], len(expiries)), parts["vols"].rows()
    if [len(row.rows()) for row in rows] != [len(row) for row in strikes]:
        counts = " or ".join(dict.fromkeys(str(len(row)) for row in strikes))
        shape = f"{len(expiries)} rows, one for each expiry, of {counts} vols each"
        raise parts["vols"].wrong(f"must have {shape}", "write nan where there is no quote")
    if len(set(expiries)) < len(expiries) or max(expiries, default=today) <= today:
        raise parts["expiries"].wrong(f"must be after the market's date, {today}, each once")
    smiles: dict[datetime.date, dict[float, float]] = {}
    for expiry, own, row in sorted(zip(expiries, strikes, rows, strict=True), key=lambda x: x[0]):
        cells = {k: x for k, x in zip(own, row.rows(), strict=True) if not _is_gap(x)}
        if zeros := [strike for strike, cell in cells.items() if cell.exact() == 0]:
            problems.warn("a vol of zero is taken to mean that there is no quote", entry.span)
        if expiry <= today:
            problems.warn(f"the vols that expired on {expiry} are left out", entry.span)
        elif smile := {k: cells[k].number(1e-4) for k in sorted(cells) if k not in zeros}:
            smiles[expiry] = smile
    limits.SURFACE_QUOTES.check(sum(map(len, smiles.values())), entry.span)
    if len({strike for smile in smiles.values() for strike in smile}) < 2:
        hint = 'for one vol an expiry, write vol = { "1y" = 0.2 }'
        raise parts["strikes"].wrong("must hold two or more strikes that have quotes", hint)
    surface = Surface(key, tuple(smiles), tuple(map(tuple, smiles.values())), entry.span)
    return surface, {
        surface.quote(day, strike): smiles[day][strike] for day, strike in surface.points
    }
