"""Chooses the time steps."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base import limits
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves, Step

_MONTHLY, _WEEKLY = 12, 52
_STEPS_IN_A_WATCH, _STEPS_IN_ALL_WATCHES = 16, 512
_STOCHASTIC_WATCH = 4  # times as many steps, where the vol is random


class Demand(NamedTuple):
    """Between two times, at least this many steps a year."""

    start: float
    end: float
    per_year: float


def watch_demands(
    watches: Sequence[Node], curves: Curves, is_exact: bool, is_vol_random: bool, steps: int | None
) -> list[Demand]:
    """A bridge gives one extreme of one level exactly. Two in one step are only joined roughly, so
    a short watch gets enough steps that no path can cross its whole corridor in one of them."""
    periods = {Step(*map(curves.time, node.value[:2])) for node in watches}
    if is_exact:
        return [Demand(*period, steps or _MONTHLY) for period in periods]
    more = _STOCHASTIC_WATCH if is_vol_random else 1
    fewest = min(_STEPS_IN_A_WATCH, _STEPS_IN_ALL_WATCHES / len(periods))
    fineness = steps / _WEEKLY if steps else more
    return [Demand(*x, max(_WEEKLY, fewest / x.years) * fineness) for x in periods]


def cut(times: Iterable[float], demands: Sequence[Demand], early: float, width: int) -> list[Step]:
    """`early` steps a year are also taken at least a quarter of up to any time, however near: a
    skew needs several steps to build up."""
    edges = np.array(sorted({0.0, *times}))
    per_year = early / np.minimum(1, 4 * edges[1:] / YEAR)
    for start, end, wanted in demands:
        inside = slice(*np.searchsorted(edges, [start, end]))
        per_year[inside] = np.maximum(per_year[inside], wanted)
    counts = np.ceil(np.diff(edges) / YEAR * per_year - 0.05).clip(1)
    limits.PATH_NUMBERS.check(counts.sum() * width)
    steps = itertools.starmap(Step, itertools.pairwise(edges.tolist()))
    return between(
        x for step, count in zip(steps, counts, strict=True) for x in step.cut(int(count))
    )


def between(times: Iterable[float]) -> list[Step]:
    return list(itertools.starmap(Step, itertools.pairwise(sorted({0.0, *times}))))
