"""Answers as data for programs: JSON and CSV."""

from __future__ import annotations

import csv
import dataclasses
import datetime
import io
from collections.abc import Mapping, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def plain_data(value: Any) -> Any:
    """The value in JSON's own types. Fields whose names start with an underscore are left out."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain_data(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {str(key): plain_data(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(entry) for entry in value]
    return value.isoformat() if isinstance(value, datetime.date) else value


def flattened(record: Mapping[str, Any]) -> dict[str, Any]:
    """One row of a spreadsheet: an estimate becomes `name` and `name.stderr`."""
    row: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, Mapping) and set(value) == {"value", "stderr"}:
            row |= {key: value["value"], f"{key}.stderr": value["stderr"]}
        elif isinstance(value, Mapping):
            prefix = "" if key == "greeks" else f"{key}."
            row |= {prefix + name: x for name, x in flattened(value).items()}
        else:
            row[key] = "; ".join(map(str, value)) if isinstance(value, list) else value
    return row


def _first_character(text: str) -> str:
    """After a leading space, that is the first character that is not white space."""
    return text.lstrip()[:1] if text.startswith(" ") else text[:1]


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    def cell(value: Any) -> Any:
        # An apostrophe keeps a spreadsheet from running a label as a formula.
        is_risky = isinstance(value, str) and _first_character(value) in _FORMULA_STARTS
        return f"'{value}" if is_risky else value

    rows = [flattened(record) for record in records]
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(out := io.StringIO(), lineterminator="\n")
    writer.writerow(map(cell, names))
    writer.writerows([cell(row.get(name)) for name in names] for row in rows)
    return out.getvalue()
