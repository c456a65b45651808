"""Several complex tridiagonal systems A at once.

A matrix is given by its bands: row i is bands[0, i], bands[1, i] and bands[2, i], in columns i − 1,
i and i + 1. Several are shaped (3, systems, size).

Above its diagonal, every column of A⁻¹ is a multiple of the last column p. Below it, every column
is a multiple of the first column q. So

    A⁻¹[i, j] = g[j]·p[i] / p[j] for i ≤ j,    and g[j]·q[i] / q[j] for i ≥ j,

where row j of A·A⁻¹ = 1 gives the diagonal g. A sum of such inverses is then two products of thin
matrices, which is far quicker than solving for many right-hand sides.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.linalg.lapack import zgtsv

from payoffdsl.base.arrays import Array

# p and q fall by up to a factor of ten a row. From here they have 450 rows before they underflow.
_PEAK = 1e150


def times(bands: Any, values: Any) -> Any:
    """The matrix times a vector, which runs along the last axis of `values`."""
    product = bands[1] * values
    product[..., 1:] += bands[0, ..., 1:] * values[..., :-1]
    product[..., :-1] += bands[2, ..., :-1] * values[..., 1:]
    return product


def solved(bands: Any, sides: Any) -> Any:
    """Solves A·u = sides, by LAPACK. Both `sides` and u are shaped (columns, systems, size)."""
    joined = bands.copy()
    joined[0, :, 0] = joined[2, :, -1] = 0  # the systems are laid end to end
    lower, diagonal, upper = joined.reshape(3, -1)
    columns = zgtsv(lower[1:], diagonal, upper[:-1], sides.reshape(len(sides), -1).T)[3]
    return columns.T.reshape(sides.shape)


@functools.lru_cache(maxsize=8)
def _is_above(size: int) -> Any:
    return ~np.tri(size, dtype=bool)


class Quotients:
    """A⁻¹·B for each system A, and one tridiagonal B, which is given as `factor`."""

    def __init__(self, bands: Any, factor: Array) -> None:
        corners = np.zeros((2, *bands.shape[1:]), dtype=complex)
        corners[0, :, -1] = corners[1, :, 0] = _PEAK
        p, q = solved(bands, corners)
        pivots = bands[1].copy()  # these become 1 / g
        pivots[:, 1:] += bands[0, :, 1:] * (p[:, :-1] / p[:, 1:])
        pivots[:, :-1] += bands[2, :, :-1] * (q[:, 1:] / q[:, :-1])
        of_p = 1 / pivots / p
        of_q = 1 / pivots / q
        # Off its diagonal, A⁻¹·B too is p or q times a row: (g / p)·B above, and (g / q)·B below.
        transposed = np.array([np.roll(factor[2], 1), factor[1], np.roll(factor[0], -1)])
        self._above = p, times(transposed, of_p)
        self._below = q, times(transposed, of_q)
        # On it, B's three entries meet one entry of A⁻¹ from each of g, q and p.
        self._diagonal = factor[1] / pivots
        self._diagonal[:, 1:] += q[:, 1:] * of_q[:, :-1] * factor[2, :-1]
        self._diagonal[:, :-1] += p[:, :-1] * of_p[:, 1:] * factor[0, 1:]

    def real_sum(self, weights: Any) -> Array:
        """Re Σ A⁻¹·B·diag(weights), with a row of weights for each system."""
        p, multiples_of_p = self._above
        q, multiples_of_q = self._below
        # Only the triangle of each product that is thrown away can overflow.
        with np.errstate(over="ignore", invalid="ignore"):
            above = _real_product(p, multiples_of_p * weights)
            total = _real_product(q, multiples_of_q * weights)
        np.copyto(total, above, where=_is_above(len(total)))
        np.fill_diagonal(total, (self._diagonal * weights).real.sum(axis=0))
        return total


def _real_product(left: Any, right: Any) -> Array:
    """Re(leftᵀ·right)."""
    parts = np.concatenate([left.real, -left.imag])
    return np.asarray(parts.T @ np.concatenate([right.real, right.imag]))
