"""Worked examples as issuers print them: a few levels, in % of initial."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from payoffdsl.analysis.what_if import levels_in
from payoffdsl.base import spellings
from payoffdsl.base.errors import Diagnostic, Span, error, warning
from payoffdsl.inputs.histories import Histories, rate_names
from payoffdsl.inputs.products import Product
from payoffdsl.inputs.sample_paths import Close, Rows, SamplePaths
from payoffdsl.product.payoff import payments_of
from payoffdsl.vendors.sheets import Row, Sheet, heading_key, is_blank, read_sheet, text_at

_MOST_ROWS = 400  # a longer sheet is a history of closes, and no worked example
_LEAST_PERFORMANCE = Fraction(1, 10**12)  # stands for 0%, since a level must have a log


def _is_percentage(text: object) -> bool:
    return (
        isinstance(text, str) and text.strip().endswith("%") and spellings.is_number(text.strip())
    )


def percentages_in(text: str) -> list[str]:
    """`95%, 68%`, or the same with no signs."""
    levels = [x.removesuffix("%") + "%" for x in re.split(r"[,;\s]+", text.replace(" %", "%")) if x]
    if not levels or not all(map(_is_percentage, levels)):
        raise error(f"`{text}` is not a list of levels", hint="write them as 95%,68%,102%")
    return levels


def _observation(paths: SamplePaths, text: str, span: Span | None) -> datetime.date:
    """The date that a row's label means: `3`, `Observation 3`, `final` or `initial`."""
    if re.search("final|maturity|last", text, re.I):
        return paths.observations[-1]
    numbered = re.fullmatch(r"[a-z #.]*([0-9]{1,5})(\.0*)?[a-z .]*", text, re.I)
    if re.search("initial|start|strike", text, re.I) or (numbered and int(numbered[1]) == 0):
        return paths.start
    if not numbered or int(numbered[1]) > len(paths.observations):
        hint = f"give a date, a number from 1 to {len(paths.observations)}, or `final`"
        raise error(f"`{text}` is not one of the product's observations", span, hint)
    return paths.observations[int(numbered[1]) - 1]


def _levels(
    paths: SamplePaths, name: str, numbers: Sequence[Fraction], are_changes: bool
) -> list[Fraction]:
    if name in paths.rates:
        return list(numbers)
    are_changes = are_changes or any(x < 0 for x in numbers)
    performances = [1 + change for change in numbers] if are_changes else numbers
    if min(performances, default=1) < 0:
        raise error(f"{name} cannot fall by more than 100%")
    return [max(x, _LEAST_PERFORMANCE) * paths.initial[name] for x in performances]


class _Example:
    """A small sheet, which is an example if its levels are percentages."""

    def __init__(self, sheet: Sheet, header: Row, body: Sequence[Row], names: Sequence[str]):
        self.sheet = sheet
        self.header = header
        self.body = body
        cells = {
            c: [row.cell(c) for row in body if not is_blank(row.cell(c))]
            for c in range(len(header.cells))
        }
        keys = {c: heading_key(re.sub(r"\(.*\)", "", header.cell(c))) for c in cells if cells[c]}
        numeric = [c for c in keys if all(map(spellings.is_number, cells[c]))]
        in_percent = [
            c for c in numeric if "%" in header.cell(c) or all(map(_is_percentage, cells[c]))
        ]
        others = [c for c in keys if c not in in_percent]
        labels = [c for c in others if re.search("date|obs|review|period|day", keys[c])]
        self.label = next(iter([*labels, *others]), 0)
        named = {name: c for name in names for c in keys if keys[c] == heading_key(name)}
        is_for_all = (
            len(in_percent) == 1 and not named and set(numeric) <= {self.label, *in_percent}
        )
        self.columns = dict.fromkeys(names, in_percent[0]) if is_for_all else named
        is_long = any(text in names for c in others for text in cells[c])
        self.is_one = (
            bool(others and self.columns)
            and set(self.columns.values()) <= set(in_percent)
            and not is_long
        )
        self.dated = [(row, self.label) for row in body if spellings.is_date(row.cell(self.label))]

    def rows(self, paths: SamplePaths) -> Rows:
        sheet = self.sheet
        days = {row: day for (row, _), day in zip(self.dated, sheet.dates(self.dated), strict=True)}
        rows: dict[datetime.date, dict[str, Fraction]] = {}
        for row in self.body:
            sheet.check_width(row, self.header)
            if row not in days:
                days[row] = _observation(paths, row.cell(self.label), sheet.span(row, self.label))
            if days[row] in rows:
                raise error(f"there is already a row for {days[row]}", sheet.span(row))
            rows[days[row]] = {}
        for name in paths.initial:
            if (column := self.columns.get(name)) is None:
                hint = "give a column for each underlying, or a single one for them all"
                raise error(f"there is no column for `{name}`", sheet.span(self.header), hint)
            cells = [(row, column) for row in self.body if not is_blank(row.cell(column))]
            numbers = [
                x if text_at(cell).endswith("%") else x / 100
                for cell, x in zip(cells, sheet.numbers(cells), strict=True)
            ]
            are_changes = any(text_at(cell).startswith("+") for cell in cells)
            are_changes |= bool(re.search("return|change", self.header.cell(column), re.I))
            levels = _levels(paths, name, numbers, are_changes)
            for (row, _), level in zip(cells, levels, strict=True):
                rows[days[row]][name] = level
        return rows


def _in_file(product: Product, path: Path) -> tuple[SamplePaths, Rows] | None:
    sheet = read_sheet(path)
    rows = [row for row in sheet.rows[: _MOST_ROWS + 1] if len(row.cells) > 1]
    if not 1 < len(rows) < _MOST_ROWS:
        return None
    example = _Example(sheet, rows[0], rows[1:], product.underlyings)
    # A rate's own fixings are percentages too.
    are_fixings = len(example.dated) == len(rows) - 1 and {*product.underlyings} <= rate_names(
        product, ()
    )
    if are_fixings or not example.is_one:
        return None
    return (paths := SamplePaths(product)), example.rows(paths)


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
    """The closes of a worked example and its warnings, or None if these are ordinary closes."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, Sequence) or not items:
        return None
    if all(map(_is_percentage, items)):
        example: tuple[SamplePaths, Rows] | None = _listed(product, [*map(str, items)])
    else:
        example = _in_file(product, Path(items[0])) if len(items) == 1 else None
    if not example:
        return None
    paths, rows = example
    notes = []
    until = max(rows)
    reads = {day for _, day in levels_in(payments_of(paths.unrun)) if not day or day < until}
    if reads - {*rows, paths.start}:
        hint = "add a row with its date for any dip or peak that matters"
        notes.append(warning("closes between the rows are taken on a straight line", hint=hint))
    if not paths.is_scale_free:
        listed = ", ".join(
            f"{k} {float(x):g}" for k, x in paths.initial.items() if k not in paths.rates
        )
        hint = "name a term `initial`, or give the closes themselves"
        if listed:
            notes.append(warning(f"100% is taken to be {listed}", hint=hint))
    return paths.through(rows), notes
