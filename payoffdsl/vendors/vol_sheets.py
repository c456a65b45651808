"""A vendor's file of vols or option prices, as a plain list of quotes."""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base import spellings, tenors
from payoffdsl.base.errors import error
from payoffdsl.base.spellings import exact_number
from payoffdsl.vendors.entries import Entry, cell_entry
from payoffdsl.vendors.raw_quotes import RawQuote, spread_of
from payoffdsl.vendors.sheets import Place, Row, Sheet, column_named, heading_key, is_blank, text_at
from payoffdsl.vendors.strikes import delta_of, is_strike

_UNITS = {"d": ("days", "dte"), "m": ("months",), "y": ("t", "years", "year", "ttm", "tte", "time")}
_EXPIRIES = (
    "expiry", "expiry date", "expiration", "expiration date", "exp date", "maturity", "tenor",
    "term", "year fraction", *_UNITS["y"], *_UNITS["d"], *_UNITS["m"],
)  # fmt: skip
_STRIKES = ("strike", "strike price", "k", "moneyness", "k s", "delta")
_FORWARDS = ("impfwd", "forward", "fwd", "implied forward", "forward price", "f")
_VOLS = (
    "implied vol",
    "implied volatility",
    "impliedvolatility",
    "impliedvol",
    "vol",
    "volatility",
    "iv",
    "ivm",
)
_PRICES = ("", "price", "premium", "settle", "last")
_SIDES = ("type", "option type", "call put", "put call", "cp", "c p", "cp flag", "right", "side")


def _is_label(cell: str) -> bool:
    return is_strike(cell) or spread_of(cell) is not None


def _is_written_expiry(cell: str) -> bool:
    """A tenor or a date that could not be a strike. `25D` could be either."""
    is_dated = spellings.is_date(cell) and (not spellings.is_number(cell) or len(cell) == 8)
    return is_dated or (tenors.tenor_of(cell) is not None and delta_of(cell) is None)


def _figure_columns(header: Row, nouns: Sequence[str], side: str) -> list[int]:
    """A mid, a bid and an ask, or the figure itself. A heading's words may be in any order."""
    for words in (["mid"], ["bid", "ask"], ["bid", "offer"], [""]):
        found = []
        for word in words:
            orders = (
                x
                for noun in nouns
                for x in itertools.permutations(filter(None, (side, word, noun)))
            )
            found.append(column_named(header, [" ".join(order) for order in orders if order]))
        if None not in found:
            return [column for column in found if column is not None]
    return []


