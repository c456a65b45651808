"""Fits one decision's rule to the gains that exercising gave on some paths.

Only the sign of the mean gain matters. So the gain is modelled as a smooth function of one index,
and the index is fitted where that function changes sign.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.profiles import Profile, centre_and_spread
from payoffdsl.rights.rules import Basis, Edge, Flag, Rule, edges_of, joined, opposite, with_edges
from payoffdsl.rights.samples import Sample, weighted

# Each step's window about the boundary, in deviations of the index: wide to find it, then narrow.
_WINDOWS = (1.0, 0.7, 0.5, 0.5, 0.4, 0.4, 0.4, 0.4)
_WINDOWS_OUT = 4  # a path further out than this many counts for little, and is left out
_FEWEST_PATHS, _FEWEST_FOR_BENDS = 40, 1000
_FIRST_PATHS = 32_768  # enough to find the boundary roughly; the last steps take all the paths
_TAIL = 0.05  # a boundary with fewer of the paths beyond it needs them all, or its steps lose it
_MOST_VALUES, _MOST_SPLITS, _MOST_EXTRAS = 8, 3, 4
# What a richer rule must gain, in multiples of the least gain that counts: for more comparisons,
# for a band along the ray, and for a count in an index, whose jumps need the search.
_RICHER_COST, _BAND_COST, _SEARCH_COST = 5, 15, 30
_FINALISTS = 2  # flags that are judged on all the paths, once the first paths have ranked them
_LEAST_OWN = 0.03  # the share of a feature's spread that the others must leave unexplained
_PRIOR = 4.0  # the size that a term's weight is expected to have
_SURE, _DOUBT = 3.0, 1.0  # standard errors


def regressed(terms: Array, targets: Array, ridge: Any = 1e-6, towards: Any = 0.0) -> Array:
    """The w that minimises |w·terms − targets|² + ridge |w − towards|². A row for each weight."""
    gram = (terms @ terms.T).astype(float)
    rounding = 4 * float(np.finfo(terms.dtype).eps) * gram.diagonal()  # keeps it invertible
    moments = terms @ targets.astype(terms.dtype) + ridge * towards
    return np.linalg.solve(gram + np.diag(ridge + rounding), moments)


@dataclass(frozen=True)
class _Centred:
    """Weights whose index has a spread of 1, and is 0 at the best threshold."""

    weights: Array
    index: Array
    profile: Profile

    @staticmethod
    def of(weights: Array, terms: Array, gains: Array) -> _Centred:
        index = weighted(weights, terms)
        spread = centre_and_spread(index)[1]
        profile = Profile.of(index, gains)
        ends = index.min() - spread, index.max() + spread
        zero = float(np.clip(profile.best_threshold()[1], *ends))
        shifted = np.append(weights[0] - zero, weights[1:])
        return _Centred(shifted / spread, (index - zero) / spread, profile.rescaled(zero, spread))


def _step(now: _Centred, terms: Array, gains: Array, window: float) -> Array:
    """One of Gauss and Newton's, damped. The gain may also be steeper in some places:

    gain − f(index) ≈ f′(index) × change·terms + f(index) × steepness·terms
    """
    profile, count = now.profile, len(now.weights)
    near = np.flatnonzero(abs(now.index) < _WINDOWS_OUT * window)
    index = now.index[near]
    rises = np.gradient(profile.means, profile.points)
    least = max(profile.at(np.zeros(1), rises)[0] / 2, 0)
    table = np.array([profile.means, rises.clip(least), profile.variances**-0.5])
    # In units of the usual noise, since single precision has little range.
    unit = float(np.sqrt(profile.variances.mean()))
    means, slopes, precisions = profile.at(index, table * [[1 / unit], [1 / unit], [unit]])
    trust = precisions / (1 + (index / window) ** 2)
    terms = terms.take(near, axis=1)
    rows = np.empty((2 * count, len(near)), terms.dtype)
    np.multiply(terms, slopes * trust, out=rows[:count])
    np.multiply(terms, means * trust, out=rows[count:])
    towards = np.hstack([0, -now.weights[1:], np.zeros(count)])
    change = regressed(rows, (gains[near] / unit - means) * trust, _PRIOR**-2, towards)
    return np.asarray(now.weights + change[:count])


def _improved(now: _Centred, terms: Array, gains: Array, window: float) -> _Centred:
    """After as much of a step as does no clear harm."""
    tried = _Centred.of(_step(now, terms, gains, window), terms, gains)
    if not tried.index.min() < 0 < tried.index.max():
        return now  # with no boundary, no later step could find one
    for share in (1.0, 0.5, 0.2):
        index = now.index + share * (tried.index - now.index)
        if not is_better(now.index >= 0, index >= 0, gains, 0, _DOUBT):
            weights = now.weights + share * (tried.weights - now.weights)
            return tried if share == 1 else _Centred.of(weights, terms, gains)
    return now


def refined(edge: Edge, sample: Sample, windows: Sequence[float] = _WINDOWS) -> Edge:
    """With an index of the same spread. All steps but the last two take fewer paths."""
    if len(sample) < _FEWEST_PATHS:
        return edge
    if len(edge.basis.columns) == 1 or len(sample) < _FEWEST_FOR_BENDS:
        windows = ()
    weights, whole = edge.weights, sample.terms(edge)
    first_indices = weighted(weights, whole[:, :_FIRST_PATHS])
    is_in_a_tail = not _TAIL < (first_indices >= 0).mean() < 1 - _TAIL
    early_paths = len(sample) if is_in_a_tail else _FIRST_PATHS
    stages = [(early_paths, windows[:-2])] if windows[:-2] else []
    for paths, own_windows in [*stages, (len(sample), windows[-2:])]:
        terms, gains = whole[:, :paths], sample.gains[:paths]
        fit = _Centred.of(weights, terms, gains)
        for window in own_windows:
            fit = _improved(fit, terms, gains, window)
        weights = fit.weights
    # The paths near the boundary, in finer bins, place it more closely.
    if len(near := np.flatnonzero(abs(fit.index) < 0.8)) > _FEWEST_FOR_BENDS:
        closer = Profile.of(fit.index[near], gains[near]).best_threshold()[1]
        weights = np.append(weights[0] - (closer if np.isfinite(closer) else 0), weights[1:])
    spread = centre_and_spread(first_indices)[1]
    return replace(edge, weights=weights * spread)


def is_better(new: Any, old: Any, gains: Array, least: float, sure: float = _SURE) -> bool:
    """Whether exercising on the `new` paths gains over `least`, and by `sure` standard errors."""
    differs = np.flatnonzero(new != old)
    changes = np.where(new[differs], gains[differs], -gains[differs])
    return bool(changes.sum() > max(least, sure * np.linalg.norm(changes)))


def is_varied(feature: Array) -> bool:
    """By more than rounding."""
    return bool(np.ptp(feature) > 1e-5 * (abs(feature[0]) + 1e-3))


def _independent(sample: Sample, columns: Sequence[int]) -> list[int]:
    """Under one factor all rates move as one. An index of several would hang on their tiny
    differences, and so would swing with any change in the curve's shape."""
    kept, terms = [], [np.ones(min(len(sample), _FIRST_PATHS))]
    for column in columns:
        values = sample.features[column][:_FIRST_PATHS]
        own = (values - values.mean()) / (values.std() or 1)
        known = np.array(terms)
        if (own - regressed(known, own) @ known).std() > _LEAST_OWN:
            kept.append(column)
            terms += [own, own * own]
    return kept


