"""Solves for the distance d along the ray at which a monotone sum of products of levels is 1.

    The sum has                       Its root comes from
    one level                         the level's track, in closed form
    one product of affine logs        a + b × d = 0
    several of those                  Newton's method on log Σ exp(a + b × d) = 0
    levels that are bent on the ray   an interpolant through the log of the sum

An exercise rule is no such sum, but it is known to rise, and its root is found by secants.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from payoffdsl.graph.nodes import JUMP, LEVEL, NORMAL, Node
from payoffdsl.graph.normal import FAR
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import subroutine
from payoffdsl.graph.walk import leaves
from payoffdsl.jumps import closed_forms
from payoffdsl.jumps.inversion import deferred_inverse
from payoffdsl.jumps.polynomials import Monomial
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.levels import AnchorLink, Extreme, Level
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.transforms import Blend

Factors = tuple[Node, list[tuple[Level | Extreme, Node]]]  # a constant log; levels and powers

# Every path takes them all, so each costs a pass over the terms. One that falls short is counted.
_NEWTON_STEPS = 5
# Newton has fallen short if its last step was this long: the error left is about its square.
_LONGEST_LAST_STEP = 1e-3
# A root further out than this has too little chance beyond it for a failure to matter.
_FURTHEST_CHECKED = FAR - 2
# Before the final Newton step. A rule is nearly linear along the ray, and each step copies it.
_SECANT_STEPS = 2
# The shortest step over which a slope is measured. A shorter one would lose digits to rounding.
_NUDGE = 1e-4
# A rule's slope is about 1. Where it is flatter than this, a full step would fly off the ray.
_LEAST_SLOPE = 0.05
# Terms in all iterated roots together. Past this, the search is cheaper than the kernel would be.
_MOST_NEWTON_TERMS = 10_000
_BENT_TERM = 8  # costs as much as this many affine ones
# Where a sum of bent levels is worked out: closest just below the middle, where barriers lie.
_SUM_POINTS = (-3.5, -2.5, -1.75, -1.0, -0.25, 0.5, 1.25, 2.25, 3.5)
# exp overflows past 709. This leaves room to add and scale many terms.
_LARGEST_LOG = 600
# Added to each term, so that a sum whose terms all underflow still has a log.
_LEAST_TERM = 1e-290
# How near to a barrier a bridge is taken to start, when it starts on it or beyond it.
_LEAST_GAP = 1e-12


class Root(NamedTuple):
    """The point of the ray at which a comparison changes its answer."""

    distance: Node  # from the path's own position
    rising: bool  # the comparison is true beyond the root
    method: str
    barrier: tuple[Level | Extreme, Node] | None = None  # one level, and the log that it must reach


class Solver:
    """Builds the formula for each root, within one budget for the whole product."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.graph = simulation.graph
        self.unconverged: dict[Node, Node] = {}  # by root: 1 on a path where Newton fell short
        self._terms_left = _MOST_NEWTON_TERMS

    def root(self, terms: list[tuple[Monomial, Node]], trend: int, rising: bool) -> Root | None:
        """Where the sum of exp(constant) × monomial is 1. `trend` is 1 if that sum rises along
        the ray, and −1 if it falls."""
        products = [
            (
                constant,
                [(self.simulation.level(leaf), power) for leaf, power in _in_order(monomial)],
            )
            for monomial, constant in terms
        ]
        levels = [level for _, factors in products for level, _ in factors]
        if len(levels) == 1:
            constant, factors = products[0]
            level, power = factors[0]
            return barrier_root(level, -constant / power, rising)
        if any(isinstance(level, Extreme) for level in levels):
            return None
        if all(level.is_affine for level in levels):
            return self._of_affine_logs([*map(_affine_log, products)], trend, rising)
        if not self._can_afford(len(levels) * _BENT_TERM):
            return None
        return Root(self._interpolated(products, trend), rising, "interpolation")

    def root_of_rising(self, formula: Node) -> Root | None:
        """Where a rising formula is 0, by secants from the middle of the ray.

        The last step is Newton's, and it alone carries the sensitivities.
        """
        position = self.simulation.position
        count = len(leaves([formula], Op.LEVEL, LEVEL))
        if formula.flags & (JUMP | NORMAL) or not self._can_afford(count):
            return None

        def at(u: Node) -> Node:
            return self.simulation.moved(formula, u - position)

        u = self.graph.zero
        slope = self.graph.one
        value = at(u).held()
        for _ in range(_SECANT_STEPS):
            step = (u - value / slope).clamp(-FAR, FAR) - u
            step = step.abs().test(_NUDGE).select(step, _NUDGE)
            u += step
            before = value
            value = at(u).held()
            slope = ((value - before) / step).clamp(_LEAST_SLOPE, 1 / _LEAST_SLOPE)
        u = (u - value / slope).clamp(-FAR, FAR)
        slope = ((at(u + _NUDGE) - at(u)).held() / _NUDGE).max(_LEAST_SLOPE)
        return Root(u - at(u) / slope - position, True, "secants")

    def _can_afford(self, terms: int) -> bool:
        self._terms_left -= terms
        return self._terms_left >= 0

    def _of_affine_logs(
        self, logs: list[tuple[Node, Node]], trend: int, rising: bool
    ) -> Root | None:
        singles = [closed_forms.root("affine", a=a, b=b) for a, b in logs]
        if len(logs) == 1:
            return Root(singles[0], rising, "closed form")
        if not self._can_afford(len(logs)):
            return None
        start = functools.reduce(Node.min if trend == 1 else Node.max, singles)
        return Root(self._newton(logs, start), rising, "Newton")

    def _interpolated(self, products: list[Factors], trend: int) -> Node:
        """The root of an interpolant through the sum, corrected once by the true sum there."""
        graph = self.graph
        position = self.simulation.position

        def excess(distance: Node) -> Node:
            logs = [
                constant + graph.total(level.moved(distance) * power for level, power in factors)
                for constant, factors in products
            ]
            return (
                graph.total(log.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp() for log in logs).log()
                * trend
            )

        interpolant = Interpolant(
            _SUM_POINTS, [excess(u - position) for u in _SUM_POINTS], position
        )
        return interpolant.root(-excess(interpolant.root(graph.zero)))

    def _newton(self, logs: list[tuple[Node, Node]], start: Node) -> Node:
        """The log of the sum is convex, so steps from where one term alone is 1 never overshoot.

        Only the last step carries sensitivities, which are then the implicit function theorem's.
        """
        position = self.simulation.position
        held = [(a.held(), b.held()) for a, b in logs]
        distance = start
        change = self.graph.zero
        for remaining in reversed(range(_NEWTON_STEPS)):
            now = held if remaining else logs
            distance = (distance + position).clamp(-2 * FAR, 2 * FAR).held() - position
            parts = [(a + b * distance).min(_LARGEST_LOG).exp() + _LEAST_TERM for a, b in now]
            total = self.graph.total(parts)
            change = total.log() * (total / self.graph.dot([b for _, b in held], parts))
            distance -= change
        matters = ~(distance + position).abs().test(_FURTHEST_CHECKED)
        self.unconverged[distance] = (change.abs().test(_LONGEST_LAST_STEP) & matters).select(1, 0)
        return distance


