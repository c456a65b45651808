"""A few factors whose correlations come near exp(−decay × the years between two forwards)."""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array

_ALL_UP_TO, _MOST, _LEFT_OVER = 8, 12, 0.045


def correlations(years: Array, decay: float) -> Array:
    return np.asarray(np.exp(-decay * abs(np.subtract.outer(years, years))))


def factors_needed(years: Array, decay: float) -> int:
    shares = np.cumsum(np.linalg.eigvalsh(correlations(years, decay))[::-1]) / len(years)
    if shares[0] > 1 - 1e-9:
        return 1
    enough = int(np.searchsorted(shares, 1 - _LEFT_OVER)) + 3
    return len(years) if len(years) <= _ALL_UP_TO else min(max(enough, 5), _MOST, len(years))


def loadings(years: Array, decay: float, count: int) -> Array:
    """A row of length 1 for each forward. The first factor moves them all up.

    Scaling up the principal components would add to the variance of every swap rate. With five
    or more factors, the last two hold the rest as a short wave, which a swap averages out.
    """
    sizes, shapes = (x[..., ::-1] for x in np.linalg.eigh(correlations(years, decay)))
    kept = count if count < 5 or count >= len(years) else count - 2
    found = (shapes * np.where(shapes[0] < 0, -1, 1) * np.sqrt(sizes.clip(0)))[:, :kept]
    if kept < count:
        rest = np.sqrt((1 - (found**2).sum(axis=1)).clip(0))
        angles = np.arange(len(years)) * min(2 * np.pi * kept / len(years), np.pi / 1.5)
        found = np.column_stack([found, rest * np.cos(angles), rest * np.sin(angles)])
    return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))
