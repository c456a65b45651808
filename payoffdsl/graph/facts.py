"""What the compiler asked about known values, so that it can tell when a kernel still holds."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Mapping
from typing import Any, TypeVar

from payoffdsl.base import limits
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.graph import exact
from payoffdsl.graph.derived import Derivation, Derived, Deriver
from payoffdsl.graph.exact import Number
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import CALLING, Op
from payoffdsl.graph.subroutines import evaluated
from payoffdsl.graph.walk import Recursion, leaves

T = TypeVar("T", bound=Hashable)
V = TypeVar("V")

DOMAIN_FAULTS = {
    Op.DIV: "this divides by zero",
    Op.LOG: "this takes the log of a number that is not positive",
    Op.SQRT: "this takes the square root of a negative number",
    Op.POW: "this raises a negative number to a fractional power, or zero to a negative one",
    Op.MISSING: "this reads an entry that the list does not have",
}


class Known:
    """Exact values of path-independent nodes, for one set of inputs."""

    def __init__(
        self, inputs: Mapping[str, Number], origin: Known | None = None, is_bumped: bool = False
    ) -> None:
        """These inputs may be those of `origin` moved: for a ladder, or `is_bumped` for a Greek."""
        self.inputs, self.origin, self.is_bumped = inputs, origin, is_bumped
        self._values = Recursion(self._evaluate)
        self._results: dict[object, Any] = {}

    @property
    def root(self) -> Known:
        """The inputs as they were before any move."""
        return self.origin.root if self.origin else self

    def bumped(self, changes: Mapping[str, Number]) -> Known:
        return Known({**self.inputs, **changes}, self, is_bumped=True) if changes else self

    def once(self, key: object, work: Callable[[Known], V]) -> V:
        if key not in self._results:
            self._results[key] = work(self)
        result: V = self._results[key]
        return result

    def derivation(self, deriver: Deriver) -> Derivation:
        return self.once(deriver, deriver.derive)

    def __call__(self, node: Node) -> Any:
        if isinstance(node.value, Derived):
            return float(self.derivation(node.value.deriver).values[node.value.row])
        return node.value if node.op == Op.CONST else self._values(node)

    def _evaluate(self, node: Node) -> Generator[Node, Any, Any]:
        if isinstance(node.value, Node):
            return (yield node.value)
        if isinstance(node.value, Derived):
            return self(node)
        if not node.args:
            return node.value if node.op == Op.CONST else self.inputs[node.value]
        if node.op == Op.SELECT:
            return (yield node.args[1 if (yield node.args[0]) else 2])
        values = []
        for arg in node.args:
            values.append((yield arg))
        if node.op in CALLING:
            return evaluated(node, values, exact.OPERATIONS)
        try:
            return exact.apply(node.op, values)
        except ArithmeticError as cause:
            origin = node.graph.origins.get(node)
            span = origin.span if origin else None
            if isinstance(cause, OverflowError):
                raise limits.DIGITS.exceeded(span) from None
            when = f" on {origin.day}" if origin and origin.day else ""
            raise error(DOMAIN_FAULTS[node.op] + when, span) from None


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
        (a, b), (c, d) = (yield node.args[-2]), (yield node.args[-1])
        match node.op:
            case Op.MUL if node.args[0] is node.args[1]:
                return int(a == b != 0), 1
            case Op.MUL | Op.DIV:
                corners = (a * c, a * d, b * c, b * d)
                return min(corners), max(corners)
            case Op.MIN:
                return min(a, c), min(b, d)
            case Op.MAX if node.args[1] is -node.args[0]:
                return 0, 1
            case Op.MAX:
                return max(a, c), max(b, d)
            case Op.SELECT:
                return min(a, c), max(b, d)
            case Op.SUB:
                c, d = -d, -c
        return (-1 if min(a, c) < 0 else max(a, c)), (1 if max(b, d) > 0 else min(b, d))


def _sign(value: Number) -> int:
    return (value > 0) - (value < 0)
