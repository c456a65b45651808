"""Fits one decision's rule to the gains that exercising gave on some paths.

Only the sign of the mean gain matters. So the gain is modelled as a smooth function of one index,
and the index is fitted where that function changes sign.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.profiles import Profile, centre_and_spread
from payoffdsl.rights.rules import Basis, Edge, Flag, Rule, edges_of, joined, opposite, with_edges
from payoffdsl.rights.samples import Sample

_WINDOWS = (
    1.0,
    0.7,
    0.5,
    0.5,
    0.4,
    0.4,
    0.4,
    0.4,
)  # about the boundary, in deviations of the index
_FEWEST_PATHS, _FEWEST_FOR_BENDS, _FIRST_PATHS = 40, 1000, 32_768
_MOST_VALUES, _MOST_SPLITS, _MOST_EXTRAS = 8, 3, 4
_BAND_COST = 15
_LEAST_OWN = 0.03  # the share of a feature's spread that the others must leave unexplained
_PRIOR = 4.0  # the size that a term's weight is expected to have
_SURE, _DOUBT = 3.0, 1.0  # standard errors


def regressed(terms: Array, targets: Array, ridge: Any = 1e-6, towards: Any = 0.0) -> Array:
    """`terms` has a row for each weight."""
    gram = terms @ terms.T
    damping = ridge + 1e-10 * gram.diagonal() + 1e-200
    return np.linalg.solve(gram + np.diag(damping), terms @ targets + damping * towards)


def _step(terms: Array, weights: Array, gains: Array, window: float) -> Array:
    """One of Gauss and Newton's, damped. The gain may also be steeper in some places."""
    index = weights @ terms
    profile, near = Profile.of(index, gains), np.flatnonzero(abs(index) < 4 * window)
    index, terms, slopes = index[near], terms[:, near], np.gradient(profile.means, profile.points)
    means, least = profile.at(index), profile.at(np.zeros(1), slopes)[0] / 2
    trust = 1 / (1 + (index / window) ** 2) / np.sqrt(profile.at(index, profile.variances))
    factors = np.array([profile.at(index, slopes).clip(max(least, 0)), means]) * trust
    rows = (factors[:, None] * terms).reshape(-1, len(index))
    towards = np.hstack([0, -weights[1:], np.zeros(len(weights))])
    change = regressed(rows, (gains[near] - means) * trust, _PRIOR**-2, towards)
    return np.asarray(weights + change[: len(weights)])


def _centred(terms: Array, weights: Array, gains: Array, closely: bool) -> Array:
    """With an index of spread 1, that is 0 at the best threshold."""
    index = weights @ terms
    size = centre_and_spread(index)[1]
    index /= size
    threshold = Profile.of(index, gains).best_threshold()[1]
    if closely and np.count_nonzero(near := abs(index - threshold) < 0.8) > _FEWEST_FOR_BENDS:
        closer = Profile.of(index[near], gains[near]).best_threshold()[1]
        threshold = closer if np.isfinite(closer) else threshold
    beyond = np.clip(threshold, index.min() - 1, index.max() + 1)
    return np.append(weights[0] / size - beyond, weights[1:] / size)


def refined(edge: Edge, sample: Sample, windows: Sequence[float] = _WINDOWS) -> Edge:
    """With an index of the same spread. All steps but the last two take fewer paths."""
    if len(sample) < _FEWEST_PATHS:
        return edge
    is_rich = len(edge.basis.columns) > 1 and len(sample) >= _FEWEST_FOR_BENDS
    weights, whole = edge.weights, sample.terms(edge)
    for count, window in enumerate(windows if is_rich else (), 1):
        part = slice(None if count > len(windows) - 2 else _FIRST_PATHS)
        terms, gains = whole[:, part], sample.gains[part]
        weights = _centred(terms, weights, gains, False)
        tried = _centred(terms, _step(terms, weights, gains, window), gains, False)
        now, then = weights @ terms, tried @ terms
        for share in (1.0, 0.5, 0.2):
            if not _is_better(now >= 0, now + share * (then - now) >= 0, gains, 0, _DOUBT):
                weights = weights + share * (tried - weights)
                break
    spread = centre_and_spread(sample.index(edge))[1]
    return replace(edge, weights=_centred(whole, weights, sample.gains, True) * spread)


def _is_better(new: Any, old: Any, gains: Array, least: float, sure: float = _SURE) -> bool:
    changes = (gains * (new.astype(float) - old))[new != old]
    return bool(changes.sum() > max(least, sure * np.linalg.norm(changes)))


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
    def __init__(self, decision: Decision, initials: Sequence[float], least: float) -> None:
        """A total gain under `least` is not worth another comparison."""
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
            max(tried, key=lambda x: Profile.of(x @ terms, gains).best_range()[0])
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
        profile, windows = (
            Profile.of(sample.index(start), gains),
            _WINDOWS[-2 * (len(alike) == 1) :],
        )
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
        if _is_better(both, masks[better], gains, self.least):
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
        varied = [k for k, x in enumerate(sample.features) if x.std() > 1e-6 * (abs(x[0]) + 1e-3)]
        observed = _independent(sample, [k for k in varied if k < self.decision.observed])
        plain: tuple[Rule, Array] = bool(gains.sum() > 0), np.zeros(len(gains))
        rule, index = self._on_columns(sample, observed, near) if observed else plain
        worth = Profile.of(index, gains).best_range()[0]
        if extras := self._extras(sample, index, varied):
            richer, other = self._on_columns(sample, observed + extras)
            masks = (sample.holds(x) for x in (richer, rule))
            if _is_better(next(masks), next(masks), gains, 5 * self.least):
                rule, index, worth = richer, other, Profile.of(other, gains).best_range()[0]

        def worth_apart(flag: Flag) -> float:
            on = sample.holds(flag)
            profiles = [Profile.of(index[x], gains[x]) for x in (on, ~on)]
            cuts = [profile.best_threshold()[1] for profile in profiles]
            # Exercising sooner on the side where the index is lower makes a band along the line.
            is_band = (cuts[0] < cuts[1]) == (index[on].mean() < index.mean())
            is_band &= abs(index[on].mean() - index[~on].mean()) > 0.3 * index.std()
            return (
                sum(x.best_range()[0] for x in profiles) - bool(is_band) * _BAND_COST * self.least
            )

        apart = {flag: worth_apart(flag) for flag in (self._flags(sample) if splits else ())}
        if max(apart.values(), default=0) <= worth + 5 * self.least:
            return rule
        return self._split(sample, max(apart, key=apart.__getitem__), splits - 1, rule)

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
            if _is_better(masks[0], masks[1 + best], sample.gains, self.least)
            else nested[best]
        )


def tuned(rule: Rule, sample: Sample, windows: Sequence[float] = _WINDOWS[-2:]) -> Rule:
    """The same shape, with each edge fitted to the paths that it decides."""
    edges = {
        edge: refined(edge, sample.where(sample.decided_by(edge, rule)), windows)
        for edge in edges_of(rule)
    }
    return with_edges(rule, edges.__getitem__)
