"""The formula for the local vol between two expiries, and a penalty on its unusual shapes.

With x the log of the martingale, and T[k] the Chebyshev polynomials,

    q = x / (width + √(x² + width²)),    series(q) = Σ coefficients[k]·T[k](q),
    log σ = series(0) + R·tanh((series(q) − series(0)) / R).

The squashed log q runs from −1 to 1, so σ is level in both wings. It is also positive, and its log
strays at most R from that at the money.

With ⟨f⟩ the mean of f² over q, and d the change in the series from one expiry to the next,

    penalty = Σ (⟨series′⟩ / slope² + ⟨series″⟩ / bend²) + Σ (⟨d⟩ + ⟨d′⟩) / (drift²·Δ log years),

where the slope, the bend and the drift are the sizes that are usual on real surfaces.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.approximation import to_powers

TERMS = 12  # for each expiry: more follow sharper smiles, and slow the fit and every note's Greeks
BUMP = 1e-6  # for slopes by differences: more would show curvature, and less would show rounding
_LOG_RANGE = 2.5  # R; it allows a wing twelve times the vol at the money, and none that runs away
# Larger values of these three let the fit follow noise, and smaller ones flatten a true smile.
_USUAL_SLOPE = 3.0
_USUAL_BEND = 3.0
_USUAL_DRIFT = 1.0
_BUMPS = BUMP * np.eye(TERMS + 1, TERMS, -1)  # none, and then one for each coefficient
_TERMS_AT_ZERO = chebyshev.chebvander(0.0, TERMS - 1)[0]  # each polynomial at the money


def shape_terms(x: Array, width: float) -> Array:
    """T[k](q) − T[k](0), with a row for each k and a column for each x."""
    squashed = x / (width + np.hypot(x, width))
    powers = np.vander(squashed, TERMS, increasing=True)
    return np.asarray(to_powers(TERMS - 1)[:, 1:] @ powers.T[1:])


def log_at_the_money(coefficients: Array) -> Array:
    """The log of σ at x = 0, for each row of coefficients."""
    return np.asarray(coefficients @ _TERMS_AT_ZERO)


def shape_vols(coefficients: Array, terms: Array) -> Array:
    """σ at the points for which `shape_terms` gave these terms."""
    middle = log_at_the_money(coefficients)[..., None]
    away = coefficients @ terms
    return np.asarray(np.exp(middle + _LOG_RANGE * np.tanh(away / _LOG_RANGE)))


def bumped_shape_vols(coefficients: Array, terms: Array) -> Array:
    """A row of σ, and then a row with each coefficient in turn raised by `BUMP`."""
    return shape_vols(coefficients + _BUMPS, terms)


@functools.cache
def _mean_square(order: int) -> Array:
    """The quadratic form in the coefficients that gives ⟨the series' derivative of this order⟩."""
    points, weights = np.polynomial.legendre.leggauss(TERMS)
    values = chebyshev.chebval(points, chebyshev.chebder(np.eye(TERMS), order))
    return np.asarray((values * weights / 2) @ values.T)


def penalty_form(years: Sequence[float]) -> Array:
    """The penalty, as a quadratic form in the coefficients of these expiries, laid end to end."""
    within = _mean_square(1) / _USUAL_SLOPE**2 + _mean_square(2) / _USUAL_BEND**2
    between = (_mean_square(0) + _mean_square(1)) / _USUAL_DRIFT**2
    # Shapes wander with the log of time, as a random walk would.
    gaps = np.diff(np.log(years))
    changes = np.diff(np.eye(len(years)), axis=0) / np.sqrt(gaps)[:, None]
    return np.asarray(np.kron(np.eye(len(years)), within) + np.kron(changes.T @ changes, between))
