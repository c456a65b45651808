"""Charts of the desk's answers, for the report and the workbench."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from payoffdsl.answers.drawing import BLUE, GOLD, GREY, RED, chart
from payoffdsl.desk.diagram import Diagram
from payoffdsl.desk.ladder import Ladder
from payoffdsl.desk.outcomes import Outcomes
from payoffdsl.sampling.estimates import Estimate


def payoff_chart(diagram: Diagram, currency: str) -> str:
    def draw(axes: Axes) -> None:
        for (way, totals), colour, line in zip(
            diagram.totals.items(), (BLUE, GOLD), "-:", strict=False
        ):
            axes.plot(diagram.finals, totals, line, color=colour, label=way, linewidth=1.8)
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.legend(loc="best" if len(diagram.totals) > 1 else "upper left")

    return chart(
        f"Payoff diagram: total paid, {currency}",
        "final level of all underlyings, against today's",
        draw,
    )


def payout_chart(outcomes: Outcomes) -> str:
    def draw(axes: Axes) -> None:
        edges = np.array(outcomes.payout.edges)
        middles = (edges[1:] + edges[:-1]) / 2
        loss = -np.inf if outcomes.notional is None else outcomes.notional
        colours = [RED if edge <= loss else BLUE for edge in edges[1:]]
        axes.bar(middles, outcomes.payout.chances, 0.9 * np.diff(edges), color=colours)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")

    return chart(
        "Chance of each total payout (risk-neutral)", f"total paid, {outcomes.currency}", draw
    )


def calls_chart(outcomes: Outcomes) -> str:
    def draw(axes: Axes) -> None:
        chances = [call.chance.value for call in outcomes.calls]
        axes.bar(range(len(chances)), chances, color=BLUE)
        ticks = range(0, len(chances), -(-len(chances) // 4))
        axes.set_xticks(ticks, [f"{outcomes.calls[i].date:%d %b %Y}" for i in ticks])
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")

    return chart("Chance of ending on each date (risk-neutral)", "", draw) if outcomes.calls else ""


def _curve(
    axes: Axes, xs: Sequence[float], ys: Sequence[Estimate], scale: float, label: str
) -> None:
    values, errors = (
        np.array([getattr(y, part) for y in ys]) * scale for part in ("value", "stderr")
    )
    colour = (BLUE, GOLD, RED, GREY, "#3a8f6b")[len(axes.lines) % 5]
    axes.plot(xs, values, "o-", color=colour, markersize=3, linewidth=1.6, label=label)
    axes.fill_between(
        xs, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.15, linewidth=0
    )
    axes.xaxis.set_major_locator(MaxNLocator(7))
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))


def ladder_charts(ladder: Ladder, today: Mapping[str, float]) -> list[str]:
    """For a ladder in spot. The bands are two standard errors wide."""
    spots, xlabel = ladder.axes["spot"], "all spots, against today's"

    def price(axes: Axes) -> None:
        _curve(axes, spots, [rung.price for rung in ladder.rungs], 1.0, "price")

    def delta(axes: Axes) -> None:
        for name, spot in today.items():
            _curve(
                axes,
                spots,
                [rung.greeks[f"delta.{name}"] for rung in ladder.rungs],
                spot / 100,
                name,
            )
        if 1 < len(today) <= 5:
            axes.legend(axes.lines, list(today))

    titles = f"Price, {ladder.currency}", f"Delta, {ladder.currency} per 1% of today's spot"
    return [chart(title, xlabel, draw) for title, draw in zip(titles, (price, delta), strict=True)]