class Learner:
    def __init__(
        self, decision: Decision, initials: Sequence[float], least: float, is_rough: bool
    ) -> None:
        """A total gain under `least` is not worth another comparison."""
        self.windows = _WINDOWS[:4:2] if is_rough else _WINDOWS
        self.decision, self.initials, self.least = decision, initials, least

    def _start(self, sample: Sample, columns: Sequence[int]) -> Edge:
        """The best of a few plain indices."""
        basis = Basis(tuple(columns), sum(column < self.decision.levels for column in columns))
        blank = Edge(basis, basis.numbers(sample.features, self.initials), np.zeros(0))
        terms, count = sample.terms(blank), len(columns)
        units = np.eye(len(terms))
        tried = [units[1 : 1 + max(basis.levels, 1)].sum(axis=0)]
        tried += list(units[1 + count : 3 + count]) if basis.levels > 1 else []
        if count > 1:
            tried.append(regressed(terms[: 1 + count], sample.gains) @ units[: 1 + count])
        terms, gains = terms[:, :_FIRST_PATHS], sample.gains[:_FIRST_PATHS]
        best = (
            max(tried, key=lambda x: Profile.of(weighted(x, terms), gains).best_range()[0])
            if tried[1:]
            else tried[0]
        )
        return replace(blank, weights=best)

    def _on_columns(
        self, sample: Sample, columns: Sequence[int], near: Rule = False
    ) -> tuple[Rule, Array]:
        """Also an index by which to judge other rules. One that is `near` saves most steps."""
        gains, alike = sample.gains, [x for x in edges_of(near) if [*x.basis.columns] == columns]
        start = alike[0] if len(alike) == 1 else self._start(sample, columns)
        profile = Profile.of(sample.index(start), gains)
        windows = self.windows[-2:] if len(alike) == 1 else self.windows
        index, (_, low, high, is_inside) = sample.index(start), profile.best_range()

        def side(threshold: float, sign: int) -> Rule:
            if not np.isfinite(threshold):
                return bool(threshold * sign < 0)
            return replace(
                start, weights=(start.weights - np.eye(len(start.weights))[0] * threshold) * sign
            )

        sign = 1 if is_inside else -1
        sides = side(low, sign), side(high, -sign)
        masks = [(index - low) * sign >= 0, (index - high) * sign <= 0]
        better = int(gains @ masks[1] > gains @ masks[0])
        both = masks[0] & masks[1] if is_inside else masks[0] | masks[1]
        rule = sides[better]
        if is_better(both, masks[better], gains, self.least):
            rule = joined("and" if is_inside else "or", *sides)
        rule = tuned(rule, sample, windows)
        if gains @ sample.holds(rule) <= max(gains.sum(), 0) + self.least / 4:
            return bool(gains.sum() > 0), index
        return rule, sample.index(edges_of(rule)[0]) if edges_of(rule) else index

    def _flags(self, sample: Sample) -> Iterator[Flag]:
        for column in sorted(self.decision.discrete):
            values = np.unique(sample.features[column][:20_000])
            cuts = (values[1:] + values[:-1]) / 2
            for cut in cuts[:: len(cuts) // _MOST_VALUES + 1]:
                share = np.count_nonzero(sample.features[column] >= cut)
                if _FEWEST_PATHS <= share <= len(sample.gains) - _FEWEST_PATHS:
                    yield Flag(column, float(f"{cut:.6g}"))

    def _extras(self, sample: Sample, index: Array, varied: Sequence[int]) -> list[int]:
        """What the product carries forward and explains the most of what is left."""
        decision, many = self.decision, _MOST_VALUES
        found = [
            k
            for k in varied
            if k >= decision.observed
            and (k not in decision.discrete or len(np.unique(sample.features[k][:5000])) > many)
        ]
        if not found:
            return []
        rest = sample.gains - Profile.of(index, sample.gains).at(index)
        scores = {
            k: abs(rest @ (x - x.mean())) / x.std() for k in found for x in [sample.features[k]]
        }
        clear = [k for k in found if scores[k] > _SURE * np.linalg.norm(rest)]
        return sorted(sorted(clear, key=scores.__getitem__)[-_MOST_EXTRAS:])

    def rule(self, sample: Sample, splits: int = _MOST_SPLITS, near: Rule = False) -> Rule:
        gains = sample.gains
        if len(gains) < _FEWEST_PATHS or gains.max() <= 0 or gains.min() >= 0:
            return bool(gains.sum() > 0)
        varied = [k for k, x in enumerate(sample.features) if is_varied(x)]
        observed = _independent(sample, [k for k in varied if k < self.decision.observed])
        plain: tuple[Rule, Array] = bool(gains.sum() > 0), np.zeros(len(gains))
        rule, index = self._on_columns(sample, observed, near) if observed else plain
        if extras := self._extras(sample, index, varied):
            richer, other = self._on_columns(sample, observed + extras)
            cost = _SEARCH_COST if self.decision.discrete.intersection(extras) else _RICHER_COST
            if is_better(sample.holds(richer), sample.holds(rule), gains, cost * self.least):
                rule, index = richer, other
        flag = self._best_flag(sample, index) if splits else None
        return self._split(sample, flag, splits - 1, rule) if flag else rule

    def _worth_apart(self, flag: Flag, sample: Sample, index: Array, paths: int) -> float:
        """The total gain on so many paths, with a threshold for each side of the flag."""
        on = sample.holds(flag)[:paths]
        sides = np.flatnonzero(on), np.flatnonzero(~on)
        if not all(map(len, sides)):
            return -np.inf
        profiles = [Profile.of(index[x], sample.gains[x]) for x in sides]
        cut_on, cut_off = (profile.best_threshold()[1] for profile in profiles)
        mean_on, mean_off = (index[x].mean() for x in sides)
        worth = sum(profile.best_range()[0] for profile in profiles)
        # Exercising sooner on the side where the index is lower makes a band along the ray.
        are_apart = abs(mean_on - mean_off) > 0.3 * index[:paths].std()
        if are_apart and (cut_on < cut_off) == (mean_on < mean_off):
            worth -= _BAND_COST * self.least * len(on) / len(sample)
        return worth

    def _best_flag(self, sample: Sample, index: Array) -> Flag | None:
        """The one that most repays splitting the rule, if any does."""
        flags = list(self._flags(sample))
        if not flags:
            return None
        if len(flags) > _FINALISTS and len(sample) > _FIRST_PATHS:
            flags.sort(key=lambda flag: -self._worth_apart(flag, sample, index, _FIRST_PATHS))
            flags = flags[:_FINALISTS]
        worths = {flag: self._worth_apart(flag, sample, index, len(sample)) for flag in flags}
        best = max(flags, key=worths.__getitem__)
        together = Profile.of(index, sample.gains).best_range()[0]
        return best if worths[best] > together + _RICHER_COST * self.least else None

    def _split(self, sample: Sample, flag: Flag, splits: int, near: Rule) -> Rule:
        """Where one side only adds to the other's exercises, the whole still has one root."""
        on = sample.holds(flag)
        then, otherwise = (self.rule(sample.where(x), splits, near) for x in (on, ~on))
        when, unless = joined("and", flag, then), joined("and", opposite(flag), otherwise)
        exact, nested = (
            joined("or", when, unless),
            [joined("or", otherwise, when), joined("or", then, unless)],
        )
        masks = [sample.holds(rule) for rule in (exact, *nested)]
        best = int(sample.gains @ masks[2] > sample.gains @ masks[1])
        return (
            exact
            if is_better(masks[0], masks[1 + best], sample.gains, self.least)
            else nested[best]
        )


def tuned(rule: Rule, sample: Sample, windows: Sequence[float] = _WINDOWS[-2:]) -> Rule:
    """The same shape, with each edge fitted to the paths that it decides."""
    edges = {
        edge: refined(edge, sample.where(sample.decided_by(edge, rule)), windows)
        for edge in edges_of(rule)
    }
    return with_edges(rule, edges.__getitem__)
