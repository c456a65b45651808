"""The exercise boundary: the level at which each right is used, date by date."""

from __future__ import annotations

from typing import Any

from payoffdsl.answers.rights import Rights
from payoffdsl.charts.canvas import BLUE, GOLD, chart
from payoffdsl.charts.labels import mark_dates


def boundary_chart(rights: Rights | None) -> str:
    """The chart as HTML, which is empty if there is no boundary to show."""
    if not (rights and rights.boundary):
        return ""

    def draw(axes: Any) -> None:
        for party, side in dict.fromkeys((x.party, x.side) for x in rights.boundary):
            thresholds = [x for x in rights.boundary if (x.party, x.side) == (party, side)]
            days = [x.date for x in thresholds]
            levels = [x.level for x in thresholds]
            lows = [x.low for x in thresholds]
            highs = [x.high for x in thresholds]
            colour = BLUE if party == "issuer" else GOLD
            marker = "^" if side == "above" else "v"
            label = f"the {party} exercises {side}"
            axes.plot(days, levels, marker, color=colour, markersize=5, label=label)
            axes.vlines(days, lows, highs, colour, alpha=0.4)
        mark_dates(axes, sorted({x.date for x in rights.boundary}))
        axes.yaxis.set_major_formatter(lambda fraction, _: f"{100 * fraction:.4g}%")
        axes.legend()

    return chart(f"Exercise boundary: {rights.measure}", "", draw)
