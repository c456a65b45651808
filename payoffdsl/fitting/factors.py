"""A few factors that drive the forward rates of a market model.

Forwards that reset at the times t have the correlations ρ[i, j] = exp(−decay·|t[i] − t[j]|). The
loadings L have a row for each forward and a column for each factor, and L·Lᵀ comes near ρ. They
are ρ's principal components: its eigenvectors, each times the root of its eigenvalue.

Scaling those up until each forward has its whole variance would add to the variance of every swap
rate. So, if there are enough factors, the last two hold what is left over as a short wave,

    rest[i]·cos(i·frequency),    rest[i]·sin(i·frequency),    rest[i]² = 1 − Σ L[i, k]²,

which a swap averages out.
"""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array

_ALL_UP_TO = 8  # forwards; so few get a factor each, since leaving some out would save little
_MOST_FACTORS = 12  # a path's time rises with them
_LEFT_OVER = 0.045  # of the variance, for the wave; less takes more factors
_WAVE_FACTORS = 2  # its cosine and its sine
_LEAST_WITH_WAVE = 5  # factors; the level, slope and bend of the curve come first
_HIGHEST_FREQUENCY = np.pi / 1.5  # three forwards a wave; at two, its sine would vanish
_ROUNDING = 1e-9  # of the variance: with less left over, the forwards move as one


def correlations(years: Array, decay: float) -> Array:
    """The matrix ρ, for forwards that reset at these times."""
    return np.asarray(np.exp(-decay * abs(np.subtract.outer(years, years))))


def factors_needed(years: Array, decay: float) -> int:
    """How many factors to simulate, those of the wave included."""
    variances = np.linalg.eigvalsh(correlations(years, decay))[::-1]
    explained = np.cumsum(variances) / len(years)
    if explained[0] > 1 - _ROUNDING:
        return 1
    if len(years) <= _ALL_UP_TO:
        return len(years)
    components = int(np.searchsorted(explained, 1 - _LEFT_OVER)) + 1
    return min(max(components + _WAVE_FACTORS, _LEAST_WITH_WAVE), _MOST_FACTORS, len(years))


def loadings(years: Array, decay: float, count: int) -> Array:
    """The matrix L, for `count` factors. Each row has length 1; the first factor moves all up."""
    variances, shapes = np.linalg.eigh(correlations(years, decay))
    variances = variances[::-1]  # largest first
    shapes = shapes[:, ::-1]
    components = shapes * np.where(shapes[0] < 0, -1, 1) * np.sqrt(variances.clip(0))
    if _LEAST_WITH_WAVE <= count < len(years):
        factors = _with_wave(components[:, : count - _WAVE_FACTORS])
    else:
        factors = components[:, :count]
    return np.asarray(factors / np.linalg.norm(factors, axis=1, keepdims=True))


def _with_wave(components: Array) -> Array:
    """The wave has a period for each component, so it is shorter than any of them."""
    forwards, kept = components.shape
    rest = np.sqrt((1 - (components**2).sum(axis=1)).clip(0))
    angles = np.arange(forwards) * min(2 * np.pi * kept / forwards, _HIGHEST_FREQUENCY)
    return np.column_stack([components, rest * np.cos(angles), rest * np.sin(angles)])
