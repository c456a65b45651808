"""Fits every decision's rule, from the last one back."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.graph.facts import Known
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.learning import Learner, is_better, tuned
from payoffdsl.rights.profiles import centre_and_spread
from payoffdsl.rights.rules import Edge, Rule, edges_of, shape_of, with_edges
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.shortfall import shortfalls
from payoffdsl.rights.training_formulas import TrainingFormulas
from payoffdsl.rights.training_paths import NUDGE, NUDGED
from payoffdsl.rights.training_values import TrainingValues

_NEGLIGIBLE = 3e-6  # of the values at stake
_INDIFFERENT = 1e-6  # of them: a party that gains no more than rounding does not exercise
_NEAR = 0.04  # deviations of an index
# A market is far from another if it moves a decision's mean gain by this share of the values at
# stake, or the mean or spread of a feature by this share of its spread. Then a rule is learnt
# afresh as well as tuned, which takes longer.
_FAR_GAIN, _FAR_FEATURE = 3e-3, 0.15
_WORTH_A_KERNEL = 1e-5  # of the values at stake: what a rule of another shape must gain
_ROUGH_PATHS = 8192  # a rule fitted to these loses a few bp, which is enough to steer a search


class Outline(NamedTuple):
    """Of one decision's paths: enough to tell whether another market's are much the same."""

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
    level: float
    low: float
    high: float


@dataclass(frozen=True)
class Training:
    rules: tuple[Rule, ...]
    paths: int
    shortfall: float  # what the rules may lose against the best ones, in the product's currency
    size: float  # of the price, roughly
    measure: str  # `worst` or `best`: the underlying whose log performance the thresholds give
    thresholds: tuple[Threshold, ...]
    outlines: tuple[Outline, ...] = ()


def _with_trend(edge: Edge, features: Sequence[Array]) -> Edge:
    """Scaled to move by 1 for each unit of the ray, if it moves steadily near its boundary."""
    here, there = (
        Sample([x[part] for x in features], np.zeros(NUDGED)).index(edge)
        for part in (slice(NUDGED), slice(-NUDGED, None))
    )
    slopes = ((there - here) / NUDGE)[np.argsort(abs(here))[: NUDGED // 2]]
    usual = float(np.median(slopes))
    if abs(usual) < 0.02 * centre_and_spread(here)[1] or any(
        np.quantile(slopes / usual, [0.02, 0.1]) < [0, 0.2]
    ):
        return replace(edge, trend=0)
    return replace(edge, weights=edge.weights / abs(usual), trend=1 if usual > 0 else -1)


def _thresholds(
    decision: Decision, rule: Rule, sample: Sample, initials: Sequence[float], pick: np.ufunc
) -> list[Threshold]:
    found = []
    for edge in edges_of(rule) if decision.levels else ():
        own = sample.where(slice(32_768))
        own = own.where(own.decided_by(edge, rule))
        index = own.index(edge)
        moves = pick.reduce([x - start for x, start in zip(own.features, initials, strict=False)])
        if len(near := moves[abs(index) < _NEAR * index.std()] if len(index) else index) > 3:
            side = "above" if index @ (moves - moves.mean()) > 0 else "below"
            right, levels = decision.right, np.quantile(near, [0.5, 0.1, 0.9]).tolist()
            found.append(
                Threshold(right.day, right.written.party, right.written.span.line, side, *levels)
            )
    return found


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
        least = _NEGLIGIBLE * self.size * paths
        learner = Learner(self.decision, self.initials, least, is_rough)
        return self._with_trends(learner.rule(sample))

    def adapted(self, rule: Rule, outline: Outline, sample: Sample) -> Rule:
        """Another market's rule keeps its shape, and so its kernel, unless that costs too much."""
        paths = len(self.reached)
        kept = self._with_trends(tuned(rule, sample))
        if outline.is_near(Outline.of(sample), self.size):
            return kept
        fresh = self.learnt(sample, paths)
        if shape_of(fresh) == shape_of(rule) or shape_of(kept) != shape_of(rule):
            return fresh
        least = _WORTH_A_KERNEL * self.size * paths
        is_worth_it = is_better(sample.holds(fresh), sample.holds(kept), sample.gains, least, 1)
        return fresh if is_worth_it else kept


def trained(
    formulas: TrainingFormulas,
    known: Known,
    initials: Sequence[float],
    start: Training | None = None,
) -> Training:
    """`initials` are logs of the levels that performances are measured from. `start` has the rules
    of the market that this one was moved from. After a bump they must keep their shapes."""
    training_values, decisions = TrainingValues(formulas, known), formulas.decisions
    paths = training_values.paths
    losses: dict[int, tuple[Any, Any]] = {}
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
        lost = shortfalls(rule, sample).astype(np.float32)
        losses[index] = np.flatnonzero(choice.reached)[: lost.shape[1]], lost
        for name, pick in (("worst", np.minimum), ("best", np.maximum)):
            thresholds[name][:0] = _thresholds(decision, rule, sample, initials, pick)
    totals = np.zeros(2)
    for index, (reached, lost) in losses.items():
        reach = training_values.values([decisions[index].reach], -1)[0][:paths]
        totals += lost @ reach[reached] * reach.mean() / max(reach[reached].sum(), 1)
    measure = min(thresholds, key=lambda name: sum(x.high - x.low for x in thresholds[name]))
    return Training(
        rules=tuple(training_values.rules[index] for index in range(len(decisions))),
        paths=paths,
        shortfall=float(totals.clip(0).sum()),
        size=abs(training_values.mean(decisions[0].value)),
        measure=measure,
        thresholds=tuple(thresholds[measure]),
        outlines=tuple(outlines),
    )


def rough_prices(
    formulas: TrainingFormulas, known: Known, beside: Known, initials: Sequence[float]
) -> tuple[float, float]:
    """On the training paths, for two sets of inputs, under rules fitted quickly to the first."""
    here = TrainingValues(formulas, known)
    for index in reversed(range(len(formulas.decisions))):
        choice = _Choice(here, index, initials)
        here.rules[index] = choice.learnt(choice.sample(_ROUGH_PATHS), _ROUGH_PATHS, is_rough=True)
    there = TrainingValues(formulas, beside)
    there.rules = here.rules
    return here.mean(formulas.price), there.mean(formulas.price)
