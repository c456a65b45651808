"""Long steps for a fitted local volatility.

Within a step, the martingale's log x is a function of a plain Brownian motion w. At the step's end
that function is the inverse of y = ∫ dx / σ(x), after half a step of y's drift. At its start it is
whatever makes the step a martingale. In the middle, then, the local vol is σ, and the error is of
second order in the step. Between steps w is mapped so that x stays where it is.

Each map is written a·v + b·r + P(v / r), with r = √(v² + scale²), which needs no table in a kernel.
"""

from __future__ import annotations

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
from scipy.interpolate import BSpline

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.tabulated import Tabulated

BUMP = 1e-6
_DEVIATIONS = np.sinh(np.linspace(-1.6, 1.6, 121)) * 7 / math.sinh(1.6)
_CHANCES = np.exp(-(_DEVIATIONS**2) / 2) * np.gradient(_DEVIATIONS) / math.sqrt(2 * math.pi)
_WEIGHTS = (np.exp(-(_DEVIATIONS**2) / 6) + 1e-3) * np.sqrt(np.gradient(_DEVIATIONS))
_SHOCKS, _SHOCK_CHANCES = np.polynomial.hermite_e.hermegauss(11)


class _Span(NamedTuple):
    """Where maps are fitted, in deviations of w."""

    points: Array
    weights: Array
    scale: float


_USUAL = _Span(_DEVIATIONS, _WEIGHTS, 2.2)
# On a random clock, w has a narrow middle and long tails.
_FAR = np.sinh(np.linspace(-4, 4, 141)) * 24 / math.sinh(4)
_WIDE = _Span(_FAR, (1 + _FAR**2 / 4) ** -1.7 * np.sqrt(np.gradient(_FAR)), 1.8)
_DEGREES = (3, 5, 7, 9, 12, 15)
_MOST_DEGREE = 18
_LEVEL_DEGREES = 4  # more for the maps to and from x, which a path needs less often
_MISFIT = 3e-4  # of a map, in deviations
_STEPS_PER_BEND = 7
_MOST_STEPS = 32  # in one stretch
LEVERS = 10
_LEVER_REACH = 3.3  # deviations


class Map(Enum):
    LOG_AT_START = "from w to x at a step's start"
    LOG_AT_END = "from w to x at its end"
    PLACE_AT_START = "from x to w at its start"
    PLACE_AT_END = "from x to w at its end"
    WITHIN = "from w at a step's end to w at the start of the stretch's next step"
    ONWARD = "the same, into the next stretch"
    PER_CLOCK = "what w needs at a step's start for each year that a random clock runs over"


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
        if kind is Map.PER_CLOCK:
            return 1 + self.degree
        return 4 + self.degree + _LEVEL_DEGREES * (kind not in (Map.WITHIN, Map.ONWARD))


@dataclass(frozen=True)
class LongSteps:
    """The start's w, and then each stretch's maps in the order of `Map`."""

    values: Array
    slopes: Array  # by the fit's flattened coefficients, and any further parameters


def position(stretches: Sequence[Stretch], index: int, kind: Map) -> range:
    """Of one map's numbers in `LongSteps`."""
    earlier = [*itertools.product(stretches[:index], Map)]
    earlier += [(stretches[index], x) for x in itertools.takewhile(lambda x: x != kind, Map)]
    first = 1 + sum(stretch.size(x) for stretch, x in earlier)
    return range(first, first + stretches[index].size(kind))


class Levers(NamedTuple):
    """What a step needs beside the local vol, where the variance is random."""

    logs: Array  # of the leverage: a cubic spline's coefficients, level in both wings
    skew: float  # the covariance of the clock and the move, a year
    growths: Array  # likewise, of what the level would gain over the step without a correction


def _splines(deviations: Array) -> Array:
    """A row for each point, and a column for each coefficient."""
    knots = (np.arange(-3, LEVERS + 1) / (LEVERS - 3)) * 2 - 1
    squashed = deviations / (deviations**6 + _LEVER_REACH**6) ** (1 / 6)
    return np.asarray(BSpline(knots, np.eye(LEVERS), 3)(squashed))


