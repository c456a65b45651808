"""The mean gain from exercising, as a smooth function of one index.

The paths are put into equal bins of the index. Bin b has a count n_b, a mean gain y_b and a
variance v_b of one path's gain. The smoothed means f are those of Whittaker (1923), which minimise

    Σ w_b (y_b − f_b)² + λ mean(w) Σ (Δ³f)_b²,    with w_b = n_b / v_b,

so a parabola is left as it is. The penalty λ is chosen by generalised cross-validation (Craven and
Wahba, 1979): it minimises Σ w_b (y_b − f_b)² / (occupied bins − 1.2 × degrees of freedom)².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array

_BINS = 80  # more would resolve a sharper corner, but smoothing costs the cube of this
_REACH = 4.2  # deviations each way that the bins cover; wilder paths fall in the end bins
_SORTED_PATHS = 2048  # enough to measure a spread to a few percent, and quick to sort
_DECILES_APART = 2.56  # deviations between the first and the last decile of a normal
_TINY = 1e-12  # keeps a constant index from being divided by zero

_NEIGHBOURHOOD = 2.5  # bins over which a variance is pooled: wider is steadier, but less local
# A few rare losses can hide from a sparse bin, so each is taken to have this many usual paths.
_USUAL_PATHS = 20
_MOST_PRECISION = 50  # times the usual, so that bins with no noise do not take over the fit
_EMPTY_COUNT = 1e-3  # an empty bin needs some weight, since the smoother divides by it

_PENALTIES = 10.0 ** np.arange(-3, 5.1, 0.25)  # λ, from following each bin to nearly a parabola
_FREEDOM_COST = 1.2  # plain cross-validation has 1, and now and then smooths far too little
_LEAST_RESIDUAL_FREEDOM = 4  # with less, the score says nothing

_THIRD_DIFFERENCES = np.diff(np.eye(_BINS), 3, axis=0)
_ROUGHNESS = _THIRD_DIFFERENCES.T @ _THIRD_DIFFERENCES
_BINS_APART = np.subtract.outer(np.arange(_BINS), np.arange(_BINS))
_NEIGHBOURS = np.exp(-0.5 * (_BINS_APART / _NEIGHBOURHOOD) ** 2)


def spread_of(index: Array) -> float:
    """The standard deviation of an index's bulk, since it may run wild where paths are few."""
    return _centre_and_spread(index)[1]


def _centre_and_spread(index: Array) -> tuple[float, float]:
    ranked = np.sort(index[:_SORTED_PATHS])
    low, middle, high = (ranked[int(fraction * len(ranked))] for fraction in (0.1, 0.5, 0.9))
    return float(middle), float((high - low) / _DECILES_APART or index.std()) + _TINY


def _pooled_variances(counts: Array, scatter: Array, squares: Array, paths: int) -> Array:
    """v_b, from each bin's sum of squared gains about its mean (`scatter`) and about zero."""
    # The last two terms stand in for the noise when the gains have none, or are all zero.
    usual = scatter.sum() / paths + 1e-10 * squares.sum() / paths + 1e-200
    pooled = (_NEIGHBOURS @ scatter + _USUAL_PATHS * usual) / (_NEIGHBOURS @ counts + _USUAL_PATHS)
    return np.asarray(pooled + usual / _MOST_PRECISION)


def _smoothed(means: Array, counts: Array, variances: Array) -> Array:
    """f, at the best λ. In the roughness's eigenvectors each λ only shrinks the components."""
    # Not SciPy's: 1.17 has no Whittaker smoother, `make_smoothing_spline` is fifty times slower,
    # and a `solveh_banded` for each λ eight times. A fit comes here about a thousand times.
    root_weights = np.sqrt((counts + _EMPTY_COUNT) / variances)
    scaled = _ROUGHNESS / np.outer(root_weights, root_weights) * np.mean(root_weights**2)
    roughnesses, shapes = np.linalg.eigh(scaled)
    components = shapes.T @ (means * root_weights)
    shrinkages = 1 / (1 + np.outer(_PENALTIES, roughnesses.clip(0)))  # a row for each λ
    residuals = ((1 - shrinkages) ** 2) @ components**2
    freedom = (counts > 0).sum() - _FREEDOM_COST * shrinkages.sum(axis=1)
    scores = residuals / freedom.clip(_LEAST_RESIDUAL_FREEDOM) ** 2
    best = np.argmin(np.where(freedom > _LEAST_RESIDUAL_FREEDOM, scores, np.inf))
    return np.asarray(shapes @ (shrinkages[best] * components) / root_weights)


