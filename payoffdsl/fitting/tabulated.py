"""A function f of one variable, and beside it the same function under each of some small bumps.

It is a cubic spline that goes on straight past the ends of its grid. The bumps are so small that
one slope serves them all. With row 0 for f itself, and row i for bump i:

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


class Grid:
    """Rising points, with what any spline on them needs."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self.gaps = np.diff(points)

    @functools.cached_property
    def to_slopes(self) -> Array:
        """Multiplies a row of values from the right."""
        matrix = spline_slopes(self.points, np.eye(len(self.points))).T
        # Far entries decay towards subnormal numbers, with which products are slow.
        return np.where(abs(matrix) > 1e-30, matrix, 0.0)

    def cells(self, points: Array) -> NDArray[np.intp]:
        return self.points[1:-1].searchsorted(points)


class _Place(NamedTuple):
    """Where some points lie, in the grid's own units."""

    cells: NDArray[np.intp]
    knots: NDArray[np.intp]  # each cell's left end, with the functions laid end to end
    offsets: Array  # from that end
    beyond: Array  # the distance past the grid's ends


class Tabulated:
    def __init__(self, grid: Grid, rows: Array, unit: Array | float = 1.0) -> None:
        """The values are at the grid's points times `unit`, which has a row for each function."""
        self.knots, self.rows, self.unit = grid, rows, unit

    @property
    def grid(self) -> Array:
        return self.knots.points * self.unit

    def like(self, rows: Array) -> Tabulated:
        """Another function on the same grid."""
        return Tabulated(self.knots, rows, self.unit)

    def _slopes(self, rows: Array) -> Array:
        """At the grid's points, in its own units."""
        return (rows.reshape(-1, rows.shape[-1]) @ self.knots.to_slopes).reshape(rows.shape)

    @functools.cached_property
    def slopes_on_grid(self) -> Array:
        """Of row 0."""
        return self._slopes(self.rows[0]) / self.unit

    @functools.cached_property
    def _cubics(self) -> Array:
        """Row 0 in each cell, as a cubic in the distance from its left end, constant first."""
        values = self.rows[0]
        slopes = self.slopes_on_grid * self.unit
        gaps = self.knots.gaps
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
    def _firsts(self) -> NDArray[np.intp]:
        """Where each function starts, were they laid end to end."""
        firsts = np.arange(0, self.rows[0].size, self.rows.shape[-1])
        return firsts.reshape(*self.rows.shape[1:-1], 1)

    def _place(self, points: Array) -> _Place:
        grid = self.knots
        scaled = points / self.unit
        inside = np.minimum(np.maximum(scaled, grid.points[0]), grid.points[-1])
        cells = grid.cells(inside)
        offsets = inside - grid.points.take(cells)
        return _Place(cells, cells + self._firsts, offsets, scaled - inside)

    def _value_and_slope(self, place: _Place) -> tuple[Array, Array]:
        constant, linear, square, cube = self._cubics.take(place.knots, axis=1)
        cube *= place.offsets
        bend = (square + cube) * place.offsets
        chord = linear + bend
        slopes = chord + bend + cube * place.offsets
        return constant + chord * place.offsets + slopes * place.beyond, slopes / self.unit

    def _weights(self, place: _Place) -> tuple[Array, Array, Array, Array]:
        gaps = self.knots.gaps.take(place.cells)
        return hermite_weights(place.offsets / gaps, gaps)

    def _changes_at(self, place: _Place) -> Array:
        values, slopes = (x.reshape(len(x), -1) for x in self._changes)
        weights = self._weights(place)
        following = place.knots + 1
        changes: Array = values.take(place.knots, axis=1) * weights[0]
        changes += values.take(following, axis=1) * weights[1]
        changes += slopes.take(place.knots, axis=1) * weights[2]
        changes += slopes.take(following, axis=1) * weights[3]
        return changes

    def first(self, points: Array) -> Array:
        """Row 0 alone."""
        return self._value_and_slope(self._place(points))[0]

    def slope(self, points: Array) -> Array:
        """Of row 0."""
        return self._value_and_slope(self._place(points))[1]

    def __call__(self, points: Array) -> Array:
        """Either the function or the points may have row 0 alone."""
        place = self._place(points[0])
        values, slopes = self._value_and_slope(place)
        result = np.empty((max(len(self.rows), len(points)), *values.shape))
        result[:] = values
        if len(points) > 1:
            result[1:] += slopes * (points[1:] - points[0])
        if len(self.rows) > 1:
            result[1:] += self._changes_at(place)
        return result

    def inverse(self, targets: Array) -> Array:
        """For a function that rises."""
        rising = np.maximum.accumulate(self.rows[0], axis=-1)
        guesses = [
            np.interp(wanted, values, self.knots.points)
            for wanted, values in zip(np.atleast_2d(targets[0]), np.atleast_2d(rising), strict=True)
        ]
        points = np.reshape(guesses, targets[0].shape) * self.unit
        for _ in range(_NEWTON_ROUNDS):
            place = self._place(points)
            values, slopes = self._value_and_slope(place)
            slopes = np.maximum(slopes, _LEAST_SLOPE)
            points = points + (targets[0] - values) / slopes
        result = np.empty((max(len(self.rows), len(targets)), *points.shape))
        result[:] = points
        if len(targets) > 1:
            result[1:] += (targets[1:] - targets[0]) / slopes
        if len(self.rows) > 1:
            result[1:] -= self._changes_at(place) / slopes
        return result

    def inverse_on_grid(self) -> Array:
        """Where each row has the values that row 0 has on the grid."""
        slopes = np.maximum(self.slopes_on_grid, _LEAST_SLOPE)
        return np.asarray(self.grid - (self.rows - self.rows[0]) / slopes)

    def log_mean_exp(self, shifts: Array, chances: Array, sign: int) -> Tabulated:
        """sign·log Σ chances[k]·exp(sign·f(p + shifts[k])), at each point p of the grid.

        A bump changes that by the mean of its own changes, weighted by the terms of the sum.
        """
        place = self._place(self.grid + shifts)
        terms = np.exp(sign * (self._value_and_slope(place)[0] - self.rows[0]))
        terms *= chances.reshape(-1, *[1] * (terms.ndim - 1))
        total = terms.sum(axis=0)
        rows = np.empty_like(self.rows)
        rows[:] = self.rows[0] + sign * np.log(total)
        if len(rows) > 1:
            rows[1:] += self._mean_changes(place, terms / total)
        return self.like(rows)

    def _mean_changes(self, place: _Place, chances: Array) -> Array:
        """Summed over the first axis of the points, by a matrix that serves every bump."""
        shape = self.rows[0].shape
        count = shape[-1]
        entries = (np.arange(self.rows[0].size).reshape(shape) * count + place.cells).ravel()
        entries = np.concatenate([entries, entries + 1])
        weights = np.array(self._weights(place)) * chances
        means = np.zeros((*shape, len(self.rows) - 1))
        for changes, pair in zip(self._changes, weights.reshape(2, -1), strict=True):
            matrix = np.bincount(entries, pair, self.rows[0].size * count).reshape(*shape, count)
            means += matrix @ np.ascontiguousarray(np.moveaxis(changes, 0, -1))
        return np.moveaxis(means, -1, 0)
