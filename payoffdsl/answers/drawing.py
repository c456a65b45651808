"""Draws charts with Matplotlib, to embed in a page or to save as a picture."""

from __future__ import annotations

import base64
import datetime
import html
import io
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, RED, GOLD, GREEN, GREY = "#1f5fa8", "#c2453a", "#d9972b", "#3a8f6b", "#56616e"
_STYLE = {
    "font.size": 10.5,
    "font.family": "sans-serif",
    "text.parse_math": False,  # a name with a dollar sign stays text
    "svg.fonttype": "none",
    "svg.hashsalt": "payoffdsl",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#c5ccd6",
    "axes.labelcolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e8ecf1",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
}
_DRAWING = threading.Lock()  # Matplotlib's settings are shared by all threads


class Drawing(NamedTuple):
    title: str
    xlabel: str
    draw: Callable[[Axes], None]


def in_short(value: float, _: object = None) -> str:
    """For an axis of money."""
    size, unit = next((x for x in ((1e9, "bn"), (1e6, "m")) if abs(value) >= x[0]), (1, ""))
    size, unit = (1e3, "k") if 1e4 <= abs(value) < 1e6 else (size, unit)
    return f"{round(value / size, 9) + 0.0:,.6g}{unit}".replace("-", "−")


def mark_dates(axes: Any, days: Sequence[datetime.date], places: Sequence[Any] = ()) -> None:
    """A few of them, the last included."""
    chosen = range(len(days) - 1, -1, -math.ceil(len(days) / 4))
    axes.set_xticks([(places or days)[i] for i in chosen], [f"{days[i]:%d %b %y}" for i in chosen])


def chart(title: str, xlabel: str, draw: Callable[[Axes], None]) -> str:
    """An HTML figure that holds an SVG image."""
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(4.4, 2.8), layout="constrained")
        draw(figure.add_subplot(xlabel=xlabel))
        figure.savefig(
            out := io.BytesIO(),
            format="svg",
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    source = "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()
    name = html.escape(title)
    return f'<figure><figcaption>{name}</figcaption><img alt="{name}" src="{source}"></figure>'


def picture(drawings: Sequence[Drawing], form: str) -> bytes:
    """Two to a row."""
    rows = math.ceil(len(drawings) / 2)
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(12, 4.2 * rows), layout="constrained")
        for place, (title, xlabel, draw) in enumerate(drawings, 1):
            draw(figure.add_subplot(rows, 2, place, title=title, xlabel=xlabel))
        figure.savefig(out := io.BytesIO(), format=form, dpi=130)
    return out.getvalue()
