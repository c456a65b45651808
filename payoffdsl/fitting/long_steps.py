"""Long steps for a fitted local volatility: how many to take, and the maps that a kernel applies.

Within a step, the martingale's log x is a function of a plain Brownian motion w: start(w) at its
start and end(w) at its end, as `coordinate` gives them. Between steps w is mapped so that x stays
where it is, by the next step's start⁻¹(end(w)).

Each map is written a·v + b·r + P(v / r), with r = √(v² + scale²): see `approximation`. All the
stretches of a product are worked out together, as the middle axis of every table.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.approximation import Approximation, terms_at
from payoffdsl.fitting.coordinate import USUAL_SPAN, Coordinate, FittingRange, stacked
from payoffdsl.fitting.local_vol import BUMP, LocalVolFit
from payoffdsl.fitting.tabulated import Tabulated

_DEGREES = (3, 5, 7, 9, 12, 15)  # few, so that stretches often share a formula
_MOST_DEGREE = 18  # beyond it, the powers of P cancel one another too much
_LEVEL_DEGREES = 4  # more for the maps to and from x, which a path needs less often
_MISFIT = 3e-4  # of a map, in deviations; less takes higher degrees, and so slower paths
_STEPS_PER_BEND = 7  # the step error falls with its square, and a path's time rises with it
_MOST_STEPS = 32  # in one stretch; what error is left then is measured and told
_LEAST_SLOPE = 1e-3  # of x by w, in deviations; caps the weight of a wing where x hardly moves


class Map(Enum):
    LOG_AT_START = "from w to x at a step's start"
    LOG_AT_END = "from w to x at its end"
    COORDINATE_AT_START = "from x to w at its start"
    COORDINATE_AT_END = "from x to w at its end"
    WITHIN = "from w at a step's end to w at the start of the stretch's next step"
    ONWARD = "the same, into the next stretch"
    PER_CLOCK = "what w needs at a step's start for each year that a random clock runs over"


def _extra_degrees(kind: Map) -> int:
    """Of a map's P, over its stretch's degree."""
    if kind is Map.PER_CLOCK:
        return -3  # it is a small correction
    return 0 if kind in (Map.WITHIN, Map.ONWARD) else _LEVEL_DEGREES


class Stretch(NamedTuple):
    """Equal steps under one local vol. Times are in years."""

    start: float
    end: float
    steps: int
    measure: int  # 1 if exp(x) is the martingale, and -1 if exp(−x) is
    degree: int = _DEGREES[-1]

    def refined(self, factor: float) -> Stretch:
        degree = min(self.degree + round(3 * math.log2(max(factor, 1))), _MOST_DEGREE)
        return self._replace(steps=math.ceil(self.steps * factor - 1e-9), degree=degree)

    def size(self, kind: Map) -> int:
        """The scale, a, b, and P from its constant up."""
        return 4 + self.degree + _extra_degrees(kind)


class LongSteps:
    """The start's w, and then each stretch's maps in the order of `Map`.

    Without a random clock, `Map.PER_CLOCK` is not worked out, and its numbers are zero.
    """

    def __init__(self, values: Array, slopes: Callable[[], Array]) -> None:
        self.values, self._slopes = values, slopes

    @functools.cached_property
    def slopes(self) -> Array:
        """By the fit's flattened coefficients, and any further parameters. Made when first read."""
        return self._slopes()


@functools.lru_cache(maxsize=64)
def _positions(degrees: tuple[int, ...]) -> list[dict[Map, range]]:
    positions: list[dict[Map, range]] = []
    first = 1
    for degree in degrees:
        positions.append({})
        for kind in Map:
            positions[-1][kind] = range(first, first + 4 + degree + _extra_degrees(kind))
            first = positions[-1][kind].stop
    return positions


def position(stretches: Sequence[Stretch], index: int, kind: Map) -> range:
    """Of one map's numbers in `LongSteps`."""
    return _positions(tuple(x.degree for x in stretches))[index][kind]


