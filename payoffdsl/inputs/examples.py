"""Worked examples as issuers print them: a few levels, in % of initial."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from payoffdsl.base import spellings
from payoffdsl.base.errors import Diagnostic, Span, error, warning
from payoffdsl.base.sheets import Row, Sheet, heading_key, is_blank, read_sheet
from payoffdsl.inputs.histories import Histories, rate_names
from payoffdsl.inputs.products import Product
from payoffdsl.inputs.sample_paths import Close, Rows, SamplePaths
from payoffdsl.product.what_if import levels_in, payments_of

_MOST_ROWS = 400


def _is_percentage(text: object) -> bool:
    return (
        isinstance(text, str) and text.strip().endswith("%") and spellings.is_number(text.strip())
    )


def percentages_in(text: str) -> list[str]:
    """`95%, 68%`, or the same with no signs."""
    found = [x.removesuffix("%") + "%" for x in re.split(r"[,;\s]+", text.replace(" %", "%")) if x]
    if not found or not all(map(_is_percentage, found)):
        raise error(f"`{text}` is not a list of levels", hint="write them as 95%,68%,102%")
    return found


def _observation(paths: SamplePaths, text: str, span: Span | None) -> datetime.date:
    """`3`, `Observation 3`, `final` or `initial`."""
    if re.search("final|maturity|last", text, re.I):
        return paths.observations[-1]
    found = re.fullmatch(r"\D*([0-9]{1,5})\D*", text)
    if re.search("initial|start|strike", text, re.I) or (found and int(found[1]) == 0):
        return paths.start
    if not found or int(found[1]) > len(paths.observations):
        hint = f"give a date, a number from 1 to {len(paths.observations)}, or `final`"
        raise error(f"`{text}` is not one of the product's observations", span, hint)
    return paths.observations[int(found[1]) - 1]


def _levels(
    paths: SamplePaths, name: str, numbers: Sequence[Fraction], are_changes: bool
) -> list[Fraction]:
    if name in paths.rates:
        return list(numbers)
    are_changes = are_changes or any(x < 0 for x in numbers)
    if min(shares := [x + are_changes for x in numbers], default=1) < 0:
        raise error(f"{name} cannot fall by more than 100%")
    return [max(x, Fraction(1, 10**12)) * paths.initial[name] for x in shares]


def _column_for(sheet: Sheet, header: Row, name: str, names: Sequence[str]) -> int:
    keys = [heading_key(re.sub(r"\(.*\)", "", cell)) for cell in header.cells]
    if heading_key(name) in keys[1:]:
        return keys.index(heading_key(name), 1)
    if len(keys) == 2 and keys[1] not in map(heading_key, names):
        return 1
    hint = "give a column for each underlying, or a single one for them all"
    raise error(f"there is no column for `{name}`", sheet.span(header), hint)


def _rows_in(sheet: Sheet, paths: SamplePaths, header: Row, body: Sequence[Row]) -> Rows:
    dated = [(row, 0) for row in body if spellings.is_date(row.cell(0))]
    days = {row: day for (row, _), day in zip(dated, sheet.dates(dated), strict=True)}
    rows: dict[datetime.date, dict[str, Fraction]] = {}
    for row in body:
        sheet.check_width(row, header)
        day = days[row] = days.get(row) or _observation(paths, row.cell(0), sheet.span(row, 0))
        if day in rows:
            raise error(f"there is already a row for {day}", sheet.span(row))
        rows[day] = {}
    for name in paths.initial:
        column = _column_for(sheet, header, name, list(paths.initial))
        places = [(row, column) for row in body if not is_blank(row.cell(column))]
        numbers = [
            x if row.cell(column).endswith("%") else x / 100
            for (row, _), x in zip(places, sheet.numbers(places), strict=True)
        ]
        is_signed = any(row.cell(column).startswith("+") for row, _ in places)
        are_changes = is_signed or re.search("return|change", header.cell(column), re.I) is not None
        for (row, _), level in zip(places, _levels(paths, name, numbers, are_changes), strict=True):
            rows[days[row]][name] = level
    return rows


def _in_file(product: Product, path: Path) -> tuple[SamplePaths, Rows] | None:
    sheet = read_sheet(path)
    rows = [row for row in sheet.rows[: _MOST_ROWS + 1] if len(row.cells) > 1]
    if not 1 < len(rows) < _MOST_ROWS:
        return None
    header, *body = rows
    cells = [cell for row in body for cell in row.cells[1:] if not is_blank(cell)]
    is_headed = all("%" in cell for cell in header.cells[1:])
    is_dated = all(spellings.is_date(row.cell(0)) for row in body)
    if is_dated and set(product.underlyings) <= rate_names(product, ()):
        return None  # a rate's own fixings are percentages
    if not (is_headed or all(map(_is_percentage, cells))):
        return None
    return (paths := SamplePaths(product)), _rows_in(sheet, paths, header, body)


def _listed(product: Product, texts: Sequence[str]) -> tuple[SamplePaths, Rows]:
    paths = SamplePaths(product)
    if len(texts) > len(paths.observations):
        raise error(f"there are {len(texts)} levels, but {len(paths.observations)} observations")
    numbers = spellings.read_numbers([x.strip() for x in texts], lambda _: None, ".")
    is_signed = any(x.strip().startswith("+") for x in texts)
    levels = {name: _levels(paths, name, numbers, is_signed) for name in paths.initial}
    days = enumerate(paths.observations[: len(texts)])
    return paths, {day: {name: x[i] for name, x in levels.items()} for i, day in days}


def example_in(product: Product, given: Histories) -> tuple[Close, list[Diagnostic]] | None:
    """None if these are ordinary closes."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, Sequence) or not items:
        return None
    if all(map(_is_percentage, items)):
        found: tuple[SamplePaths, Rows] | None = _listed(product, [*map(str, items)])
    else:
        found = _in_file(product, Path(items[0])) if len(items) == 1 else None
    if not found:
        return None
    paths, rows = found
    notes, until = [], max(rows)
    reads = {day for _, day in levels_in(payments_of(paths.unrun)) if not day or day < until}
    if reads - {*rows, paths.start}:
        hint = "add a row with its date for any dip or peak that matters"
        notes.append(warning("closes between the rows are taken on a straight line", hint=hint))
    if not paths.is_scale_free:
        listed = ", ".join(
            f"{k} {float(x):g}" for k, x in paths.initial.items() if k not in paths.rates
        )
        hint = "name a term `initial`, or give the closes themselves"
        notes += [warning(f"100% is taken to be {listed}", hint=hint)] * bool(listed)
    return paths.through(rows), notes
