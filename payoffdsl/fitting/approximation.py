"""Fits tables by a formula that needs no table in a kernel:

    f(v) = a·v + b·r + P(v / r),    r = √(v² + scale²).

Far from zero r is nearly |v|, so f is linear in both wings, with the slopes a − b and a + b. P is a
polynomial, fitted as a Chebyshev series by weighted least squares. Many functions are fitted at
once: arrays are shaped (functions, points).
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array

# Added to the normal equations' diagonal, as a fraction of it, since v and r are nearly polynomials
# in v / r. It costs a miss of about its square root, and with much less rounding would show.
_RIDGE = 1e-12
_WINGS = 2  # the terms a·v and b·r, which come before P's


@functools.cache
def to_powers(degree: int) -> Array:
    """Row k has the coefficients of the Chebyshev polynomial T[k], from its constant up."""
    rows = np.eye(degree + 1)
    for k in range(2, degree + 1):
        rows[k] = 2 * np.roll(rows[k - 1], 1) - rows[k - 2]  # T[k] = 2t·T[k − 1] − T[k − 2]
    return rows


def terms_at(points: Array, degree: int) -> Array:
    """The terms v, r, T[0](v / r), T[1](v / r), …, shaped (functions, terms, points).

    The points are given in units of the scale.
    """
    terms = np.empty((_WINGS + degree + 1, *points.shape))
    terms[0] = points
    terms[1] = np.sqrt(points * points + 1)
    terms[2] = 1
    terms[3] = points / terms[1]
    twice = 2 * terms[3]
    for k in range(4, len(terms)):
        np.multiply(twice, terms[k - 1], out=terms[k])
        terms[k] -= terms[k - 2]
    return terms.swapaxes(0, 1)


class Approximation:
    """The normal equations for some points and weights, which serve any values at those points."""

    def __init__(self, terms: Array, weights: Array, scales: Array) -> None:
        """`terms` is from `terms_at`. It and `weights` may have one entry for all the functions."""
        self.weights = weights
        self.scales = scales
        self._design = terms * weights[:, None]
        self._normal = self._design @ self._design.swapaxes(1, 2)
        self._size = terms.shape[1]
        self._normal *= 1 + _RIDGE * np.eye(self._size)

    def misses(self, values: Array) -> Array:
        """The root of the sum of the squared weighted misses, with a column for each degree of P.

        Border the normal equations by their right-hand side. The last row of the Cholesky factor
        then holds, squared, how much of the values' sum of squares each further term explains.
        """
        weighted = values * self.weights
        total = (weighted * weighted).sum(axis=1)
        bordered = np.zeros((len(values), self._size + 1, self._size + 1))
        bordered[:, :-1, :-1] = self._normal
        bordered[:, -1, :-1] = (self._design @ weighted[..., None])[..., 0]
        bordered[:, -1, -1] = 2 * total + 1  # any number that keeps it positive definite
        explained = np.cumsum(np.linalg.cholesky(bordered)[:, -1, :-1] ** 2, axis=1)
        return np.asarray(np.sqrt(np.maximum(total[:, None] - explained, 0))[:, _WINGS:])

    def numbers(self, rows: Array, degrees: NDArray[np.intp]) -> Array:
        """Fits a, b, and P from its constant up, to values shaped (rows, functions, points).

        The result is shaped (functions, rows, numbers), with zeros past each function's degree.
        """
        is_used = np.arange(self._size) <= _WINGS + degrees[:, None]
        normal = np.where(is_used[:, None] & is_used[..., None], self._normal, np.eye(self._size))
        sides = self._design @ (rows * self.weights).transpose(1, 2, 0)
        solved = np.linalg.solve(normal, sides * is_used[..., None])
        numbers = np.asarray(solved, float).swapaxes(1, 2)
        numbers[..., :_WINGS] /= self.scales[..., None]
        numbers[..., _WINGS:] = numbers[..., _WINGS:] @ to_powers(self._size - _WINGS - 1)
        return numbers