class _Tables(NamedTuple):
    """Functions of w, for a step of each stretch."""

    start: Tabulated
    end: Tabulated
    per_clock: Tabulated | None = None

    def following(self, rows: slice) -> Tabulated:
        """The next stretch's start. The last stretch is followed by itself."""
        count = self.start.rows.shape[1]
        after = np.minimum(np.arange(count) + 1, count - 1)
        units = np.asarray(self.start.unit)
        return Tabulated(self.start.knots, self.start.rows[rows, after], units[after])

    def targets(self) -> Iterator[tuple[Map, Array]]:
        """What each map should give, under each of its own stretch's bumps."""
        yield Map.LOG_AT_START, self.start.rows
        yield Map.LOG_AT_END, self.end.rows
        yield Map.COORDINATE_AT_START, self.start.inverse_on_grid()
        yield Map.COORDINATE_AT_END, self.end.inverse_on_grid()
        yield Map.WITHIN, self.start.inverse(self.end.rows)
        yield Map.ONWARD, self.following(slice(1)).inverse(self.end.rows)
        if self.per_clock:
            yield Map.PER_CLOCK, self.per_clock.rows

    def first_place(self) -> Array:
        """The w at which x is zero, under each bump of the first stretch."""
        unit = np.asarray(self.start.unit)[0]
        first = Tabulated(self.start.knots, self.start.rows[:, 0], unit)
        return first.inverse(np.zeros((1, 1)))[:, 0]


class _Maps:
    """The least-squares problems that turn tables into maps, with weights in deviations of w."""

    def __init__(self, tables: _Tables, span: FittingRange, deviations: Array, degree: int) -> None:
        """`deviations` are those of x, and `degree` is the highest of any stretch."""
        root_times = np.asarray(tables.start.unit)
        scales = span.scale * root_times
        weights = span.weights[None]
        on_grid = terms_at(span.grid.points[None] / span.scale, degree + _LEVEL_DEGREES)
        turn = Approximation(on_grid[:, :-_LEVEL_DEGREES], weights, scales)
        self.problems = {Map.WITHIN: turn, Map.ONWARD: turn, Map.PER_CLOCK: turn}
        for table, to_log, to_place in (
            (tables.start, Map.LOG_AT_START, Map.COORDINATE_AT_START),
            (tables.end, Map.LOG_AT_END, Map.COORDINATE_AT_END),
        ):
            slopes = np.maximum(table.slopes_on_grid, _LEAST_SLOPE * deviations)
            self.problems[to_log] = Approximation(on_grid, weights / slopes, scales)
            log_scales = span.scale * deviations
            on_logs = terms_at(table.rows[0] / log_scales, degree + _LEVEL_DEGREES)
            self.problems[to_place] = Approximation(on_logs, weights, log_scales)

    def _numbers(self, kind: Map, rows: Array, stretches: Sequence[Stretch]) -> Array:
        degrees = np.array([x.degree for x in stretches]) + _extra_degrees(kind)
        return self.problems[kind].numbers(rows, degrees)

    def values(self, tables: _Tables, stretches: Sequence[Stretch]) -> Array:
        positions = _positions(tuple(x.degree for x in stretches))
        values = np.zeros(positions[-1][Map.PER_CLOCK].stop)
        values[0] = tables.first_place()[0]
        for kind, rows in tables.targets():
            numbers = self._numbers(kind, rows[:1], stretches)[:, 0]
            numbers = np.hstack([self.problems[kind].scales, numbers])
            for own, places in zip(numbers, positions, strict=True):
                place = places[kind]
                values[place.start : place.stop] = own[: len(place)]
        return values

    def slopes(self, bumped: _Tables, stretches: Sequence[Stretch], pulls: list[Array]) -> Array:
        """`pulls` says, for each stretch, how each parameter moves each of its bumps."""
        positions = _positions(tuple(x.degree for x in stretches))
        slopes = np.zeros((positions[-1][Map.PER_CLOCK].stop, len(pulls[0])))
        places = bumped.first_place()
        slopes[0] = pulls[0] @ (places[1 : 1 + pulls[0].shape[1]] - places[0]) / BUMP
        changed = [(kind, rows, pulls) for kind, rows in bumped.targets()]
        onward = bumped.following(slice(None)).inverse(bumped.end.rows[:1])
        changed.append((Map.ONWARD, onward, [*pulls[1:], pulls[-1]]))
        for kind, rows, causes in changed:
            numbers = self._numbers(kind, (rows[1:] - rows[0]) / BUMP, stretches)
            for own, pull, each in zip(numbers, causes, positions, strict=True):
                place = each[kind][1:]  # the scale is held fixed
                slopes[place.start : place.stop] += own[: pull.shape[1], : len(place)].T @ pull.T
        return slopes


