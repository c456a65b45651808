"""Charts of the desk's answers, for the pages and the workbench."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from payoffdsl.answers.drawing import BLUE, GOLD, GREEN, GREY, RED, chart, in_short, mark_dates
from payoffdsl.desk.diagram import Diagram
from payoffdsl.desk.ladder import Ladder
from payoffdsl.desk.outcomes import Outcomes
from payoffdsl.desk.worked_examples import Example
from payoffdsl.inputs.sample_paths import SamplePaths
from payoffdsl.sampling.estimates import Estimate


def _percent(share: float, _: object = None) -> str:
    return f"{round(100 * share, 6) + 0.0:g}%".replace("-", "−")


def _mark(axes: Axes, marks: Mapping[float, str]) -> None:
    """Barriers. Those too near each other for two labels share one."""
    low, high = axes.get_xlim()
    labels: dict[float, dict[str, None]] = {}
    for place in (x for x in marks if low < x < high):
        axes.axvline(place, color=RED, linewidth=0.8, linestyle="--", alpha=0.7)
        near = next((x for x in labels if abs(x - place) < (high - low) / 22), place)
        labels.setdefault(near, {}).update(dict.fromkeys(marks[place].split(", ")))
    for place, kinds in labels.items():
        at = axes.get_xaxis_transform()
        axes.text(
            place,
            0.02,
            ", ".join(kinds),
            transform=at,
            rotation=90,
            ha="right",
            color=RED,
            size=9.5,
        )


def payoff_chart(diagram: Diagram, currency: str, against: str) -> str:
    def draw(axes: Axes) -> None:
        ways = zip(diagram.totals.items(), (BLUE, GOLD), "-:", strict=False)
        for (way, totals), colour, line in ways:
            axes.plot(diagram.finals, totals, line, color=colour, label=way, linewidth=1.8)
        axes.xaxis.set_major_formatter(_percent)
        axes.yaxis.set_major_formatter(in_short)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, labelspacing=0.2)
        _mark(axes, diagram.marks)

    xlabel = f"final {diagram.rate}" if diagram.rate else f"final levels, against {against}"
    return chart(f"Payoff diagram: total paid, {currency}", xlabel, draw)


def paths_chart(paths: SamplePaths, examples: Mapping[str, Example]) -> str:
    """Of the first underlying, which does worst."""
    name, initial = next(iter(paths.initial.items()))
    is_rate = name in paths.rates

    def draw(axes: Axes) -> None:
        for (title, example), colour in zip(examples.items(), (GREEN, GOLD, RED), strict=True):
            days: Any = [paths.start + (example.end - paths.start) * k // 12 for k in range(13)]
            levels = [
                float((example.close(name, x) or 0) / (1 if is_rate else initial)) for x in days
            ]
            axes.plot(days, levels, "o-", color=colour, label=title, markevery=[-1], linewidth=1.8)
        mark_dates(axes, [paths.start + (paths.last - paths.start) * k // 2 for k in range(3)])
        axes.yaxis.set_major_formatter(_percent)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, ncols=3)

    return chart(f"Three examples: {name}" + ", against its start" * (not is_rate), "", draw)


def payout_chart(outcomes: Outcomes) -> str:
    def draw(axes: Axes) -> None:
        edges = np.array(outcomes.payout.edges)
        middles = (edges[1:] + edges[:-1]) / 2
        loss = -np.inf if outcomes.notional is None else outcomes.notional
        colours = [RED if edge <= loss else BLUE for edge in edges[1:]]
        axes.bar(middles, outcomes.payout.chances, 0.9 * np.diff(edges), color=colours)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.xaxis.set_major_formatter(in_short)
        axes.yaxis.set_major_formatter(_percent)

    return chart(
        "Chance of each total payout (risk-neutral)", f"total paid, {outcomes.currency}", draw
    )


def endings_chart(outcomes: Outcomes, maturity: datetime.date) -> str:
    early = [call for call in outcomes.calls if call.date < maturity]

    def draw(axes: Axes) -> None:
        chances = [*(x.chance.value for x in early), 1 - outcomes.early_call_chance.value]
        axes.bar(range(len(early)), chances[:-1], color=BLUE, label="ends early")
        axes.bar(
            len(early), chances[-1], max(0.8, len(early) / 40), color=GOLD, label="runs to maturity"
        )
        mark_dates(axes, [*(x.date for x in early), maturity], range(len(chances)))
        axes.yaxis.set_major_formatter(_percent)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, ncols=2)

    return chart("When it ends (risk-neutral chances)", "", draw) if early else ""


def _curve(
    axes: Axes, xs: Sequence[float], ys: Sequence[Estimate], scale: float, label: str
) -> None:
    values, errors = (
        np.array([getattr(y, part) for y in ys]) * scale for part in ("value", "stderr")
    )
    colour = (BLUE, GOLD, RED, GREY, GREEN)[len(axes.lines) % 5]
    axes.plot(xs, values, "o-", color=colour, markersize=3, linewidth=1.6, label=label)
    axes.fill_between(
        xs, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.15, linewidth=0
    )
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter(_percent)
    axes.yaxis.set_major_formatter(in_short)


def ladder_charts(ladder: Ladder, spots: Mapping[str, float], marks: Mapping[float, str]) -> str:
    """For a ladder in spot, or in one currency's rates. The bands are two standard errors wide."""
    ((axis, points),) = ladder.axes.items()
    code = axis.partition(".")[2]
    slopes = {f"delta.{name}": spot / 100 for name, spot in spots.items()} or {f"rho.{code}": 1e-4}

    def price(axes: Axes) -> None:
        _curve(axes, points, [rung.price for rung in ladder.rungs], 1.0, "price")
        _mark(axes, marks)

    def slope(axes: Axes) -> None:
        for key, scale in slopes.items():
            found = [rung.greeks[key] for rung in ladder.rungs]
            _curve(axes, points, found, scale, key.partition(".")[2])
        if 1 < len(slopes) <= 5:
            axes.legend()
        _mark(axes, marks)

    xlabel = "all spots, against today's" if spots else f"shift of all {code} rates"
    unit = "Delta, {} per 1% of today's spot" if spots else "Rho, {} per basis point"
    return chart(f"Price, {ladder.currency}", xlabel, price) + chart(
        unit.format(ladder.currency), xlabel, slope
    )