def _affine_log(product: Factors) -> tuple[Node, Node]:
    """The a and the b for which the product's log is a + b × distance."""
    intercept, factors = product
    slope = intercept.graph.zero
    for level, power in factors:
        assert isinstance(level, Level)
        intercept += level.log * power
        slope += level.track.slope * power
    return intercept, slope


def _in_order(monomial: Monomial) -> list[tuple[Node, Node]]:
    return sorted(monomial, key=lambda item: item[0].serial)


def barrier_root(level: Level | Extreme, barrier: Node, rising: bool) -> Root:
    return Root(_reaching(level, barrier), rising, "closed form", (level, barrier))


def _reaching(level: Level | Extreme, barrier: Node) -> Node:
    """The distance at which one level's log reaches a barrier."""
    if isinstance(level, Extreme):
        return deferred_inverse(_bridge_root(level, barrier), level.end.track.interpolant)
    base, slope, interpolant, link = level.track
    coordinate = level.transform.blended_coordinate(level.moment, barrier)
    return deferred_inverse(_close_root(*coordinate, base, slope, *(link or ())), interpolant)


@subroutine
def _close_root(
    first: Node, last: Node, elapsed: Node, base: Node, slope: Node, *link: Node
) -> Node:
    """Where base + slope × u reaches the barrier's coordinate, which is given as a `Blend`.

    A daily barrier calls this for each day.
    """
    if link:
        base, slope = AnchorLink(*link).applied(base, slope)
    return closed_forms.root("barrier", a=base, b=slope, c=Blend(first, last, elapsed).value)


def _bridge_root(level: Extreme, barrier: Node) -> Node:
    """Where a bridge's extreme reaches the barrier. With its ends measured from the barrier,

    (first + start.slope × u) × (last + end.slope × u) = depth.
    """
    start, end = level.start.track.unlinked, level.end.track.unlinked
    first = start.base - level.start.coordinate_of(barrier)
    last = end.base - level.end.coordinate_of(barrier)
    if start.slope is barrier.graph.zero:
        # From the wrong side of the barrier, the root runs off to infinity, as it should.
        first = first.min(-_LEAST_GAP) if level.side > 0 else first.max(_LEAST_GAP)
        return closed_forms.root("first bridge", p=first, a=last, b=end.slope, c=level.depth)
    return closed_forms.root(
        "bridge high" if level.side > 0 else "bridge low",
        p=closed_forms.root("affine", a=first, b=start.slope),
        q=closed_forms.root("affine", a=last, b=end.slope),
        c=level.depth / (start.slope * end.slope),
    )
