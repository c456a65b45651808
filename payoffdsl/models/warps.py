"""A rising function along the line, known at a few points, and its inverse.

Between the points it is Gregory and Delbourgo's rational quadratic, with a cubic spline's slopes.
That rises whatever the points are, and its inverse is a quadratic's root.
"""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.normal import FAR
from payoffdsl.graph.ops import Op

_LEAST_RISE = 1e-9


@functools.cache
def _slope_weights(points: tuple[float, ...]) -> list[list[float]]:
    """Each point's slope, as a mean of the nearest chords' slopes."""
    from scipy.interpolate import CubicSpline

    rises = np.tril(np.ones((len(points), len(points) - 1)), -1) * np.diff(points)
    weights = CubicSpline(points, rises)(points, 1)
    weights[abs(weights) < 0.005] = 0
    return [list(map(float, row / row.sum())) for row in weights]


def _same(value: Node) -> Node:
    return value


class Warp:
    """Positions are given as distances from the path's own, as everywhere on the line."""

    def __init__(
        self,
        points: tuple[float, ...],
        values: Sequence[Node],
        position: Node,
        eased: Callable[[Node], Node] = _same,
        uneased: Callable[[Node], Node] = _same,
    ) -> None:
        """It is `eased` values that are interpolated."""
        self.points, self.position, self.eased, self.uneased = points, position, eased, uneased
        self.graph = graph = position.graph
        self.values = [eased(value) for value in values]
        gaps = [right - left for left, right in itertools.pairwise(points)]
        rises = [(b - a).max(_LEAST_RISE) for a, b in itertools.pairwise(self.values)]
        chords = [rise * (1 / gap) for rise, gap in zip(rises, gaps, strict=True)]
        beside = [chords[0], *itertools.starmap(Node.min, itertools.pairwise(chords)), chords[-1]]
        self.slopes = [
            graph.dot([*map(graph.const, row)], chords).max(chord * 0.25)
            for row, chord in zip(_slope_weights(points), beside, strict=True)
        ]
        self._stretches = list(
            zip(
                map(graph.const, points),
                map(graph.const, gaps),
                self.values,
                rises,
                self.slopes,
                self.slopes[1:],
                strict=False,
            )
        )

    def _stretch(self, reached: Sequence[Node]) -> tuple[Node, ...]:
        """The start, width, first value and rise of the last one reached, and its ends' slopes
        over its chord's."""
        found: Sequence[Node] = self._stretches[0]
        for is_reached, stretch in zip(reached, self._stretches[1:], strict=True):
            found = [is_reached.select(*pair) for pair in zip(stretch, found, strict=True)]
        start, width, first, rise, *slopes = found
        return start, width, first, rise, *(slope * (width / rise) for slope in slopes)

    def at(self, distance: Node) -> Node:
        u = distance + self.position
        if u.op == Op.CONST and u.value in self.points:
            return self.uneased(self.values[bisect.bisect_left(self.points, u.value)])
        start, width, first, rise, a, b = self._stretch([u.test(x) for x in self.points[1:-1]])
        t = ((u - start) / width).clamp(0, 1)
        middle = t * (1 - t)
        inside = first + rise * (t * t + a * middle) / ((a + b - 2) * middle + 1)
        below, above = (u - self.points[0]).min(0), (u - self.points[-1]).max(0)
        return self.uneased(inside + below * self.slopes[0] + above * self.slopes[-1])

    def root(self, value: Node) -> Node:
        """The distance at which the function has this value."""
        value = self.eased(value)
        start, width, first, rise, a, b = self._stretch([value.test(x) for x in self.values[1:-1]])
        share = ((value - first) / rise).clamp(0, 1)
        linear = a - share * (a + b - 2)
        square = (linear * linear + (1 - linear) * share * 4).max(1e-20)
        inside = start + width * share * 2 / (linear + square.sqrt())
        below, above = (value - self.values[0]).min(0), (value - self.values[-1]).max(0)
        u = inside + below / self.slopes[0] + above / self.slopes[-1]
        return u.clamp(-2 * FAR, 2 * FAR) - self.position
