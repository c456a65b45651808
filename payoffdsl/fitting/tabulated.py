"""A function f of one variable, and beside it the same function under each of some small bumps.

A bump is a small change to one parameter on which f depends. Carrying the bumped functions through
a calculation gives the slopes of its result by those parameters.

f is a cubic spline, and is linear past the ends of its grid. The bumps are so small that one slope
serves them all. With row 0 for f itself, and row i for bump i, which may move the point p too:

    f[i](p[i]) = f[i](p[0]) + f'(p[0])·(p[i] − p[0]).

Arrays are shaped (rows, points), or (rows, functions, points) for many functions at once.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.splines import hermite_weights, spline_slopes

_LEAST_SLOPE = 1e-9  # keeps an inverse finite where the function is level
_NEWTON_ROUNDS = 2  # from a linear interpolation, these leave an error far below the spline's own
_NEGLIGIBLE = 1e-30  # far below rounding, and far above the subnormal numbers, which are slow


class Grid:
    """Rising points, with what any spline on them needs."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self.gaps = np.diff(points)

    @functools.cached_property
    def to_slopes(self) -> Array:
        """A row of values, times this matrix, gives the slopes of the spline through them."""
        matrix = spline_slopes(self.points, np.eye(len(self.points))).T
        return np.where(abs(matrix) > _NEGLIGIBLE, matrix, 0.0)

    def cells(self, points: Array) -> NDArray[np.intp]:
        """The index of the gap that holds each point, or of the nearest gap."""
        return self.points[1:-1].searchsorted(points)


class _Lookup(NamedTuple):
    """Where some points lie, in the grid's own units."""

    cells: NDArray[np.intp]
    lefts: NDArray[np.intp]  # the index of each cell's left end, with the functions laid end to end
    offsets: Array  # from that end
    beyond: Array  # the distance past the grid's ends


