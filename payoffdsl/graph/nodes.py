"""A hash-consed expression graph. Equal expressions are one node, and constants fold exactly."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

from payoffdsl.base import limits
from payoffdsl.base.errors import Span
from payoffdsl.graph import exact
from payoffdsl.graph.ops import Op

# Flags say what a node depends on. It inherits those of its arguments.
RANDOM = 1 << 0  # anything that differs from path to path
LEVEL = 1 << 1  # a future level, which a model has still to replace
DISCOUNT = 1 << 2  # likewise a discount factor
NORMAL = 1 << 3  # one of the path's normals
INPUT = 1 << 4  # an input that gets a sensitivity
JUMP = 1 << 5  # a comparison whose answer depends on the path
CHECKED = 1 << 6  # an operation that may leave its domain, such as a user's division
ROUNDED = 1 << 7  # a rounding
DERIVED = 1 << 8  # an operation that must be spelt out before an engine sees it
CHOSEN = 1 << 9  # the use of a right
PLACEHOLDER = LEVEL | DISCOUNT
_OWN_FLAGS = {
    Op.LEVEL: RANDOM | LEVEL,
    Op.DISCOUNT: RANDOM | DISCOUNT,
    Op.NORMAL: RANDOM | NORMAL,
    Op.INPUT: INPUT,
    Op.PARAMETER: RANDOM,
    Op.CHOICE: RANDOM | CHOSEN,
    # Engines never see these; each is spelt out in simpler operations first.
    Op.GE: DERIVED,
    Op.POW: DERIVED,
    Op.RISING: DERIVED,
    Op.ROUND: DERIVED | ROUNDED,
    Op.FLOOR: DERIVED | ROUNDED,
}

Operand: TypeAlias = "Node | float | Fraction"


@dataclass(frozen=True)
class Origin:
    """The span of the file, and the date, that a node was first built for."""

    span: Span
    day: datetime.date | None


class Node:
    """One operation on earlier nodes. Python's operators build further ones, in the same graph."""

    __slots__ = ("args", "flags", "graph", "op", "serial", "value")

    def __init__(self, graph: Graph, op: Op, args: tuple[Node, ...], value: Any, flags: int):
        self.graph = graph
        self.op = op
        self.args = args
        self.value = value
        self.flags = flags
        self.serial = len(graph.nodes)

    @property
    def static(self) -> bool:
        """The same on every path."""
        return not self.flags & RANDOM

    @property
    def is_condition(self) -> bool:
        return (
            self.op in (Op.GE, Op.TEST, Op.AND, Op.NOT, Op.CHOICE)
            or self.value is True
            or self.value is False
        )

    def equals(self, number: float) -> bool:
        return self.op == Op.CONST and bool(self.value == number)

    def __repr__(self) -> str:
        return f"<{self.op.value} {self.serial}{'' if self.value is None else f' {self.value}'}>"

    def __add__(self, other: Operand) -> Node:
        return self.graph.add(self, self.graph.lift(other))

    def __sub__(self, other: Operand) -> Node:
        return self.graph.sub(self, self.graph.lift(other))

    def __rsub__(self, other: Operand) -> Node:
        return self.graph.sub(self.graph.lift(other), self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph.mul(self, self.graph.lift(other))

    def __truediv__(self, other: Operand) -> Node:
        return self.graph.make(Op.DIV, self, self.graph.lift(other))

    def __rtruediv__(self, other: Operand) -> Node:
        return self.graph.make(Op.DIV, self.graph.lift(other), self)

    def __neg__(self) -> Node:
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__

    def __and__(self, other: Node) -> Node:
        return self.graph.both(self, other)

    def __or__(self, other: Node) -> Node:
        return ~(~self & ~other)

    def __invert__(self) -> Node:
        return self.graph.make(Op.NOT, self)

    def __ge__(self, other: Operand) -> Node:
        return self.graph.make(Op.GE, self, self.graph.lift(other))

    def min(self, other: Operand) -> Node:
        return self.graph.make(Op.MIN, self, self.graph.lift(other))

    def max(self, other: Operand) -> Node:
        return self.graph.make(Op.MAX, self, self.graph.lift(other))

    def clamp(self, low: Operand, high: Operand) -> Node:
        return self.max(low).min(high)

    def exp(self) -> Node:
        return self.graph.make(Op.EXP, self)

    def log(self) -> Node:
        return self.graph.make(Op.LOG, self)

    def sqrt(self) -> Node:
        return self.graph.make(Op.SQRT, self)

    def abs(self) -> Node:
        return self.max(-self)

    def held(self) -> Node:
        """The same value with no sensitivity, by way of a floor far below the last digit.

        Scaling by a power of 2 is exact. With 2^80, nothing above 2^−28 in size is changed at all.
        """
        return self.graph.make(Op.STEP, self * 2.0**80) * 2.0**-80

    def test(self, other: Operand) -> Node:
        """`>=`, for a formula that is continuous across it, so that it needs no boundary term."""
        return self.graph.make(Op.TEST, self, self.graph.lift(other))

    def select(self, then: Operand, otherwise: Operand) -> Node:
        return self.graph.select(self, self.graph.lift(then), self.graph.lift(otherwise))


class Graph:
    """Makes nodes, and keeps them so that the same expression is never made twice."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[object, ...], Node] = {}
        self.origins: dict[Node, Origin] = {}
        self._numbers: dict[object, Node] = {}  # spares making a fraction each time
        self.true = self.const(True)
        self.false = self.const(False)
        self.zero = self.const(0)
        self.one = self.const(1)

    def intern(self, op: Op, args: tuple[Node, ...], value: Any = None) -> Node:
        """The node for exactly this operation, with no simplifying."""
        key = (op, args, value, type(value))
        node = self.nodes.get(key)
        if node is None:
            flags = _OWN_FLAGS.get(op, 0)
            for arg in args:
                flags |= arg.flags
            if op == Op.GE and flags & RANDOM:
                flags |= JUMP
            elif args and value == "checked":
                flags |= CHECKED | DERIVED
            node = self.nodes[key] = Node(self, op, args, value, flags)
            if node.serial > limits.GRAPH_NODES.most:
                raise limits.GRAPH_NODES.exceeded(subject="this product")
        return node

    def leaf(self, op: Op, value: Any) -> Node:
        return self.intern(op, (), value)

    def const(self, value: float | Fraction) -> Node:
        if type(value) is bool or type(value) is Fraction:
            return self.intern(Op.CONST, (), value)
        node = self._numbers.get(value)
        if node is None:
            # Past 2^53 every float is whole, whatever number it stands for.
            whole = isinstance(value, int) or (-(2**53) < value < 2**53 and value == int(value))
            node = self.intern(Op.CONST, (), Fraction(int(value)) if whole else float(value))
            self._numbers[value] = node
        return node

    def lift(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else self.const(value)

    def make(self, op: Op, *args: Node, value: Any = None) -> Node:
        """Any operation, simplified. `value="checked"` marks one that may leave its domain."""
        match op:
            case Op.ADD:
                return self.add(*args)
            case Op.SUB:
                return self.sub(*args)
            case Op.MUL:
                return self.mul(*args)
            case Op.AND:
                return self.both(*args)
            case Op.SELECT:
                return self.select(*args)
            case Op.CALL | Op.VECTOR | Op.ENTRY:
                return self.intern(op, args, value)
            case Op.NOT | Op.LOG if args[0].op == {Op.NOT: Op.NOT, Op.LOG: Op.EXP}[op]:
                return args[0].args[0]
            case Op.DIV if args[1].equals(1):
                return args[0]
            case Op.DIV if args[0] is args[1] and value is None:
                return self.one
            case Op.GE | Op.TEST if args[0] is args[1]:
                return self.true
            case Op.MIN | Op.MAX:
                if args[0] is args[1]:
                    return args[0]
                args = _ordered(*args)
        return self._folded(op, args, value)

    def _folded(self, op: Op, args: tuple[Node, ...], value: Any = None) -> Node:
        if args[0].op == Op.CONST and all(arg.op == Op.CONST for arg in args):
            try:
                return self.const(exact.apply(op, [arg.value for arg in args]))
            except ArithmeticError:
                pass  # reported with its line if the value is ever needed
        return self.intern(op, args, value)

    def add(self, a: Node, b: Node) -> Node:
        for one, other in ((a, b), (b, a)):
            if one is self.zero:
                return other
            if one.op == Op.SUB and one.args[1] is other:
                return one.args[0]
        return self._folded(Op.ADD, _ordered(a, b))

    def sub(self, a: Node, b: Node) -> Node:
        if b is self.zero:
            return a
        return self.zero if a is b and not a.flags & CHECKED else self._folded(Op.SUB, (a, b))

    def mul(self, a: Node, b: Node) -> Node:
        for one, other in ((a, b), (b, a)):
            if one is self.one:
                return other
            if one is self.zero and not other.flags & CHECKED:
                return one
        return self._folded(Op.MUL, _ordered(a, b))

    def both(self, a: Node, b: Node) -> Node:
        for one, other in ((a, b), (b, a)):
            if one is self.true or one is other:
                return other
            if one is self.false or (one.op == Op.NOT and one.args[0] is other):
                return self.false
            # A flag that is cleared only while it is set: `alive and not (alive and x)`.
            if one.op == Op.NOT and one.args[0].op == Op.AND and other in one.args[0].args:
                return self.both(other, ~_other_arg(one.args[0], other))
        return self.intern(Op.AND, _ordered(a, b))

    def select(self, condition: Node, a: Node, b: Node) -> Node:
        if condition.op == Op.CONST:
            return a if condition.value else b
        if a is b:
            return a
        if condition.op == Op.NOT:
            return self.select(condition.args[0], b, a)
        if a.is_condition:
            return self._select_condition(condition, a, b)
        if condition.op == Op.GE:
            # Equivalent spellings compile alike: these choices are continuous, and not jumps.
            high, low = condition.args
            if (a, b) in ((high, low), (low, high)):
                return a.max(b) if a is high else a.min(b)
            if b is self.zero and a.op == Op.SUB and a.args == (high, low):
                return a.max(0)
            if a is self.zero and b.op == Op.SUB and b.args == (low, high):
                return b.max(0)
        # `if c: total = total + x` is a sum, which keeps the jumps of its terms apart.
        if (extra := _excess(a, b)) is not None:
            return b + self.select(condition, extra, self.zero)
        if (extra := _excess(b, a)) is not None:
            return a + self.select(condition, self.zero, extra)
        return self.intern(Op.SELECT, (condition, a, b))

    def _select_condition(self, condition: Node, a: Node, b: Node) -> Node:
        """A choice between two conditions, written with `and`, `or` and `not`."""
        for when, one, other in ((condition, a, b), (~condition, b, a)):
            if one is self.true:
                return when | other
            if one is self.false:
                return ~when & other
            # A flag that is set, or cleared, under a further condition.
            if one.op == Op.NOT and one.args[0].op == Op.AND and ~other in one.args[0].args:
                return other | (when & ~_other_arg(one.args[0], ~other))
            if one.op == Op.AND and other in one.args:
                return other & (~when | _other_arg(one, other))
        return (condition & a) | (~condition & b)

    def total(self, nodes: Iterable[Node]) -> Node:
        result = self.zero
        for node in nodes:
            result = self.add(result, node)
        return result

    def dot(self, weights: Sequence[Node], values: Sequence[Node]) -> Node:
        pairs = [pair for pair in zip(weights, values, strict=True) if self.zero not in pair]
        if len(pairs) < 3:  # so short a sum gains more from folding than from being one node
            return self.total(a * b for a, b in pairs)
        return self.intern(Op.DOT, tuple(node for pair in pairs for node in pair))

    def polynomial(self, coefficients: Sequence[Operand], x: Node) -> Node:
        """A polynomial in x. Its coefficients run from the constant term up."""
        return self.make(Op.POLYNOMIAL, x, *map(self.lift, coefficients))


def _ordered(a: Node, b: Node) -> tuple[Node, Node]:
    """The older first, so that a + b and b + a are one node."""
    return (a, b) if a.serial <= b.serial else (b, a)


def _other_arg(node: Node, arg: Node) -> Node:
    return node.args[1] if node.args[0] is arg else node.args[0]


def _excess(total: Node, part: Node, depth: int = 3) -> Node | None:
    """x such that total = part + x, if total is written that way.

    It looks through `depth` additions: enough for one branch of an `if`, and cheap for long sums.
    """
    if total.op not in (Op.ADD, Op.SUB) or depth == 0 or part.static:
        return None
    a, b = total.args
    sides = ((a, b), (b, a)) if total.op == Op.ADD else ((a, b),)
    for inner, rest in sides:
        excess = total.graph.zero if inner is part else _excess(inner, part, depth - 1)
        if excess is not None:
            return excess + rest if total.op == Op.ADD else excess - rest
    return None
