"""Dupire's forward equation, for a martingale that starts at 1.

With x the log of the strike, v = time value × exp(−x/2) obeys v_t = ½σ²(v_xx − v/4 + δ(x)). Space
is Numerov's fourth-order scheme. Time has no steps: while σ stays the same, the solution is a
contour integral of its Laplace transform, which a few tridiagonal solves give to seven digits.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import zgtsv

from payoffdsl.base.arrays import Array

_SPACING = 0.09
_STENCIL = 6


def _contour(count: int = 12) -> tuple[Any, Any]:
    """Half of Talbot's contour, with the constants of Trefethen, Weideman and Schmelzer."""
    angle = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    turn = 0.6407 * angle
    points = count * (0.5017 * angle / np.tan(turn) - 0.6122 + 0.2645j * angle)
    slopes = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
    return points, -2j * np.exp(points) * slopes


_POINTS, _WEIGHTS = _contour()


class ForwardEquation:
    """Values are arrays whose last axis runs over the grid `x`."""

    def __init__(self, finest: float, widest: float) -> None:
        """The grid is even within `finest` of the money, and reaches out to `widest`."""
        half = math.ceil(math.asinh(widest / finest) / _SPACING)
        edges = finest * np.sinh(_SPACING * np.arange(-half - 1, half + 2))
        self.x: Array = edges[1:-1]
        left, right = np.diff(edges)[:-1], np.diff(edges)[1:]
        # Each row is integrated against a hat made of exp(±x/2), on which the operator vanishes.
        below, above = 0.5 / np.sinh(left / 2), 0.5 / np.sinh(right / 2)
        own = 0.5 / np.tanh(left / 2) + 0.5 / np.tanh(right / 2)
        self._stiffness = np.array([below, -own, above])
        nodes, weights = np.polynomial.legendre.leggauss(4)
        self._mass = np.zeros_like(self._stiffness)
        for gap, side in ((left, -1), (right, 1)):
            at = (nodes[:, None] + 1) / 2 * gap * side
            hat = np.sinh((gap - abs(at)) / 2) / np.sinh(gap / 2) * weights[:, None] * gap / 2
            parabolas = [
                at * (at - right) / (left * (left + right)),
                (at + left) * (right - at) / (left * right),
                at * (at + left) / (right * (left + right)),
            ]
            self._mass += (np.array(parabolas) * hat).sum(axis=1)
        self._middle = half
        self._kink = right[half] ** 2 / 12  # what the parabolas miss of the payoff's corner

    def _bands(self, vols: Array) -> Array:
        """The matrix in front of v_t, by band."""
        slowness = np.pad(2 / vols**2, [(0, 0), (1, 1)])
        shifted = np.array([slowness[:, :-2], slowness[:, 1:-1], slowness[:, 2:]])
        bands: Array = self._mass[:, None] * shifted
        return bands

    def _solved(self, bands: Array, years: float, sides: Any) -> Array:
        """`sides` is shaped (columns, contour points, systems, grid)."""
        matrix = _POINTS[:, None, None] * bands[:, None] - years * self._stiffness[:, None, None]
        matrix[0, ..., 0] = matrix[2, ..., -1] = 0  # the systems are laid end to end
        lower, diagonal, upper = matrix.reshape(3, -1)
        columns = sides.reshape(len(sides), -1).T
        solved = zgtsv(lower[1:], diagonal, upper[:-1], columns, overwrite_b=True)[3]
        values: Array = np.tensordot(_WEIGHTS, solved.T.reshape(sides.shape), (0, 1)).real
        return values

    def advance(self, start: Array | None, vols: Array, years: float) -> Array:
        """From `start`, or from the payoff itself, under each row of local vols in turn."""
        bands = self._bands(vols)
        sides = np.zeros((1, len(_POINTS), *vols.shape), dtype=complex)
        if start is None:
            sides[..., self._middle] += self._kink * 2 / vols[:, self._middle] ** 2
        else:
            sides += _times(bands, start[None])
        sides[..., self._middle] += years / _POINTS[:, None]
        result: Array = self._solved(bands, years, sides)[0]
        return result

    def carry(self, changes: Array, vol: Array, years: float) -> Array:
        """What each row of changes to the start becomes. The equation is linear in it."""
        bands = self._bands(vol[None])
        sides = np.empty((len(changes), len(_POINTS), 1, len(vol)), dtype=complex)
        sides[:] = _times(bands, changes)[:, None, None]
        return self._solved(bands, years, sides)[:, 0]

    def reader(self, strikes: Array) -> tuple[Array, Array]:
        """The matrix and the offsets that take values on the grid to time values at log strikes."""
        first = (np.searchsorted(self.x, strikes) - _STENCIL // 2).clip(0, len(self.x) - _STENCIL)
        columns = first[:, None] + np.arange(_STENCIL)
        near = self.x[columns]
        own = np.eye(_STENCIL, dtype=bool)
        gaps = np.where(own, 1.0, near[:, :, None] - near[:, None, :])
        lagrange = np.where(own, 1.0, (strikes[:, None] - near)[:, None, :] / gaps).prod(axis=2)
        weights = lagrange * np.exp(strikes / 2)[:, None]
        matrix = np.zeros((len(strikes), len(self.x)))
        np.put_along_axis(matrix, columns, weights, axis=1)
        # Time value has a corner at the money. With the intrinsic value added it is smooth.
        across = near * np.where(strikes >= 0, -1, 1)[:, None]
        return matrix, (weights * 2 * np.sinh(across.clip(0) / 2)).sum(axis=1)


def _times(bands: Array, values: Array) -> Array:
    product: Array = bands[1] * values
    product[:, 1:] += bands[0, :, 1:] * values[:, :-1]
    product[:, :-1] += bands[2, :, :-1] * values[:, 1:]
    return product
