"""The values of nodes that are the same on every path, for one set of inputs.

Most inputs are named: a quote, a term or a fixing. Others are derived, as a fit's coefficients are
from the quotes. A `Deriver` works those out, and gives the two links of the chain rule:

    ∂values/∂causes = ∂values/∂parameters × ∂parameters/∂causes
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from payoffdsl.base import limits
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.graph import exact
from payoffdsl.graph.exact import Number
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import CALLING, Op
from payoffdsl.graph.subroutines import evaluated
from payoffdsl.graph.walk import Recursion

V = TypeVar("V")

DOMAIN_FAULTS = {
    Op.DIV: "this divides by zero",
    Op.LOG: "this takes the log of a number that is not positive",
    Op.SQRT: "this takes the square root of a negative number",
    Op.POW: "this raises a negative number to a fractional power, or zero to a negative one",
    Op.MISSING: "this reads an entry that the list does not have",
}


class Derivation(NamedTuple):
    """The numbers follow from some parameters, and those from nodes that no path changes."""

    values: Array
    by_parameters: Callable[[], Array]  # a row for each value; a price alone does not ask for it
    by_causes: Array  # a row for each parameter
    causes: Sequence[Node]


class Deriver(Protocol):
    """Works out a group of derived inputs together, as one fit does."""

    def derive(self, known: Known) -> Derivation: ...


class Derived(NamedTuple):
    """What an `input` or a `known` leaf holds in place of a name."""

    deriver: Deriver
    row: int


class Known:
    """Exact values of path-independent nodes, for one set of inputs."""

    def __init__(
        self, inputs: Mapping[str, Number], origin: Known | None = None, is_bumped: bool = False
    ) -> None:
        """`origin` has the inputs that these were moved from, if they were. `is_bumped` says that
        the move is a small one for a Greek, and not a step of a ladder."""
        self.inputs = inputs
        self.origin = origin
        self.is_bumped = is_bumped
        self._values = Recursion(self._evaluate)
        self._results: dict[object, Any] = {}

    @property
    def root(self) -> Known:
        """The inputs as they were before any move."""
        return self.origin.root if self.origin else self

    def bumped(self, changes: Mapping[str, Number]) -> Known:
        return Known({**self.inputs, **changes}, self, is_bumped=True) if changes else self

    def once(self, key: object, work: Callable[[Known], V]) -> V:
        """The result of `work` on these inputs, which is kept under `key`."""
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
            # The branch that is not taken may have no value, so it is left alone.
            condition, then, otherwise = node.args
            return (yield then if (yield condition) else otherwise)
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
