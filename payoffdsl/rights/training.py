"""Fits every decision's rule, from the last one back, as in Longstaff and Schwartz (2001).

On each training path, with the later decisions made by the rules already fitted,

    gain = ±(the value of all that follows if the right is used − the same if it is not)

with + for the holder and − for the issuer. The mean size of those two values is "at stake".
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.graph.known import Known
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.learning import Learner
from payoffdsl.rights.profiles import spread_of
from payoffdsl.rights.refining import FIRST_PATHS, is_better, tuned
from payoffdsl.rights.rules import Edge, Rule, edges_of, shape_of, with_edges
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.shortfall import shortfalls
from payoffdsl.rights.training_formulas import TrainingFormulas
from payoffdsl.rights.training_paths import NUDGE, NUDGED
from payoffdsl.rights.training_values import TrainingValues

# Fractions of the values at stake.
_NEGLIGIBLE = 3e-6  # 0.03bp on a date is not worth another comparison in the kernel
_INDIFFERENT = 1e-6  # a party that gains no more than rounding does not exercise
_WORTH_A_KERNEL = 1e-5  # what a rule of another shape must gain, since it must be compiled
# In a market that is far from the one it was fitted in, a rule is learnt afresh as well as tuned,
# which takes longer. It is far if either of these is exceeded.
_FAR_GAIN = 3e-3  # the move of the mean gain, as a fraction of the values at stake
_FAR_FEATURE = 0.15  # the move of a feature's mean or spread, as a fraction of that spread

_ROUGH_PATHS = 8192  # a rule fitted to these loses a few bp, which is enough to steer `solve`
_ON_THE_BOUNDARY = 0.04  # deviations of an index: wider gives more paths, and blurs a threshold
_FEWEST_ON_THE_BOUNDARY = 4  # paths; with fewer no threshold is shown
_LEAST_SLOPE = 0.02  # deviations of an index for a unit of the ray; a flatter one has no trend
# An index moves steadily if, on all but these fractions of the paths, its slope is at least these
# fractions of the usual one. Otherwise it may have several roots, and needs the search.
_UNSTEADY_PATHS = (0.02, 0.1)
_STEADY_SLOPES = (0.0, 0.2)


class Outline(NamedTuple):
    """A summary of one decision's paths, to tell whether another market's are much the same."""

    gain: float
    centres: Array
    spreads: Array

    @staticmethod
    def of(sample: Sample) -> Outline:
        if not len(sample):
            return Outline(np.nan, np.zeros(0), np.zeros(0))
        features = [x[:_ROUGH_PATHS].astype(float) for x in sample.features]
        centres = np.array([x.mean() for x in features])
        spreads = np.array([x.std() for x in features])
        return Outline(float(sample.gains.mean()), centres, spreads)

    def is_near(self, other: Outline, size: float) -> bool:
        """`size` is that of the values at stake. An outline of no paths is near to nothing."""
        if not abs(self.gain - other.gain) <= _FAR_GAIN * size:
            return False
        moves = np.maximum(abs(self.centres - other.centres), abs(self.spreads - other.spreads))
        return bool((moves <= _FAR_FEATURE * self.spreads).all())


@dataclass(frozen=True)
class Threshold:
    """Where exercise begins on one date. With several underlyings or states it is a range."""

    date: datetime.date
    party: str
    line: int
    side: str  # `above` or `below`
    level: float  # the median log performance on the boundary
    low: float  # its first decile
    high: float  # its last decile


@dataclass(frozen=True)
class Training:
    """A rule for each decision, and what was learnt about them."""

    rules: tuple[Rule, ...]
    paths: int
    shortfall: float  # what the rules may lose against the best ones, in the product's currency
    size: float  # of the price, roughly
    measure: str  # `worst` or `best`: the underlying whose log performance the thresholds give
    thresholds: tuple[Threshold, ...]
    outlines: tuple[Outline, ...] = ()


def _with_trend(edge: Edge, features: Sequence[Array]) -> Edge:
    """The edge scaled to move by 1 for each unit of the ray, if it moves steadily near zero."""
    no_gains = np.zeros(NUDGED)
    here = Sample([x[:NUDGED] for x in features], no_gains).index(edge)
    nudged = Sample([x[-NUDGED:] for x in features], no_gains).index(edge)
    nearer_half = np.argsort(abs(here))[: NUDGED // 2]
    slopes = ((nudged - here) / NUDGE)[nearer_half]
    usual = float(np.median(slopes))
    is_flat = abs(usual) < _LEAST_SLOPE * spread_of(here)
    if is_flat or any(np.quantile(slopes / usual, _UNSTEADY_PATHS) < _STEADY_SLOPES):
        return replace(edge, trend=0)
    return replace(edge, weights=edge.weights / abs(usual), trend=1 if usual > 0 else -1)


def _thresholds(
    decision: Decision, rule: Rule, sample: Sample, initials: Sequence[float], pick: np.ufunc
) -> list[Threshold]:
    """For each edge, the worst or best log performance of the paths that lie on it."""
    if not decision.levels:
        return []
    right = decision.right
    first_paths = sample.where(slice(FIRST_PATHS))
    thresholds = []
    for edge in edges_of(rule):
        decided = first_paths.where(first_paths.decided_by(edge, rule))
        if not len(decided):
            continue
        index = decided.index(edge)
        performances = pick.reduce(
            [level - start for level, start in zip(decided.features, initials, strict=False)]
        )
        on_boundary = performances[abs(index) < _ON_THE_BOUNDARY * index.std()]
        if len(on_boundary) >= _FEWEST_ON_THE_BOUNDARY:
            side = "above" if index @ (performances - performances.mean()) > 0 else "below"
            levels = np.quantile(on_boundary, [0.5, 0.1, 0.9]).tolist()
            thresholds.append(
                Threshold(right.day, right.written.party, right.written.span.line, side, *levels)
            )
    return thresholds


class _Choice:
    """What one decision gains on each path, given the rules of the later ones."""

    def __init__(
        self, training_values: TrainingValues, index: int, initials: Sequence[float]
    ) -> None:
        self.decision = decision = training_values.formulas.decisions[index]
        self.initials = initials
        nodes = [decision.value, decision.reach, *decision.features]
        kept, reach, *features = training_values.values(nodes, index)
        (taken,) = training_values.values(nodes[:1], index, True)
        self.size = float(abs(kept).mean() + abs(taken).mean()) / 2
        gains = taken - kept if decision.right.written.party == "holder" else kept - taken
        if not np.isfinite(gains).all():
            gains = np.nan_to_num(gains)
        self.everywhere = Sample(features, gains - _INDIFFERENT * self.size)
        self.reached = reach[: training_values.paths] > 0

    def sample(self, paths: int) -> Sample:
        """Those of the first so many paths on which the choice is there to be made."""
        return self.everywhere.where(slice(paths)).where(self.reached[:paths])

    def _with_trends(self, rule: Rule) -> Rule:
        edges = {edge: _with_trend(edge, self.everywhere.features) for edge in edges_of(rule)}
        return with_edges(rule, edges.__getitem__)

    def learnt(self, sample: Sample, paths: int, is_rough: bool = False) -> Rule:
        """A rule fitted afresh to a sample that was taken from so many paths."""
        least = _NEGLIGIBLE * self.size * paths
        learner = Learner(self.decision, self.initials, least, is_rough)
        return self._with_trends(learner.rule(sample))

    def adapted(self, rule: Rule, outline: Outline, sample: Sample) -> Rule:
        """Another market's rule keeps its shape, and so its kernel, unless that costs too much."""
        paths = len(self.reached)
        kept = self._with_trends(tuned(rule, sample))
        # A plain yes or no, such as today's, has no edge to tune, and any move may turn it.
        has_turned = rule is bool(sample.gains.sum() < 0)
        if outline.is_near(Outline.of(sample), self.size) and not has_turned:
            return kept
        fresh = self.learnt(sample, paths)
        if shape_of(fresh) == shape_of(rule) or shape_of(kept) != shape_of(rule):
            return fresh
        least = _WORTH_A_KERNEL * self.size * paths
        is_worth_it = is_better(
            sample.holds(fresh), sample.holds(kept), sample.gains, least, sure=1
        )
        return fresh if is_worth_it else kept


