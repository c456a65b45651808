"""Rewrites each comparison as logic over the simplest comparisons that it hides.

`min(a, b) < K` becomes `a < K or b < K`; `abs(x) < K` two comparisons; `missed >= 2` a statement
about the coupon tests behind it. Equivalent spellings thus reach the next pass alike.
"""

from __future__ import annotations

from collections.abc import Container, Generator, Sequence
from fractions import Fraction

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import JUMP, Node, Origin
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion, rewrite

# (x, y, up) stands for x >= y if `up`, and for x <= y otherwise. x is the side being opened.
Claim = tuple[Node, Node, bool]
_BRANCHING = (Op.MIN, Op.MAX, Op.SELECT, Op.ROUND, Op.FLOOR, Op.LOG, Op.EXP, Op.SQRT, Op.POW)
# Choices and counts opened, over the whole product. Past this, the search is cheaper.
_MOST_CLAIMS = 250_000
# What is allowed for each further comparison after that, so that simple ones are still split.
_CLAIMS_AFTERWARDS = _MOST_CLAIMS // 100
# A min or max that is opened again may double the work at each depth, so it is charged more.
_REOPENING_COST = 20
# log x ≥ y is turned into x ≥ exp(y) only where that is far from overflowing.
_LARGEST_LOG = 500


class _TooMany(Exception):
    """The budget has run out, so the comparison at hand is left whole."""


def discreteness() -> Recursion[Node, bool]:
    """Whether a node changes only where some comparison inside it does."""

    def step(node: Node) -> Generator[Node, bool, bool]:
        if node.static or node.is_condition:
            return True
        for arg in node.args:
            if not (yield arg):
                return False
        return bool(node.args)

    return Recursion(step)


