"""A function of one variable, and beside it the same function under each of some small bumps."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from payoffdsl.base.arrays import Array

_LEAST_SLOPE = 1e-9


class Tabulated:
    """Row 0 is the function itself. It goes on straight past the ends of the grid.

    Arguments may have a row for each bump too. They differ so little that one slope serves all.
    """

    def __init__(self, grid: Array, rows: Array) -> None:
        self.grid, self.rows = grid, rows

    @functools.cached_property
    def _all(self) -> Any:
        return CubicSpline(self.grid, self.rows, axis=1)

    @functools.cached_property
    def _first(self) -> Any:
        return CubicSpline(self.grid, self.rows[0])

    def _inside(self, points: Array) -> Array:
        return points.clip(self.grid[0], self.grid[-1])

    def slope(self, points: Array) -> Array:
        return np.asarray(self._first(self._inside(points), 1))

    def first(self, points: Array) -> Array:
        """Row 0 alone."""
        found, is_outside = self._first(inside := self._inside(points)), inside != points
        found[is_outside] += self.slope(inside[is_outside]) * (points - inside)[is_outside]
        return np.asarray(found)

    def __call__(self, points: Array) -> Array:
        inside = self._inside(points[0])
        return np.asarray(self._all(inside) + self.slope(inside) * (points - inside))

    def inverse(self, targets: Array) -> Array:
        """For a function that rises."""
        points = np.interp(targets[0], np.maximum.accumulate(self.rows[0]), self.grid)
        for _ in range(2):
            inside, slope = self._inside(points), self.slope(points).clip(_LEAST_SLOPE)
            points = inside + (targets[0] - self._first(inside)) / slope
        changes = targets - self(points[None])
        return np.asarray(points + (changes - changes[0]) / self.slope(points).clip(_LEAST_SLOPE))
