"""Cubic splines, as matrices that act on the values at fixed points (de Boor, 1978).

With gaps h and chords' slopes c, a spline's slopes s make its second derivative continuous:

    h[i]·s[i−1] + 2(h[i−1] + h[i])·s[i] + h[i−1]·s[i+1] = 3(h[i]·c[i−1] + h[i−1]·c[i]).

It is "not-a-knot": the third derivative, 6(s[i] + s[i+1] − 2c[i]) / h[i]², is the same in the first
two cells, and in the last two.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array


def spline_slopes(points: Sequence[float] | Array, values: Array) -> Array:
    """The slopes s, at four or more rising points. They and `values` have a row for each point."""
    # SciPy's `CubicSpline` gives the same. But loading `scipy.interpolate` takes over twice as
    # long as fitting a surface, and every price on a surface or with cash dividends would pay it.
    gaps = np.diff(points)
    count = len(gaps) + 1
    chords = np.diff(values.reshape(count, -1), axis=0) / gaps[:, None]
    matrix = np.zeros((count, count))
    sides = np.empty((count, chords.shape[1]))
    inner = np.arange(1, count - 1)
    of_left = gaps[1:] / (gaps[:-1] + gaps[1:])  # each equation is divided by h[i−1] + h[i]
    matrix[inner, inner - 1] = of_left
    matrix[inner, inner] = 2
    matrix[inner, inner + 1] = 1 - of_left
    sides[inner] = 3 * (of_left[:, None] * chords[:-1] + (1 - of_left[:, None]) * chords[1:])
    for end, inward, weight in ((0, 1, of_left[0]), (-1, -2, 1 - of_left[-1])):
        matrix[end, end] = weight
        matrix[end, inward] = 1
        sides[end] = weight * (3 - weight) * chords[end] + (1 - weight) ** 2 * chords[inward]
    return np.asarray(np.linalg.solve(matrix, sides), float).reshape(values.shape)


def hermite_weights(fractions: Array, gaps: Array) -> tuple[Array, Array, Array, Array]:
    """What a cubic takes of a cell's left value, right value, left slope and right slope.

    It is read at these fractions of the way across cells of these widths.
    """
    rest = 1 - fractions
    of_right = fractions * fractions * (1 + 2 * rest)
    arch = fractions * rest * gaps
    return 1 - of_right, of_right, arch * rest, -arch * fractions


def spline_matrix(points: Array, wanted: Array) -> Array:
    """Takes values at `points` to the spline's at `wanted`. Past the ends the spline is linear."""
    values = np.eye(len(points))
    slopes = spline_slopes(points, values)
    inside = wanted.clip(points[0], points[-1])
    cells = np.searchsorted(points[1:-1], inside)
    gaps = np.diff(points)[cells]
    weights = hermite_weights((inside - points[cells]) / gaps, gaps)
    ends = values[cells], values[cells + 1], slopes[cells], slopes[cells + 1]
    cubic = sum(weight[:, None] * end for weight, end in zip(weights, ends, strict=True))
    beyond = (wanted - inside)[:, None] * slopes[np.where(wanted < inside, 0, -1)]
    return np.asarray(cubic + beyond)
