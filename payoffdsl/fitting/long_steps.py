"""Long steps for a fitted local volatility: how many to take, and the numbers that a kernel needs.

Time is cut into stretches, each of equal long steps under one local vol. A step's error grows with
its length times the drift's `bend`, from `coordinate`, so

    steps = ⌈years × bend × steps per bend⌉.

A stretch's degree is the lowest at which its maps, from `step_maps`, are close to their tables.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.coordinate import Coordinate, stacked
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.local_vol_shape import BUMP
from payoffdsl.fitting.step_maps import Map, MapFitter, StepTables, extra_degrees, layout
from payoffdsl.fitting.tabulated import Tabulated

_DEGREES = (3, 5, 7, 9, 12, 15)  # few, so that stretches often share a formula
_MOST_DEGREE = 18  # beyond it, the powers of P cancel one another too much
_DEGREES_PER_DOUBLING = 3  # of the steps, so that the maps' error falls along with the steps'
_MISFIT = 3e-4  # of a map, in deviations; less takes higher degrees, and so slower paths
_STEPS_PER_BEND = 7  # the step error falls with its square, and a path's time rises with it
_MOST_STEPS = 32  # in one stretch; what error is left then is measured and told
_SPARE = 0.05  # of a long step, so that a quarter with a day more does not get a further one
_ROUNDING = 1e-9  # keeps a whole number of steps from being rounded up to the next


class Stretch(NamedTuple):
    """A run of equal long steps under one local vol. Times are in years."""

    start: float
    end: float
    steps: int
    measure: int  # 1 if exp(x) is the martingale, and -1 if exp(−x) is
    degree: int = _DEGREES[-1]  # of its step maps

    @property
    def step_years(self) -> float:
        return (self.end - self.start) / self.steps

    def at_least(self, steps_a_year: float, steps_by_then: float) -> Stretch:
        """With that many steps a year, or as many as would take `steps_by_then` from today."""
        per_year = min(steps_a_year, steps_by_then / self.end)
        least = math.ceil((self.end - self.start) * per_year - _SPARE)
        return self._replace(steps=max(self.steps, least))

    def refined(self, factor: float) -> Stretch:
        """The same stretch with `factor` times the steps. Its degree never falls."""
        degree = self.degree + round(_DEGREES_PER_DOUBLING * math.log2(max(factor, 1)))
        steps = math.ceil(self.steps * factor - _ROUNDING)
        return self._replace(steps=steps, degree=min(degree, _MOST_DEGREE))


class LongSteps:
    """The numbers of all the maps. Today's w comes first, and `indices_of` finds the rest."""

    def __init__(self, values: Array, slopes: Callable[[], Array]) -> None:
        self.values = values
        self._slopes = slopes

    @functools.cached_property
    def slopes(self) -> Array:
        """A row for each value, and a column for each of the fit's coefficients and any further
        parameters. A price alone does not need them, so they are made when first read."""
        return self._slopes()


def _degrees(stretches: Sequence[Stretch]) -> tuple[int, ...]:
    return tuple(stretch.degree for stretch in stretches)


def indices_of(stretches: Sequence[Stretch], index: int, kind: Map) -> range:
    """Where `LongSteps` has the numbers of one map of stretch `index`."""
    return layout(_degrees(stretches))[index][kind]


@functools.lru_cache(maxsize=16)  # with bumps and without, for the underlyings of one note
def _coordinate(
    fit: LocalVolFit, ends: tuple[float, ...], measure: int, bumped: bool
) -> Coordinate:
    """The plan, the usual steps and the finer ones all use the same one."""
    return Coordinate(fit, np.array(ends), measure, bumped)


def _tables(coordinate: Coordinate, stretches: Sequence[Stretch]) -> StepTables:
    return StepTables(*coordinate.step(np.array([stretch.step_years for stretch in stretches])))


def _steps_needed(start: float, end: float, bend: float) -> int:
    count = (end - start) * bend * _STEPS_PER_BEND
    if start == 0:
        # The first stretch builds the smile from nothing, and most of delta's error would be its.
        count = 2 * count + 1
    return min(math.ceil(max(count, 1)), _MOST_STEPS)


