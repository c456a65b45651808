"""Dupire's forward equation, for a martingale that starts at 1.

With x the log of the strike, v = time value × exp(−x/2) obeys v_t = ½σ²(v_xx − v/4 + δ(x)). Space
is Numerov's fourth-order scheme. Time has no steps: while σ stays the same, the solution is a
contour integral of its Laplace transform, which a few tridiagonal solves give to seven digits.

On the grid, with the slowness s = 2 / σ² and the tridiagonal matrices B (mass) and K (stiffness),
B·s·v_t = K·v + δ. Over t years from v₀, with the contour's points z and weights c,

    A = z·B·s − t·K,    A·u = B·s·v₀ + δ·t / z,    v = Re Σ c·u.

Small changes Δv₀ and Δs therefore give Δv = Re Σ c·A⁻¹·B·(s·Δv₀ + (v₀ − z·u)·Δs).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.tridiagonal import Quotients, solved, times

_SPACING = 0.09  # of the grid, in asinh(x); the error falls with its fourth power
_STENCIL = 6  # points that a price is read from, so that reading adds less error than the grid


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

    def _system(self, start: Array | None, slowness: Array, years: float) -> tuple[Any, Any]:
        """A by band, and the right-hand side, each with a row for each point of the contour."""
        bands = self._mass.copy()
        bands[0, 1:] *= slowness[:-1]
        bands[1] *= slowness
        bands[2, :-1] *= slowness[1:]
        sides = np.zeros((len(_POINTS), len(self.x)), dtype=complex)
        if start is None:
            sides[:, self._middle] = self._kink * slowness[self._middle]
        else:
            sides[:] = times(bands, start)
        sides[:, self._middle] += years / _POINTS
        return _POINTS[:, None] * bands[:, None] - years * self._stiffness[:, None], sides

    def advance(self, start: Array | None, vols: Array, years: float) -> Array:
        """From `start`, or from the payoff itself."""
        matrices, sides = self._system(start, 2 / vols**2, years)
        return np.asarray((_WEIGHTS @ solved(matrices, sides[None])[0]).real)

    def changes(
        self, start: Array | None, vols: Array, years: float, of_start: Array, of_vols: Array
    ) -> tuple[Array, Array]:
        """Of `advance`, to first order: for each row of changes to the start, and to the vols."""
        slowness = 2 / vols**2
        of_slowness = of_vols * (-2 * slowness / vols)
        matrices, sides = self._system(start, slowness, years)
        transforms = solved(matrices, sides[None])[0]
        gaps = (0 if start is None else start) - _POINTS[:, None] * transforms
        quotients = Quotients(matrices, self._mass)
        by_start = (of_start * slowness) @ quotients.real_sum(_WEIGHTS[:, None]).T
        by_vols = of_slowness @ quotients.real_sum(_WEIGHTS[:, None] * gaps).T
        if start is None:
            corner = np.zeros_like(sides)
            corner[:, self._middle] = self._kink
            response = (_WEIGHTS @ solved(matrices, corner[None])[0]).real
            by_vols += np.outer(of_slowness[:, self._middle], response)
        return by_start, by_vols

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
