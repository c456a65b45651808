"""The coordinate in which a local volatility's noise is additive, and one long step in it.

The martingale's log x has the local vol σ(x). The measure m is 1 if exp(x) is the martingale, and
−1 if exp(−x) is. Lamperti's change of variable gives

    y = ∫ dx / σ(x),    dy = drift(y)·dt + dw,    drift = −(m·σ + d log σ / dy) / 2.

Over a long step of h years, x is taken as a function of the Brownian motion w alone:

    end(w) = x(y), where y is w after h / 2 years of the drift,
    start(w) = m·log E exp(m·end(w + √h·Z)), for a standard normal Z.

So the step is a martingale, the local vol in its middle is σ, and the error is of second order.
A kernel's coordinate is this w.

Under local-stochastic volatility σ is the local vol times a leverage, and w runs on a random clock:
its variance over the step is h + overrun. It then gets per_clock(w)·overrun added at the start,

    per_clock(w) = (start₂⁻¹(start(w)) − w) / h,

where start₂ is `start` for a variance of 2h. That keeps a longer or shorter step a martingale.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.local_vol_shape import BUMP
from payoffdsl.fitting.tabulated import Grid, Tabulated


class FittingRange(NamedTuple):
    """Where tables are kept and maps are fitted, in deviations of w."""

    grid: Grid
    weights: Array  # of a map's misses
    scale: float  # within which a map bends freely; beyond it, it becomes linear


def _crowded(reach: float, crowding: float, count: int) -> Array:
    """Points out to ±reach, cosh(crowding) times as close in the middle as at the ends."""
    return np.sinh(np.linspace(-crowding, crowding, count)) * reach / math.sinh(crowding)


# No path goes further. More points cost time in proportion.
_DEVIATIONS = _crowded(reach=7, crowding=1.6, count=121)
_CHANCES = np.exp(-(_DEVIATIONS**2) / 2) * np.gradient(_DEVIATIONS) / math.sqrt(2 * math.pi)
# Wider than the normal's bell, so that a map gives up a little in the middle for sound tails.
_WEIGHTS = (np.exp(-(_DEVIATIONS**2) / 6) + 1e-3) * np.sqrt(np.gradient(_DEVIATIONS))
_USUAL_RANGE = FittingRange(Grid(_DEVIATIONS), _WEIGHTS, scale=2.2)

# On a random clock, w has a narrow middle and long tails, so the weights fall only as a power.
_FAR = _crowded(reach=24, crowding=4, count=141)
_FAR_WEIGHTS = (1 + _FAR**2 / 4) ** -1.7 * np.sqrt(np.gradient(_FAR))
_WIDE_RANGE = FittingRange(Grid(_FAR), _FAR_WEIGHTS, scale=1.8)

# y is integrated over an even grid of u, with x = sinh(u) × a deviation / `_FINENESS`. It is fine
# at the money, and reaches 137 deviations, which is far enough for steep wings.
_U = Grid(np.linspace(-7, 7, 281))
_FINENESS = 4

# Gauss-Hermite points for Z. Fewer would leave a first step, which is the most curved, a drift.
_SHOCKS, _SHOCK_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)

LEVERAGE_TERMS = 10  # more would follow the particles' noise, and fewer would miss the smile
_LEVERAGE_REACH = 3.3  # deviations; beyond it there are too few particles to fit to
_SHARPNESS = 6  # of the leverage's levelling off there: more spaces the knots evenly, with a corner

# A leveraged coordinate's bumps are the local vol's coefficients, the leverage's, and the skew.
VOL_BUMPS = slice(-LEVERAGE_TERMS - 1)
LEVERAGE_BUMPS = slice(-LEVERAGE_TERMS - 1, -1)
SKEW_BUMP = -1


class StepLeverage(NamedTuple):
    """What a long step needs beside the local vol, where the variance is random."""

    logs: Array  # the coefficients of the leverage's log, on `leverage_splines`
    skew: float  # the covariance of the clock and the move of w, a year
    growths: Array  # likewise, of what the level would gain on average if `start` ignored these


@functools.cache
def _b_splines() -> Callable[[Array], Array]:
    """Cubic B-splines on even knots, which add up to 1 from −1 to 1."""
    from scipy.interpolate import BSpline  # slow to load, and local volatility does without it

    degree = 3
    cells = LEVERAGE_TERMS - degree
    knots = np.arange(-degree, cells + degree + 1) * 2 / cells - 1
    splines: Callable[[Array], Array] = BSpline(knots, np.eye(LEVERAGE_TERMS), degree)
    return splines


def leverage_splines(deviations: Array) -> Array:
    """Splines that level off in both wings: a row for each point, and a column for each spline."""
    size = (deviations**_SHARPNESS + _LEVERAGE_REACH**_SHARPNESS) ** (1 / _SHARPNESS)
    return _b_splines()(deviations / size)


def _integral(values: Array) -> Array:
    """∫ values·du from u = 0: the trapezoid rule, less Euler and Maclaurin's slope × gap² / 12."""
    sums = np.cumsum(values, axis=-1) - values / 2
    sums[..., 1:-1] -= (values[..., 2:] - values[..., :-2]) / 24
    sums[..., 0] -= (values[..., 1] - values[..., 0]) / 12
    sums[..., -1] -= (values[..., -1] - values[..., -2]) / 12
    return np.asarray((sums - sums[..., len(_U.points) // 2, None]) * _U.gaps[0])


def stacked(tables: list[Array]) -> Array:
    """Joins tables as (rows, functions, points). One with fewer bumps gets some of no effect."""
    rows = np.empty((max(map(len, tables)), len(tables), tables[0].shape[-1]))
    for index, table in enumerate(tables):
        rows[: len(table), index] = table
        rows[len(table) :, index] = table[0]
    return rows


def _leveraged(vols: Array, logs: Array, deviations: Array) -> Array:
    """Rows of the local vol times the leverage: as they are, and then under each bump."""
    bumped_logs = logs + BUMP * np.eye(LEVERAGE_TERMS + 1, LEVERAGE_TERMS, -1)
    factors = np.exp(bumped_logs @ leverage_splines(deviations).T)
    for_skew = vols[0] * factors[0]  # which moves no vol
    return np.vstack([vols * factors[0], vols[0] * factors[1:], for_skew])


class Coordinate:
    """x and the drift, as functions of y, over the range that w has at one time or at several."""

    def __init__(
        self,
        fit: LocalVolFit,
        years: float | Array,
        measure: int,
        bumped: bool,
        leverage: StepLeverage | None = None,
    ) -> None:
        """If `bumped`, its tables have a row for each coefficient that the local vol then uses.

        A `leverage` goes with one time alone. It adds rows for its own coefficients and the skew.
        """
        self.measure = measure
        self.leverage = leverage
        self.fitting_range = _WIDE_RANGE if leverage else _USUAL_RANGE
        self.root_time: Array = np.sqrt(years)[..., None]
        self.y = self.fitting_range.grid.points * self.root_time
        indices = [fit.index_at(time) for time in np.ravel(years)]
        at_the_money = np.reshape(fit.at_the_money[indices], self.root_time.shape)
        self.deviation: Array = at_the_money * self.root_time  # of x

        vols = self._vols_on_grid(fit, indices, bumped)
        x_by_u = np.cosh(_U.points) * self.deviation / _FINENESS
        if leverage:
            # The leverage's knots are set in the local vol's own y, so it cannot move them.
            deviations = _integral(x_by_u / vols[0]) / self.root_time
            vols = _leveraged(vols, leverage.logs, deviations)
        u = Tabulated(_U, _integral(x_by_u / vols)).inverse(self.y[None])
        if leverage:
            self.splines = leverage_splines(np.interp(u[0], _U.points, deviations))  # at each y

        self.x = Tabulated(self.fitting_range.grid, self._x_at(u), self.root_time)
        vol = Tabulated(_U, vols)(u)
        self.drift = self.x.like(-(vol * measure + self._by_y(np.log(vol))) / 2)

    def _vols_on_grid(self, fit: LocalVolFit, indices: list[int], bumped: bool) -> Array:
        x = np.sinh(_U.points) * self.deviation / _FINENESS
        tables = [
            fit.bumped_vols(index, logs) if bumped else fit.vols(index, logs)[None]
            for index, logs in zip(indices, np.atleast_2d(x), strict=True)
        ]
        return stacked(tables).reshape(-1, *x.shape)

    def _x_at(self, u: Array) -> Array:
        """x follows its tangent at row 0, which serves the bumps and points past the grid alike."""
        inside = u[0].clip(_U.points[0], _U.points[-1])
        tangent = np.sinh(inside) + np.cosh(inside) * (u - inside)
        return np.asarray(tangent * self.deviation / _FINENESS)

    def _by_y(self, values: Array) -> Array:
        points = self.fitting_range.grid.points
        return np.asarray(np.gradient(values, points, axis=-1) / self.root_time)

    @property
    def bend(self) -> Array:
        """The rate a year at which the drift, by changing with y, spoils a step.

        It is E|drift′| + (E|drift″|)^⅔, where the power makes the second a rate a year too.
        """
        slope = self.drift.slopes_on_grid
        return np.asarray(abs(slope) @ _CHANCES + (abs(self._by_y(slope)) @ _CHANCES) ** (2 / 3))

    def _start(self, end: Tabulated, variance: float | Array) -> Tabulated:
        """The x from which the level is a martingale, if w has this variance before `end`."""
        shifts = np.multiply.outer(_SHOCKS, np.sqrt(variance))[..., None]
        return end.log_mean_exp(shifts, _SHOCK_WEIGHTS / _SHOCK_WEIGHTS.sum(), self.measure)

    def step(self, years: float | Array) -> tuple[Tabulated, Tabulated]:
        """The functions start(w) and end(w), for a long step of this length."""
        quarter = np.asarray(years)[..., None] / 4
        # Half a step of the drift, by two steps of the midpoint rule.
        y = self.y + self.drift(self.y + self.drift.rows * (quarter / 2)) * quarter
        y = y + self.drift(y + self.drift(y) * (quarter / 2)) * quarter
        end = self.x.like(self.x(y))
        return self._start(end, years), end

    def leveraged_step(self, years: float) -> tuple[Tabulated, Tabulated, Tabulated]:
        """The functions start(w), end(w) and per_clock(w), for a long step on a random clock."""
        assert self.leverage
        start, end = self.step(years)
        per_clock = (self._start(end, 2 * years).inverse(start.rows) - self.y) / years
        # A clock that runs with the move sees the drift of a little further along.
        skews = np.full((len(per_clock), 1), self.leverage.skew)
        skews[SKEW_BUMP] += BUMP
        extra = end.like(per_clock)(self.y + skews) - per_clock
        starts = start(self.y - extra * years) + self.splines @ self.leverage.growths
        return end.like(starts), end, end.like(per_clock + extra)
