"""Tables for people to read, in a terminal or on a page."""

from __future__ import annotations

import html
import io
from collections.abc import Sequence
from dataclasses import dataclass

_SHORTEST_WRAPPED = 24  # characters; a shorter cell, such as a figure and its error, stays whole


@dataclass(frozen=True)
class Table:
    """A table of text. `text_columns` are aligned left, and the rest right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: Sequence[int] = (0,)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            parts = []
            for index, cell in enumerate(cells):
                style = "text-align:left" if index in self.text_columns else "text-align:right"
                if len(cell) < _SHORTEST_WRAPPED:
                    style += ";white-space:nowrap"
                parts.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>"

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
        if table.title:
            console.print(text(table.title, "bold"))
        if table.rows:
            console.print(shown)
        console.print(*([text(table.note, "dim"), ""] if table.note else []), sep="\n")
    return "\n".join(line.rstrip() for line in out.getvalue().rstrip().split("\n"))
