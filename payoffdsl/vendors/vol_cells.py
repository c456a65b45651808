"""Reads the cells of a file of vols: its figures, its strikes and its expiries."""

from __future__ import annotations

import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base import spellings, tenors
from payoffdsl.base.errors import error
from payoffdsl.vendors.entries import Entry, cell_entry
from payoffdsl.vendors.raw_quotes import spread_of
from payoffdsl.vendors.sheets import CellRef, Row, Sheet, heading_key, is_blank, text_at
from payoffdsl.vendors.strikes import delta_of, is_strike

# The words in a heading that give the unit of expiries which are bare numbers.
EXPIRY_UNITS = {
    "d": ("days", "dte"),
    "m": ("months",),
    "y": ("t", "years", "year", "ttm", "tte", "time"),
}

_HINT_ROWS = 200  # enough numbers to settle the decimal mark, without reading a long file twice
_FRACTION_BELOW = 10  # a moneyness of 1.1 is a fraction of spot, and one of 110 is a percentage
_PERCENT_BELOW = 1000  # from here on a strike is a level, whatever its heading says
_MOST_YEARS = 50  # a larger number with no unit may well count days


def is_strike_label(text: str) -> bool:
    """Whether it is a strike, a delta, a risk reversal or a butterfly."""
    return is_strike(text) or spread_of(text) is not None


def is_written_expiry(text: str) -> bool:
    """Whether it is a tenor or a date that could not be a strike, as `25D` or `46000` could."""
    if spellings.is_date(text) and (not spellings.is_number(text) or len(text) == len("20260402")):
        return True
    return tenors.tenor_of(text) is not None and delta_of(text) is None


def _bid_and_ask(cell: CellRef) -> list[CellRef]:
    """The two halves of a cell such as `22.1/22.5`; or else the cell itself."""
    row, _ = cell
    halves = Row(row.line, tuple(text_at(cell).split("/")))
    return [(halves, 0), (halves, 1)] if len(halves.cells) == 2 else [cell]


class VolCells:
    """Cells of one kind are read together, since one may settle the unit or format of the rest."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.rows = [row for row in sheet.rows if len(row.cells) > 1]
        texts = (text for row in self.rows[:_HINT_ROWS] for text in row.cells)
        self._hints = [text for text in texts if spellings.is_number(text)]

    def figures(self, cells: Sequence[CellRef]) -> dict[CellRef, Entry]:
        """The number in each cell that is not blank. A bid and an ask give their mid."""
        filled = (cell for cell in cells if not is_blank(text_at(cell)))
        parts = [(cell, part) for cell in filled for part in _bid_and_ask(cell)]
        numbers = self.sheet.numbers([part for _, part in parts], self._hints)
        by_cell: dict[CellRef, list[Fraction]] = defaultdict(list)
        for (cell, _), number in zip(parts, numbers, strict=True):
            by_cell[cell].append(number)
        return {
            cell: cell_entry(self.sheet, cell, statistics.mean(sides))
            for cell, sides in by_cell.items()
        }

    def strikes(self, cells: Sequence[CellRef], heading: str) -> dict[CellRef, Entry]:
        """Each as a market file would write it: a level, `80%`, or a delta such as `25D`."""
        numbers = self.figures([cell for cell in cells if spellings.is_number(text_at(cell))])
        largest = max((entry.value for entry in numbers.values()), default=0)
        says_moneyness = re.search(r"moneyness|k ?/ ?s|strike.*%", heading, re.I) is not None
        is_moneyness = says_moneyness and largest < _PERCENT_BELOW
        strikes = {cell: cell_entry(self.sheet, cell, text_at(cell)) for cell in cells}
        for cell, entry in numbers.items():
            if heading_key(heading) == "delta":
                strikes[cell] = replace(entry, value=f"{float(entry.value):g}D")
            elif is_moneyness or "%" in text_at(cell):
                percent = entry.value * 100 if largest < _FRACTION_BELOW else entry.value
                strikes[cell] = replace(entry, value=f"{float(percent):.12g}%")
            else:
                strikes[cell] = entry
        return strikes

    def expiries(self, cells: Sequence[CellRef], heading: str) -> dict[CellRef, Entry]:
        """Each as a date or a tenor. A bare number counts days, months or years."""
        expiries: dict[CellRef, object] = {cell: text_at(cell) for cell in cells}
        not_tenors = [cell for cell in cells if not tenors.tenor_of(text_at(cell))]
        numeric = (cell for cell in not_tenors if spellings.is_number(text_at(cell)))
        counts = self.figures([cell for cell in numeric if not spellings.is_date(text_at(cell))])
        dated = [cell for cell in not_tenors if cell not in counts]
        expiries.update(zip(dated, self.sheet.dates(dated), strict=True))
        if counts:
            unit = _unit_of(list(counts.values()), heading)
            expiries.update({cell: _as_tenor(count.value, unit) for cell, count in counts.items()})
        return {cell: cell_entry(self.sheet, cell, value) for cell, value in expiries.items()}


def _unit_of(counts: Sequence[Entry], heading: str) -> str:
    """The unit that the heading gives. With none, only plausible year fractions are accepted."""
    words = set(re.split(r"[\W_]+", heading.lower()))
    for unit, names in EXPIRY_UNITS.items():
        if words.intersection(names):
            return unit
    numbers = [count.value for count in counts]
    if max(numbers) > _MOST_YEARS or all(number % 1 == 0 for number in numbers):
        message = "it is not clear whether these expiries are in days, months or years"
        raise error(message, counts[0].span, "write them as 30d, 6m or 2y")
    return "y"


def _as_tenor(count: Fraction, unit: str) -> str:
    if unit == "m":
        return f"{float(count):g}m"
    days = count if unit == "d" else count * 365
    return f"{round(days)}d"
