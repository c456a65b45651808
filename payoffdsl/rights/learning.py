"""Chooses the shape of one decision's rule, from the gains that exercising gave on some paths.

The best rule exercises where E[gain | features] > 0. As in Longstaff and Schwartz (2001), the gains
are those realised on each path under the later dates' rules. A rule is judged by its total gain,

    Σ gain × 1[the rule holds]    over the paths.

It starts as one threshold on an index of the levels and the models' states. It then takes a second
threshold, features that the product carries forward, and splits by a flag, each only if that adds
enough to the total. `refining` fits the weights of each index.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.profiles import Profile
from payoffdsl.rights.refining import (
    FEWEST_PATHS,
    FIRST_PATHS,
    LAST_STEPS,
    SURE,
    WINDOWS,
    is_better,
    lowered_by,
    regressed,
    tuned,
)
from payoffdsl.rights.rules import Basis, Edge, Flag, Rule, edges_of, joined, opposite
from payoffdsl.rights.samples import Sample, weighted

_ROUGH_WINDOWS = (1.0, 0.5)  # two steps, for a rule that only steers `solve`
_MOST_VALUES = 8  # of a count that are tried as flags; a count with more may enter an index too
_MOST_SPLITS = 3  # flags within flags: each halves the paths, and may double the comparisons
_MOST_CARRIED = 4  # carried features in one index: each adds three weights to fit
_FINALISTS = 2  # flags that are judged on all the paths, once the first paths have ranked them
_PATHS_TO_LIST_VALUES = 20_000  # a value too rare to show among these is not worth a flag
_PATHS_TO_COUNT_VALUES = 5000  # enough to tell whether a count has many values, and quick to sort
_LEAST_UNEXPLAINED = 0.03  # the fraction of a feature's spread that the others must leave over
_APART = 0.3  # deviations of the index between a flag's two sides, if the flag follows the index

# What each shape must gain, in multiples of the learner's `least`.
_EDGE_COST = 0.25  # any edge at all, over exercising always or never
_RICHER_COST = 5  # more terms or more comparisons, which make a larger kernel
_BAND_COST = 15  # a band along the ray, which has two roots where a threshold has one
_SEARCH_COST = 30  # a count in an index, whose jumps need the search


def is_varied(feature: Array) -> bool:
    """Whether it differs between paths by more than single precision's rounding."""
    # A hundred roundings of its size; the 1e-3 stands for the size of a feature that is near zero.
    return bool(np.ptp(feature) > 1e-5 * (abs(feature[0]) + 1e-3))


def _independent(sample: Sample, columns: Sequence[int]) -> list[int]:
    """The columns that are not nearly a quadratic of the earlier ones.

    Under one factor all rates move as one. An index of several would hang on their tiny
    differences, and so would swing with any change in the curve's shape.
    """
    kept = []
    terms = [np.ones(min(len(sample), FIRST_PATHS))]
    for column in columns:
        values = sample.features[column][:FIRST_PATHS]
        standard = (values - values.mean()) / (values.std() or 1)
        earlier = np.array(terms)
        if (standard - regressed(earlier, standard) @ earlier).std() > _LEAST_UNEXPLAINED:
            kept.append(column)
            terms += [standard, standard * standard]
    return kept


def _always_or_never(gains: Array) -> bool:
    """The better of the two rules that read nothing."""
    return bool(gains.sum() > 0)


def _beyond(edge: Edge, threshold: float, sign: int) -> Rule:
    """Holds where sign × (the edge's index − threshold) ≥ 0."""
    if not np.isfinite(threshold):
        return bool(threshold * sign < 0)
    return replace(edge, weights=lowered_by(edge.weights, threshold) * sign)


