"""Reads a book file. What is wrong with one row is that trade's error, and spares the others."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from payoffdsl.base import files, limits, spellings, tenors
from payoffdsl.base.errors import PayoffError, Source, error, warning
from payoffdsl.base.spellings import exact_number
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.products import Product, tree_of, with_warning
from payoffdsl.inputs.sample_paths import is_scale_free, printed_levels
from payoffdsl.inputs.variants import basket_in, on_underlyings
from payoffdsl.product.terms import as_text
from payoffdsl.vendors.sheets import Row, Sheet, heading_key, is_blank, is_total, read_sheet
from payoffdsl.vendors.workbooks import UNCALCULATED

_OWN_COLUMNS = ("id", "product", "quantity")
_EXERCISED = "exercised"
_UNDERLYINGS = "underlyings"


@dataclass(frozen=True)
class Trade:
    id: str
    location: str  # file and line
    quantity: float = 1.0
    source: Source | None = None
    terms: dict[str, str] = field(default_factory=dict)
    error: str | None = None


def _header(sheet: Sheet) -> tuple[Row, list[str]]:
    for row in sheet.rows:
        keys = [heading_key(cell) for cell in row.cells]
        if "id" in keys and "product" in keys:
            for column, key in enumerate(keys):
                if key and key in keys[:column]:
                    raise error(
                        f"the column `{row.cells[column]}` is given twice", sheet.span(row, column)
                    )
            if "quantity" not in keys:
                raise error(
                    "the book has no `quantity` column", sheet.span(row), "add one; 1 will do"
                )
            return row, [
                key if key in _OWN_COLUMNS else cell
                for key, cell in zip(keys, row.cells, strict=True)
            ]
    hint = "start with `id,product,quantity`, then a column for each term to override"
    raise error("the book has no header row", sheet.source.line_span(1), hint)


def _plain_cells(sheet: Sheet, rows: list[Row], names: list[str]) -> dict[tuple[Row, int], str]:
    """Numbers and dates, respelt as a product file would have them."""
    columns = [column for column, name in enumerate(names) if name not in ("id", "product")]
    numbers = [(row, c) for row in rows for c in columns if spellings.is_number(row.cell(c))]
    plain = {
        (row, c): as_text(value * 100) + "%" if row.cell(c).endswith("%") else as_text(value)
        for (row, c), value in zip(numbers, sheet.numbers(numbers), strict=True)
    }
    dates = [
        (row, c)
        for row in rows
        for c in columns
        if (row, c) not in plain and spellings.is_date(row.cell(c))
    ]
    return plain | dict(zip(dates, map(as_text, sheet.dates(dates)), strict=True))


def _overrides(cell: str) -> bool:
    """Whether the cell overrides a term.

    A blank or `n/a` does not. `#N/A` and `NaN` come from a formula that failed, so they count, and
    are then refused.
    """
    return not is_blank(cell) or cell.lower().startswith(("#", "nan"))


def _is_footer(row: Row) -> bool:
    return is_total(row) or (len(row.cells) == 1 and " " in row.cells[0])


def _is_value(cell: str) -> bool:
    """Whether the cell reads as a term's value. A name such as `3i Group` does not."""
    units = r"bps?|p\.a\.|(business )?days?|weeks?|months?|years?"
    pattern = rf"[-+[]?\d[^a-z]*(({units})\W*)?|true|false"
    return bool(re.fullmatch(pattern, cell, re.I) or tenors.tenor_of(cell))


def _is_note(name: str, cells: list[str], sources: Iterable[Source]) -> bool:
    """A column of words that no product mentions, such as a counterparty. One of numbers or dates
    is never passed over, since it may be a term that is misspelt."""
    if heading_key(name) == _EXERCISED and any("chooses" in x.text.lower() for x in sources):
        return False
    if heading_key(name) == _UNDERLYINGS:
        return False
    return not any(map(_is_value, cells)) and not _is_term(name, sources)


