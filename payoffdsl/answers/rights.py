"""The fitted exercise rules, as a user sees them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from payoffdsl.answers.tables import Table
from payoffdsl.compiler.cache import Bound
from payoffdsl.rights.training import Threshold

_WIDTH = 24


@dataclass(frozen=True)
class Rights:
    shortfall: float  # an estimate of what the rules lose against the best ones
    paths: int  # on which they were fitted
    measure: str  # what the boundary's levels are
    boundary: tuple[Threshold, ...]


def rights_of(bound: Bound) -> Rights | None:
    policy = bound.compilation.policy
    if not policy.decisions:
        return None
    training, names = policy.training(bound.known), policy.underlyings
    has_rates = bool(policy.simulation.rate_paths)

    def shown(x: Threshold) -> Threshold:
        levels: Mapping[str, Any] = {k: math.exp(getattr(x, k)) for k in ("level", "low", "high")}
        return x if has_rates else replace(x, **levels)

    subject = f"the {training.measure} underlying" if len(names) != 1 else names[0]
    measure = subject if has_rates else f"{subject}, against its initial level"
    # A share's performance and a rate are not on one scale.
    boundary = () if has_rates and policy.simulation.models else training.thresholds
    return Rights(training.shortfall, training.paths, measure, tuple(map(shown, boundary)))


def boundary_tables(rights: Rights | None) -> list[Table]:
    if not (rights and rights.boundary):
        return []
    low, high = (pick(x.level for x in rights.boundary) for pick in (min, max))

    def row(x: Threshold) -> list[str]:
        spread = f"{x.low:.2%} to {x.high:.2%}" if x.high - x.low > abs(x.level) / 40 else ""
        place = round((x.level - low) / (high - low or 1) * (_WIDTH - 4)) + 2
        drawn = "·" * place + "█" * (_WIDTH - place)
        drawn = drawn if x.side == "above" else drawn.translate(str.maketrans("·█", "█·"))
        return [str(x.date), x.party, x.side, f"{x.level:.2%}", spread, drawn]

    rows = [*map(row, rights.boundary)]
    note = f"Levels are of {rights.measure}. A range shows how other things move the boundary."
    return [
        Table(
            "Exercise boundary",
            ["date", "party", "exercises", "level", "range", "low to high"],
            rows,
            note,
            (0, 1, 2, 5),
        )
    ]


def boundary_chart(rights: Rights | None) -> str:
    if not (rights and rights.boundary):
        return ""
    from payoffdsl.answers.drawing import BLUE, GOLD, chart, mark_dates

    def draw(axes: Any) -> None:
        for party, side in dict.fromkeys((x.party, x.side) for x in rights.boundary):
            own = [x for x in rights.boundary if (x.party, x.side) == (party, side)]
            days, colour = [x.date for x in own], BLUE if party == "issuer" else GOLD
            marker, label = "^" if side == "above" else "v", f"the {party} exercises {side}"
            axes.plot(days, [x.level for x in own], marker, color=colour, markersize=5, label=label)
            axes.vlines(days, [x.low for x in own], [x.high for x in own], colour, alpha=0.4)
        mark_dates(axes, sorted({x.date for x in rights.boundary}))
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        axes.legend()

    return chart(f"Exercise boundary: {rights.measure}", "", draw)
