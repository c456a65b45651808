"""The coordinate in which a local volatility's noise is additive, and one step in it.

The martingale's log x has the local vol σ(x). With m = 1 if exp(x) is the martingale, and m = −1 if
exp(−x) is,

    y = ∫ dx / σ(x),    dy = drift(y)·dt + dw,    drift = −(m·σ + d log σ / dy) / 2.

Over a step of h years, x is a function of the Brownian motion w alone:

    end(w) = x(y), where y is w after h / 2 years of the drift,
    start(w) = m·log E exp(m·end(w + √h·Z)), for a standard normal Z.

So the step is a martingale, the local vol in its middle is σ, and the error is of second order.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.local_vol import BUMP, LocalVolFit
from payoffdsl.fitting.tabulated import Grid, Tabulated


class FittingRange(NamedTuple):
    """Where tables are kept and maps are fitted, in deviations of w."""

    grid: Grid
    weights: Array  # of a map's misses
    scale: float  # within which a map bends freely; beyond it, it straightens


# Seven deviations each way, closest in the middle. More points cost time in proportion.
_DEVIATIONS = np.sinh(np.linspace(-1.6, 1.6, 121)) * 7 / math.sinh(1.6)
_CHANCES = np.exp(-(_DEVIATIONS**2) / 2) * np.gradient(_DEVIATIONS) / math.sqrt(2 * math.pi)
# Wider than the normal's bell, so that a map gives up a little in the middle for sound tails.
_WEIGHTS = (np.exp(-(_DEVIATIONS**2) / 6) + 1e-3) * np.sqrt(np.gradient(_DEVIATIONS))
USUAL_SPAN = FittingRange(Grid(_DEVIATIONS), _WEIGHTS, 2.2)
# On a random clock, w has a narrow middle and long tails.
_FAR = np.sinh(np.linspace(-4, 4, 141)) * 24 / math.sinh(4)
_WIDE_SPAN = FittingRange(Grid(_FAR), (1 + _FAR**2 / 4) ** -1.7 * np.sqrt(np.gradient(_FAR)), 1.8)
# y is integrated over x = sinh(these) / 4 deviations, which reaches far enough for steep wings.
_EVEN = Grid(np.linspace(-7, 7, 281))
# Gauss-Hermite points for Z. Fewer would leave a first step, which is the most curved, a drift.
_SHOCKS, _SHOCK_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
LEVERS = 10  # more would follow the particles' noise, and fewer would miss the smile
_LEVER_REACH = 3.3  # deviations; beyond it there are too few particles to fit to


class Levers(NamedTuple):
    """What a step needs beside the local vol, where the variance is random."""

    logs: Array  # of the leverage: a cubic spline's coefficients, level in both wings
    skew: float  # the covariance of the clock and the move, a year
    growths: Array  # likewise, of what the level would gain over the step without a correction


def _splines(deviations: Array) -> Array:
    """Cubic B-splines on even knots: a row for each point, and a column for each coefficient."""
    squashed = deviations / (deviations**6 + _LEVER_REACH**6) ** (1 / 6)
    in_knots = (squashed + 1) / 2 * (LEVERS - 3) + 1
    distances = abs(in_knots[:, None] - np.arange(LEVERS))
    return np.asarray(((2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3) / 6)


def _integral(values: Array) -> Array:
    """From the middle of `_EVEN`: the trapezoid rule, with Euler and Maclaurin's correction."""
    sums = np.cumsum(values, axis=-1) - values / 2
    sums[..., 1:-1] -= (values[..., 2:] - values[..., :-2]) / 24
    sums[..., 0] -= (values[..., 1] - values[..., 0]) / 12
    sums[..., -1] -= (values[..., -1] - values[..., -2]) / 12
    return np.asarray((sums - sums[..., len(_EVEN.points) // 2, None]) * _EVEN.gaps[0])


def stacked(tables: list[Array]) -> Array:
    """As (rows, functions, points). One with fewer bumps than the rest gets some of no effect."""
    rows = np.empty((max(map(len, tables)), len(tables), tables[0].shape[-1]))
    for index, table in enumerate(tables):
        rows[: len(table), index] = table
        rows[len(table) :, index] = table[0]
    return rows


class Coordinate:
    """x and the drift, as functions of y, over the span that w has at one time or at several."""

    def __init__(
        self,
        fit: LocalVolFit,
        years: float | Array,
        measure: int,
        bumped: bool,
        levers: Levers | None = None,
    ) -> None:
        """If `bumped`, its tables have a row for each coefficient that counts by then. `levers`,
        which go with one time alone, add a row for each of the leverage's, and for the skew."""
        self.measure, self.levers = measure, levers
        self.span = _WIDE_SPAN if levers else USUAL_SPAN
        self.root_time: Array = np.sqrt(years)[..., None]
        self.y = self.span.grid.points * self.root_time
        indices = [fit.index_at(time) for time in np.ravel(years)]
        at_the_money = np.reshape(fit.at_the_money[indices], self.root_time.shape)
        self.deviation: Array = at_the_money * self.root_time
        x = np.sinh(_EVEN.points) * self.deviation / 4
        spacing = np.cosh(_EVEN.points) * self.deviation / 4
        tables = [
            fit.bumped_vols(index, logs) if bumped else fit.vols(index, logs)[None]
            for index, logs in zip(indices, np.atleast_2d(x), strict=True)
        ]
        vols = stacked(tables).reshape(-1, *x.shape)
        if levers:
            deviations = _integral(spacing / vols[0]) / self.root_time
            logs = levers.logs + BUMP * np.eye(LEVERS + 1, LEVERS, -1)
            factors = np.exp(logs @ _splines(deviations).T)
            vols = np.vstack([vols * factors[0], vols[0] * factors[1:], vols[0] * factors[0]])
        at = Tabulated(_EVEN, _integral(spacing / vols)).inverse(self.y[None])
        if levers:
            self.splines = _splines(np.interp(at[0], _EVEN.points, deviations))
        ends = at[0].clip(_EVEN.points[0], _EVEN.points[-1])  # past them, x goes on straight
        xs = (np.sinh(ends) + np.cosh(ends) * (at - ends)) * self.deviation / 4
        self.x = Tabulated(self.span.grid, xs, self.root_time)
        vol = Tabulated(_EVEN, vols)(at)
        self.drift = self.x.like(-(vol * measure + self._by_y(np.log(vol))) / 2)

    def _by_y(self, values: Array) -> Array:
        return np.asarray(np.gradient(values, self.span.grid.points, axis=-1) / self.root_time)

    @property
    def bend(self) -> Array:
        """A rate a year at which the drift, by changing with y, spoils a step."""
        slope = self.drift.slopes_on_grid
        return np.asarray(abs(slope) @ _CHANCES + (abs(self._by_y(slope)) @ _CHANCES) ** (2 / 3))

    def _before(self, end: Tabulated, years: float | Array) -> Tabulated:
        shifts = np.multiply.outer(_SHOCKS, np.sqrt(years))[..., None]
        return end.log_mean_exp(shifts, _SHOCK_WEIGHTS / _SHOCK_WEIGHTS.sum(), self.measure)

    def step(self, years: float | Array) -> tuple[Tabulated, Tabulated]:
        """x by w, at the start and at the end of a step."""
        quarter = np.asarray(years)[..., None] / 4
        # Half a step of the drift, by two steps of the midpoint rule.
        y = self.y + self.drift(self.y + self.drift.rows * (quarter / 2)) * quarter
        y = y + self.drift(y + self.drift(y) * (quarter / 2)) * quarter
        end = self.x.like(self.x(y))
        return self._before(end, years), end

    def levered_step(self, years: float) -> tuple[Tabulated, Tabulated, Tabulated]:
        """The same on a random clock, and what w needs for each year that the clock runs over."""
        assert self.levers
        start, end = self.step(years)
        lean = (self._before(end, 2 * years).inverse(start.rows) - self.y) / years
        # A clock that runs with the move sees the drift of a little further along.
        skews = self.levers.skew + BUMP * np.eye(len(lean))[:, -1:]
        extra = end.like(lean)(self.y + skews) - lean
        starts = start(self.y - extra * years) + self.splines @ self.levers.growths
        return end.like(starts), end, end.like(lean + extra)