def _is_term(name: str, sources: Iterable[Source]) -> bool:
    words = heading_key(name).replace(" ", "_")
    return any(re.search(rf"(?im)^\s*{re.escape(words)}\s*=", x.text) for x in sources if words)


def read_book(path: Path) -> tuple[list[Trade], list[str]]:
    """The trades, and warnings."""
    sheet = read_sheet(path)
    header, names = _header(sheet)
    rows = [row for row in sheet.rows if row.line > header.line]
    while rows and not rows[-1].cell(names.index("product")) and _is_footer(rows[-1]):
        rows.pop()
    if not rows:
        raise error("the book has no trades", sheet.span(header))
    plain = _plain_cells(sheet, [row for row in rows if len(row.cells) <= len(names)], names)
    sources: dict[str, Source] = {}
    lines: dict[str, int] = {}
    trades = []
    for row in rows:
        cells = {name: plain.get((row, c), row.cell(c)) for c, name in enumerate(names)}
        name, product, quantity = (cells.pop(key) for key in _OWN_COLUMNS)
        location = f"{path}:{row.line}"
        try:
            sheet.check_width(row, header)
            for key in _OWN_COLUMNS:
                sheet.check_calculated(row, names.index(key))
            if not name or not product:
                raise error("a trade needs an id and a product", sheet.span(row))
            if lines.setdefault(name, row.line) != row.line:
                raise error(
                    f"the id `{name}` is already used on line {lines[name]}", sheet.span(row)
                )
            if (row, names.index("quantity")) not in plain or not spellings.is_number(quantity):
                raise error(
                    f"the quantity `{quantity}` is not a number",
                    sheet.span(row, names.index("quantity")),
                )
            if product not in sources:
                sources[product] = files.read_source(
                    path.parent / product.replace("\\", "/"), limits.PRODUCT_BYTES
                )
            for column, key in enumerate(names):
                if row.cell(column) == UNCALCULATED and _is_term(key, [sources[product]]):
                    sheet.check_calculated(row, column)
        except PayoffError as cause:
            trades.append(Trade(name, location, error=str(cause)))
            continue
        terms = {key: text for key, text in sorted(cells.items()) if key and _overrides(text)}
        trades.append(
            Trade(name, location, float(exact_number(quantity) or 0), sources[product], terms)
        )
    given = {name: [x.terms[name] for x in trades if name in x.terms] for name in names}
    notes = [
        name for name, cells in given.items() if cells and _is_note(name, cells, sources.values())
    ]
    trades = [
        replace(x, terms={k: v for k, v in x.terms.items() if k not in notes}) for x in trades
    ]
    return trades, [f"the column `{name}` is not a term, and is passed over" for name in notes]


def with_cells(product: Product, cells: Mapping[str, str]) -> Product:
    """The product with a trade's own terms, basket and exercises. Headings may be spelt loosely."""
    names = [term.name for term in tree_of(product).terms]
    spelt = {heading_key(name): name for name in names}
    terms = {k if k in names else spelt.get(heading_key(k), k): x for k, x in cells.items()}
    others = {
        heading_key(key): terms.pop(key)
        for key in list(terms)
        if key not in names and heading_key(key) in (_EXERCISED, _UNDERLYINGS)
    }
    basket = basket_in(others[_UNDERLYINGS]) if _UNDERLYINGS in others else product.underlyings
    trade = on_underlyings(product, basket, terms)
    if trade.underlyings != product.underlyings and _keeps_printed_levels(product, trade):
        message = f"the levels printed in {product.name} are kept for {'+'.join(basket)}"
        hint = "give the trade its own, in a column for that term"
        trade = with_warning(trade, warning(message, hint=hint))
    if _EXERCISED in others:
        return trade.with_exercised(others[_EXERCISED].split(";"))
    return trade


def _keeps_printed_levels(product: Product, trade: Product) -> bool:
    """Whether it measures its own basket against the very levels that the file has for another."""
    if is_scale_free(product):
        return False
    before, after = (printed_levels(lowered(x), x.underlyings) for x in (product, trade))
    return not set(before.values()).isdisjoint(after.values())
