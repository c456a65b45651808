"""Reads a vendor's file of vols or option prices into a plain list of quotes.

The file is either a list, with a column of expiries, a column of strikes and a quote on each row;
or a grid, with strikes along one edge and expiries along the other.
"""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from payoffdsl.base import spellings
from payoffdsl.base.errors import error
from payoffdsl.vendors.raw_quotes import RawQuote
from payoffdsl.vendors.sheets import (
    CellRef,
    Row,
    Sheet,
    column_named,
    heading_key,
    is_blank,
    text_at,
)
from payoffdsl.vendors.vol_cells import EXPIRY_UNITS, VolCells, is_strike_label, is_written_expiry

# Headings, the most preferred first.
_EXPIRIES = (
    "expiry", "expiry date", "expiration", "expiration date", "exp date", "maturity", "tenor",
    "term", "year fraction", *EXPIRY_UNITS["y"], *EXPIRY_UNITS["d"], *EXPIRY_UNITS["m"],
)  # fmt: skip
_STRIKES = ("strike", "strike price", "k", "moneyness", "k s", "delta")
_FORWARDS = ("impfwd", "forward", "fwd", "implied forward", "forward price", "f")
_VOLS = (
    "implied vol", "implied volatility", "impliedvolatility", "impliedvol", "vol", "volatility",
    "iv", "ivm",
)  # fmt: skip
_PRICES = ("", "price", "premium", "settle", "last")
_SIDES = ("type", "option type", "call put", "put call", "cp", "c p", "cp flag", "right", "side")

_HEADER_ROWS = 30  # how far down a list's header is sought, past titles and notes
_NO_NUMBERS = 50.0  # as the log of a ratio to spot, further off than any real strike

_CellGrid = list[list[CellRef]]


class _QuoteColumns(NamedTuple):
    side: str  # `call` or `put`, if the headings say
    is_price: bool
    columns: list[int]  # one, or a bid's and an ask's, which are averaged


def quotes_in(sheet: Sheet, spot: float) -> list[RawQuote]:
    """`spot` only serves to tell strikes from expiries, in a grid where both are bare numbers."""
    cells = VolCells(sheet)
    for header in cells.rows[:_HEADER_ROWS]:
        expiry_column = column_named(header, _EXPIRIES)
        strike_column = column_named(header, _STRIKES)
        if expiry_column is None or strike_column is None:
            continue
        if sum(map(is_strike_label, header.cells)) < 2:  # or else it is the top of a grid
            return _listed_quotes(cells, header, expiry_column, strike_column)
    grid, corner = _grid_in(cells)
    if _has_expiries_across(grid, corner, spot):
        grid = [list(column) for column in zip(*grid, strict=True)]
    return _gridded_quotes(cells, grid, corner)


def is_term_structure(sheet: Sheet) -> bool:
    """Whether the file has just one vol for each expiry."""
    rows = [row for row in sheet.rows if len(row.cells) > 1]
    has_two_columns = all(len(row.cells) == 2 for row in rows)
    return has_two_columns and all(is_written_expiry(row.cell(0)) for row in rows[1:])


def _column_headed(header: Row, side: str, word: str, nouns: Sequence[str]) -> int | None:
    """The column headed as `call bid vol` is, with the words in any order. Any may be empty."""
    headings = [
        " ".join(order)
        for noun in nouns
        for order in itertools.permutations(filter(None, (side, word, noun)))
        if order
    ]
    return column_named(header, headings)


def _figure_columns(header: Row, side: str, nouns: Sequence[str]) -> list[int]:
    """The column of the mid; or those of the bid and the ask; or that of the figure itself."""
    for words in (["mid"], ["bid", "ask"], ["bid", "offer"], [""]):
        columns = [_column_headed(header, side, word, nouns) for word in words]
        if None not in columns:
            return [column for column in columns if column is not None]
    return []


def _quote_columns(
    sheet: Sheet, header: Row, body: list[Row], has_side_column: bool
) -> list[_QuoteColumns]:
    """Where a list keeps its quotes. Vols are preferred to prices."""
    for is_price, nouns in ((False, _VOLS), (True, _PRICES)):
        by_side = [
            _QuoteColumns(side, is_price, columns)
            for side in ("call", "put")
            if (columns := _figure_columns(header, side, nouns))
        ]
        if by_side:
            return by_side
        if columns := _figure_columns(header, "", nouns):
            # A bare bid and ask are vols, unless they are said to be a call's or a put's.
            is_bare = heading_key(header.cell(columns[0])) in ("bid", "mid") and not has_side_column
            has_percent_sign = any("%" in row.cell(columns[0]) for row in body)
            return [_QuoteColumns("", is_price and not (is_bare or has_percent_sign), columns)]
    hint = "head it `implied vol`, `bid vol` and `ask vol`, or `call` and `put`"
    raise error("no column holds vols or option prices", sheet.span(header), hint)


def _side_in(row: Row, side_column: int | None) -> str:
    if side_column is None:
        return ""
    return {"c": "call", "p": "put"}.get(row.cell(side_column)[:1].lower(), "")


