"""Where along the line a comparison changes its answer."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Generator
from fractions import Fraction
from typing import NamedTuple

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import JUMP, RANDOM, Node
from payoffdsl.graph.normal import FAR
from payoffdsl.graph.walk import Recursion
from payoffdsl.jumps import closed_forms
from payoffdsl.jumps.unwarping import warped
from payoffdsl.models.levels import Extreme, Level
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.warps import Warp

# A product of powers of levels, and a sum of those with coefficients that the line leaves alone.
Monomial = frozenset[tuple[Node, Fraction | int]]
Polynomial = dict[Monomial, Node]
Product = tuple[Node, list[tuple[Level | Extreme, Fraction | int]]]  # a log, and factors
_ONE: Monomial = frozenset()
_NEWTON_STEPS = 5
_MOST_NEWTON_TERMS = 10_000
_SUM_POINTS = (-3.5, -2.5, -1.75, -1.0, -0.25, 0.5, 1.25, 2.25, 3.5)
_BENT_TERM = 8  # costs as much as this many straight ones


class Root(NamedTuple):
    distance: Node  # from the path's own position
    rising: bool  # the comparison is true beyond the root
    method: str
    barrier: tuple[Level | Extreme, Node] | None = None  # one level, and the log that it must reach


def summands(node: Node, flag: int, most: int = 100_000) -> list[tuple[Node, int]] | None:
    """The terms of a long sum, with their signs. Parts without `flag` are left whole."""
    found: list[tuple[Node, int]] = []
    pending = [(node, 1)]
    while pending and len(found) < most:
        part, sign = pending.pop()
        if part.op in ("add", "sub") and part.flags & flag:
            pending += [(part.args[1], sign if part.op == "add" else -sign), (part.args[0], sign)]
        else:
            found.append((part, sign))
    return None if pending else found


def _times(one: Monomial, other: Monomial, power: Fraction | int = 1) -> Monomial:
    powers = dict(one)
    for level, exponent in other:
        powers[level] = powers.get(level, 0) + exponent * power
    return frozenset(item for item in powers.items() if item[1])


class RootFinder:
    def __init__(self, simulation: Simulation, facts: Facts) -> None:
        self.simulation = simulation
        self.graph = simulation.graph
        self.facts = facts
        self.unconverged: dict[Node, Node] = {}  # by root: 1 on a path where Newton fell short
        self._polynomial = Recursion(self._expand)
        self._moves = Recursion(self._is_moved)
        self._newton_terms = 0

    def _is_moved(self, node: Node) -> Generator[Node, bool, bool]:
        if node.op == "level":
            return self.simulation.level(node).is_moved
        if node.static or node.flags & JUMP or not self.simulation.line.start:
            return not node.static
        for arg in node.args:
            if (yield arg):
                return True
        return not node.args

    def _expand(self, node: Node) -> Generator[Node, Polynomial | None, Polynomial | None]:
        if not self._moves(node):
            return {_ONE: node}
        if node.op == "level":
            solvable = node.value[0] in self.simulation.solvable
            return {frozenset([(node, 1)]): self.graph.one} if solvable else None
        result: Polynomial = defaultdict(lambda: self.graph.zero)
        if node.op in ("add", "sub"):
            if (parts := summands(node, RANDOM, 5000)) is None:
                return None
            for part, sign in parts:
                if (terms := (yield part)) is None:
                    return None
                for monomial, coefficient in terms.items():
                    result[monomial] += coefficient * sign
            return result
        if node.op not in ("mul", "div", "sqrt", "pow"):
            return None
        left, right = (yield node.args[0]), (yield node.args[-1])
        if left is None or right is None or len(left) * len(right) > 5000:
            return None
        if node.op in ("sqrt", "pow"):
            exponent = self.graph.const(Fraction(1, 2)) if node.op == "sqrt" else node.args[1]
            (monomial, coefficient), *others = left.items()
            if others or exponent.op != "const" or self.facts.sign(coefficient) != 1:
                return None
            return {_times(_ONE, monomial, exponent.value): (coefficient.log() * exponent).exp()}
        if node.op == "div" and (len(right) > 1 or not self.facts.sign(node.args[1])):
            return None
        for one, a in left.items():
            for other, b in right.items():
                monomial = _times(one, other, 1 if node.op == "mul" else -1)
                result[monomial] += a * b if node.op == "mul" else a / b
        return result

    def _trend(self, monomial: Monomial) -> int | None:
        """A straight level moves more than its underlying's earlier ones, so later over earlier
        rises. A bent one may not."""
        totals: dict[str, Fraction | int] = defaultdict(int)
        signs = set()
        levels = [(self.simulation.level(leaf), power) for leaf, power in monomial]
        if len({(level.asset, level.time) for level, _ in levels}) < len(levels):
            return None
        for level, power in sorted(levels, key=lambda item: -item[0].time):
            totals[level.asset] += power
            signs.add((totals[level.asset] > 0) - (totals[level.asset] < 0))
        if not all(level.is_straight for level, _ in levels):
            signs.update(1 if power > 0 else -1 for _, power in levels)
        signs.discard(0)
        return signs.pop() if len(signs) == 1 else None

    def root(self, comparison: Node) -> Root | bool | None:
        """True or false if it never changes. None if the line is no way to find out."""
        high, low = (self._polynomial(side) for side in comparison.args)
        if high is None or low is None:
            return None
        sides: dict[int | None, list[tuple[Monomial, Node]]] = defaultdict(list)
        for monomial in {**high, **low}:
            if monomial in high and monomial in low:
                coefficient, side = high[monomial] - low[monomial], 1
            else:
                coefficient, side = (high[monomial], 1) if monomial in high else (low[monomial], -1)
            if coefficient is not self.graph.zero:
                sign = self.facts.sign(coefficient) or 0
                if not (sign or coefficient.static):
                    return None
                sides[sign * side].append((monomial, coefficient * sign))
        if any(monomial for monomial, _ in sides[0]):
            return None  # a weight of zero still has a sensitivity
        if not sides[1] or not sides[-1]:
            return not sides[-1]
        side = 1 if len(sides[-1]) == 1 and (len(sides[1]) > 1 or sides[1][0][0]) else -1
        if len(sides[-side]) > 1:
            return None
        divisor, scale = sides[-side][0]
        terms = [(_times(m, divisor, -1), c.log() - scale.log()) for m, c in sides[side]]
        trends = {self._trend(monomial) for monomial, _ in terms}
        if len(trends) > 1 or not (trend := trends.pop()):
            return None
        return self._solve(terms, trend, trend == side)

    def _solve(self, terms: list[tuple[Monomial, Node]], trend: int, rising: bool) -> Root | None:
        """The distance at which the sum of exp(constant) × monomial is 1."""
        products = [
            (constant, [(self.simulation.level(x), power) for x, power in _in_order(monomial)])
            for monomial, constant in terms
        ]
        levels = [level for _, factors in products for level, _ in factors]
        if len(levels) == 1:
            ((constant, ((level, power),)),) = products
            barrier = -constant / power
            return Root(_reaching(level, barrier), rising, "closed form", (level, barrier))
        if any(isinstance(level, Extreme) for level in levels):
            return None
        if not all(level.is_straight for level in levels):
            self._newton_terms += len(levels) * _BENT_TERM
            if self._newton_terms > _MOST_NEWTON_TERMS:
                return None
            return Root(self._interpolated(products, trend), rising, "interpolation")
        lines = []
        for intercept, factors in products:
            slope = self.graph.zero
            for level, power in factors:
                assert isinstance(level, Level)
                intercept, slope = intercept + level.log * power, slope + level.track.slope * power
            lines.append((intercept, slope))
        singles = [closed_forms.root("affine", a=a, b=b) for a, b in lines]
        if len(lines) == 1:
            return Root(singles[0], rising, "closed form")
        self._newton_terms += len(lines)
        if self._newton_terms > _MOST_NEWTON_TERMS:
            return None
        start = functools.reduce(Node.min if trend == 1 else Node.max, singles)
        return Root(self._newton(lines, start), rising, "Newton")

    def _interpolated(self, products: list[Product], trend: int) -> Node:
        """From the sum at a few points, corrected once by the sum at that first root."""
        graph, position = self.graph, self.simulation.position

        def excess(distance: Node) -> Node:
            logs = [
                constant + graph.total(level.moved(distance) * power for level, power in factors)
                for constant, factors in products
            ]
            return graph.total(log.clamp(-600, 600).exp() for log in logs).log() * trend

        warp = Warp(_SUM_POINTS, [excess(u - position) for u in _SUM_POINTS], position)
        return warp.root(-excess(warp.root(graph.zero)))

    def _newton(self, lines: list[tuple[Node, Node]], start: Node) -> Node:
        """The log of the sum is convex, so steps from where one term alone is 1 never overshoot.

        Only the last step carries sensitivities, which are then the implicit function theorem's.
        """
        position = self.simulation.position
        held = [(a.held(), b.held()) for a, b in lines]
        distance, change = start, self.graph.zero
        for remaining in reversed(range(_NEWTON_STEPS)):
            now = held if remaining else lines
            distance = (distance + position).clamp(-2 * FAR, 2 * FAR).held() - position
            parts = [(a + b * distance).min(600).exp() + 1e-290 for a, b in now]
            total = self.graph.total(parts)
            change = total.log() * (total / self.graph.dot([b for _, b in held], parts))
            distance -= change
        matters = ~(distance + position).abs().test(FAR - 2)
        self.unconverged[distance] = (change.abs().test(1e-3) & matters).select(1, 0)
        return distance


def _in_order(monomial: Monomial) -> list[tuple[Node, Fraction | int]]:
    return sorted(monomial, key=lambda item: item[0].serial)


def _reaching(level: Level | Extreme, barrier: Node) -> Node:
    """The distance at which one level's log reaches a barrier."""
    if isinstance(level, Extreme):
        return warped(_bridge_root(level, barrier), level.end.track.warp)
    base, slope, warp = level.track
    return warped(closed_forms.root("barrier", a=base, b=slope, c=level.place_of(barrier)), warp)


def _bridge_root(level: Extreme, barrier: Node) -> Node:
    start, end = level.start.track, level.end.track
    first, last = (x.track.base - x.place_of(barrier) for x in (level.start, level.end))
    if start.slope is barrier.graph.zero:
        # From the wrong side of the barrier, the root runs off to infinity, as it should.
        first = first.min(-1e-12) if level.side > 0 else first.max(1e-12)
        return closed_forms.root("first bridge", p=first, a=last, b=end.slope, c=level.depth)
    return closed_forms.root(
        "bridge high" if level.side > 0 else "bridge low",
        p=closed_forms.root("affine", a=first, b=start.slope),
        q=closed_forms.root("affine", a=last, b=end.slope),
        c=level.depth / (start.slope * end.slope),
    )
