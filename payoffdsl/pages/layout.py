"""What the pages share."""

from __future__ import annotations

import html
import string
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from payoffdsl.answers.tables import Table
from payoffdsl.inputs.products import Product

ASSETS = Path(__file__).parent / "assets"


def tables_html(tables: Iterable[Table], most_rows: int = 60) -> str:
    """The tables as HTML. One with more than `most_rows` rows is cut in the middle."""

    def short(table: Table) -> Table:
        rows = table.rows
        if len(rows) <= most_rows:
            return table
        kept = most_rows // 3  # at each end, so that a cut always saves a good many rows
        gap = [f"… {len(rows) - 2 * kept} more", *[""] * (len(table.header) - 1)]
        return replace(table, rows=[*rows[:kept], gap, *rows[-kept:]])

    return "".join(short(table).html() for table in tables)


def warnings_html(warnings: Iterable[str]) -> str:
    items = "".join(f"<li>{html.escape(text)}</li>" for text in warnings)
    return f'<ul class="warnings">{items}</ul>' if items else ""


def page(template: str, product: Product, when: str, **parts: str) -> str:
    """A whole page, from a template in `assets` and the HTML `parts` that it names."""
    frame, body, *styles = (
        (ASSETS / name).read_text(encoding="utf-8")
        for name in ("page.html", template, "tables.css", "page.css")
    )
    return string.Template(frame).substitute(
        title=html.escape(product.name),
        subtitle=html.escape(f"{', '.join(product.underlyings)} · {product.currency} · {when}"),
        style="".join(styles),
        body=string.Template(body).substitute(parts),
    )
