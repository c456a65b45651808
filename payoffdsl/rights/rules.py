"""A rule says from a decision's features whether to exercise. It works on arrays and on nodes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from payoffdsl.base.arrays import Array

_MOST_PAIRED = 4
_KNOTS = {2: (-1.6, -0.9, -0.4, 0.0, 0.4, 0.9, 1.6)}
_FEW_KNOTS = (-0.9, 0.0, 0.9)
_SOFTNESS = (-2.0, 2.0, -8.0, 8.0)


def _bend(x: Any, knot: float) -> Any:
    """A rounded corner. Unlike a power, it stays straight where there are no paths."""
    return np.sqrt((x - knot) * (x - knot) + (0.03 + 0.1 * knot * knot))


@dataclass(frozen=True)
class Basis:
    """Most of its terms do not change when all levels rise together, so a rule has one root.

    Its numbers are each column's centre and scale, each level's initial log, and two more scales.
    """

    columns: tuple[int, ...]
    levels: int  # the first so many columns

    def numbers(self, features: Sequence[Array], initials: Sequence[float]) -> Array:
        chosen = [features[column] for column in self.columns]
        centres, spreads = np.array([[x.mean(), x.std()] for x in chosen]).T
        parts = zip(chosen[: self.levels], centres, spreads, strict=False)
        standard = [(x - centre) / spread for x, centre, spread in parts]
        gap = np.mean([x.std() for x in self._gaps(standard)] or [1]) + 1e-3
        usual = spreads[: max(self.levels, 1)].mean()
        return np.hstack(
            [
                centres,
                1 / spreads,
                np.take(initials, self.columns[: self.levels]),
                1 / gap,
                1 / usual,
            ]
        )

    def _gaps(self, levels: Sequence[Any]) -> list[Any]:
        if len(levels) <= _MOST_PAIRED:
            return [a - b for a, b in itertools.combinations(levels, 2)]
        mean = sum(levels) * (1 / len(levels))
        return [x - mean for x in levels]

    def terms(self, features: Sequence[Any], numbers: Any) -> list[Any]:
        """The columns themselves, then soft extremes of the performances, then bends."""
        count = len(self.columns)
        chosen = [features[column] for column in self.columns]
        found = [(x - numbers[i]) * numbers[count + i] for i, x in enumerate(chosen)]
        levels, others = found[: self.levels], found[self.levels :]
        if self.levels > 1:
            moves = [(chosen[i] - numbers[2 * count + i]) * numbers[-1] for i in range(self.levels)]
            mean = sum(moves) * (1 / self.levels)
            for k in _SOFTNESS:
                found.append(mean + np.log(sum(np.exp((x - mean) * k) for x in moves)) * (1 / k))
        gaps = [gap * numbers[-2] for gap in self._gaps(levels)]
        found += [_bend(gap, knot) for gap in gaps for knot in _KNOTS.get(self.levels, _FEW_KNOTS)]
        return found + [_bend(x, knot) for x in others if count > 1 for knot in (-0.5, 1.0)]


@dataclass(frozen=True, eq=False)
class Edge:
    """Holds where its index, a constant plus a weighted sum of terms, is at least zero."""

    basis: Basis
    numbers: Array
    weights: Array  # the constant first
    trend: int = 0  # ±1 if the index moves by about that along the ray


@dataclass(frozen=True)
class Flag:
    """Holds where a feature that takes few values is at least this."""

    column: int
    least: float


@dataclass(frozen=True)
class Logic:
    op: str  # and, or, not
    parts: tuple[Rule, ...]


Rule: TypeAlias = bool | Edge | Flag | Logic


def opposite(rule: Rule) -> Rule:
    return not rule if isinstance(rule, bool) else Logic("not", (rule,))


def joined(op: str, one: Rule, other: Rule) -> Rule:
    for a, b in ((one, other), (other, one)):
        if isinstance(a, bool):
            return b if a == (op == "and") else a
    return Logic(op, (one, other))


def folded(rule: Rule, leaf: Callable[[bool | Edge | Flag], Any]) -> Any:
    if not isinstance(rule, Logic):
        return leaf(rule)
    first, *rest = (folded(part, leaf) for part in rule.parts)
    return ~first if rule.op == "not" else first & rest[0] if rule.op == "and" else first | rest[0]


def edges_of(rule: Rule) -> list[Edge]:
    if isinstance(rule, Logic):
        return list(dict.fromkeys(edge for part in rule.parts for edge in edges_of(part)))
    return [rule] if isinstance(rule, Edge) else []


def with_edges(rule: Rule, change: Callable[[Edge], Rule]) -> Rule:
    if isinstance(rule, Logic):
        return Logic(rule.op, tuple(with_edges(part, change) for part in rule.parts))
    return change(rule) if isinstance(rule, Edge) else rule


def shape_of(rule: Rule) -> Hashable:
    """Equal for rules that can share a kernel."""
    if isinstance(rule, Logic):
        return rule.op, *map(shape_of, rule.parts)
    return (rule.basis, rule.trend) if isinstance(rule, Edge) else rule
