"""A rule says from a decision's features whether to exercise. It works on arrays and on nodes.

An edge holds where weights·(1, terms) ≥ 0. Its terms are, in this order:

    z = (feature − centre) / spread      for each column
    log(Σ exp(k × move)) / k             for each sharpness k, if there are several levels
    bend(gap / usual gap, knot)          for each gap between two levels' z, and each knot
    bend(z, knot)                        for each column that is no level, unless it is alone

A level's move is its log performance, in units of the levels' mean spread. So the second kind is a
soft worst performance for k < 0, and a soft best for k > 0.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from payoffdsl.base.arrays import Array

_MOST_PAIRED = 4  # pairs grow as the square, so more levels are each compared with their mean
# Knots are in deviations. More of them follow a boundary more closely, and are noisier to fit.
_KNOTS_OF_A_LONE_GAP = (-1.6, -0.9, -0.4, 0.0, 0.4, 0.9, 1.6)
_KNOTS_OF_EACH_GAP = (-0.9, 0.0, 0.9)
_KNOTS_OF_OTHERS = (-0.5, 1.0)
_SHARPNESSES = (-2.0, 2.0, -8.0, 8.0)  # soft for a date long before the end, sharp for one near it
_LEAST_GAP = 1e-3  # deviations; keeps the scale finite when the levels move as one


def _bend(x: Any, knot: float) -> Any:
    """|x − knot|, with its corner rounded. Unlike a power, it is linear where paths are few."""
    rounding = 0.03 + 0.1 * knot * knot  # a squared width, of about half the way to the next knot
    return np.sqrt((x - knot) * (x - knot) + rounding)


def _soft_extreme(moves: Sequence[Any], k: float) -> Any:
    """log(Σ exp(k × move)) / k. Any shift can be taken out of it, so that `exp` does not overflow.

    On the eve of a decision the moves are many spreads apart, and training's single precision
    needs the extreme itself. The kernel's double precision does with the mean, which has no kink.
    """
    if isinstance(moves[0], np.ndarray):
        shift = functools.reduce(np.maximum if k > 0 else np.minimum, moves)
    else:
        shift = sum(moves) * (1 / len(moves))
    return shift + np.log(sum(np.exp((x - shift) * k) for x in moves)) * (1 / k)


@dataclass(frozen=True)
class Basis:
    """The terms of an index. The gaps stay put when all levels rise, so a rule has one root."""

    columns: tuple[int, ...]  # the features that it reads
    levels: int  # how many of those, from the first, are log levels

    def numbers(self, features: Sequence[Array], initials: Sequence[float]) -> Array:
        """What `terms` needs, measured on some paths: each column's centre, then 1 / its spread,
        then each level's initial log, 1 / the usual gap, and 1 / the levels' mean spread."""
        chosen = [features[column] for column in self.columns]
        centres, spreads = np.array([[x.mean(), x.std()] for x in chosen]).T
        levels = [(chosen[i] - centres[i]) / spreads[i] for i in range(self.levels)]
        usual_gap = np.mean([gap.std() for gap in self._gaps(levels)] or [1]) + _LEAST_GAP
        mean_spread = spreads[: max(self.levels, 1)].mean()
        starts = np.take(initials, self.columns[: self.levels])
        return np.hstack([centres, 1 / spreads, starts, 1 / usual_gap, 1 / mean_spread])

    def _gaps(self, levels: Sequence[Any]) -> list[Any]:
        if len(levels) <= _MOST_PAIRED:
            return [one - other for one, other in itertools.combinations(levels, 2)]
        mean = sum(levels) * (1 / len(levels))
        return [level - mean for level in levels]

    def terms(self, features: Sequence[Any], numbers: Any) -> list[Any]:
        """Those at the top of this file, from arrays and floats, or from nodes."""
        count = len(self.columns)
        centres = numbers[:count]
        scales = numbers[count : 2 * count]
        *starts, gap_scale, move_scale = numbers[2 * count :]
        chosen = [features[column] for column in self.columns]
        standard = [(chosen[i] - centres[i]) * scales[i] for i in range(count)]
        terms = list(standard)
        if self.levels > 1:
            moves = [(chosen[i] - starts[i]) * move_scale for i in range(self.levels)]
            terms += [_soft_extreme(moves, k) for k in _SHARPNESSES]
        gaps = [gap * gap_scale for gap in self._gaps(standard[: self.levels])]
        knots = _KNOTS_OF_A_LONE_GAP if len(gaps) == 1 else _KNOTS_OF_EACH_GAP
        terms += [_bend(gap, knot) for gap in gaps for knot in knots]
        if count > 1:
            terms += [_bend(z, knot) for z in standard[self.levels :] for knot in _KNOTS_OF_OTHERS]
        return terms


@dataclass(frozen=True, eq=False)
class Edge:
    """Holds where its index, a constant plus a weighted sum of terms, is at least zero."""

    basis: Basis
    numbers: Array  # from `Basis.numbers`
    weights: Array  # the constant first
    trend: int = 0  # ±1 if the index moves by about that for each unit along the ray; else 0


@dataclass(frozen=True)
class Flag:
    """Holds where a feature that takes few values is at least this."""

    column: int
    least: float


@dataclass(frozen=True)
class Logic:
    """Joins two rules, or negates one."""

    op: str  # and, or, not
    parts: tuple[Rule, ...]


Rule: TypeAlias = bool | Edge | Flag | Logic


def opposite(flag: Flag) -> Rule:
    return Logic("not", (flag,))


def joined(op: str, one: Rule, other: Rule) -> Rule:
    """`one and other`, or `one or other`, simplified if either is a constant."""
    neutral = op == "and"  # the constant that changes nothing
    if isinstance(one, bool):
        return other if one == neutral else one
    if isinstance(other, bool):
        return one if other == neutral else other
    return Logic(op, (one, other))


def folded(rule: Rule, leaf: Callable[[bool | Edge | Flag], Any]) -> Any:
    """The rule's value, given a mask or a node for each of its constants, edges and flags."""
    if not isinstance(rule, Logic):
        return leaf(rule)
    parts = [folded(part, leaf) for part in rule.parts]
    if rule.op == "not":
        return ~parts[0]
    return parts[0] & parts[1] if rule.op == "and" else parts[0] | parts[1]


def edges_of(rule: Rule) -> list[Edge]:
    """Each of its edges once, from left to right."""
    if isinstance(rule, Logic):
        return list(dict.fromkeys(edge for part in rule.parts for edge in edges_of(part)))
    return [rule] if isinstance(rule, Edge) else []


def with_edges(rule: Rule, change: Callable[[Edge], Rule]) -> Rule:
    """The same rule with `change(edge)` for each edge."""
    if isinstance(rule, Logic):
        return Logic(rule.op, tuple(with_edges(part, change) for part in rule.parts))
    return change(rule) if isinstance(rule, Edge) else rule


def shape_of(rule: Rule) -> Hashable:
    """Equal for rules that can share a kernel."""
    if isinstance(rule, Logic):
        return rule.op, *map(shape_of, rule.parts)
    return (rule.basis, rule.trend) if isinstance(rule, Edge) else rule
