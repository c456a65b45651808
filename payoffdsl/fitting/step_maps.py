"""The maps that a kernel applies in a long step, fitted to tables, and where their numbers are.

Within a long step, the martingale's log x is a function of the coordinate w: start(w) at its start
and end(w) at its end, as `coordinate` tabulates them. Between two long steps x must stay where it
is, so the step map takes w to the next step's start⁻¹(end(w)).

Each map is written a·v + b·r + P(v / r), with r = √(v² + scale²): see `approximation`. All the
stretches of a product are worked out together, as the middle axis of every table.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.approximation import Approximation, terms_at
from payoffdsl.fitting.coordinate import FittingRange
from payoffdsl.fitting.local_vol_shape import BUMP
from payoffdsl.fitting.tabulated import Tabulated

_LOG_DEGREES = 4  # more for the maps to and from x, which a path needs less often
_PER_CLOCK_DEGREES = -3  # fewer for that map, which is a small correction
_LEAST_SLOPE = 1e-3  # of x by w, in deviations; caps the weight of a wing where x hardly moves


class Map(Enum):
    LOG_AT_START = "from w to x at a long step's start"
    LOG_AT_END = "from w to x at its end"
    COORDINATE_AT_START = "from x to w at its start"
    COORDINATE_AT_END = "from x to w at its end"
    WITHIN = "the step map into the next long step of the same stretch"
    ONWARD = "the step map into the next stretch"
    PER_CLOCK = "what w needs at a long step's start for each year that a random clock overruns"


def extra_degrees(kind: Map) -> int:
    """How far the degree of this map's P is above its stretch's degree."""
    if kind is Map.PER_CLOCK:
        return _PER_CLOCK_DEGREES
    return 0 if kind in (Map.WITHIN, Map.ONWARD) else _LOG_DEGREES


@functools.lru_cache(maxsize=64)  # a few for each underlying that is being compiled
def layout(degrees: tuple[int, ...]) -> list[dict[Map, range]]:
    """The indices of each map's numbers, for stretches of these degrees.

    Index 0 is today's w. Then come each stretch's maps, in the order of `Map`.
    """
    stretches = []
    first = 1
    for degree in degrees:
        indices = {}
        for kind in Map:
            count = 4 + degree + extra_degrees(kind)  # the scale, a, b, and P from its constant up
            indices[kind] = range(first, first + count)
            first += count
        stretches.append(indices)
    return stretches


class StepTables(NamedTuple):
    """Functions of w, for one long step of each stretch."""

    start: Tabulated
    end: Tabulated
    per_clock: Tabulated | None = None

    def next_start(self, bumped: bool) -> Tabulated:
        """The next stretch's start, with its bumps or without. The last is followed by itself."""
        count = self.start.rows.shape[1]
        following = np.minimum(np.arange(count) + 1, count - 1)
        rows = self.start.rows if bumped else self.start.rows[:1]
        units = np.asarray(self.start.unit)
        return Tabulated(self.start.grid, rows[:, following], units[following])

    def targets(self) -> Iterator[tuple[Map, Array]]:
        """What each map should give, under each of its own stretch's bumps."""
        yield Map.LOG_AT_START, self.start.rows
        yield Map.LOG_AT_END, self.end.rows
        yield Map.COORDINATE_AT_START, self.start.inverse_on_grid()
        yield Map.COORDINATE_AT_END, self.end.inverse_on_grid()
        yield Map.WITHIN, self.start.inverse(self.end.rows)
        yield Map.ONWARD, self.next_start(bumped=False).inverse(self.end.rows)
        if self.per_clock:
            yield Map.PER_CLOCK, self.per_clock.rows

    def todays_coordinate(self) -> Array:
        """The w at which x is zero, under each bump of the first stretch."""
        unit = np.asarray(self.start.unit)[0]
        first = Tabulated(self.start.grid, self.start.rows[:, 0], unit)
        return first.inverse(np.zeros((1, 1)))[:, 0]


class MapFitter:
    """The least-squares problems that turn tables into maps. Misses are weighed as misses in w."""

    def __init__(
        self, tables: StepTables, fitting_range: FittingRange, deviations: Array, degree: int
    ) -> None:
        """`deviations` are those of x, and `degree` is the highest of any stretch."""
        grid, weights, scale = fitting_range
        weights = weights[None]
        scales = scale * np.asarray(tables.start.unit)
        log_scales = scale * deviations
        on_grid = terms_at(grid.points[None] / scale, degree + _LOG_DEGREES)
        w_to_w = Approximation(on_grid[:, :-_LOG_DEGREES], weights, scales)
        self.problems = {Map.WITHIN: w_to_w, Map.ONWARD: w_to_w, Map.PER_CLOCK: w_to_w}
        for table, to_log, to_coordinate in (
            (tables.start, Map.LOG_AT_START, Map.COORDINATE_AT_START),
            (tables.end, Map.LOG_AT_END, Map.COORDINATE_AT_END),
        ):
            slopes = np.maximum(table.slopes_on_grid, _LEAST_SLOPE * deviations)
            self.problems[to_log] = Approximation(on_grid, weights / slopes, scales)
            on_logs = terms_at(table.rows[0] / log_scales, degree + _LOG_DEGREES)
            self.problems[to_coordinate] = Approximation(on_logs, weights, log_scales)

    def _numbers(self, kind: Map, rows: Array, degrees: tuple[int, ...]) -> Array:
        return self.problems[kind].numbers(rows, np.array(degrees) + extra_degrees(kind))

    def values(self, tables: StepTables, degrees: tuple[int, ...]) -> Array:
        """Every map's numbers, as `layout` orders them. A map with no table is left at zero."""
        stretches = layout(degrees)
        values = np.zeros(stretches[-1][Map.PER_CLOCK].stop)
        values[0] = tables.todays_coordinate()[0]
        for kind, rows in tables.targets():
            fitted = self._numbers(kind, rows[:1], degrees)[:, 0]
            with_scales = np.hstack([self.problems[kind].scales, fitted])
            for numbers, maps in zip(with_scales, stretches, strict=True):
                indices = maps[kind]
                values[indices.start : indices.stop] = numbers[: len(indices)]
        return values

    def slopes(self, bumped: StepTables, degrees: tuple[int, ...], moves: Sequence[Array]) -> Array:
        """The slopes of `values`, with a column for each parameter.

        For each stretch, `moves` says how far each parameter (row) moves each bump (column). A
        fit is linear in its table, so the fit to a table's slope is the slope of the fit.
        """
        stretches = layout(degrees)
        slopes = np.zeros((stretches[-1][Map.PER_CLOCK].stop, len(moves[0])))
        today = bumped.todays_coordinate()
        slopes[0] = moves[0] @ (today[1 : 1 + moves[0].shape[1]] - today[0]) / BUMP
        changed = [(kind, rows, moves) for kind, rows in bumped.targets()]
        # The map into the next stretch moves with that stretch's bumps too.
        onward = bumped.next_start(bumped=True).inverse(bumped.end.rows[:1])
        changed.append((Map.ONWARD, onward, [*moves[1:], moves[-1]]))
        for kind, rows, causes in changed:
            fitted = self._numbers(kind, (rows[1:] - rows[0]) / BUMP, degrees)
            for by_bumps, cause, maps in zip(fitted, causes, stretches, strict=True):
                indices = maps[kind][1:]  # the scale is held fixed
                used = by_bumps[: cause.shape[1], : len(indices)]
                slopes[indices.start : indices.stop] += used.T @ cause.T
        return slopes
