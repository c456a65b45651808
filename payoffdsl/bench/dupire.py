"""The local vols that DAL is given: Dupire's formula on the smile behind the benchmark's quotes."""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.bench.cases import RATE, SMILE_DAYS, smile

_EDGES = np.array([0, *SMILE_DAYS]) / 365  # of the slices, in years
# DAL's grid of local vols. It covers the quoted strikes, and a finer one would slow DAL down.
LEVELS = 100 * np.exp(np.linspace(-1.6, 0.9, 101))
TIMES = np.linspace(_EDGES[:-1] + 1e-4, _EDGES[1:] - 1e-4, 3, axis=1).ravel()
_NUDGE = 1e-3  # in log strike: a smaller one would lose the smile's bend to rounding


def local_vols(vol: float, spot: float = 100.0, shift: float = 0.0) -> Array:
    """A row for each level and a column for each time. Total variance is linear in time."""
    logs = np.log(LEVELS / spot)[:, None] - RATE * TIMES
    around = logs + _NUDGE * np.array([-1, 0, 1])[:, None, None]
    totals = np.array(
        [np.zeros_like(around)]
        + [(smile(spot * np.exp(around + RATE * t), t, vol) + shift) ** 2 * t for t in _EDGES[1:]]
    )
    after = np.searchsorted(_EDGES, TIMES)
    early, late = (
        np.take_along_axis(totals, x[None, None, None], 0)[0] for x in (after - 1, after)
    )
    rate = (late - early) / np.diff(_EDGES)[after - 1]
    low, total, high = early + rate * (TIMES - _EDGES[after - 1])
    slope, bend = (high - low) / (2 * _NUDGE), (high - 2 * total + low) / _NUDGE**2
    density = (1 - logs * slope / (2 * total)) ** 2 - slope**2 * (1 / total + 0.25) / 4 + bend / 2
    return np.asarray(np.sqrt(rate[1] / density.clip(0.02)))


def slopes(vol: float) -> tuple[Array, Array]:
    """Of the grid: by spot, with implied vols fixed by strike; and by a shift of them all."""
    by_spot = (local_vols(vol, spot=100.05) - local_vols(vol, spot=99.95)) / 0.1
    return by_spot, (local_vols(vol, shift=5e-4) - local_vols(vol, shift=-5e-4)) / 1e-3
