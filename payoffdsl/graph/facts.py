"""What the compiler asked about known values, so that it can tell when a kernel still holds."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable
from typing import Any, TypeVar

from payoffdsl.base.errors import PayoffError
from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion, leaves

T = TypeVar("T", bound=Hashable)


class Facts:
    """Answers questions about known values, and remembers each answer.

    Terms, fixings and quotes are inputs of the kernel. Its shape depends on them only through
    these answers, so it serves any other inputs that give the same ones.
    """

    def __init__(self, inputs: dict[str, Number]) -> None:
        self.inputs = inputs
        self.peek = Known(inputs)  # for messages only: nothing is remembered
        self.structural: set[str] = set()
        self._answers: dict[Hashable, tuple[Callable[[Known], Hashable], Any]] = {}
        self._signs = Recursion(self._sign_range)

    def ask(self, key: Hashable, question: Callable[[Known], T]) -> T:
        if key not in self._answers:
            self._answers[key] = (question, question(self.peek))
        answer: T = self._answers[key][1]
        return answer

    def hold_for(self, known: Known) -> bool:
        """Whether other inputs give the same answer to every question asked so far."""
        try:
            answers = list(self._answers.values())  # another thread may be asking more
            return all(question(known) == answer for question, answer in answers)
        except PayoffError:
            return False

    def decide(self, condition: Node) -> Node:
        """A condition on known values, as true or false; any other is returned as it is."""
        if condition.op == Op.CONST or not condition.static:
            return condition
        return condition.graph.const(self.ask(condition, lambda known: bool(known(condition))))

    def structure(self, node: Node) -> Number:
        """A value that shapes the product, such as a count of months. It has no sensitivity."""
        self.structural.update(leaf.value for leaf in leaves([node], Op.INPUT))
        value: Number = node.value
        if node.op != Op.CONST:
            value = self.ask(("value", node), lambda known: known(node))
        return value

    def sign(self, node: Node) -> int | None:
        """1, 0 or -1 where that is the sign on every path."""
        low, high = self._signs(node)
        return low if low == high else None

    def sign_range(self, node: Node) -> tuple[int, int]:
        """The lowest and the highest sign that the node can have."""
        return self._signs(node)

    def _sign_range(self, node: Node) -> Generator[Node, tuple[int, int], tuple[int, int]]:
        if node.op in (Op.LEVEL, Op.DISCOUNT, Op.EXP):
            return 1, 1
        if node.op == Op.CONST:
            return (_sign(node.value),) * 2
        if node.static:
            try:
                return (self.ask(("sign", node), lambda known: _sign(known(node))),) * 2
            except PayoffError:
                return -1, 1  # reported if a path needs the value
        if node.op in (Op.SQRT, Op.POW, Op.EXTREME):
            low, high = yield node.args[0]
            return (low, high) if node.op == Op.EXTREME else (max(low, 0), 1)
        if node.op in (Op.ROUND, Op.FLOOR):
            low, high = yield node.args[0]
            return min(low, 0), max(high, 0)
        if node.op not in (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MIN, Op.MAX, Op.SELECT):
            return -1, 1
        # Interval arithmetic on signs: one operand's lie from a to b, and the other's from c to d.
        a, b = yield node.args[-2]
        c, d = yield node.args[-1]
        match node.op:
            case Op.MUL if node.args[0] is node.args[1]:  # a square
                is_never_zero = a == b and a != 0
                return int(is_never_zero), 1
            case Op.MUL | Op.DIV:
                corners = (a * c, a * d, b * c, b * d)
                return min(corners), max(corners)
            case Op.MIN:
                return min(a, c), min(b, d)
            case Op.MAX if node.args[1] is -node.args[0]:  # an absolute value
                return 0, 1
            case Op.MAX:
                return max(a, c), max(b, d)
            case Op.SELECT:
                return min(a, c), max(b, d)
            case Op.SUB:
                c, d = -d, -c
        # In a sum, a term that can be negative may outweigh the other; and so may a positive one.
        lowest = -1 if min(a, c) < 0 else max(a, c)
        highest = 1 if max(b, d) > 0 else min(b, d)
        return lowest, highest


def _sign(value: Number) -> int:
    return (value > 0) - (value < 0)