@functools.lru_cache(maxsize=16)
def _coordinate(
    fit: LocalVolFit, ends: tuple[float, ...], measure: int, bumped: bool
) -> Coordinate:
    """Shared by the plan, the usual steps and the finer ones."""
    return Coordinate(fit, np.array(ends), measure, bumped)


def _tables(coordinate: Coordinate, stretches: Sequence[Stretch]) -> _Tables:
    return _Tables(*coordinate.step(np.array([(x.end - x.start) / x.steps for x in stretches])))


def _steps_needed(start: float, end: float, bend: float) -> int:
    """The first stretch builds the smile from nothing, and most of delta's error would be its."""
    count = (end - start) * bend * _STEPS_PER_BEND
    return min(math.ceil(max(count, 1) if start else 2 * count + 1), _MOST_STEPS)


def _lowest_degrees(coordinate: Coordinate, stretches: Sequence[Stretch]) -> list[int]:
    """At which every map of a stretch is within `_MISFIT`, or else the highest."""
    tables = _tables(coordinate, stretches)
    tried = np.array(_DEGREES[:-1])
    maps = _Maps(tables, coordinate.span, coordinate.deviation, _DEGREES[-2])
    allowed = _MISFIT * np.linalg.norm(USUAL_SPAN.weights) * coordinate.root_time
    is_enough = np.ones((len(stretches), len(_DEGREES)), dtype=bool)
    for kind, rows in tables.targets():
        misses = maps.problems[kind].misses(rows[0])
        is_enough[:, :-1] &= misses[:, tried + _extra_degrees(kind)] < allowed
    return [_DEGREES[index] for index in is_enough.argmax(axis=1)]


@functools.lru_cache(maxsize=256)
def plan(fit: LocalVolFit, marks: tuple[float, ...], measure: int) -> tuple[Stretch, ...]:
    """As many steps between the marks, and as high a degree, as this local vol needs."""
    coordinate = _coordinate(fit, marks, measure, False)
    times = itertools.pairwise([0.0, *marks])
    stretches = [
        Stretch(start, end, _steps_needed(start, end, bend), measure)
        for (start, end), bend in zip(times, coordinate.bend, strict=True)
    ]
    degrees = _lowest_degrees(coordinate, stretches)
    return tuple(x._replace(degree=degree) for x, degree in zip(stretches, degrees, strict=True))


@functools.lru_cache(maxsize=24)  # each holds about 2 MB
def long_steps(fit: LocalVolFit, stretches: tuple[Stretch, ...]) -> LongSteps:
    ends = tuple(x.end for x in stretches)
    measure = stretches[0].measure

    def slopes() -> Array:
        bumped = _tables(_coordinate(fit, ends, measure, True), stretches)
        return maps.slopes(bumped, stretches, [fit.own(end) for end in ends])

    coordinate = _coordinate(fit, ends, measure, False)
    tables = _tables(coordinate, stretches)
    degree = max(x.degree for x in stretches)
    maps = _Maps(tables, coordinate.span, coordinate.deviation, degree)
    return LongSteps(maps.values(tables, stretches), slopes)


def levered_steps(
    stretches: Sequence[Stretch], coordinates: Sequence[Coordinate], pulls: Sequence[Array]
) -> LongSteps:
    """Each stretch is one step. Its `pulls` has a row for each parameter: how that moves each of
    the coordinate's bumps, and then each of the leverage's growths."""
    steps = []
    for stretch, coordinate in zip(stretches, coordinates, strict=True):
        start, end, per_clock = (
            x.rows for x in coordinate.levered_step(stretch.end - stretch.start)
        )
        by_growths = start[0] + BUMP * coordinate.splines.T
        steps.append((np.vstack([start, by_growths]), end, per_clock))
    # Stacked together, all three kinds of table get the same number of rows.
    rows = stacked([table for kind in zip(*steps, strict=True) for table in kind])
    span = coordinates[0].span
    root_times = np.array([x.root_time for x in coordinates])
    tables = _Tables(*(Tabulated(span.grid, x, root_times) for x in np.split(rows, 3, axis=1)))
    deviations = np.array([x.deviation for x in coordinates])
    maps = _Maps(tables, span, deviations, max(x.degree for x in stretches))
    slopes = maps.slopes(tables, stretches, list(pulls))
    return LongSteps(maps.values(tables, stretches), lambda: slopes)