class ExerciseRange(NamedTuple):
    """Exercise between two values of an index, or else outside them. Either may be infinite."""

    gain: float  # the total over the paths
    low: float
    high: float
    is_inside: bool


class Profile(NamedTuple):
    """The smoothed gain, with an entry for each bin."""

    points: Array  # the index at the bin's middle
    counts: Array
    means: Array
    variances: Array  # of one path's gain

    @staticmethod
    def of(index: Array, gains: Array) -> Profile:
        middle, spread = _centre_and_spread(index)
        low = max(float(index.min()), middle - _REACH * spread)
        high = min(float(index.max()), middle + _REACH * spread)
        width = (high - low) / _BINS + _TINY
        bins = ((index - low) / width).clip(0, _BINS - 1).astype(np.intp)
        counts = np.bincount(bins, None, _BINS).astype(float)
        sums = np.bincount(bins, gains, _BINS).astype(float)
        squares = np.bincount(bins, gains * gains, _BINS).astype(float)
        means = sums / np.maximum(counts, 1)
        scatter = (squares - sums * means).clip(0)
        variances = _pooled_variances(counts, scatter, squares, len(gains))
        points = low + width * (np.arange(_BINS) + 0.5)
        return Profile(points, counts, _smoothed(means, counts, variances), variances)

    def at(self, index: Array, values: Array | None = None) -> Array:
        """Interpolates the means linearly, or other `values` at the points, in one row or many."""
        table = (self.means if values is None else values).astype(index.dtype)
        start = float(self.points[0])
        width = float(self.points[1] - self.points[0])
        # It stops just short of the last point, so that there is always a point above.
        position = ((index - start) / width).clip(0, _BINS - 1.001)
        whole = np.floor(position)
        below = whole.astype(np.intp)
        rises = np.diff(table).take(below, axis=-1, mode="clip")
        return np.asarray(table.take(below, axis=-1, mode="clip") + rises * (position - whole))

    def rescaled(self, zero: float, unit: float) -> Profile:
        """The same profile as a function of (index − zero) / unit."""
        return self._replace(points=(self.points - zero) / unit)

    def _gains_above(self) -> Array:
        """Entry b is the total gain from exercising in bin b and above. The last is for none."""
        return np.append(np.cumsum((self.counts * self.means)[::-1])[::-1], 0)

    def _threshold_below(self, first: int) -> float:
        """The index that parts bin `first` from the one before: the gain's zero, if it has one."""
        if first == 0:
            return -np.inf
        if first == _BINS:
            return np.inf
        before, after = self.means[first - 1 : first + 1]
        left, right = self.points[first - 1 : first + 1]
        fraction = before / (before - after) if before * after < 0 else 0.5
        return float(left + (right - left) * fraction)

    def best_threshold(self) -> float:
        """The index above which exercising gains the most."""
        return self._threshold_below(int(np.argmax(self._gains_above())))

    def best_range(self) -> ExerciseRange:
        """The best way to exercise that has at most two thresholds."""
        above = self._gains_above()
        inside = np.triu(np.subtract.outer(above, above))  # from bin `first` to before bin `last`
        is_inside = inside.max() >= above[0] - inside.min()
        totals = inside if is_inside else above[0] - inside
        first, last = divmod(int(totals.argmax()), _BINS + 1)
        low = self._threshold_below(first)
        high = self._threshold_below(last)
        return ExerciseRange(float(totals.max()), low, high, bool(is_inside))
