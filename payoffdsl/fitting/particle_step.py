"""One long step of all the particles, under one trial leverage.

A particle's x is the log of its martingale. Over the step its coordinate w moves by `move`, whose
variance is the step's length plus `overrun`. With the three functions from `coordinate`,

    w₀ = start⁻¹(x₀),    w₁ = w₀ + per_clock(w₀)·overrun + move,    x₁ = end(w₁).

A clock with long tails leaves the level a small mean gain. The growths g measure it, by a ridge
regression on the leverage's splines B:

    exp(x₁ − x₀) − 1 − end′(w₀)·move ≈ B(w₀)·g.

The term in `move` has a mean of zero, and takes out most of the noise. Adding B·g to `start` then
removes the gain.

Slopes are kept in single precision, since there is one for each particle and each parameter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.coordinate import LEVERAGE_TERMS, Coordinate
from payoffdsl.fitting.local_vol_shape import BUMP
from payoffdsl.fitting.tabulated import Grid, Tabulated

Singles = NDArray[np.float32]

_BENDS = np.diff(np.eye(LEVERAGE_TERMS), 2, axis=0)
# A quadratic form in a spline's coefficients. Their sizes count half as much as their bends, so
# where there are few particles a spline carries on from its neighbours and fades.
ROUGHNESS = np.eye(LEVERAGE_TERMS) / 4 + _BENDS.T @ _BENDS
_RIDGE = 100 * ROUGHNESS  # as strong as a hundred particles: it matters only in the far wings
_TILT = 1e-9  # makes `start` rise strictly where it is level, so that it has an inverse
_LEAST_SLOPE = 1e-4  # of `start`; caps the slopes of a particle where the vol is next to nothing
_INSIDE = 1.01  # cells; keeps a point at the grid's very end in its last cell


class EndSlopes(NamedTuple):
    """The slopes of x₁. The last axis runs over the particles."""

    by_bumps: Array  # a row for each of the coordinate's bumps
    by_start: Array  # by x₀
    by_w: Array  # by w₁


def _bumps_at(table: Tabulated, points: Array) -> Array:
    """The table's slope by each bump, at each point, by linear interpolation."""
    count = len(table.points)
    in_cells = np.interp(points, table.points, np.arange(count)).clip(0, count - _INSIDE)
    cells = in_cells.astype(np.intp)
    fractions = (in_cells - cells).astype(np.float32)
    slopes = ((table.rows[1:] - table.rows[0]) / BUMP).astype(np.float32)
    return np.asarray(slopes.take(cells, axis=1) + np.diff(slopes).take(cells, axis=1) * fractions)


class ParticleStep:
    """Takes the step when it is made. Each array has an entry for each particle."""

    def __init__(
        self, coordinate: Coordinate, years: float, x0: Array, move: Array, overrun: Array
    ) -> None:
        self.coordinate = coordinate
        self.x0 = x0
        self.move = move
        self.overrun = overrun
        self.start, self.end, self.per_clock = coordinate.leveraged_step(years)
        points = self.start.points
        rising = np.maximum.accumulate(self.start.rows[0]) + _TILT * points
        self.w0 = Tabulated(Grid(rising), points[None]).value(x0)
        self.per_overrun = self.per_clock.value(self.w0)
        self.w1 = self.w0 + self.per_overrun * overrun + move
        self.x1 = self.end.value(self.w1)
        # The regressions read B at the grid's point nearest to w₀, and so can sum by point.
        self.nearest = np.searchsorted((points[1:] + points[:-1]) / 2, self.w0)

    def _sums(self, values: Array | None) -> Array:
        """The sum over the particles nearest to each point of the grid. None counts them."""
        return np.asarray(np.bincount(self.nearest, values, len(self.coordinate.splines)))

    def _moments(self, weights: Array | None) -> Array:
        """Σ weight·B(w₀)ᵀ·B(w₀) over the particles."""
        splines = self.coordinate.splines
        return (splines.T * self._sums(weights)) @ splines

    def growths(self) -> Array:
        """The regression's g: what the levels still gain on average."""
        gains = np.expm1(self.x1 - self.x0) - self.end.slope(self.w0) * self.move
        sides = self.coordinate.splines.T @ self._sums(gains)
        return np.asarray(np.linalg.solve(self._moments(None) + _RIDGE, sides))

    def growth_weights(self) -> Singles:
        """The slope of each growth (column) by each particle's x₁ − x₀ (row).

        A bump changes what goes with the move, too. So this regression finds that part for itself,
        as B(w₀)·move times further coefficients.
        """
        cross = self._moments(self.move)
        normal = np.block(
            [
                [self._moments(None) + _RIDGE, cross],
                [cross, self._moments(self.move**2) + _RIDGE * self.move.var()],
            ]
        )
        of_plain, of_move = np.split(np.linalg.inv(normal)[:, :LEVERAGE_TERMS], 2)
        splines = self.coordinate.splines
        plain = (splines @ of_plain).astype(np.float32)[self.nearest]
        by_move = (splines @ of_move).astype(np.float32)[self.nearest]
        ratios = np.exp(self.x1 - self.x0)[:, None].astype(np.float32)
        return np.asarray((plain + by_move * self.move[:, None].astype(np.float32)) * ratios)

    def slopes(self, count: int | None = None) -> EndSlopes:
        """The slopes of x₁, by the chain rule, for the first `count` particles or for all."""
        w0 = self.w0[:count]
        w1 = self.w1[:count]
        overrun = self.overrun[:count]
        by_w = self.end.slope(w1)
        by_w0 = by_w * (1 + self.per_clock.slope(w0) * overrun)
        by_start = by_w0 / self.start.slope(w0).clip(_LEAST_SLOPE)
        by_bumps = _bumps_at(self.end, w1)
        by_bumps -= _bumps_at(self.start, w0) * by_start.astype(np.float32)
        by_bumps += _bumps_at(self.per_clock, w0) * (by_w * overrun).astype(np.float32)
        return EndSlopes(by_bumps, by_start, by_w)

    def by_growths(self, slopes: EndSlopes) -> Singles:
        """The slope of x₁ by each growth (row). Raising `start` is like lowering x₀."""
        splines = self.coordinate.splines[self.nearest].T.astype(np.float32)
        return splines * (-slopes.by_start).astype(np.float32)