class _VolSheet:
    def __init__(self, sheet: Sheet, spot: float) -> None:
        self.sheet, self.spot = sheet, spot
        self.rows = [row for row in sheet.rows if len(row.cells) > 1]
        self.hints = [x for row in self.rows[:200] for x in row.cells if spellings.is_number(x)]

    def _values(self, places: Sequence[Place]) -> dict[Place, Entry]:
        """Of those that are not blank. A cell such as `22.1/22.5` is a bid and an ask."""
        parts: list[tuple[Place, Place]] = []
        for place in (place for place in places if not is_blank(text_at(place))):
            halves = Row(place[0].line, tuple(text_at(place).split("/")))
            parts += (
                [(place, (halves, k)) for k in (0, 1)]
                if len(halves.cells) == 2
                else [(place, place)]
            )
        found: dict[Place, list[Fraction]] = defaultdict(list)
        for (place, _), number in zip(
            parts, self.sheet.numbers([x for _, x in parts], self.hints), strict=True
        ):
            found[place].append(number)
        return {x: cell_entry(self.sheet, x, statistics.mean(both)) for x, both in found.items()}

    def _strikes(self, places: Sequence[Place], heading: str) -> dict[Place, Entry]:
        numbers = self._values([x for x in places if spellings.is_number(text_at(x))])
        found = {x: cell_entry(self.sheet, x, text_at(x)) for x in places}
        is_share = re.search(r"moneyness|k ?/ ?s|strike.*%", heading, re.I) is not None
        is_fraction = all(entry.value < 10 for entry in numbers.values())
        is_share &= all(entry.value < 1000 for entry in numbers.values())
        for place, entry in numbers.items():
            value = entry.value
            if heading_key(heading) == "delta":
                value = f"{float(value):g}D"
            elif is_share or "%" in text_at(place):
                value = f"{float(value * 100 if is_fraction else value):.12g}%"
            found[place] = replace(entry, value=value)
        return found

    def _expiries(self, places: Sequence[Place], heading: str) -> dict[Place, Entry]:
        found: dict[Place, object] = {x: text_at(x) for x in places}
        rest = [x for x in places if not tenors.tenor_of(text_at(x))]
        counts = self._values(
            [
                x
                for x in rest
                if spellings.is_number(text_at(x)) and not spellings.is_date(text_at(x))
            ]
        )
        dated = [x for x in rest if x not in counts]
        found.update(zip(dated, self.sheet.dates(dated), strict=True))
        words, numbers = (
            set(re.split(r"[\W_]+", heading.lower())),
            [x.value for x in counts.values()],
        )
        unit = next((unit for unit, names in _UNITS.items() if words.intersection(names)), None)
        if counts and not unit and (max(numbers) > 50 or all(x % 1 == 0 for x in numbers)):
            message = "it is not clear whether these expiries are in days, months or years"
            raise error(message, next(iter(counts.values())).span, "write them as 30d, 6m or 2y")
        for place, entry in counts.items():
            days = round(entry.value * (1 if unit == "d" else 365))
            found[place] = f"{float(entry.value):g}m" if unit == "m" else f"{days}d"
        return {place: cell_entry(self.sheet, place, value) for place, value in found.items()}

    def quotes(self) -> list[RawQuote]:
        for header in self.rows[:30]:
            when, strike = column_named(header, _EXPIRIES), column_named(header, _STRIKES)
            if when is not None and strike is not None and sum(map(_is_label, header.cells)) < 2:
                return self._listed(header, when, strike)
        return self._gridded()

    def _listed(self, header: Row, when: int, strike: int) -> list[RawQuote]:
        """One quote, or a call and a put, on each row."""
        body = [
            row
            for row in self.rows
            if row.line > header.line and row.cell(when) and row.cell(strike)
        ]
        expiries = self._expiries([(row, when) for row in body], header.cell(when))
        strikes = self._strikes([(row, strike) for row in body], header.cell(strike))
        side, forward = column_named(header, _SIDES), column_named(header, _FORWARDS)
        given = self._values([(row, forward) for row in body if forward is not None])
        forwards = {row: float(entry.value) for (row, _), entry in given.items()}
        quotes = []
        for own_side, is_price, columns in self._figures(header, body, side is not None):
            values = self._values([(row, column) for row in body for column in columns])
            for row in body:
                both = [values[row, column] for column in columns if (row, column) in values]
                if len(both) == len(columns) and all(x.value for x in both):  # no bid is no market
                    mid = replace(both[0], value=statistics.mean(x.value for x in both))
                    letter = row.cell(side)[:1].lower() if side is not None else ""
                    kind = own_side or {"c": "call", "p": "put"}.get(letter, "")
                    places = expiries[row, when], strikes[row, strike]
                    quotes.append(RawQuote(*places, mid, kind, is_price, forwards.get(row)))
        return quotes

    def _figures(
        self, header: Row, body: list[Row], has_sides: bool
    ) -> list[tuple[str, bool, list[int]]]:
        """For a call, a put or either: whether it is a price, and the columns to average."""
        for is_price, nouns in ((False, _VOLS), (True, _PRICES)):
            if sided := [
                (x, is_price, found)
                for x in ("call", "put")
                if (found := _figure_columns(header, nouns, x))
            ]:
                return sided
            if found := _figure_columns(header, nouns, ""):
                # A bare bid and ask are vols, unless they are said to be a call's or a put's.
                is_bare = heading_key(header.cell(found[0])) in ("bid", "mid") and not has_sides
                has_sign = any("%" in row.cell(found[0]) for row in body)
                return [("", is_price and not (is_bare or has_sign), found)]
        hint = "head it `implied vol`, `bid vol` and `ask vol`, or `call` and `put`"
        raise error("no column holds vols or option prices", self.sheet.span(header), hint)

    def _gridded(self) -> list[RawQuote]:
        def is_title(row: Row) -> bool:
            return sum(_is_label(x) or _is_written_expiry(x) for x in row.cells[1:]) * 2 < width - 1

        width = max((len(row.cells) for row in self.rows), default=0)
        rows = [*itertools.dropwhile(is_title, self.rows)]
        if len(rows) < 2:
            hint = "give strikes in the first row, then one row for each expiry"
            raise error("this is not a grid of volatilities", self.sheet.source.line_span(1), hint)
        lines, corner = [[(row, c) for c in range(width)] for row in rows], rows[0].cell(0)
        if (_is_label(corner) or _is_written_expiry(corner)) and len(rows[0].cells) < width:
            lines[0], corner = [(rows[0], width), *lines[0][:-1]], ""
        if self._has_expiries_across(lines, corner):
            lines = [list(line) for line in zip(*lines, strict=True)]
        return self._of_grid(lines, corner)

    def _has_expiries_across(self, lines: list[list[Place]], corner: str) -> bool:
        across, down = [*map(text_at, lines[0][1:])], [text_at(line[0]) for line in lines[1:]]
        written = [any(map(_is_written_expiry, labels)) for labels in (across, down)]
        if written[0] != written[1]:
            return written[0]
        if (first := heading_key(re.split(r"[\\/]", corner)[0])) in (*_STRIKES, *_EXPIRIES):
            return first in _STRIKES

        def unlikeness(labels: list[str]) -> float:
            """To strikes."""
            if any("%" in label or heading_key(label) == "atm" for label in labels):
                return 0.0
            numbers = [abs(x) for label in labels if (x := exact_number(label.replace(",", ".")))]
            return abs(math.log(statistics.median(numbers) / self.spot)) if numbers else 50.0

        return unlikeness(down) < unlikeness(across)

    def _of_grid(self, lines: list[list[Place]], corner: str) -> list[RawQuote]:
        """Strikes are across. A second line with no expiry gives them again, as levels."""
        (header, *body), heading = lines, corner
        columns = [c for c in range(1, len(header)) if _is_label(text_at(header[c]))]
        forward = column_named(Row(0, tuple(map(text_at, header))), _FORWARDS)
        for c in (c for c in range(1, len(header)) if c not in columns):
            is_unheaded = not text_at(header[c]) and any(text_at(line[c]) for line in body)
            if is_unheaded or re.match(r"[-\d]", text_at(header[c])):
                raise error(f"`{text_at(header[c])}` is not a strike", self.sheet.span(*header[c]))
        if not text_at(body[0][0]) and all(
            spellings.is_number(text_at(body[0][c])) for c in columns
        ):
            header, heading = body.pop(0), ""
        body = [line for line in body if any(not is_blank(text_at(line[c])) for c in columns)]
        body = [x for x in body if heading_key(text_at(x[0])) not in _FORWARDS]
        strikes = self._strikes([header[c] for c in columns], heading)
        expiries = self._expiries([line[0] for line in body], corner)
        values = self._values(
            [line[c] for line in body for c in (*columns, *filter(None, [forward]))]
        )
        return [
            RawQuote(
                expiries[line[0]],
                strikes[header[c]],
                values[line[c]],
                forward=float(given.value) if given else None,
            )
            for line in body
            for given in [values.get(line[forward]) if forward else None]
            for c in columns
            if line[c] in values
        ]


def quotes_in(sheet: Sheet, spot: float) -> list[RawQuote]:
    return _VolSheet(sheet, spot).quotes()


def is_term_structure(sheet: Sheet) -> bool:
    """One vol for each expiry."""
    rows = [row for row in sheet.rows if len(row.cells) > 1]
    return all(len(row.cells) == 2 for row in rows) and all(
        _is_written_expiry(row.cell(0)) for row in rows[1:]
    )
