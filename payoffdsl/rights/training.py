"""Fits every decision's rule, from the last one back."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.graph.facts import Known
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.learning import Learner, tuned
from payoffdsl.rights.profiles import centre_and_spread
from payoffdsl.rights.rehearsal import NUDGE, NUDGED, Rehearsal, Script
from payoffdsl.rights.rules import Edge, Rule, edges_of, with_edges
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.shortfall import shortfalls

_NEGLIGIBLE = 3e-6  # of the values at stake
_INDIFFERENT = 1e-6  # of them: a party that gains no more than rounding does not exercise
_NEAR = 0.04  # deviations of an index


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


def _with_trend(edge: Edge, features: Sequence[Array]) -> Edge:
    """Scaled to move by 1 for each unit of the line, if it moves steadily near its boundary."""
    here, there = (
        Sample([x[part] for x in features], np.zeros(NUDGED)).index(edge)
        for part in (slice(NUDGED), slice(-NUDGED, None))
    )
    slopes = ((there - here) / NUDGE)[np.argsort(abs(here))[: NUDGED // 2]]
    usual = float(np.median(slopes))
    if abs(usual) < 0.02 * centre_and_spread(here)[1] or any(
        np.quantile(slopes / usual, [0.02, 0.1]) < [0, 0.2]
    ):
        return edge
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


def trained(
    script: Script, known: Known, initials: Sequence[float], start: Training | None = None
) -> Training:
    """`initials` are logs of the levels that performances are measured from. Given a `start`,
    its rules keep their shapes."""
    rehearsal, decisions = Rehearsal(script, known), script.decisions
    paths, losses = rehearsal.paths, dict[int, tuple[Any, Any]]()
    thresholds: dict[str, list[Threshold]] = {"worst": [], "best": []}
    for index, decision in reversed(list(enumerate(decisions))):
        nodes = [decision.value, decision.reach, *decision.features]
        kept, reach, *features = rehearsal.values(nodes, index)
        (taken,) = rehearsal.values(nodes[:1], index, True)
        size = float(abs(kept).mean() + abs(taken).mean()) / 2
        gains = (taken - kept) * (1 if decision.right.written.party == "holder" else -1)
        reached = reach[:paths] > 0
        sample = Sample(features, np.nan_to_num(gains) - _INDIFFERENT * size)
        sample = sample.where(slice(paths)).where(reached)
        if start:
            rehearsal.rules[index] = tuned(start.rules[index], sample)
            continue
        rule = Learner(decision, initials, _NEGLIGIBLE * size * paths).rule(sample)
        edges = {edge: _with_trend(edge, features) for edge in edges_of(rule)}
        rule = rehearsal.rules[index] = with_edges(rule, edges.__getitem__)
        lost = shortfalls(rule, sample).astype(np.float32)
        losses[index] = np.flatnonzero(reached)[: lost.shape[1]], lost
        for name, pick in (("worst", np.minimum), ("best", np.maximum)):
            thresholds[name][:0] = _thresholds(decision, rule, sample, initials, pick)
    totals = np.zeros(2)
    for index, (reached, lost) in losses.items():
        reach = rehearsal.values([decisions[index].reach], -1)[0][:paths]
        totals += lost @ reach[reached] * reach.mean() / max(reach[reached].sum(), 1)
    rules = tuple(rehearsal.rules[index] for index in range(len(decisions)))
    size = abs(rehearsal.values([decisions[0].value], -1)[0].mean())
    measure = min(thresholds, key=lambda name: sum(x.high - x.low for x in thresholds[name]))
    shortfall = float(totals.clip(0).sum())
    return Training(rules, paths, shortfall, float(size), measure, tuple(thresholds[measure]))
