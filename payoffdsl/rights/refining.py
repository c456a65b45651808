"""Moves the edges of a rule of a given shape to where the mean gain changes sign.

The gain is modelled as f(index), with index = weights·terms: a single-index model (Ichimura, 1993).
The profile f is smoothed for the weights at hand, and then the weights take a Gauss-Newton step:

    gain − f(index) ≈ f′(index) × change·terms + f(index) × steepness·terms

The last part lets the gain be steeper on some paths than on others without moving its zero, and
`steepness` is thrown away. Only the gain's sign matters, so each path's equation is multiplied by

    trust = 1 / (the gain's deviation there × (1 + (index / window)²))
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.profiles import Profile, spread_of
from payoffdsl.rights.rules import Edge, Rule, edges_of, with_edges
from payoffdsl.rights.samples import Sample, weighted

# Each step's window about the boundary, in deviations of the index: wide to find it, then narrow.
WINDOWS = (1.0, 0.7, 0.5, 0.5, 0.4, 0.4, 0.4, 0.4)
LAST_STEPS = 2  # those that take all the paths; they suffice for an edge that is nearly right
FIRST_PATHS = 32_768  # the earlier steps take only these, which find the boundary roughly
FEWEST_PATHS = 40  # with fewer, a threshold would be fitted to noise
SURE = 3.0  # standard errors; many rules are tried, so at 2 some would win by luck

_FEWEST_FOR_STEPS = 1000  # paths; with fewer, only the threshold is fitted, and not the weights
_WINDOWS_OUT = 4  # a path further out than this many counts for little, and is left out
_TAIL = 0.05  # a boundary with fewer of the paths beyond it needs them all, or its steps lose it
_USUAL_WEIGHT = 4.0  # the prior deviation of a term's weight: smaller is steadier, but stiffer
_STEP_FRACTIONS = (1.0, 0.5, 0.2)  # tried in turn, until one does no harm
_HARM = 1.0  # standard errors of loss at which a step is shortened; at 0 noise would stall the fit
_CLOSE = 0.8  # deviations each way that set the last threshold, in bins about five times finer
_LEAST_RIDGE = 1e-6  # gives a term that is always zero a weight, and is too small to bias others


def regressed(terms: Array, targets: Array, ridge: Any = _LEAST_RIDGE, towards: Any = 0.0) -> Array:
    """The w that minimises |w·terms − targets|² + ridge |w − towards|². A row for each weight."""
    gram = (terms @ terms.T).astype(float)
    # A few times what rounding may have taken off the diagonal, which keeps it invertible.
    rounding = 4 * float(np.finfo(terms.dtype).eps) * gram.diagonal()
    moments = terms @ targets.astype(terms.dtype) + ridge * towards
    return np.linalg.solve(gram + np.diag(ridge + rounding), moments)


def is_better(new: Any, old: Any, gains: Array, least: float, sure: float = SURE) -> bool:
    """Whether exercising on the `new` paths gains over `least`, and by `sure` standard errors."""
    differs = np.flatnonzero(new != old)
    changes = np.where(new[differs], gains[differs], -gains[differs])
    return bool(changes.sum() > max(least, sure * np.linalg.norm(changes)))


def lowered_by(weights: Array, threshold: float) -> Array:
    """The weights of index − threshold."""
    return np.append(weights[0] - threshold, weights[1:])


@dataclass(frozen=True)
class _Centred:
    """Weights whose index has a spread of 1, and is 0 at the best threshold."""

    weights: Array
    index: Array
    profile: Profile

    @staticmethod
    def of(weights: Array, terms: Array, gains: Array) -> _Centred:
        index = weighted(weights, terms)
        spread = spread_of(index)
        profile = Profile.of(index, gains)
        # An infinite threshold is brought to just beyond the paths.
        zero = float(np.clip(profile.best_threshold(), index.min() - spread, index.max() + spread))
        return _Centred(
            lowered_by(weights, zero) / spread,
            (index - zero) / spread,
            profile.rescaled(zero, spread),
        )


def _step(fit: _Centred, terms: Array, gains: Array, window: float) -> Array:
    """The weights after one step of the regression at the top of this file."""
    # Not SciPy's `least_squares`: f, the window and the paths change at each step, so there is no
    # one sum of squares to minimise. One step is linear, and `lstsq` takes five times as long.
    profile = fit.profile
    count = len(fit.weights)
    near = np.flatnonzero(abs(fit.index) < _WINDOWS_OUT * window)
    index = fit.index[near]
    rises = np.gradient(profile.means, profile.points)
    # Where f is flat or falls, half its slope at the boundary still draws paths to their own side.
    least_rise = max(profile.at(np.zeros(1), rises)[0] / 2, 0)
    table = np.array([profile.means, rises.clip(least_rise), profile.variances**-0.5])
    # Gains are in units of the usual noise, since single precision has little range.
    unit = float(np.sqrt(profile.variances.mean()))
    means, slopes, precisions = profile.at(index, table * [[1 / unit], [1 / unit], [unit]])
    trust = precisions / (1 + (index / window) ** 2)
    terms = terms.take(near, axis=1)
    rows = np.empty((2 * count, len(near)), terms.dtype)
    np.multiply(terms, slopes * trust, out=rows[:count])
    np.multiply(terms, means * trust, out=rows[count:])
    # The prior draws the new weights to zero, bar the constant, and the steepness too.
    towards = np.hstack([0, -fit.weights[1:], np.zeros(count)])
    change = regressed(rows, (gains[near] / unit - means) * trust, _USUAL_WEIGHT**-2, towards)
    return np.asarray(fit.weights + change[:count])


def _improved(fit: _Centred, terms: Array, gains: Array, window: float) -> _Centred:
    """The fit after as much of a step as does no clear harm."""
    tried = _Centred.of(_step(fit, terms, gains, window), terms, gains)
    if not tried.index.min() < 0 < tried.index.max():
        return fit  # with no boundary, no later step could find one
    for fraction in _STEP_FRACTIONS:
        index = fit.index + fraction * (tried.index - fit.index)
        if is_better(fit.index >= 0, index >= 0, gains, 0, _HARM):
            continue
        if fraction == 1:
            return tried
        return _Centred.of(fit.weights + fraction * (tried.weights - fit.weights), terms, gains)
    return fit


def _stepped(weights: Array, terms: Array, gains: Array, windows: Sequence[float]) -> _Centred:
    """The fit after a step for each window."""
    fit = _Centred.of(weights, terms, gains)
    for window in windows:
        fit = _improved(fit, terms, gains, window)
    return fit


def _with_closer_threshold(fit: _Centred, gains: Array) -> Array:
    """The weights, once the paths near the boundary have set it more closely, in finer bins."""
    near = np.flatnonzero(abs(fit.index) < _CLOSE)
    if len(near) <= _FEWEST_FOR_STEPS:
        return fit.weights
    threshold = Profile.of(fit.index[near], gains[near]).best_threshold()
    return lowered_by(fit.weights, threshold) if np.isfinite(threshold) else fit.weights


def refined(edge: Edge, sample: Sample, windows: Sequence[float] = WINDOWS) -> Edge:
    """The edge fitted to these paths. Its index keeps its spread."""
    if len(sample) < FEWEST_PATHS:
        return edge
    if len(edge.basis.columns) == 1 or len(sample) < _FEWEST_FOR_STEPS:
        windows = ()
    weights = edge.weights
    terms = sample.terms(edge)
    first_index = weighted(weights, terms[:, :FIRST_PATHS])
    if early_windows := windows[:-LAST_STEPS]:
        is_in_a_tail = not _TAIL < (first_index >= 0).mean() < 1 - _TAIL
        paths = len(sample) if is_in_a_tail else FIRST_PATHS
        weights = _stepped(weights, terms[:, :paths], sample.gains[:paths], early_windows).weights
    fit = _stepped(weights, terms, sample.gains, windows[-LAST_STEPS:])
    return replace(edge, weights=_with_closer_threshold(fit, sample.gains) * spread_of(first_index))


def tuned(rule: Rule, sample: Sample, windows: Sequence[float] = WINDOWS[-LAST_STEPS:]) -> Rule:
    """A rule of the same shape, with each edge fitted to the paths that it decides."""
    edges = {
        edge: refined(edge, sample.where(sample.decided_by(edge, rule)), windows)
        for edge in edges_of(rule)
    }
    return with_edges(rule, edges.__getitem__)