def _total_shortfall(values: TrainingValues, losses: dict[int, tuple[Any, Array]]) -> float:
    """Each decision's mean loss on the paths that reach it, times the chance of reaching it.

    `losses` has, by decision, the indices of some paths and a row of their losses for each cause.
    """
    by_cause = np.zeros(2)
    for index, (paths, lost) in losses.items():
        reach = values.under_the_rules(values.formulas.decisions[index].reach)
        by_cause += lost @ reach[paths] * reach.mean() / max(reach[paths].sum(), 1)
    return float(by_cause.clip(0).sum())


def trained(
    formulas: TrainingFormulas,
    known: Known,
    initials: Sequence[float],
    start: Training | None = None,
) -> Training:
    """`initials` are logs of the levels that performances are measured from. `start` has the rules
    of the market that this one was moved from. After a bump they must keep their shapes."""
    training_values = TrainingValues(formulas, known)
    decisions = formulas.decisions
    paths = training_values.paths
    losses: dict[int, tuple[Any, Array]] = {}
    outlines: list[Outline] = []
    thresholds: dict[str, list[Threshold]] = {"worst": [], "best": []}
    for index, decision in reversed(list(enumerate(decisions))):
        choice = _Choice(training_values, index, initials)
        sample = choice.sample(paths)
        if start is None:
            rule = choice.learnt(sample, paths)
        elif known.is_bumped:
            rule = tuned(start.rules[index], sample)
        else:
            rule = choice.adapted(start.rules[index], start.outlines[index], sample)
        training_values.rules[index] = rule
        outlines.insert(0, Outline.of(sample))
        lost: Any = shortfalls(rule, sample).astype(np.float32)
        losses[index] = np.flatnonzero(choice.reached)[: lost.shape[1]], lost
        for name, pick in (("worst", np.minimum), ("best", np.maximum)):
            thresholds[name][:0] = _thresholds(decision, rule, sample, initials, pick)
    # The boundary is shown in whichever performance is the more nearly constant along it.
    measure = min(thresholds, key=lambda name: sum(x.high - x.low for x in thresholds[name]))
    return Training(
        rules=tuple(training_values.rules[index] for index in range(len(decisions))),
        paths=paths,
        shortfall=_total_shortfall(training_values, losses),
        size=abs(training_values.mean(decisions[0].value)),
        measure=measure,
        thresholds=tuple(thresholds[measure]),
        outlines=tuple(outlines),
    )


def rough_prices(
    formulas: TrainingFormulas, known: Known, beside: Known, initials: Sequence[float]
) -> tuple[float, float]:
    """Prices on the training paths for two sets of inputs, under quick rules for the first."""
    here = TrainingValues(formulas, known)
    for index in reversed(range(len(formulas.decisions))):
        choice = _Choice(here, index, initials)
        here.rules[index] = choice.learnt(choice.sample(_ROUGH_PATHS), _ROUGH_PATHS, is_rough=True)
    there = TrainingValues(formulas, beside)
    there.rules = here.rules
    return here.mean(formulas.price), there.mean(formulas.price)
