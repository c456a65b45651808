"""Chooses the time steps.

Each gap between two times that must be on the grid is cut into equal steps. Their number is the
gap in years times the most steps a year that anything demands there, rounded up.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base import limits
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves, Step

# Steps a year in a watch whose bridge is exact, so that only the curves' shapes need steps.
_MONTHLY = 12
# In any other watch. The error is of first order in the step, and so is the cost.
_WEEKLY = 52
# A short watch has a narrow corridor, which a path must not be able to cross in one step.
_STEPS_IN_A_WATCH = 16
# Many short watches divide this number among them, to keep the kernel small.
_STEPS_IN_ALL_WATCHES = 512
# Times as many steps, at most. A random vol needs them, since a bridge takes it as nearly constant.
_FINEST_WATCH = 4
_WEEKLY_UP_TO = 0.4  # the highest vol for which weekly steps will do
# Of a step. A gap that is longer by only this much, as a quarter of 92 days is, gets no extra one.
_OVERRUN = 0.05


class Demand(NamedTuple):
    """Between two times, at least this many steps a year."""

    start: float
    end: float
    per_year: float


def watch_fineness(vol: float, is_vol_random: bool) -> int:
    """How many times the usual steps a watch takes, so that none holds too much variance."""
    if is_vol_random:
        return _FINEST_WATCH
    return min(max(math.ceil((vol / _WEEKLY_UP_TO) ** 2), 1), _FINEST_WATCH)


def watch_demands(
    watches: Sequence[Node], curves: Curves, is_exact: bool, more: int, steps: int | None
) -> list[Demand]:
    """The steps that each watched period needs. `steps` is the user's choice a year, if any,
    and `more` is from `watch_fineness`.

    A bridge gives one extreme of one level exactly. Two in one step are only joined roughly, so a
    short watch gets enough steps that no path can cross its whole corridor in one of them.
    """
    periods = {Step(*map(curves.time, node.value[:2])) for node in watches}
    if is_exact:
        return [Demand(*period, steps or _MONTHLY) for period in periods]
    fewest = min(_STEPS_IN_A_WATCH, _STEPS_IN_ALL_WATCHES / len(periods))
    fineness = steps / _WEEKLY if steps else more
    return [Demand(*period, max(_WEEKLY, fewest / period.years) * fineness) for period in periods]


def cut(times: Iterable[float], demands: Sequence[Demand], early: float, width: int) -> list[Step]:
    """Steps that end on each of `times`, and meet the demands. Each draws `width` normals.

    `early` is the steps a year that the models need everywhere. Up to a time within three months
    they are denser, as if it were three months away: a skew needs several steps to build up.
    """
    edges = np.array(sorted({0.0, *times}))
    per_year = early / np.minimum(1, 4 * edges[1:] / YEAR)
    for start, end, wanted in demands:
        inside = slice(*np.searchsorted(edges, [start, end]))
        per_year[inside] = np.maximum(per_year[inside], wanted)
    counts = np.ceil(np.diff(edges) / YEAR * per_year - _OVERRUN).clip(1)
    limits.PATH_NUMBERS.check(counts.sum() * width)
    steps = itertools.starmap(Step, itertools.pairwise(edges.tolist()))
    return between(
        end for step, count in zip(steps, counts, strict=True) for end in step.cut(int(count))
    )


def between(times: Iterable[float]) -> list[Step]:
    """One step from today to the first of these times, and one from each to the next."""
    return list(itertools.starmap(Step, itertools.pairwise(sorted({0.0, *times}))))