class Splitter:
    """Splits comparisons, and remembers every claim, so that later dates reuse earlier ones."""

    def __init__(self, facts: Facts, coarse: Container[Origin | None]) -> None:
        """`coarse` holds the origins of the roundings that take few values."""
        self.facts = facts
        self.coarse = coarse
        self.is_discrete = discreteness()
        self._opens = Recursion(self._can_open)
        self._split = Recursion(self._claim)
        self._source: Node | None = None
        self._opened: set[Node] = set()  # while splitting the current comparison
        self._budget = _MOST_CLAIMS

    def split(self, roots: Sequence[Node]) -> list[Node]:
        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op != Op.GE:
                return None
            self._source, self._opened = node, set()
            try:
                return self._split((args[0], args[1], True))
            except _TooMany:
                self._budget = _CLAIMS_AFTERWARDS
                return None

        return rewrite(roots, rule, lambda node: node.flags & JUMP)

    def _count_step(self, node: Node) -> tuple[Node, Node] | None:
        """The two parts of `rest + (a if c else b)`, if a and b are fixed and rest is discrete."""
        if node.op != Op.ADD:
            return None
        for rest, choice in (node.args, node.args[::-1]):
            fixed = choice.op == Op.SELECT and choice.args[1].static and choice.args[2].static
            if fixed and self.is_discrete(rest):
                return rest, choice
        return None

    def _can_open(self, node: Node) -> Generator[Node, bool, bool]:
        """Whether a claim about this node may come apart into simpler ones."""
        if node.static or not node.args:
            return False
        if node.op in _BRANCHING or self._count_step(node):
            return True
        if node.op not in (Op.ADD, Op.SUB, Op.MUL, Op.DIV):
            return False
        a, b = node.args
        if a.static or b.static or node.op == Op.DIV:
            return (yield a) or (yield b)
        return node.op == Op.MUL and a is b

    def _claim(self, claim: Claim) -> Generator[Claim, Node, Node]:
        """The claim as a condition: settled by signs, opened on either side, or left as it is."""
        x, y, up = claim
        graph = x.graph
        high, low = (x, y) if up else (y, x)
        if high is low or (x.static and y.static):
            return self.facts.decide(high >= low)
        least, most = self.facts.sign_range(high)
        floor, ceiling = self.facts.sign_range(low)
        if least >= 0 >= ceiling or most < floor:
            return graph.const(most >= floor)
        if self._opens(x):
            opened = yield from self._open(x, y, up)
            if opened is not None:
                return opened
        elif self._opens(y):
            return (yield y, x, not up)
        atom = high >= low
        if self._source in graph.origins:
            graph.origins.setdefault(atom, graph.origins[self._source])
        return atom

    def _open(self, x: Node, y: Node, up: bool) -> Generator[Claim, Node, Node | None]:
        """Takes the outermost operation off x, or gives None if that cannot be done."""
        a, b = x.args[0], x.args[-1]
        if x.op in (Op.MIN, Op.MAX):
            # Met again with another bound, as when a `let` is used twice at each of many levels.
            self._spend(_REOPENING_COST if x in self._opened else 0)
            self._opened.add(x)
            one, other = (yield a, y, up), (yield b, y, up)
            return one & other if (x.op == Op.MIN) == up else one | other
        if x.op == Op.SELECT:
            self._spend()
            return a.select((yield x.args[1], y, up), (yield b, y, up))
        if (counted := self._count_step(x)) and y.static and not counted[0].static:
            self._spend()
            rest, choice = counted
            when, then, otherwise = choice.args
            if self.facts.decide(then >= otherwise).value != up:
                when, then, otherwise = ~when, otherwise, then
            # Written without `not when`, so that a count of rising tests is seen to rise.
            return (yield rest, y - otherwise, up) | (when & (yield rest, y - then, up))
        if x.op in (Op.ROUND, Op.FLOOR) and y.static:
            return (yield from self._unrounded(x, y, up))
        inverted = self._inverted(x, y, up)
        return (yield inverted) if inverted else None

    def _inverted(self, x: Node, y: Node, up: bool) -> Claim | None:
        """For x = f(a) with f monotone, the same claim as one about a and f⁻¹(y)."""
        sign = self.facts.sign
        a, b = x.args[0], x.args[-1]
        if x.op in (Op.ADD, Op.MUL) and a.static:
            a, b = b, a
        match x.op:
            case Op.ADD if b.static:
                return a, y - b, up
            case Op.SUB:
                return (a, y + b, up) if b.static else (b, a - y, not up)
            case Op.MUL if b.static and sign(b):
                return a, y / b, up == (sign(b) == 1)
            case Op.DIV if sign(b):
                return a, y * b, up == (sign(b) == 1)
            case Op.LOG if y.static and abs(self.facts.peek(y)) < _LARGEST_LOG:
                return a, y.exp(), up
        if not (y.static and sign(y) == 1):  # the rest have inverses only at positive values
            return None
        match x.op:
            case Op.EXP:
                return a, y.log(), up
            case Op.SQRT:
                return a, y * y, up
            case Op.MUL if a is b:
                return a.abs(), y.sqrt(), up
            case Op.POW if b.static and sign(b):
                return a, (y.log() / b).exp(), up == (sign(b) == 1)
        return None

    def _unrounded(self, x: Node, y: Node, up: bool) -> Generator[Claim, Node, Node]:
        """A rounded number reaches a whole k where the unrounded one reaches k, or k − ½."""
        graph = x.graph
        inner = x.args[0]
        # x ≥ y means that x reaches y's ceiling; x ≤ y, that it does not reach y's floor plus 1.
        whole = -graph.make(Op.FLOOR, -y) if up else graph.make(Op.FLOOR, y) + 1
        if graph.origins.get(x) in self.coarse and whole.op != Op.CONST:
            whole = graph.leaf(Op.KNOWN, whole)  # a barrier between two steps can move freely
        if x.op == Op.FLOOR:
            reaches = yield inner, whole, True
        elif self.facts.sign(whole) == 1:
            reaches = yield inner, whole - Fraction(1, 2), True
        else:
            # Halves round away from zero, so below zero k − ½ itself falls short.
            reaches = ~(yield inner, whole - Fraction(1, 2), False)
        return reaches if up else ~reaches

    def _spend(self, cost: int = 1) -> None:
        self._budget -= cost
        if self._budget < 0:
            raise _TooMany
