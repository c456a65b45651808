"""What every answer can do: show itself as tables, JSON, CSV or HTML."""

from __future__ import annotations

import csv
import dataclasses
import datetime
import html
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from payoffdsl.estimate.running import Estimate
    from payoffdsl.product.status import Plain

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Table:
    """For people to read. `text_columns` are aligned left, and the rest right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: Sequence[int] = (0,)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if i in self.text_columns else "right" for i in range(len(cells))]
            sides = [
                x + ";white-space:nowrap" * (len(c) < 24) for x, c in zip(sides, cells, strict=True)
            ]
            pairs = zip(sides, map(html.escape, cells), strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in pairs)
                + "</tr>"
            )

        body = "".join(row(cells, "td") for cells in self.rows)
        note = f'<p class="note">{html.escape(self.note)}</p>' if self.note else ""
        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        table = (
            f"<table>{caption}<thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        )
        return f'<div class="table">{table}{note}</div>'


def render(tables: Sequence[Table], width: int = 120, styled: bool = False) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    def text(cell: str, style: str = "") -> Text:
        return Text("".join(c if c.isprintable() else " " for c in cell), style)

    console = Console(file=(out := io.StringIO()), width=width, force_terminal=styled)
    for table in tables:
        shown = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, name in enumerate(table.header):
            side = "left" if index in table.text_columns else "right"
            shown.add_column(text(name), justify=side, overflow="fold")  # type: ignore[arg-type]
        for cells in table.rows:
            shown.add_row(*map(text, cells))
        for part in (table.title and text(table.title, "bold"), table.rows and shown):
            if part:
                console.print(part)
        console.print(*([text(table.note, "dim"), ""] if table.note else []), sep="\n")
    return "\n".join(line.rstrip() for line in out.getvalue().rstrip().split("\n"))


def amount(value: float) -> str:
    return f"{value + 0.0:,.10g}" if abs(value) >= 1e4 else f"{value + 0.0:.8g}"


def shown(value: Plain) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    return (
        str(value).lower()
        if isinstance(value, bool)
        else value
        if isinstance(value, str)
        else amount(value)
    )


def percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0.0:.1f}%"


def digits(estimate: Estimate, scale: float = 1.0) -> tuple[str, str]:
    """The value and its standard error, to the second digit of the error."""
    value, stderr = estimate.value * scale, estimate.stderr * abs(scale)
    if max(abs(value), stderr) < 1e-11:
        return "0", "0"
    places = 1 - math.floor(math.log10(max(stderr, abs(value) * 1e-5)))
    places = min(max(places, 0), 12)
    return f"{round(value, places) + 0.0:,.{places}f}", f"{stderr:,.{places}f}"


def with_error(estimate: Estimate, scale: float = 1.0) -> str:
    return " ± ".join(digits(estimate, scale))


def plain_data(value: Any) -> Any:
    """For JSON. Fields whose names start with an underscore are left out."""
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


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    def cell(value: Any) -> Any:
        # An apostrophe keeps a spreadsheet from running a label as a formula.
        is_risky = isinstance(value, str) and (value[:1] + value.lstrip()[:1]).strip(" ")[:1]
        return f"'{value}" if is_risky in _FORMULA_STARTS else value

    rows = [flattened(record) for record in records]
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(out := io.StringIO(), lineterminator="\n")
    writer.writerow(map(cell, names))
    writer.writerows([cell(row.get(name)) for name in names] for row in rows)
    return out.getvalue()


class Answer:
    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _records(self) -> list[dict[str, Any]]:
        return [self.to_dict()]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        data: dict[str, Any] = plain_data(self)
        return data

    def to_csv(self) -> str:
        """What `--csv` prints."""
        return csv_text(self._records())

    def __str__(self) -> str:
        return render(self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())
