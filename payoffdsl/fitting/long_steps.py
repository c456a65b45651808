"""Long steps for a fitted local volatility.

Within a step, the martingale's log x is a function of a plain Brownian motion w. At the step's end
that function is the inverse of y = ∫ dx / σ(x), after half a step of y's drift. At its start it is
whatever makes the step a martingale. In the middle, then, the local vol is σ, and the error is of
second order in the step. Between steps w is mapped so that x stays where it is.

Each map is written a·v + b·r + P(v / r), with r = √(v² + scale²), which needs no table in a kernel.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.integrate import cumulative_simpson

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.tabulated import Tabulated

_BUMP = 1e-6
_DEVIATIONS = np.sinh(np.linspace(-1.6, 1.6, 121)) * 7 / math.sinh(1.6)
_CHANCES = np.exp(-(_DEVIATIONS**2) / 2) * np.gradient(_DEVIATIONS) / math.sqrt(2 * math.pi)
_WEIGHTS = (np.exp(-(_DEVIATIONS**2) / 6) + 1e-3) * np.sqrt(np.gradient(_DEVIATIONS))
_SHOCKS, _SHOCK_CHANCES = np.polynomial.hermite_e.hermegauss(11)
_SCALE = 2.2  # in deviations
_DEGREES = (3, 5, 7, 9, 12, 15)
_MOST_DEGREE = 18
_LEVEL_DEGREES = 4  # more for the maps to and from x, which a path needs less often
_MISFIT = 3e-4  # of a map, in deviations
_STEPS_PER_BEND = 7
_MOST_STEPS = 32  # in one stretch


class Map(Enum):
    LOG_AT_START = "from w to x at a step's start"
    LOG_AT_END = "from w to x at its end"
    PLACE_AT_START = "from x to w at its start"
    PLACE_AT_END = "from x to w at its end"
    WITHIN = "from w at a step's end to w at the start of the stretch's next step"
    ONWARD = "the same, into the next stretch"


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
        return 4 + self.degree + _LEVEL_DEGREES * (kind not in (Map.WITHIN, Map.ONWARD))


@dataclass(frozen=True)
class LongSteps:
    """The start's w, and then each stretch's maps in the order of `Map`."""

    values: Array
    slopes: Array  # by the fit's flattened coefficients


def position(stretches: Sequence[Stretch], index: int, kind: Map) -> range:
    """Of one map's numbers in `LongSteps`."""
    earlier = [*itertools.product(stretches[:index], Map)]
    earlier += [(stretches[index], x) for x in itertools.takewhile(lambda x: x != kind, Map)]
    first = 1 + sum(stretch.size(x) for stretch, x in earlier)
    return range(first, first + stretches[index].size(kind))


