"""One expiry of an implied surface: a cubic spline of total variance in log-moneyness."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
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
    """A line plus a cubic that starts at each knot."""

    def __init__(self, places: Sequence[Node], variances: Sequence[Node]) -> None:
        self.quoted = quoted = list(zip(places, variances, strict=True))
        knots = [*_wing(quoted[0], quoted[1], -1)[::-1], *quoted, *_wing(quoted[-1], quoted[-2], 1)]
        self.places = [place for place, _ in knots]
        slope, cubics = _natural_spline(knots)
        gains = [cubics[0], *(after - before for before, after in itertools.pairwise(cubics))]
        self.line = [knots[0][1] - slope * self.places[0], slope]
        # gain × (y − place)³, by power of y.
        pairs = list(zip(gains, self.places, strict=False))
        self.gains = [
            [gain * -x * x * x for gain, x in pairs],
            [gain * x * x * 3 for gain, x in pairs],
            [gain * x * -3 for gain, x in pairs],
            gains,
        ]

    def at(self, y: Node) -> tuple[Node, Node, Node]:
        """Total variance with its first and second derivatives."""
        y = y.clamp(self.places[0], self.places[-1])
        started = [y.graph.one, *(y.test(place).select(1, 0) for place in self.places[1:-1])]
        a, b, c, d = (y.graph.dot(gains, started) for gains in self.gains)
        a, b, dy = a + self.line[0], b + self.line[1], d * y
        return ((dy + c) * y + b) * y + a, (dy * 3 + c * 2) * y + b, dy * 6 + c * 2


def _natural_spline(knots: list[tuple[Node, Node]]) -> tuple[Node, list[Node]]:
    """The first slope and each piece's cubic coefficient, in the graph, for the quotes' vegas."""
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
    cubics = [(bends[i + 1] - bends[i]) / (gap * 3) for i, gap in enumerate(gaps)]
    return slopes[0] - gaps[0] * bends[1] / 3, cubics


def call_price(place: float, variance: float) -> float:
    """Black's call on a forward of 1."""
    deviation, cdf = math.sqrt(variance), NormalDist().cdf
    upper = deviation / 2 - place / deviation
    return cdf(upper) - math.exp(place) * cdf(upper - deviation)
