"""The mean gain from exercising, as a smooth function of one index."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array

_BINS, _REACH = 80, 4.2
_DIFFERENCES = np.diff(np.eye(_BINS), 3, axis=0)
_ROUGHNESS = _DIFFERENCES.T @ _DIFFERENCES
_NEIGHBOURS = np.exp(-0.5 * (np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / 2.5) ** 2)
_PENALTIES = 10.0 ** np.arange(-3, 5.1, 0.25)


def centre_and_spread(index: Array) -> tuple[float, float]:
    """Of its bulk, since an index may run wild where there are few paths."""
    ranked = np.sort(index[:2048])
    low, middle, high = (ranked[int(share * len(ranked))] for share in (0.1, 0.5, 0.9))
    return float(middle), float((high - low) / 2.56 or index.std()) + 1e-12


class Profile(NamedTuple):
    points: Array
    counts: Array
    means: Array
    variances: Array  # of one path's gain

    @staticmethod
    def of(index: Array, gains: Array) -> Profile:
        """Whittaker's smoother on bins, by generalised cross-validation."""
        middle, spread = centre_and_spread(index)
        low = max(float(index.min()), middle - _REACH * spread)
        width = (min(float(index.max()), middle + _REACH * spread) - low) / _BINS + 1e-12
        bins = ((index - low) / width).clip(0, _BINS - 1).astype(np.intp)
        counts, sums, squares = (np.bincount(bins, x, _BINS) for x in (None, gains, gains * gains))
        means = sums / np.maximum(counts, 1)
        scatter = (squares - sums * means).clip(0)
        usual = scatter.sum() / len(gains) + 1e-10 * squares.sum() / len(gains) + 1e-200
        # A few rare losses can hide from a sparse bin, so each is taken to have some usual paths.
        variances = (_NEIGHBOURS @ scatter + 20 * usual) / (_NEIGHBOURS @ counts + 20) + usual / 50
        roots = np.sqrt((counts + 1e-3) / variances)
        scaled = _ROUGHNESS / np.outer(roots, roots) * np.mean(roots**2)
        bends, shapes = np.linalg.eigh(scaled)
        parts, kept = shapes.T @ (means * roots), 1 / (1 + np.outer(_PENALTIES, bends.clip(0)))
        misses, freedom = ((1 - kept) ** 2) @ parts**2, (counts > 0).sum() - 1.2 * kept.sum(axis=1)
        best = kept[np.argmin(np.where(freedom > 4, misses / freedom.clip(4) ** 2, np.inf))]
        points = low + width * (np.arange(_BINS) + 0.5)
        return Profile(points, counts.astype(float), shapes @ (best * parts) / roots, variances)

    def at(self, index: Array, values: Array | None = None) -> Array:
        """The mean, or other `values` that are given at the points, in a row or in several."""
        table = (self.means if values is None else values).astype(index.dtype)
        start, width = float(self.points[0]), float(self.points[1] - self.points[0])
        place = ((index - start) / width).clip(0, _BINS - 1.001)
        whole = np.floor(place)
        below = whole.astype(np.intp)
        rises = np.diff(table).take(below, axis=-1, mode="clip")
        return np.asarray(table.take(below, axis=-1, mode="clip") + rises * (place - whole))

    def rescaled(self, zero: float, unit: float) -> Profile:
        """As a function of (index − zero) / unit."""
        return self._replace(points=(self.points - zero) / unit)

    @property
    def _totals(self) -> Array:
        """Of the gains from each bin on."""
        return np.append(np.cumsum((self.counts * self.means)[::-1])[::-1], 0)

    def _cut(self, first: int) -> float:
        """The index at which that bin's side begins."""
        if first in (0, _BINS):
            return np.inf if first else -np.inf
        (a, b), (x, y) = self.means[first - 1 : first + 1], self.points[first - 1 : first + 1]
        return float(x + (y - x) * (a / (a - b) if a * b < 0 else 0.5))

    def best_threshold(self) -> tuple[float, float]:
        """The total gain from exercising above it, and the threshold."""
        first = int(np.argmax(self._totals))
        return float(self._totals[first]), self._cut(first)

    def best_range(self) -> tuple[float, float, float, bool]:
        """The total gain, the two ends, and whether it is between them that one exercises."""
        inside = np.triu(np.subtract.outer(self._totals, self._totals))
        is_inside = inside.max() >= self._totals[0] - inside.min()
        totals = inside if is_inside else self._totals[0] - inside
        first, last = divmod(int(totals.argmax()), _BINS + 1)
        return float(totals.max()), self._cut(first), self._cut(last), bool(is_inside)