class Coordinate:
    """x and the drift of y, as functions of y, out to 7 deviations at the given time."""

    def __init__(
        self,
        fit: LocalVolFit,
        years: float,
        measure: int,
        bumped: bool,
        levers: Levers | None = None,
    ) -> None:
        """If `bumped`, its tables have a row for each coefficient that counts by then, and then
        for each of the leverage's, and for the skew."""
        self.measure = measure
        index, shape = fit.index_at(years), fit.coefficients.shape
        self.own = fit.own(years) if bumped else np.zeros((0, 0))
        bumps = np.vstack([np.zeros(fit.coefficients.size), *self.own.T])
        coefficients = fit.coefficients.ravel() + BUMP * bumps
        self.root_time = math.sqrt(years)
        self.span = _WIDE if levers else _USUAL
        self.y = self.span.points * self.root_time
        self.deviation = float(fit.vols(index, np.zeros(1))[0]) * self.root_time
        even = np.linspace(-7, 7, 281)
        x, spacing = (f(even) * self.deviation / 4 for f in (np.sinh, np.cosh))
        vols = fit.vols(index, x, coefficients.reshape(-1, *shape))
        self.levers = levers
        if levers:
            plain = cumulative_simpson(spacing / vols[0], x=even, initial=0)
            deviations = (plain - plain[len(even) // 2]) / self.root_time
            logs = levers.logs + BUMP * np.eye(LEVERS + 1, LEVERS, -1)
            factors = np.exp(logs @ _splines(deviations).T)
            vols = np.vstack([vols * factors[0], vols[0] * factors[1:], vols[0] * factors[0]])
        ys = cumulative_simpson(spacing / vols, x=even, initial=0)
        at = Tabulated(even, ys - ys[:, len(even) // 2, None]).inverse(self.y[None])
        self.splines = _splines(np.interp(at[0], even, deviations)) if levers else np.zeros(0)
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

    def step(self, years: float) -> tuple[Tabulated, Tabulated, Tabulated]:
        """x by w, at the start and at the end of a step; and `Map.PER_CLOCK`."""
        y = self.y[None]
        for _ in range(2):
            y = y + self.drift(y + self.drift(y) * years / 8) * years / 4
        end = Tabulated(self.y, self.x(y))

        def before(clock: float) -> Tabulated:
            after = end((self.y + _SHOCKS[:, None] * math.sqrt(clock))[None])
            growth = np.exp((after - end.rows[:, None]) * self.measure).transpose(0, 2, 1)
            logs = np.log(growth @ _SHOCK_CHANCES / _SHOCK_CHANCES.sum())
            return Tabulated(self.y, end.rows + logs * self.measure)

        start = before(years)
        lean = (before(2 * years).inverse(start.rows) - self.y) / years
        if not self.levers:
            return start, end, Tabulated(self.y, lean)
        # A clock that runs with the move sees the drift of a little further along.
        skews = self.levers.skew + BUMP * np.eye(len(lean))[:, -1:]
        extra = Tabulated(self.y, lean)(self.y + skews) - lean
        starts = start(self.y - extra * years) + self.splines @ self.levers.growths
        return Tabulated(self.y, starts), end, Tabulated(self.y, lean + extra)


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
    def __init__(self, coordinate: Coordinate, stretch: Stretch, pulls: Array) -> None:
        """`pulls` has a row for each parameter: how it moves each of the coordinate's bumps, and
        then each of a leverage's growths."""
        self.coordinate = coordinate
        tables = coordinate.step((stretch.end - stretch.start) / stretch.steps)
        pulls, growths = np.hsplit(pulls, [len(tables[0].rows) - 1])
        changes = [pulls @ (x.rows[1:] - x.rows[0]) for x in tables]
        if coordinate.levers:
            changes[0] += BUMP * growths @ coordinate.splines.T
        self.start, self.end, self.per_clock = (
            Tabulated(x.grid, np.vstack([x.rows[:1], x.rows[0] + change]))
            for x, change in zip(tables, changes, strict=True)
        )

    def map(self, kind: Map, stretch: Stretch, following: _Steps) -> tuple[Array, float]:
        """The misfit is in deviations of w."""
        w, degree = self.coordinate.y, stretch.size(kind) - 4
        span, root_time = self.coordinate.span, self.coordinate.root_time
        weights, scale = span.weights / root_time, span.scale * root_time
        if kind is Map.PER_CLOCK:
            return _approximated(w, self.per_clock.rows, weights, scale, degree)[0], 0.0
        table = self.start if kind in (Map.LOG_AT_START, Map.PLACE_AT_START) else self.end
        if kind in (Map.LOG_AT_START, Map.LOG_AT_END):
            slopes = table.slope(w).clip(1e-3 * self.coordinate.deviation)
            return _approximated(w, table.rows, weights / slopes, scale, degree)
        if kind in (Map.PLACE_AT_START, Map.PLACE_AT_END):
            x, scale = table.rows[:1], span.scale * self.coordinate.deviation
            return _approximated(x[0], table.inverse(x), weights, scale, degree)
        target = (self if kind is Map.WITHIN else following).start
        return _approximated(w, target.inverse(table.rows), weights, scale, degree)


def _each(
    stretches: Sequence[Stretch], coordinates: Sequence[Coordinate], pulls: Sequence[Array] = ()
) -> list[tuple[Stretch, _Steps, _Steps]]:
    steps = list(map(_Steps, coordinates, stretches, pulls or [x.own for x in coordinates]))
    return list(zip(stretches, steps, [*steps[1:], steps[-1]], strict=True))


def _steps_needed(start: float, end: float, bend: float) -> int:
    """The first stretch builds the smile from nothing, and most of delta's error would be its."""
    count = (end - start) * bend * _STEPS_PER_BEND
    return min(math.ceil(max(count, 1) if start else 2 * count + 1), _MOST_STEPS)


@functools.lru_cache(maxsize=256)
def plan(fit: LocalVolFit, marks: tuple[float, ...], measure: int) -> tuple[Stretch, ...]:
    """As many steps between the marks, and as high a degree, as this local vol needs."""
    coordinates = [Coordinate(fit, end, measure, bumped=False) for end in marks]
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
    return maps_of(stretches, [Coordinate(fit, x.end, x.measure, bumped=True) for x in stretches])


def maps_of(
    stretches: Sequence[Stretch], coordinates: Sequence[Coordinate], pulls: Sequence[Array] = ()
) -> LongSteps:
    each = _each(stretches, coordinates, pulls)
    maps = [steps.map(kind, x, following)[0] for x, steps, following in each for kind in Map]
    rows = np.hstack([each[0][1].start.inverse(np.zeros((1, 1))), *maps])
    return LongSteps(rows[0], (rows[1:] - rows[0]).T / BUMP)