class Learner:
    """Fits rules for one decision."""

    def __init__(
        self, decision: Decision, initials: Sequence[float], least: float, is_rough: bool
    ) -> None:
        """A total gain under `least` is not worth another comparison. `initials` are the logs of
        the levels that performances are measured from."""
        self.decision = decision
        self.initials = initials
        self.least = least
        self.windows = _ROUGH_WINDOWS if is_rough else WINDOWS

    def rule(self, sample: Sample, splits: int = _MOST_SPLITS, near: Rule = False) -> Rule:
        """The rule for these paths. `near` is one for similar paths, to start from."""
        gains = sample.gains
        rule: Rule = _always_or_never(gains)
        if len(gains) < FEWEST_PATHS or gains.max() <= 0 or gains.min() >= 0:
            return rule
        index = np.zeros(len(gains))
        varied = [column for column, feature in enumerate(sample.features) if is_varied(feature)]
        observed = _independent(sample, [k for k in varied if k < self.decision.observed])
        if observed:
            rule, index = self._on_columns(sample, observed, near)
        if carried := self._useful_carried(sample, index, varied):
            richer, richer_index = self._on_columns(sample, observed + carried)
            cost = _SEARCH_COST if self.decision.discrete.intersection(carried) else _RICHER_COST
            if is_better(sample.holds(richer), sample.holds(rule), gains, cost * self.least):
                rule = richer
                index = richer_index
        flag = self._best_flag(sample, index) if splits else None
        return self._split(sample, flag, splits - 1, rule) if flag else rule

    def _on_columns(
        self, sample: Sample, columns: Sequence[int], near: Rule = False
    ) -> tuple[Rule, Array]:
        """A rule with no flags that reads only these columns, and its index on each path.

        It takes a first index, puts one or two thresholds on it, and then refines the weights.
        Even if the rule comes out as always or never, the index serves to judge richer ones.
        """
        start, windows = self._starting_point(sample, columns, near)
        rule = tuned(self._with_thresholds(sample, start), sample, windows)
        gain_with_no_edge = max(sample.gains.sum(), 0)
        if sample.gains @ sample.holds(rule) <= gain_with_no_edge + _EDGE_COST * self.least:
            return _always_or_never(sample.gains), sample.index(start)
        edges = edges_of(rule)
        return rule, sample.index(edges[0] if edges else start)

    def _starting_point(
        self, sample: Sample, columns: Sequence[int], near: Rule
    ) -> tuple[Edge, Sequence[float]]:
        """A first index, and the steps that it needs: few, if it comes from the `near` rule."""
        alike = [edge for edge in edges_of(near) if edge.basis.columns == tuple(columns)]
        if len(alike) == 1:
            return alike[0], self.windows[-LAST_STEPS:]
        return self._plain_index(sample, columns), self.windows

    def _plain_index(self, sample: Sample, columns: Sequence[int]) -> Edge:
        """The best of the sum of the levels, their worst, their best and a linear regression."""
        basis = Basis(tuple(columns), sum(column < self.decision.levels for column in columns))
        blank = Edge(basis, basis.numbers(sample.features, self.initials), np.zeros(0))
        terms = sample.terms(blank)
        linear = 1 + len(columns)  # the constant and the columns; the soft extremes come next
        only = np.eye(len(terms))  # row k has the weights that pick term k
        candidates = [only[1 : 1 + max(basis.levels, 1)].sum(axis=0)]
        if len(columns) == 1:
            return replace(blank, weights=candidates[0])
        if basis.levels > 1:
            candidates += [only[linear], only[linear + 1]]
        candidates.append(regressed(terms[:linear], sample.gains) @ only[:linear])

        def gain(weights: Array) -> float:
            index = weighted(weights, terms[:, :FIRST_PATHS])
            return Profile.of(index, sample.gains[:FIRST_PATHS]).best_range().gain

        return replace(blank, weights=max(candidates, key=gain))

    def _with_thresholds(self, sample: Sample, edge: Edge) -> Rule:
        """The best range of the edge's index; or just its better end, if the other adds little."""
        index = sample.index(edge)
        gains = sample.gains
        best = Profile.of(index, gains).best_range()
        # Inside is above the low end and below the high one. Outside is the reverse of either.
        sign = 1 if best.is_inside else -1
        low_end = _beyond(edge, best.low, sign)
        high_end = _beyond(edge, best.high, -sign)
        by_low_end = (index - best.low) * sign >= 0
        by_high_end = (index - best.high) * sign <= 0
        by_both = by_low_end & by_high_end if best.is_inside else by_low_end | by_high_end
        if gains @ by_high_end > gains @ by_low_end:
            one_end, by_one_end = high_end, by_high_end
        else:
            one_end, by_one_end = low_end, by_low_end
        if is_better(by_both, by_one_end, gains, self.least):
            return joined("and" if best.is_inside else "or", low_end, high_end)
        return one_end

    def _useful_carried(self, sample: Sample, index: Array, varied: Sequence[int]) -> list[int]:
        """The carried features that are most clearly correlated with what the index leaves over."""

        def has_many_values(column: int) -> bool:
            if column not in self.decision.discrete:
                return True
            return len(np.unique(sample.features[column][:_PATHS_TO_COUNT_VALUES])) > _MOST_VALUES

        candidates = [k for k in varied if k >= self.decision.observed and has_many_values(k)]
        if not candidates:
            return []
        residuals = sample.gains - Profile.of(index, sample.gains).at(index)
        scores = {}
        for column in candidates:
            feature = sample.features[column]
            scores[column] = abs(residuals @ (feature - feature.mean())) / feature.std()
        noise = np.linalg.norm(residuals)  # the standard error of a score
        clear = [column for column in candidates if scores[column] > SURE * noise]
        return sorted(sorted(clear, key=scores.__getitem__)[-_MOST_CARRIED:])

    def _flags(self, sample: Sample) -> Iterator[Flag]:
        """Cuts half way between a count's values, which leave enough paths on each side."""
        for column in sorted(self.decision.discrete):
            values = np.unique(sample.features[column][:_PATHS_TO_LIST_VALUES])
            cuts = (values[1:] + values[:-1]) / 2
            for cut in cuts[:: len(cuts) // _MOST_VALUES + 1]:
                paths_above = np.count_nonzero(sample.features[column] >= cut)
                if FEWEST_PATHS <= paths_above <= len(sample) - FEWEST_PATHS:
                    # Rounded, so that rules that differ only by rounding share a kernel.
                    yield Flag(column, float(f"{cut:.6g}"))

    def _gain_apart(self, flag: Flag, sample: Sample, index: Array, paths: int) -> float:
        """The total gain on the first `paths`, with its own thresholds on each side of the flag."""
        is_flagged = sample.holds(flag)[:paths]
        on = np.flatnonzero(is_flagged)
        off = np.flatnonzero(~is_flagged)
        if not len(on) or not len(off):
            return -np.inf
        profile_on = Profile.of(index[on], sample.gains[on])
        profile_off = Profile.of(index[off], sample.gains[off])
        gain = profile_on.best_range().gain + profile_off.best_range().gain
        # Exercising sooner on the side where the index is lower makes a band along the ray.
        gap = index[on].mean() - index[off].mean()
        is_sooner_when_on = profile_on.best_threshold() < profile_off.best_threshold()
        if abs(gap) > _APART * index[:paths].std() and is_sooner_when_on == (gap < 0):
            gain -= _BAND_COST * self.least * len(is_flagged) / len(sample)
        return gain

    def _best_flag(self, sample: Sample, index: Array) -> Flag | None:
        """The flag that most repays splitting the rule, if any does."""
        flags = list(self._flags(sample))
        if not flags:
            return None
        if len(flags) > _FINALISTS and len(sample) > FIRST_PATHS:
            flags.sort(key=lambda flag: -self._gain_apart(flag, sample, index, FIRST_PATHS))
            flags = flags[:_FINALISTS]
        apart = {flag: self._gain_apart(flag, sample, index, len(sample)) for flag in flags}
        best = max(flags, key=apart.__getitem__)
        together = Profile.of(index, sample.gains).best_range().gain
        return best if apart[best] > together + _RICHER_COST * self.least else None

    def _split(self, sample: Sample, flag: Flag, splits: int, near: Rule) -> Rule:
        """A rule for each side of the flag, joined.

        Often one side exercises wherever the other does, and more. The narrower side's rule then
        needs no flag, and in that form the whole still has one root along the ray.
        """
        is_flagged = sample.holds(flag)
        then = self.rule(sample.where(is_flagged), splits, near)
        otherwise = self.rule(sample.where(~is_flagged), splits, near)
        only_when_on = joined("and", flag, then)
        only_when_off = joined("and", opposite(flag), otherwise)
        exact = joined("or", only_when_on, only_when_off)
        more_when_on = joined("or", otherwise, only_when_on)
        more_when_off = joined("or", then, only_when_off)
        nested = max(more_when_on, more_when_off, key=lambda x: sample.gains @ sample.holds(x))
        if is_better(sample.holds(exact), sample.holds(nested), sample.gains, self.least):
            return exact
        return nested