def _lowest_degrees(coordinate: Coordinate, stretches: Sequence[Stretch]) -> list[int]:
    """For each stretch, the lowest at which every map is within `_MISFIT`, or else the highest."""
    tables = _tables(coordinate, stretches)
    tried = np.array(_DEGREES[:-1])
    fitter = MapFitter(tables, coordinate.fitting_range, coordinate.deviation, _DEGREES[-2])
    allowed = _MISFIT * np.linalg.norm(coordinate.fitting_range.weights) * coordinate.root_time
    is_enough = np.ones((len(stretches), len(_DEGREES)), dtype=bool)
    for kind, rows in tables.targets():
        misses = fitter.problems[kind].misses(rows[0])
        is_enough[:, :-1] &= misses[:, tried + extra_degrees(kind)] < allowed
    return [_DEGREES[index] for index in is_enough.argmax(axis=1)]


@functools.lru_cache(maxsize=256)  # a plan is small, and is asked for whenever a kernel is reused
def plan(fit: LocalVolFit, ends: tuple[float, ...], measure: int) -> tuple[Stretch, ...]:
    """Stretches with these ends, and as many steps and as high a degree as this local vol needs."""
    coordinate = _coordinate(fit, ends, measure, False)
    times = itertools.pairwise([0.0, *ends])
    stretches = [
        Stretch(start, end, _steps_needed(start, end, bend), measure)
        for (start, end), bend in zip(times, coordinate.bend, strict=True)
    ]
    degrees = _lowest_degrees(coordinate, stretches)
    return tuple(
        stretch._replace(degree=degree) for stretch, degree in zip(stretches, degrees, strict=True)
    )


@functools.lru_cache(maxsize=24)  # each holds about 2 MB
def long_steps(fit: LocalVolFit, stretches: tuple[Stretch, ...]) -> LongSteps:
    """The maps under local volatility. It has no random clock, so `Map.PER_CLOCK` is zero."""
    ends = tuple(stretch.end for stretch in stretches)
    measure = stretches[0].measure
    degrees = _degrees(stretches)
    coordinate = _coordinate(fit, ends, measure, False)
    tables = _tables(coordinate, stretches)
    fitter = MapFitter(tables, coordinate.fitting_range, coordinate.deviation, max(degrees))

    def slopes() -> Array:
        bumped = _tables(_coordinate(fit, ends, measure, True), stretches)
        return fitter.slopes(bumped, degrees, [fit.selector(end) for end in ends])

    return LongSteps(fitter.values(tables, degrees), slopes)


def leveraged_steps(
    stretches: Sequence[Stretch], coordinates: Sequence[Coordinate], moves: Sequence[Array]
) -> LongSteps:
    """The maps under local-stochastic volatility, where each stretch is one long step.

    A stretch's `moves` has a row for each parameter: how far that moves each of the coordinate's
    bumps, and then each of the leverage's growths.
    """
    starts, ends, per_clocks = [], [], []
    for stretch, coordinate in zip(stretches, coordinates, strict=True):
        start, end, per_clock = coordinate.leveraged_step(stretch.step_years)
        with_growths_bumped = start.rows[0] + BUMP * coordinate.splines.T
        starts.append(np.vstack([start.rows, with_growths_bumped]))
        ends.append(end.rows)
        per_clocks.append(per_clock.rows)
    # Stacked together, all three kinds of table get the same number of rows.
    kinds = np.split(stacked([*starts, *ends, *per_clocks]), 3, axis=1)
    fitting_range = coordinates[0].fitting_range
    root_times = np.array([coordinate.root_time for coordinate in coordinates])
    tables = StepTables(*(Tabulated(fitting_range.grid, rows, root_times) for rows in kinds))
    deviations = np.array([coordinate.deviation for coordinate in coordinates])
    degrees = _degrees(stretches)
    fitter = MapFitter(tables, fitting_range, deviations, max(degrees))
    slopes = fitter.slopes(tables, degrees, moves)
    return LongSteps(fitter.values(tables, degrees), lambda: slopes)
