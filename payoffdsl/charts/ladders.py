"""Prices or Greeks along a ladder, with their error bars."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from payoffdsl.charts.canvas import BLUE, GOLD, GREEN, GREY, RED, chart
from payoffdsl.charts.labels import mark_barriers, money_tick, percent_tick
from payoffdsl.sampling.estimates import Estimate

_COLOURS = (BLUE, GOLD, RED, GREY, GREEN)


class LadderCurve(NamedTuple):
    label: str
    estimates: Sequence[Estimate]  # one for each rung
    scale: float  # takes them to the unit that the chart's title names


def ladder_chart(
    title: str,
    xlabel: str,
    points: Sequence[float],
    curves: Sequence[LadderCurve],
    barriers: Mapping[float, str],
) -> str:
    """Each curve against the ladder's points, in a band of two standard errors either side."""

    def draw(axes: Axes) -> None:
        for curve, colour in zip(curves, itertools.cycle(_COLOURS)):
            values = np.array([x.value for x in curve.estimates]) * curve.scale
            errors = np.array([x.stderr for x in curve.estimates]) * curve.scale
            axes.plot(
                points, values, "o-", color=colour, markersize=3, linewidth=1.6, label=curve.label
            )
            low, high = values - 2 * errors, values + 2 * errors
            axes.fill_between(points, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.xaxis.set_major_formatter(percent_tick)
        axes.yaxis.set_major_formatter(money_tick)
        if 1 < len(curves) <= len(_COLOURS):  # a legend is of no use once the colours repeat
            axes.legend()
        mark_barriers(axes, barriers)

    return chart(title, xlabel, draw)
