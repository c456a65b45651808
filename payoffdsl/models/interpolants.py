"""A rising function along the ray, known at a few points, and its inverse.

Between two points it is the rational quadratic of Gregory and Delbourgo (1982):

    value = first + rise × (t² + a × t(1 − t)) / (1 + (a + b − 2) × t(1 − t))

Here t runs from 0 to 1, and a and b are the slopes at the two ends over the slope of the chord.
It rises for any positive a and b, and its inverse is the root of a quadratic. The slopes are a
cubic spline's, kept positive. Beyond the first and the last point it is linear.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.fitting.splines import spline_slopes
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.normal import FAR
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import subroutine
from payoffdsl.models.replay_points import Points

# From one point to the next, so that a flat piece still has an inverse.
_LEAST_RISE = 1e-9
# A spline's weights fall about fourfold with each point. Smaller ones are not worth their products.
_LEAST_WEIGHT = 0.005
# Of the lesser chord beside a point. At a sharp bend a spline's own slope could be negative.
_LEAST_SLOPE_FRACTION = 0.25
# Keeps a square root's derivative finite where the discriminant rounds to zero.
_LEAST_DISCRIMINANT = 1e-20


@functools.cache
def _slope_weights(points: tuple[float, ...]) -> list[list[float]]:
    """A row for each point: the weights of the chords' slopes in the spline's slope there."""
    rises = np.tril(np.ones((len(points), len(points) - 1)), -1) * np.diff(points)
    weights = spline_slopes(points, rises)
    weights[abs(weights) < _LEAST_WEIGHT] = 0
    return [list(map(float, row / row.sum())) for row in weights]


def _same(value: Node) -> Node:
    return value


@subroutine
def _table(points: Points, values: Sequence[Node]) -> Sequence[Node]:
    """The value at each point, then the slope at each, then the rise from each to the next."""
    graph = values[0].graph
    gaps = [right - left for left, right in itertools.pairwise(points)]
    rises = [(b - a).max(_LEAST_RISE) for a, b in itertools.pairwise(values)]
    chords = [rise * (1 / gap) for rise, gap in zip(rises, gaps, strict=True)]
    beside = [chords[0], *itertools.starmap(Node.min, itertools.pairwise(chords)), chords[-1]]
    slopes = [
        graph.dot([*map(graph.const, row)], chords).max(chord * _LEAST_SLOPE_FRACTION)
        for row, chord in zip(_slope_weights(points), beside, strict=True)
    ]
    return [*values, *slopes, *rises]


class _Segment(NamedTuple):
    """The part of the interpolant between two neighbouring points."""

    start: Node
    width: Node
    first: Node  # the value at its start
    rise: Node
    a: Node  # the slope at its start, over its chord's
    b: Node  # the same at its end


class _Segments:
    """Reads a `_table`, and picks out the segment that each path needs."""

    def __init__(self, points: Points, table: Sequence[Node]) -> None:
        count = len(points)
        self.points = points
        self.values = table[:count]
        self.slopes = table[count : 2 * count]
        self.rises = table[2 * count :]

    def last_reached(self, reached: Sequence[Node]) -> _Segment:
        """`reached` has a condition for each segment but the first."""
        const = self.values[0].graph.const
        starts = [const(point) for point in self.points]
        widths = [const(right - left) for left, right in itertools.pairwise(self.points)]
        columns = starts, widths, self.values, self.rises, self.slopes, self.slopes[1:]
        chosen: Sequence[Node] = [column[0] for column in columns]
        for index, is_reached in enumerate(reached, 1):
            pairs = zip(columns, chosen, strict=True)
            chosen = [is_reached.select(column[index], earlier) for column, earlier in pairs]
        start, width, first, rise, *slopes = chosen
        a, b = (slope * (width / rise) for slope in slopes)
        return _Segment(start, width, first, rise, a, b)


@subroutine
def _value_at(points: Points, table: Sequence[Node], u: Node) -> Node:
    segments = _Segments(points, table)
    start, width, first, rise, a, b = segments.last_reached([u.test(x) for x in points[1:-1]])
    t = ((u - start) / width).clamp(0, 1)
    middle = t * (1 - t)
    inside = first + rise * (t * t + a * middle) / ((a + b - 2) * middle + 1)
    below = (u - points[0]).min(0)
    above = (u - points[-1]).max(0)
    return inside + below * segments.slopes[0] + above * segments.slopes[-1]


@subroutine
def _inverse(points: Points, table: Sequence[Node], value: Node) -> Node:
    segments = _Segments(points, table)
    reached = [value.test(x) for x in segments.values[1:-1]]
    start, width, first, rise, a, b = segments.last_reached(reached)
    fraction = ((value - first) / rise).clamp(0, 1)
    # t solves (1 − linear) × t² + linear × t = fraction. This form holds even where linear is 1.
    linear = a - fraction * (a + b - 2)
    square = (linear * linear + (1 - linear) * fraction * 4).max(_LEAST_DISCRIMINANT)
    inside = start + width * fraction * 2 / (linear + square.sqrt())
    below = (value - segments.values[0]).min(0)
    above = (value - segments.values[-1]).max(0)
    u = inside + below / segments.slopes[0] + above / segments.slopes[-1]
    return u.clamp(-2 * FAR, 2 * FAR)  # a flat end would otherwise send it off towards infinity


class Interpolant:
    """The function through `values` at `points`. It is read at distances from `position`, which is
    where the path itself lies on the ray."""

    def __init__(
        self,
        points: Points,
        values: Sequence[Node],
        position: Node,
        straightened: Callable[[Node], Node] | None = None,
        unstraightened: Callable[[Node], Node] = _same,
    ) -> None:
        """The values are `straightened` before they are interpolated, and changed back after."""
        self.points = points
        self.position = position
        self.straightened = straightened or _same
        self.unstraightened = unstraightened
        self._values = [straightened(value) for value in values] if straightened else values
        self._table = _table(points, self._values)

    def at(self, distance: Node) -> Node:
        u = distance + self.position
        if u.op == Op.CONST and u.value in self.points:
            return self.unstraightened(self._values[self.points.index(u.value)])
        return self.unstraightened(_value_at(self.points, self._table, u))

    def root(self, value: Node) -> Node:
        """The distance at which the function has this value."""
        return _inverse(self.points, self._table, self.straightened(value)) - self.position