class Tabulated:
    """The rows f[i], known at the points of a grid and read anywhere."""

    def __init__(self, grid: Grid, rows: Array, unit: Array | float = 1.0) -> None:
        """The values are at the grid's points times `unit`, which has a row for each function."""
        self.grid = grid
        self.rows = rows
        self.unit = unit

    @property
    def points(self) -> Array:
        """Where the values are."""
        return self.grid.points * self.unit

    def like(self, rows: Array) -> Tabulated:
        """Another function on the same grid."""
        return Tabulated(self.grid, rows, self.unit)

    def _slopes(self, rows: Array) -> Array:
        """The slopes of these rows at the grid's points, in the grid's own units."""
        return (rows.reshape(-1, rows.shape[-1]) @ self.grid.to_slopes).reshape(rows.shape)

    @functools.cached_property
    def slopes_on_grid(self) -> Array:
        """The slope of row 0 at each of `points`."""
        return self._slopes(self.rows[0]) / self.unit

    @functools.cached_property
    def _cubics(self) -> Array:
        """Row 0 in each cell, as a cubic in the distance from its left end, constant first."""
        values = self.rows[0]
        slopes = self.slopes_on_grid * self.unit
        gaps = self.grid.gaps
        chords = (values[..., 1:] - values[..., :-1]) / gaps
        left = (slopes[..., :-1] - chords) / gaps
        right = (slopes[..., 1:] - chords) / gaps
        cubics = np.zeros((4, *values.shape))
        cubics[0] = values
        cubics[1] = slopes
        cubics[2, ..., :-1] = -2 * left - right
        cubics[3, ..., :-1] = (left + right) / gaps
        return cubics.reshape(4, -1)

    @functools.cached_property
    def _changes(self) -> tuple[Array, Array]:
        """What each bump adds to the values, and to the slopes."""
        changes = self.rows[1:] - self.rows[0]
        return changes, self._slopes(changes)

    @functools.cached_property
    def _starts(self) -> NDArray[np.intp]:
        """Where each function starts, were they laid end to end."""
        starts = np.arange(0, self.rows[0].size, self.rows.shape[-1])
        return starts.reshape(*self.rows.shape[1:-1], 1)

    def _lookup(self, points: Array) -> _Lookup:
        grid = self.grid
        scaled = points / self.unit
        inside = np.minimum(np.maximum(scaled, grid.points[0]), grid.points[-1])
        cells = grid.cells(inside)
        offsets = inside - grid.points.take(cells)
        return _Lookup(cells, cells + self._starts, offsets, scaled - inside)

    def _value_and_slope(self, lookup: _Lookup) -> tuple[Array, Array]:
        constant, linear, square, cube = self._cubics.take(lookup.lefts, axis=1)
        cube *= lookup.offsets
        bend = (square + cube) * lookup.offsets
        chord = linear + bend
        slopes = chord + bend + cube * lookup.offsets
        return constant + chord * lookup.offsets + slopes * lookup.beyond, slopes / self.unit

    def _weights(self, lookup: _Lookup) -> tuple[Array, Array, Array, Array]:
        gaps = self.grid.gaps.take(lookup.cells)
        return hermite_weights(lookup.offsets / gaps, gaps)

    def _changes_at(self, lookup: _Lookup) -> Array:
        """What each bump adds to the function at these points. Past the grid it stays level."""
        values, slopes = (rows.reshape(len(rows), -1) for rows in self._changes)
        weights = self._weights(lookup)
        following = lookup.lefts + 1
        changes: Array = values.take(lookup.lefts, axis=1) * weights[0]
        changes += values.take(following, axis=1) * weights[1]
        changes += slopes.take(lookup.lefts, axis=1) * weights[2]
        changes += slopes.take(following, axis=1) * weights[3]
        return changes

    def value(self, points: Array) -> Array:
        """Row 0 alone, at points that have no rows."""
        return self._value_and_slope(self._lookup(points))[0]

    def slope(self, points: Array) -> Array:
        """The slope of row 0, at points that have no rows."""
        return self._value_and_slope(self._lookup(points))[1]

    def __call__(self, points: Array) -> Array:
        """Each row at its own row of points. Either may have row 0 alone, which then serves all."""
        lookup = self._lookup(points[0])
        values, slopes = self._value_and_slope(lookup)
        result = np.empty((max(len(self.rows), len(points)), *values.shape))
        result[:] = values
        if len(points) > 1:
            result[1:] += slopes * (points[1:] - points[0])
        if len(self.rows) > 1:
            result[1:] += self._changes_at(lookup)
        return result

    def inverse(self, targets: Array) -> Array:
        """Where each row reaches its own row of targets, for a function that rises."""
        # SciPy's root searches would each take many more rounds, and know nothing of the bumps.
        rising = np.maximum.accumulate(self.rows[0], axis=-1)
        guesses = [
            np.interp(wanted, values, self.grid.points)
            for wanted, values in zip(np.atleast_2d(targets[0]), np.atleast_2d(rising), strict=True)
        ]
        points = np.reshape(guesses, targets[0].shape) * self.unit
        for _ in range(_NEWTON_ROUNDS):
            lookup = self._lookup(points)
            values, slopes = self._value_and_slope(lookup)
            slopes = np.maximum(slopes, _LEAST_SLOPE)
            points = points + (targets[0] - values) / slopes
        result = np.empty((max(len(self.rows), len(targets)), *points.shape))
        result[:] = points
        if len(targets) > 1:
            result[1:] += (targets[1:] - targets[0]) / slopes
        if len(self.rows) > 1:
            result[1:] -= self._changes_at(lookup) / slopes
        return result

    def inverse_on_grid(self) -> Array:
        """Where each row has the values that row 0 has on the grid."""
        slopes = np.maximum(self.slopes_on_grid, _LEAST_SLOPE)
        return np.asarray(self.points - (self.rows - self.rows[0]) / slopes)

    def log_mean_exp(self, shifts: Array, chances: Array, sign: int) -> Tabulated:
        """sign·log Σ chances[k]·exp(sign·f(p + shifts[k])), at each point p of the grid.

        A bump changes that by the mean of its own changes, weighted by the terms of the sum.
        """
        lookup = self._lookup(self.points + shifts)
        terms = np.exp(sign * (self._value_and_slope(lookup)[0] - self.rows[0]))
        terms *= chances.reshape(-1, *[1] * (terms.ndim - 1))
        total = terms.sum(axis=0)
        rows = np.empty_like(self.rows)
        rows[:] = self.rows[0] + sign * np.log(total)
        if len(rows) > 1:
            rows[1:] += self._mean_changes(lookup, terms / total)
        return self.like(rows)

    def _mean_changes(self, lookup: _Lookup, chances: Array) -> Array:
        """Σ chances[k] × (what each bump adds at point k), where k is the points' first axis.

        The sum is linear in the changes at the grid's points, so one matrix serves every bump.
        """
        shape = self.rows[0].shape
        count = shape[-1]
        entries = (np.arange(self.rows[0].size).reshape(shape) * count + lookup.cells).ravel()
        entries = np.concatenate([entries, entries + 1])
        weights = np.array(self._weights(lookup)) * chances
        means = np.zeros((*shape, len(self.rows) - 1))
        for changes, pair in zip(self._changes, weights.reshape(2, -1), strict=True):
            matrix = np.bincount(entries, pair, self.rows[0].size * count).reshape(*shape, count)
            means += matrix @ np.ascontiguousarray(np.moveaxis(changes, 0, -1))
        return np.moveaxis(means, -1, 0)
