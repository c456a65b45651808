"""Charts, drawn by Matplotlib and embedded as SVG images."""

from __future__ import annotations

import base64
import html
import io
import threading
from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from payoffdsl.desk.diagram import Diagram
from payoffdsl.desk.ladder import Ladder
from payoffdsl.desk.outcomes import Outcomes
from payoffdsl.estimate.running import Estimate

_BLUE, _RED, _GOLD, _GREY = "#1f5fa8", "#c2453a", "#d9972b", "#6b7684"
_STYLE = {
    "font.size": 9,
    "font.family": "sans-serif",
    "text.parse_math": False,  # a name with a dollar sign stays text
    "svg.fonttype": "none",
    "svg.hashsalt": "payoffdsl",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#c5ccd6",
    "axes.labelcolor": _GREY,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e8ecf1",
    "xtick.color": _GREY,
    "ytick.color": _GREY,
    "legend.frameon": False,
    "legend.fontsize": 8,
}
_DRAWING = threading.Lock()  # Matplotlib's settings are shared by all threads


def _chart(title: str, xlabel: str, draw: Callable[[Axes], None]) -> str:
    with _DRAWING, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(4.8, 2.9))
        axes = figure.add_axes((0.13, 0.16, 0.84, 0.81))
        axes.set_xlabel(xlabel)
        draw(axes)
        figure.savefig(
            out := io.BytesIO(),
            format="svg",
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    source = "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()
    name = html.escape(title)
    return f'<figure><figcaption>{name}</figcaption><img alt="{name}" src="{source}"></figure>'


def payoff_chart(diagram: Diagram, currency: str) -> str:
    def draw(axes: Axes) -> None:
        for (way, totals), colour, line in zip(
            diagram.totals.items(), (_BLUE, _GOLD), "-:", strict=False
        ):
            axes.plot(diagram.finals, totals, line, color=colour, label=way, linewidth=1.8)
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.legend(loc="best" if len(diagram.totals) > 1 else "upper left")

    return _chart(
        f"Payoff diagram: total paid, {currency}",
        "final level of all underlyings, against today's",
        draw,
    )


def payout_chart(outcomes: Outcomes) -> str:
    def draw(axes: Axes) -> None:
        edges = np.array(outcomes.payout.edges)
        middles = (edges[1:] + edges[:-1]) / 2
        colours = [_RED if edge <= outcomes.notional else _BLUE for edge in edges[1:]]
        axes.bar(middles, outcomes.payout.chances, 0.9 * np.diff(edges), color=colours)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")

    return _chart(
        "Chance of each total payout (risk-neutral)", f"total paid, {outcomes.currency}", draw
    )


def calls_chart(outcomes: Outcomes) -> str:
    def draw(axes: Axes) -> None:
        chances = [call.chance.value for call in outcomes.calls]
        axes.bar(range(len(chances)), chances, color=_BLUE)
        ticks = range(0, len(chances), -(-len(chances) // 4))
        axes.set_xticks(ticks, [f"{outcomes.calls[i].date:%d %b %Y}" for i in ticks])
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")

    return (
        _chart("Chance of ending on each date (risk-neutral)", "", draw) if outcomes.calls else ""
    )


def _curve(
    axes: Axes, xs: Sequence[float], ys: Sequence[Estimate], scale: float, label: str
) -> None:
    values, errors = (
        np.array([getattr(y, part) for y in ys]) * scale for part in ("value", "stderr")
    )
    colour = (_BLUE, _GOLD, _RED, _GREY, "#3a8f6b")[len(axes.lines) % 5]
    axes.plot(xs, values, "o-", color=colour, markersize=3, linewidth=1.6, label=label)
    axes.fill_between(
        xs, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.15, linewidth=0
    )
    axes.xaxis.set_major_locator(MaxNLocator(7))
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))


def ladder_charts(ladder: Ladder) -> list[str]:
    """For a ladder in spot. The bands are two standard errors wide."""
    spots, xlabel = ladder.axes["spot"], "all spots, against today's"

    def price(axes: Axes) -> None:
        _curve(axes, spots, [rung.price for rung in ladder.rungs], 1.0, "price")

    def delta(axes: Axes) -> None:
        for name, spot in ladder._spots.items():
            _curve(
                axes,
                spots,
                [rung.greeks[f"delta.{name}"] for rung in ladder.rungs],
                spot / 100,
                name,
            )
        if 1 < len(ladder._spots) <= 5:
            axes.legend(axes.lines, list(ladder._spots))

    titles = f"Price, {ladder.currency}", f"Delta, {ladder.currency} per 1% of today's spot"
    return [_chart(title, xlabel, draw) for title, draw in zip(titles, (price, delta), strict=True)]