def _listed_quotes(
    cells: VolCells, header: Row, expiry_column: int, strike_column: int
) -> list[RawQuote]:
    """Each row holds one quote, or a call's and a put's."""
    below = (row for row in cells.rows if row.line > header.line)
    body = [row for row in below if row.cell(expiry_column) and row.cell(strike_column)]
    expiries = cells.expiries([(row, expiry_column) for row in body], header.cell(expiry_column))
    strikes = cells.strikes([(row, strike_column) for row in body], header.cell(strike_column))
    forwards = {}
    if (forward_column := column_named(header, _FORWARDS)) is not None:
        given = cells.figures([(row, forward_column) for row in body])
        forwards = {row: float(entry.value) for (row, _), entry in given.items()}
    side_column = column_named(header, _SIDES)
    layouts = _quote_columns(cells.sheet, header, body, side_column is not None)

    quotes = []
    for side, is_price, columns in layouts:
        figures = cells.figures([(row, column) for row in body for column in columns])
        for row in body:
            given_here = [figures[row, column] for column in columns if (row, column) in figures]
            values = [entry.value for entry in given_here]
            if len(values) < len(columns) or 0 in values:  # no bid is no market
                continue
            quote = RawQuote(
                expiry=expiries[row, expiry_column],
                strike=strikes[row, strike_column],
                value=replace(given_here[0], value=statistics.mean(values)),
                side=side or _side_in(row, side_column),
                is_price=is_price,
                forward=forwards.get(row),
            )
            quotes.append(quote)
    return quotes


def _grid_in(cells: VolCells) -> tuple[_CellGrid, str]:
    """The rectangle of cells below any titles, and the text in its top left corner."""
    width = max((len(row.cells) for row in cells.rows), default=0)

    def is_label(text: str) -> bool:
        return is_strike_label(text) or is_written_expiry(text)

    def is_title(row: Row) -> bool:
        return sum(map(is_label, row.cells[1:])) < (width - 1) / 2

    rows = [*itertools.dropwhile(is_title, cells.rows)]
    if len(rows) < 2:
        hint = "give strikes in the first row, then one row for each expiry"
        raise error("this is not a grid of volatilities", cells.sheet.source.line_span(1), hint)
    grid = [[(row, column) for column in range(width)] for row in rows]
    top = rows[0]
    if is_label(top.cell(0)) and len(top.cells) < width:
        # The corner cell was left out, so the top row moves right, behind an empty one.
        grid[0] = [(top, width), *grid[0][:-1]]
    return grid, text_at(grid[0][0])


def _distance_from_spot(labels: list[str], spot: float) -> float:
    """How unlike strikes these labels are, by the log of their median over spot."""
    if any("%" in label or heading_key(label) == "atm" for label in labels):
        return 0.0
    numbers = (spellings.exact_number(label.replace(",", ".")) for label in labels)
    sizes = [abs(number) for number in numbers if number]
    return abs(math.log(statistics.median(sizes) / spot)) if sizes else _NO_NUMBERS


def _has_expiries_across(grid: _CellGrid, corner: str, spot: float) -> bool:
    """Judged by the labels' spelling; failing that by the corner; and last by their size."""
    across = [text_at(cell) for cell in grid[0][1:]]
    down = [text_at(row[0]) for row in grid[1:]]
    is_dated_across = any(map(is_written_expiry, across))
    if is_dated_across != any(map(is_written_expiry, down)):
        return is_dated_across
    first_column_heading = heading_key(re.split(r"[\\/]", corner)[0])  # as in `strike\expiry`
    if first_column_heading in (*_STRIKES, *_EXPIRIES):
        return first_column_heading in _STRIKES
    return _distance_from_spot(down, spot) < _distance_from_spot(across, spot)


def _strike_columns(sheet: Sheet, header: list[CellRef], body: _CellGrid) -> list[int]:
    """A column headed by a word is passed over. One with no heading, or a bad number, is wrong."""
    columns = []
    for column in range(1, len(header)):
        text = text_at(header[column])
        is_unheaded = not text and any(text_at(row[column]) for row in body)
        if is_strike_label(text):
            columns.append(column)
        elif is_unheaded or re.match(r"[-\d]", text):
            raise error(f"`{text}` is not a strike", sheet.span(*header[column]))
    return columns


def _gridded_quotes(cells: VolCells, grid: _CellGrid, corner: str) -> list[RawQuote]:
    """Strikes are across. A second row with no expiry gives them again, as levels."""
    header, *body = grid
    columns = _strike_columns(cells.sheet, header, body)
    forward_column = column_named(Row(0, tuple(map(text_at, header))), _FORWARDS)
    strike_heading = corner
    second = [text_at(cell) for cell in body[0]]
    if not second[0] and all(spellings.is_number(second[column]) for column in columns):
        header = body.pop(0)
        strike_heading = ""

    def has_vols(row: list[CellRef]) -> bool:
        is_empty = all(is_blank(text_at(row[column])) for column in columns)
        return not is_empty and heading_key(text_at(row[0])) not in _FORWARDS

    body = [*filter(has_vols, body)]
    strikes = cells.strikes([header[column] for column in columns], strike_heading)
    expiries = cells.expiries([row[0] for row in body], corner)
    numeric = [*columns, forward_column] if forward_column else columns
    figures = cells.figures([row[column] for row in body for column in numeric])

    quotes = []
    for row in body:
        forward = None
        if forward_column and row[forward_column] in figures:
            forward = float(figures[row[forward_column]].value)
        for column in columns:
            if vol := figures.get(row[column]):
                strike = strikes[header[column]]
                quotes.append(RawQuote(expiries[row[0]], strike, vol, forward=forward))
    return quotes
