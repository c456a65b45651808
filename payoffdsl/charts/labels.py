"""What the charts write on their axes: ticks, legends and the names of barriers."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from payoffdsl.charts.canvas import RED

_MOST_DATE_TICKS = 4  # as many as fit side by side under a chart
_BARRIER_LABELS_ACROSS = 22  # upright labels that fit across a chart without touching


def money_tick(value: float, _position: object = None) -> str:
    """An amount in short, as 25k, 3m or 1.5bn."""
    if abs(value) >= 1e9:
        divisor, suffix = 1e9, "bn"
    elif abs(value) >= 1e6:
        divisor, suffix = 1e6, "m"
    elif abs(value) >= 1e4:
        divisor, suffix = 1e3, "k"
    else:
        divisor, suffix = 1.0, ""
    # Rounding and adding zero keep a tick at zero from reading as 1e-17 or as −0.
    return f"{round(value / divisor, 9) + 0.0:,.6g}{suffix}".replace("-", "−")


def percent_tick(fraction: float, _position: object = None) -> str:
    return f"{round(100 * fraction, 6) + 0.0:g}%".replace("-", "−")


def legend_above(axes: Axes, **style: Any) -> None:
    """Puts the legend over the chart, where it hides no curve."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, **style)


def mark_dates(axes: Any, days: Sequence[datetime.date], positions: Sequence[Any] = ()) -> None:
    """Labels a few of the days, the last included. `positions` is for an axis that is not time."""
    positions = positions or days
    stride = math.ceil(len(days) / _MOST_DATE_TICKS)
    chosen = range(len(days) - 1, -1, -stride)
    axes.set_xticks([positions[i] for i in chosen], [f"{days[i]:%d %b %y}" for i in chosen])


def mark_barriers(axes: Axes, barriers: Mapping[float, str]) -> None:
    """Draws each barrier, given its level and name. Those too near for two labels get one."""
    low, high = axes.get_xlim()
    label_width = (high - low) / _BARRIER_LABELS_ACROSS
    labels: dict[float, list[str]] = {}
    for level, names in barriers.items():
        if low < level < high:
            axes.axvline(level, color=RED, linewidth=0.8, linestyle="--", alpha=0.7)
            labelled_at = next((x for x in labels if abs(x - level) < label_width), level)
            labels.setdefault(labelled_at, []).extend(names.split(", "))
    for level, kinds in labels.items():
        axes.text(
            level,
            0.02,  # of the chart's height: just clear of the axis
            ", ".join(dict.fromkeys(kinds)),
            transform=axes.get_xaxis_transform(),
            rotation=90,
            ha="right",
            color=RED,
            size=9.5,
        )
