"""What a product pays and when it ends: the payoff diagram, example paths, and the chances."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from payoffdsl.base.arrays import Array
from payoffdsl.charts.canvas import BLUE, GOLD, GREEN, RED, chart
from payoffdsl.charts.labels import (
    legend_above,
    mark_barriers,
    mark_dates,
    money_tick,
    percent_tick,
)


def payoff_chart(
    finals: Array,
    totals: Mapping[str, Array],
    barriers: Mapping[float, str],
    currency: str,
    xlabel: str,
) -> str:
    """The total paid against the final level, for each of one or two ways of getting there."""

    def draw(axes: Axes) -> None:
        for way, colour, dashes in zip(totals, (BLUE, GOLD), ("-", ":"), strict=False):
            axes.plot(finals, totals[way], dashes, color=colour, label=way, linewidth=1.8)
        axes.xaxis.set_major_formatter(percent_tick)
        axes.yaxis.set_major_formatter(money_tick)
        legend_above(axes, labelspacing=0.2)
        mark_barriers(axes, barriers)

    return chart(f"Payoff diagram: total paid, {currency}", xlabel, draw)


def paths_chart(
    title: str,
    paths: Mapping[str, Sequence[tuple[datetime.date, float]]],
    ticks: Sequence[datetime.date],
) -> str:
    """A good, a middling and a bad path, in that order, each a list of dates and levels."""

    def draw(axes: Axes) -> None:
        for label, colour in zip(paths, (GREEN, GOLD, RED), strict=True):
            days: Any = [day for day, _ in paths[label]]
            levels = [level for _, level in paths[label]]
            axes.plot(days, levels, "o-", color=colour, label=label, markevery=[-1], linewidth=1.8)
        mark_dates(axes, ticks)
        axes.yaxis.set_major_formatter(percent_tick)
        legend_above(axes, ncols=3)

    return chart(title, "", draw)


def payout_chart(
    edges: Sequence[float], chances: Sequence[float], notional: float | None, currency: str
) -> str:
    """A histogram of the total payout. Bins that lie wholly below the notional are red."""
    tops = np.array(edges[1:])
    bottoms = np.array(edges[:-1])
    colours = [RED if notional is not None and top <= notional else BLUE for top in tops]

    def draw(axes: Axes) -> None:
        axes.bar((tops + bottoms) / 2, chances, width=0.9 * (tops - bottoms), color=colours)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.xaxis.set_major_formatter(money_tick)
        axes.yaxis.set_major_formatter(percent_tick)

    return chart("Chance of each total payout (risk-neutral)", f"total paid, {currency}", draw)


def endings_chart(
    early: Mapping[datetime.date, float], maturity: datetime.date, chance_of_maturity: float
) -> str:
    """The chance of ending on each `early` date and at maturity. Empty if it cannot end early."""
    if not early:
        return ""
    count = len(early)
    last_width = max(0.8, count / 40)  # beside daily calls, a bar as thin as theirs would be lost

    def draw(axes: Axes) -> None:
        axes.bar(range(count), list(early.values()), color=BLUE, label="ends early")
        axes.bar(count, chance_of_maturity, last_width, color=GOLD, label="runs to maturity")
        mark_dates(axes, [*early, maturity], range(count + 1))
        axes.yaxis.set_major_formatter(percent_tick)
        legend_above(axes, ncols=2)

    return chart("When it ends (risk-neutral chances)", "", draw)