class _Coordinate:
    """x and the drift of y, as functions of y, out to 7 deviations at the given time."""

    def __init__(self, fit: LocalVolFit, years: float, measure: int, bumped: bool) -> None:
        self.measure = measure
        index = bisect.bisect_left([smile.years for smile in fit.smiles], years)
        shape = fit.coefficients.shape
        mine = np.zeros(shape, dtype=bool)
        mine[index if index < len(mine) else slice(None)] = bumped
        self._rows = np.append(0, np.cumsum(mine) * mine.ravel())[: 1 + bumped * mine.size]
        coefficients = np.tile(fit.coefficients.ravel(), (1 + mine.sum(), 1))
        coefficients[np.arange(1, len(coefficients)), np.flatnonzero(mine)] += _BUMP
        self.root_time = math.sqrt(years)
        self.y = _DEVIATIONS * self.root_time
        self.deviation = float(fit.vols(index, np.zeros(1))[0]) * self.root_time
        even = np.linspace(-7, 7, 281)
        x, spacing = (f(even) * self.deviation / 4 for f in (np.sinh, np.cosh))
        vols = fit.vols(index, x, coefficients.reshape(-1, *shape))
        ys = cumulative_simpson(spacing / vols, x=even, initial=0)
        at = Tabulated(even, ys - ys[:, len(even) // 2, None]).inverse(self.y[None])
        self.x = Tabulated(self.y, Tabulated(even, x[None])(at))
        vol = Tabulated(even, vols)(at)
        self.drift = Tabulated(
            self.y, -(vol * measure + np.gradient(np.log(vol), self.y, axis=1)) / 2
        )

    @property
    def bend(self) -> float:
        """A rate a year at which the drift, by changing with y, spoils a step."""
        slope = self.drift.slope(self.y)
        bends = abs(np.gradient(slope, self.y))
        return float(_CHANCES @ abs(slope) + (_CHANCES @ bends) ** (2 / 3))

    def step(self, years: float) -> tuple[Tabulated, Tabulated]:
        """x by w, at the start and at the end of a step."""
        y = self.y[None]
        for _ in range(2):
            y = y + self.drift(y + self.drift(y) * years / 8) * years / 4
        end = self.x(y)
        after = Tabulated(self.y, end)((self.y + _SHOCKS[:, None] * math.sqrt(years))[None])
        growth = np.exp((after - end[:, None]) * self.measure).transpose(0, 2, 1) @ _SHOCK_CHANCES
        start = end + np.log(growth / _SHOCK_CHANCES.sum()) * self.measure
        return Tabulated(self.y, start[self._rows]), Tabulated(self.y, end[self._rows])


def _approximated(
    points: Array, rows: Array, weights: Array, scale: float, degree: int
) -> tuple[Array, float]:
    """A map's numbers for each row, and the weighted misfit of the first."""
    radius = np.hypot(points, scale)
    basis = np.column_stack([points, radius, chebyshev.chebvander(points / radius, degree)])
    found = np.linalg.lstsq(basis * weights[:, None], (rows * weights).T, rcond=1e-9)[0].T
    misfit = np.linalg.norm((basis @ found[0] - rows[0]) * weights) / np.linalg.norm(_WEIGHTS)
    powers = found[:, 2:] @ _to_powers(degree)
    return np.column_stack([np.full(len(rows), scale), found[:, :2], powers]), float(misfit)


@functools.cache
def _to_powers(degree: int) -> Array:
    rows = [chebyshev.cheb2poly(row) for row in np.eye(degree + 1)]
    return np.array([np.pad(row, (0, degree + 1 - len(row))) for row in rows])


class _Steps:
    def __init__(self, coordinate: _Coordinate, stretch: Stretch) -> None:
        self.coordinate = coordinate
        self.start, self.end = coordinate.step((stretch.end - stretch.start) / stretch.steps)

    def map(self, kind: Map, stretch: Stretch, following: _Steps) -> tuple[Array, float]:
        """The misfit is in deviations of w."""
        w, degree = self.coordinate.y, stretch.size(kind) - 4
        weights, scale = _WEIGHTS / self.coordinate.root_time, _SCALE * self.coordinate.root_time
        table = self.start if kind in (Map.LOG_AT_START, Map.PLACE_AT_START) else self.end
        if kind in (Map.LOG_AT_START, Map.LOG_AT_END):
            slopes = table.slope(w).clip(1e-3 * self.coordinate.deviation)
            return _approximated(w, table.rows, weights / slopes, scale, degree)
        if kind in (Map.PLACE_AT_START, Map.PLACE_AT_END):
            x, scale = table.rows[:1], _SCALE * self.coordinate.deviation
            return _approximated(x[0], table.inverse(x), weights, scale, degree)
        target = (self if kind is Map.WITHIN else following).start
        return _approximated(w, target.inverse(table.rows), weights, scale, degree)


def _each(
    stretches: Sequence[Stretch], coordinates: Sequence[_Coordinate]
) -> list[tuple[Stretch, _Steps, _Steps]]:
    steps = list(map(_Steps, coordinates, stretches))
    return list(zip(stretches, steps, [*steps[1:], steps[-1]], strict=True))


def _steps_needed(start: float, end: float, bend: float) -> int:
    """The first stretch builds the smile from nothing, and most of delta's error would be its."""
    count = (end - start) * bend * _STEPS_PER_BEND
    return min(math.ceil(max(count, 1) if start else 2 * count + 1), _MOST_STEPS)


@functools.lru_cache(maxsize=256)
def plan(fit: LocalVolFit, marks: tuple[float, ...], measure: int) -> tuple[Stretch, ...]:
    """As many steps between the marks, and as high a degree, as this local vol needs."""
    coordinates = [_Coordinate(fit, end, measure, bumped=False) for end in marks]
    stretches = [
        Stretch(start, end, _steps_needed(start, end, coordinate.bend), measure)
        for (start, end), coordinate in zip(
            itertools.pairwise([0.0, *marks]), coordinates, strict=True
        )
    ]

    def cheapest(stretch: Stretch, steps: _Steps, following: _Steps) -> Stretch:
        for degree in _DEGREES[:-1]:
            trial = stretch._replace(degree=degree)
            if all(steps.map(kind, trial, following)[1] < _MISFIT for kind in reversed(Map)):
                return trial
        return stretch

    return tuple(itertools.starmap(cheapest, _each(stretches, coordinates)))


@functools.lru_cache(maxsize=48)
def long_steps(fit: LocalVolFit, stretches: tuple[Stretch, ...]) -> LongSteps:
    each = _each(stretches, [_Coordinate(fit, x.end, x.measure, bumped=True) for x in stretches])
    maps = [steps.map(kind, x, following)[0] for x, steps, following in each for kind in Map]
    rows = np.hstack([each[0][1].start.inverse(np.zeros((1, 1))), *maps])
    return LongSteps(rows[0], (rows[1:] - rows[0]).T / _BUMP)
