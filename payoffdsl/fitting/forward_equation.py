"""Dupire's forward equation (Dupire, 1994), for a martingale that starts at 1.

With x the log of the strike, v = time value × exp(−x/2) obeys v_t = ½σ²(v_xx − v/4 + δ(x)). Space
is Numerov's fourth-order scheme. Time has no steps: while σ stays the same, the solution is a
contour integral of its Laplace transform, which a few tridiagonal solves give to seven digits. The
contour is Talbot's, as tuned by Trefethen, Weideman and Schmelzer (2006).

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
_CONTOUR_POINTS = 12  # each cuts the error by a factor of 3.9, and each pair costs a solve
_CELL_POINTS = 4  # of Gauss-Legendre in a cell, where the integrand is very nearly a cubic
MOST_REACH = 40  # in x; strikes further out would only cost points


def _contour() -> tuple[Any, Any]:
    """The points z and the weights c, with the paper's four constants.

    Only the upper half is kept. The lower is its conjugate, which doubles the real part.
    """
    angle = (np.arange(_CONTOUR_POINTS // 2) + 0.5) * 2 * np.pi / _CONTOUR_POINTS
    scaled = 0.6407 * angle
    points = _CONTOUR_POINTS * (0.5017 * angle / np.tan(scaled) - 0.6122 + 0.2645j * angle)
    slopes = 0.5017 * (1 / np.tan(scaled) - scaled / np.sin(scaled) ** 2) + 0.2645j
    return points, -2j * np.exp(points) * slopes


_POINTS, _WEIGHTS = _contour()


def _stiffness(left: Array, right: Array) -> Array:
    """K by band, from the gaps on either side of each point.

    Each row integrates the equation against a hat that is 1 at its point and 0 at the neighbours.
    The hat is made of exp(±x/2), on which v_xx − v/4 vanishes, so K is exact.
    """
    below = 0.5 / np.sinh(left / 2)
    above = 0.5 / np.sinh(right / 2)
    diagonal = 0.5 / np.tanh(left / 2) + 0.5 / np.tanh(right / 2)
    return np.array([below, -diagonal, above])


def _mass(left: Array, right: Array) -> Array:
    """B by band: the same hat, integrated against the parabola through a row's three points."""
    nodes, weights = np.polynomial.legendre.leggauss(_CELL_POINTS)
    mass = np.zeros((3, len(left)))
    for gap, side in ((left, -1), (right, 1)):
        offset = (nodes[:, None] + 1) / 2 * gap * side
        hat = np.sinh((gap - abs(offset)) / 2) / np.sinh(gap / 2) * weights[:, None] * gap / 2
        parabolas = [
            offset * (offset - right) / (left * (left + right)),
            (offset + left) * (right - offset) / (left * right),
            offset * (offset + left) / (right * (left + right)),
        ]
        mass += (np.array(parabolas) * hat).sum(axis=1)
    return mass


class ForwardEquation:
    """The equation on one grid. Values are arrays whose last axis runs over its points, `x`."""

    def __init__(self, finest: float, widest: float) -> None:
        """The grid is even within `finest` of the money, and reaches out to `widest`."""
        half = math.ceil(math.asinh(widest / finest) / _SPACING)
        edges = finest * np.sinh(_SPACING * np.arange(-half - 1, half + 2))
        self.x: Array = edges[1:-1]  # at the two outer edges v is zero
        gaps = np.diff(edges)
        self._stiffness = _stiffness(gaps[:-1], gaps[1:])
        self._mass = _mass(gaps[:-1], gaps[1:])
        self._middle = half
        self._kink = gaps[half + 1] ** 2 / 12  # what the parabolas miss of the payoff's corner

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
        """The values v, `years` after they were `start`. Today has no time value, and is None."""
        matrices, sides = self._system(start, 2 / vols**2, years)
        return np.asarray((_WEIGHTS @ solved(matrices, sides[None])[0]).real)

    def changes(
        self, start: Array | None, vols: Array, years: float, of_start: Array, of_vols: Array
    ) -> tuple[Array, Array]:
        """The first-order change in `advance` for each row of `of_start`, and of `of_vols`.

        Those rows are changes to the start and to the vols.
        """
        slowness = 2 / vols**2
        of_slowness = of_vols * (-2 * slowness / vols)
        matrices, sides = self._system(start, slowness, years)
        u = solved(matrices, sides[None])[0]
        sources = (0 if start is None else start) - _POINTS[:, None] * u
        quotients = Quotients(matrices, self._mass)
        by_start = (of_start * slowness) @ quotients.real_sum(_WEIGHTS[:, None]).T
        by_vols = of_slowness @ quotients.real_sum(_WEIGHTS[:, None] * sources).T
        if start is None:
            corner = np.zeros_like(sides)
            corner[:, self._middle] = self._kink
            response = (_WEIGHTS @ solved(matrices, corner[None])[0]).real
            by_vols += np.outer(of_slowness[:, self._middle], response)
        return by_start, by_vols

    def reader(self, log_strikes: Array) -> tuple[Array, Array]:
        """The time values at these strikes are matrix·v + offsets, by Lagrange's interpolation."""
        first = np.searchsorted(self.x, log_strikes) - _STENCIL // 2
        columns = first.clip(0, len(self.x) - _STENCIL)[:, None] + np.arange(_STENCIL)
        near = self.x[columns]
        is_same = np.eye(_STENCIL, dtype=bool)
        gaps = np.where(is_same, 1.0, near[:, :, None] - near[:, None, :])
        ratios = np.where(is_same, 1.0, (log_strikes[:, None] - near)[:, None, :] / gaps)
        weights = ratios.prod(axis=2) * np.exp(log_strikes / 2)[:, None]
        matrix = np.zeros((len(log_strikes), len(self.x)))
        np.put_along_axis(matrix, columns, weights, axis=1)
        # Time value has a corner at the money, and an option's whole price has none. So points
        # across the money get the option's intrinsic value added, which is 2·sinh(|x| / 2) in v.
        across = near * np.where(log_strikes >= 0, -1, 1)[:, None]
        return matrix, (weights * 2 * np.sinh(across.clip(0) / 2)).sum(axis=1)
