"""One expiry of an implied surface: a cubic spline of total variance in log-moneyness."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist

from payoffdsl.graph.nodes import Node

# Extra knots past each end, in standard deviations from it.
_WINGS = (0.5, 1.5, 3.5, 7.5)


def _wing(end: tuple[Node, Node], inner: tuple[Node, Node], side: int) -> list[tuple[Node, Node]]:
    """A rising wing goes on straight; a falling one levels off at half its last variance."""
    (place, variance), (inner_place, inner_variance) = end, inner
    slope = ((variance - inner_variance) / (place - inner_place) * side).min(1.0)
    knots = []
    for deviations in _WINGS:
        distance = variance.sqrt() * deviations
        fall = ((slope.min(0) * distance * 2 / variance).exp() - 1) * variance * 0.5
        # Written so that the derivative at a slope of exactly zero is counted once.
        rise = (slope - slope.min(0)) * distance
        knots.append((place + distance * side, variance + rise + fall))
    return knots


class Smile:
    def __init__(self, places: Sequence[Node], variances: Sequence[Node]) -> None:
        self.quoted = quoted = list(zip(places, variances, strict=True))
        knots = [*_wing(quoted[0], quoted[1], -1)[::-1], *quoted, *_wing(quoted[-1], quoted[-2], 1)]
        self.places = [place for place, _ in knots]
        self.pieces = list(zip(*_cubics(knots), strict=True))

    def at(self, y: Node) -> tuple[Node, Node, Node]:
        """Total variance with its first and second derivatives."""
        graph = y.graph
        y = y.clamp(self.places[0], self.places[-1])
        piece = graph.total(y.test(place).select(1, 0) for place in self.places[1:-1])
        a, b, c, d = (graph.make("lookup", piece, *table) for table in self.pieces)
        dy = d * y
        return ((dy + c) * y + b) * y + a, (dy * 3 + c * 2) * y + b, dy * 6 + c * 2


def _cubics(knots: list[tuple[Node, Node]]) -> Iterable[tuple[Node, Node, Node, Node]]:
    """The natural spline's coefficients. It is solved in the graph, so each quote gets its vega."""
    zero = knots[0][0].graph.zero
    gaps = [right[0] - left[0] for left, right in itertools.pairwise(knots)]
    slopes = [(knots[i + 1][1] - knots[i][1]) / gap for i, gap in enumerate(gaps)]
    ratios, targets = [zero], [zero]
    for i in range(1, len(gaps)):
        pivot = (gaps[i - 1] + gaps[i]) * 2 - gaps[i - 1] * ratios[-1]
        ratios.append(gaps[i] / pivot)
        targets.append(((slopes[i] - slopes[i - 1]) * 3 - gaps[i - 1] * targets[-1]) / pivot)
    bends = [zero]
    for ratio, target in zip(ratios[::-1], targets[::-1], strict=True):
        bends.insert(0, target - ratio * bends[0])
    for i, gap in enumerate(gaps):
        (x, a), c = knots[i], bends[i]
        b = slopes[i] - gap * (c * 2 + bends[i + 1]) / 3
        d = (bends[i + 1] - c) / (gap * 3)
        yield a - x * (b - x * (c - x * d)), b - x * (c * 2 - x * d * 3), c - x * d * 3, d


def call_price(place: float, variance: float) -> float:
    """Black's call on a forward of 1."""
    deviation, cdf = math.sqrt(variance), NormalDist().cdf
    upper = deviation / 2 - place / deviation
    return cdf(upper) - math.exp(place) * cdf(upper - deviation)
