"""The charts' style, and their two forms: a figure to embed in a page, or a picture to save."""

from __future__ import annotations

import base64
import html
import io
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE = "#1f5fa8"
RED = "#c2453a"
GOLD = "#d9972b"
GREEN = "#3a8f6b"
GREY = "#56616e"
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
_CHART_INCHES = (4.4, 2.8)  # two fit side by side on a page
_PICTURE_WIDTH = 12  # inches, for two charts
_PICTURE_ROW_HEIGHT = 4.2  # inches
_PICTURE_DPI = 130  # sharpness, against the size of the file


class Drawing(NamedTuple):
    """A chart that is not yet drawn. `draw` fills in the axes that it is given."""

    title: str
    xlabel: str
    draw: Callable[[Axes], None]


def chart(title: str, xlabel: str, draw: Callable[[Axes], None]) -> str:
    """An HTML figure that holds an SVG image."""
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=_CHART_INCHES, layout="constrained")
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
    """A file in the format `form`, such as png, that holds the drawings two to a row."""
    rows = math.ceil(len(drawings) / 2)
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(_PICTURE_WIDTH, _PICTURE_ROW_HEIGHT * rows), layout="constrained")
        for index, (title, xlabel, draw) in enumerate(drawings, 1):
            draw(figure.add_subplot(rows, 2, index, title=title, xlabel=xlabel))
        figure.savefig(out := io.BytesIO(), format=form, dpi=_PICTURE_DPI)
    return out.getvalue()
