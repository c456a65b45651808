"""A formula as a sum of products of the levels that the ray moves:

    Σ coefficient × Π level^power

The coefficients stay the same along the ray, and the powers may be any fixed numbers.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Generator
from fractions import Fraction

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import JUMP, RANDOM, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion
from payoffdsl.models.simulation import Simulation

# A product of powers of levels, and a sum of those with coefficients that the ray leaves alone.
Monomial = frozenset[tuple[Node, Node]]
Polynomial = dict[Monomial, Node]
_Logarithm = tuple[Monomial, Node]  # the log of the one, plus the other
_ONE: Monomial = frozenset()
# In one polynomial. It takes a daily average over many years, and stops products of long sums.
_MOST_TERMS = 5000
# In one sum. A sum that uses its own partial sums twice doubles in length at each, when opened.
_MOST_SUMMANDS = 100_000


def summands(node: Node, flag: int, most: int = _MOST_SUMMANDS) -> list[tuple[Node, int]] | None:
    """The terms of a long sum, with their signs. Parts without `flag` are left whole."""
    terms: list[tuple[Node, int]] = []
    pending = [(node, 1)]
    while pending and len(terms) < most:
        part, sign = pending.pop()
        if part.op in (Op.ADD, Op.SUB) and part.flags & flag:
            pending += [(part.args[1], sign if part.op == Op.ADD else -sign), (part.args[0], sign)]
        else:
            terms.append((part, sign))
    return None if pending else terms


def times(one: Monomial, other: Monomial, power: Node | int = 1) -> Monomial:
    """one × other^power."""
    powers = dict(one)
    for level, exponent in other:
        powers[level] = powers.get(level, level.graph.zero) + exponent * power
    return frozenset(item for item in powers.items() if not item[1].equals(0))


class Expander:
    """Multiplies formulas out into polynomials, and remembers the results."""

    def __init__(self, simulation: Simulation, facts: Facts) -> None:
        self.simulation = simulation
        self.graph = simulation.graph
        self.facts = facts
        self.polynomial = Recursion(self._expand)  # None where there is no such form
        self.moves = Recursion(self._is_moved)
        self._logarithm = Recursion(self._as_logarithm)

    def _is_moved(self, node: Node) -> Generator[Node, bool, bool]:
        if node.op == Op.LEVEL:
            return self.simulation.level(node).is_moved
        if node.static or node.flags & JUMP or not self.simulation.ray.start:
            return not node.static
        for arg in node.args:
            if (yield arg):
                return True
        return not node.args

    def _expand(self, node: Node) -> Generator[Node, Polynomial | None, Polynomial | None]:
        if not self.moves(node):
            return {_ONE: node}
        if node.op == Op.EXP:
            return self.exponential(node.args[0])
        if node.op == Op.LEVEL:
            solvable = node.value[0] in self.simulation.solvable
            return {frozenset([(node, self.graph.one)]): self.graph.one} if solvable else None
        if node.op in (Op.ADD, Op.SUB):
            return (yield from self._sum(node))
        if node.op not in (Op.MUL, Op.DIV, Op.SQRT, Op.POW):
            return None
        left, right = (yield node.args[0]), (yield node.args[-1])
        if left is None or right is None or len(left) * len(right) > _MOST_TERMS:
            return None
        if node.op in (Op.SQRT, Op.POW):
            half = self.graph.const(Fraction(1, 2))
            return self._power(left, half if node.op == Op.SQRT else node.args[1])
        if node.op == Op.DIV and (len(right) > 1 or not self.facts.sign(node.args[1])):
            return None
        result: Polynomial = defaultdict(lambda: self.graph.zero)
        for (one, a), (other, b) in itertools.product(left.items(), right.items()):
            monomial = times(one, other, 1 if node.op == Op.MUL else -1)
            result[monomial] += a * b if node.op == Op.MUL else a / b
        return result

    def _sum(self, node: Node) -> Generator[Node, Polynomial | None, Polynomial | None]:
        if (parts := summands(node, RANDOM, _MOST_TERMS)) is None:
            return None
        result: Polynomial = defaultdict(lambda: self.graph.zero)
        for part, sign in parts:
            if (terms := (yield part)) is None:
                return None
            for monomial, coefficient in terms.items():
                result[monomial] += coefficient * sign
        return result

    def _power(self, base: Polynomial, exponent: Node) -> Polynomial | None:
        """Only a single positive term has a power that is a polynomial again."""
        (monomial, coefficient), *others = base.items()
        if others or not exponent.static or self.facts.sign(coefficient) != 1:
            return None
        return {times(_ONE, monomial, exponent): (coefficient.log() * exponent).exp()}

    def exponential(self, node: Node) -> Polynomial | None:
        """exp(node) as a single product, if the node is a weighted sum of logs of levels."""
        if (logarithm := self._logarithm(node)) is None:
            return None
        monomial, constant = logarithm
        return {monomial: constant.exp()}

    def _as_logarithm(self, node: Node) -> Generator[Node, _Logarithm | None, _Logarithm | None]:
        if not self.moves(node):
            return _ONE, node
        if node.op == Op.LOG:
            (monomial, scale), *others = (self.polynomial(node.args[0]) or {_ONE: node}).items()
            is_product = monomial and not others and self.facts.sign(scale) == 1
            return (monomial, scale.log()) if is_product else None
        if node.op in (Op.ADD, Op.SUB):
            parts = summands(node, RANDOM, _MOST_TERMS) or []
            weighted = [(part, self.graph.const(sign)) for part, sign in parts]
        elif node.op in (Op.MUL, Op.DIV) and node.args[1].static:
            weighted = [(node.args[0], node.args[1] if node.op == Op.MUL else 1 / node.args[1])]
        else:
            weighted = [(node.args[1], node.args[0])] if node.op == Op.MUL else []
        monomial = _ONE
        constant = self.graph.zero
        for part, weight in weighted:
            if not weight.static or (logarithm := (yield part)) is None:
                return None
            monomial = times(monomial, logarithm[0], weight)
            constant += logarithm[1] * weight
        return (monomial, constant) if weighted else None
