"""Where along the ray a comparison changes its answer.

Both sides are multiplied out, and each term goes to the side on which it is positive. If one side
then has a single term, dividing by it leaves

    Σ exp(constant) × monomial = 1.

If those monomials all rise along the ray, or all fall, there is one root, which `solving` finds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.jumps.polynomials import Expander, Monomial, Polynomial, times
from payoffdsl.jumps.solving import Root, Solver, barrier_root
from payoffdsl.models.simulation import Simulation

# Stands in for a coefficient of zero: it has a log, and is too small to change any sum.
_LEAST_COEFFICIENT = 1e-100
Side = list[tuple[Monomial, Node]]


class RootFinder:
    """Brings comparisons into the form above, and hands them to a `Solver`."""

    def __init__(self, simulation: Simulation, facts: Facts) -> None:
        self.simulation = simulation
        self.graph = simulation.graph
        self.facts = facts
        self.solver = Solver(simulation)
        self._expander = Expander(simulation, facts)
        self._barriers: dict[Hashable, tuple[Node, bool]] = {}  # by pattern: its log, and `rising`

    def _trend(self, monomial: Monomial) -> int | None:
        """1 if the product rises along the ray, −1 if it falls, and None if that is not sure.

        An affine log moves more than those of its underlying's earlier levels, so a later level
        over an earlier one rises. That need not hold for a level that is bent along the ray.
        """
        totals: dict[str, Node] = defaultdict(lambda: self.graph.zero)
        signs = set()
        levels = [(self.simulation.level(leaf), power) for leaf, power in monomial]
        if len({(level.asset, level.time) for level, _ in levels}) < len(levels):
            return None
        for level, power in sorted(levels, key=lambda item: -item[0].time):
            totals[level.asset] += power
            signs.add(self.facts.sign(totals[level.asset]))
        if not all(level.is_affine for level, _ in levels):
            signs.update(self.facts.sign(power) for _, power in levels)
        signs.discard(0)
        return signs.pop() if len(signs) == 1 else None

    def root(self, comparison: Node) -> Root | bool | None:
        """Its root; true or false if it never changes; or None if the ray cannot find out."""
        pattern, leaf = self._pattern(comparison)
        if leaf and pattern in self._barriers:
            return barrier_root(self.simulation.level(leaf), *self._barriers[pattern])
        root = self._solved(comparison)
        if leaf and isinstance(root, Root) and root.barrier:
            self._barriers[pattern] = root.barrier[1], root.rising
        return root

    def _pattern(self, comparison: Node) -> tuple[Hashable, Node | None]:
        """If the ray moves a comparison through a single level: all but that level's date, and the
        level. Every day of a barrier has the same pattern, so its algebra is done once."""
        moves = self._expander.moves
        node = comparison
        pattern: list[object] = []
        while node.args:
            moving = [arg for arg in node.args if not arg.static and moves(arg)]
            if len(moving) != 1:
                return None, None
            pattern += [node.op, *(None if arg is moving[0] else arg for arg in node.args)]
            node = moving[0]
        return ((*pattern, node.value[0]), node) if node.op == Op.LEVEL else (None, None)

    def _solved(self, comparison: Node) -> Root | bool | None:
        if (formula := comparison.args[0]).op == Op.RISING:
            return self.solver.root_of_rising(formula.args[0] - comparison.args[1])
        if (sides := self._sides(comparison)) is None:
            return None
        high, low = sides
        if not high or not low:
            return not low
        # Dividing by a side of one term leaves a sum that must reach 1, or stay below it.
        is_high_summed = len(low) == 1 and (len(high) > 1 or bool(high[0][0]))
        summed, single = (high, low) if is_high_summed else (low, high)
        if len(single) > 1:
            return None
        ((divisor, scale),) = single
        terms = [
            (times(monomial, divisor, -1), coefficient.log() - scale.log())
            for monomial, coefficient in summed
        ]
        trends = {self._trend(monomial) for monomial, _ in terms}
        if len(trends) > 1 or not (trend := trends.pop()):
            return None
        return self.solver.root(terms, trend, rising=(trend == 1) == is_high_summed)

    def _expanded(self, high: Node, low: Node) -> tuple[Polynomial, Polynomial] | None:
        """The two sides, or two others that compare as they do."""
        expander = self._expander
        one, other = expander.polynomial(high), expander.polynomial(low)
        if one is not None and other is not None:
            return one, other
        if high.op == Op.DIV and self.facts.sign(high.args[1]) == 1:
            return self._expanded(high.args[0], low * high.args[1])
        if low.op == Op.DIV and self.facts.sign(low.args[1]) == 1:
            return self._expanded(high * low.args[1], low.args[0])
        ratio = expander.exponential(high - low)
        return (ratio, {frozenset(): self.graph.one}) if ratio else None

    def _sides(self, comparison: Node) -> tuple[Side, Side] | None:
        """The greater side and the lesser, with each term where its coefficient is positive."""
        if (expanded := self._expanded(*comparison.args)) is None:
            return None
        high, low = expanded
        sides: dict[int, Side] = {1: [], -1: []}
        for monomial in {**high, **low}:
            if monomial in high and monomial in low:
                coefficient = high[monomial] - low[monomial]
            else:
                coefficient = high[monomial] if monomial in high else low[monomial]
            side = 1 if monomial in high else -1
            if self.facts.sign_range(coefficient) == (0, 1):  # as a rounded level is
                sides[side].append((monomial, coefficient.max(_LEAST_COEFFICIENT)))
            elif sign := self.facts.sign(coefficient):
                sides[sign * side].append((monomial, coefficient * sign))
            elif coefficient is not self.graph.zero and (monomial or not coefficient.static):
                return None  # of either sign; or a weight of zero, which still has a sensitivity
        return sides[1], sides[-1]
