"""The fitted exercise rules, as a user sees them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from payoffdsl.answers.tables import Table
from payoffdsl.compiler.cache import Bound
from payoffdsl.rights.training import Threshold

_BAR_WIDTH = 24  # characters of the bar that shows, in text, where a right is used
_BAR_MARGIN = 2  # characters at each end, so that both sides of every threshold show
_LEVEL_OVER_LEAST_RANGE = 40  # a range under 2.5% of its level would be clutter, and is left out


@dataclass(frozen=True)
class Rights:
    shortfall: float  # an estimate of what the rules lose against the best ones
    paths: int  # on which they were fitted
    measure: str  # what the boundary's levels are
    boundary: tuple[Threshold, ...]


def rights_of(bound: Bound) -> Rights | None:
    """What is reported of the product's exercise rules, or None if it has no right left."""
    policy = bound.compilation.policy
    if not policy.decisions:
        return None
    training = policy.training(bound.known)
    names = policy.underlyings
    measure = names[0] if len(names) == 1 else f"the {training.measure} underlying"
    if not policy.simulation.rate_paths:
        measure += ", against its initial level"
        boundary = tuple(map(_as_performance, training.thresholds))
    elif policy.simulation.models:
        boundary = ()  # a share's performance and a rate are not on one scale
    else:
        boundary = tuple(training.thresholds)
    return Rights(training.shortfall, training.paths, measure, boundary)


def _as_performance(logs: Threshold) -> Threshold:
    """A share's thresholds are fitted as logs of its performance."""
    return replace(
        logs, level=math.exp(logs.level), low=math.exp(logs.low), high=math.exp(logs.high)
    )


def _bar(threshold: Threshold, lowest: float, highest: float) -> str:
    """Levels from low to high, filled where the right is used."""
    fraction = (threshold.level - lowest) / (highest - lowest or 1)
    below = round(fraction * (_BAR_WIDTH - 2 * _BAR_MARGIN)) + _BAR_MARGIN
    above = _BAR_WIDTH - below
    if threshold.side == "above":
        return "·" * below + "█" * above
    return "█" * below + "·" * above


def boundary_tables(rights: Rights | None) -> list[Table]:
    if not (rights and rights.boundary):
        return []
    levels = [x.level for x in rights.boundary]

    def row(threshold: Threshold) -> list[str]:
        is_wide = threshold.high - threshold.low > abs(threshold.level) / _LEVEL_OVER_LEAST_RANGE
        return [
            str(threshold.date),
            threshold.party,
            threshold.side,
            f"{threshold.level:.2%}",
            f"{threshold.low:.2%} to {threshold.high:.2%}" if is_wide else "",
            _bar(threshold, min(levels), max(levels)),
        ]

    rows = [*map(row, rights.boundary)]
    note = f"Levels are of {rights.measure}. A range shows how other things move the boundary."
    return [
        Table(
            "Exercise boundary",
            ["date", "party", "exercises", "level", "range", "low to high"],
            rows,
            note,
            text_columns=(0, 1, 2, 5),
        )
    ]
