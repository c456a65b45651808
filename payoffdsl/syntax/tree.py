"""The syntax tree. Nodes compare by identity, so that each stands for one span of the file."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from payoffdsl.base.errors import Source, Span

UNLABELLED = "payment"


@dataclass(frozen=True, eq=False)
class Syntax:
    span: Span

    def children(self) -> Iterator[Syntax]:
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, Syntax):
                    yield item

    def walk(self) -> Iterator[Syntax]:
        pending: list[Syntax] = [self]
        while pending:
            node = pending.pop()
            yield node
            pending += reversed(list(node.children()))


@dataclass(frozen=True, eq=False)
class Expr(Syntax):
    pass


@dataclass(frozen=True, eq=False)
class Number(Expr):
    value: Fraction


@dataclass(frozen=True, eq=False)
class DateLiteral(Expr):
    day: datetime.date


@dataclass(frozen=True, eq=False)
class Blank(Expr):
    """A table cell that holds a dash or `n/a`."""


@dataclass(frozen=True, eq=False)
class Text(Expr):
    value: str


@dataclass(frozen=True, eq=False)
class Name(Expr):
    name: str


@dataclass(frozen=True, eq=False)
class Chooses(Expr):
    party: str  # issuer or holder


@dataclass(frozen=True, eq=False)
class Items(Expr):
    items: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Unary(Expr):
    op: str
    operand: Expr


@dataclass(frozen=True, eq=False)
class Binary(Expr):
    op: str
    left: Expr
    right: Expr


@dataclass(frozen=True, eq=False)
class Compare(Expr):
    ops: tuple[str, ...]
    operands: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Conditional(Expr):
    then: Expr
    condition: Expr
    otherwise: Expr


@dataclass(frozen=True, eq=False)
class At(Expr):
    operand: Expr
    when: Expr


@dataclass(frozen=True, eq=False)
class Index(Expr):
    operand: Expr
    position: Expr


@dataclass(frozen=True, eq=False)
class Call(Expr):
    function: Name
    arguments: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Over(Expr):
    function: Name
    operand: Expr
    schedule: Expr
    since: Expr | None


@dataclass(frozen=True, eq=False)
class Convention(Syntax):
    name: str
    value: Expr


@dataclass(frozen=True, eq=False)
class Compounded(Expr):
    operand: Expr
    start: Expr
    end: Expr
    conventions: tuple[Convention, ...]


@dataclass(frozen=True, eq=False)
class PeriodOf(Expr):
    count: Expr
    unit: str


@dataclass(frozen=True, eq=False)
class Weekday(Expr):
    """`third Friday`, of the month that holds `within`, or of every month."""

    words: str
    within: Expr | None


@dataclass(frozen=True, eq=False)
class PerDate(Expr):
    """A number that has another value on each date. As a term, `operand` is what is set."""

    operand: Expr


@dataclass(frozen=True, eq=False)
class Yearly(PerDate):
    day_count: str | None
    since: Expr | None


@dataclass(frozen=True, eq=False)
class Stepping(PerDate):
    sign: int
    step: Expr
    limit: Expr | None


@dataclass(frozen=True, eq=False)
class Every(Expr):
    step: Expr | None  # None for `continuously`
    includes_start: bool
    start: Expr
    end: Expr


@dataclass(frozen=True, eq=False)
class DateOption(Syntax):
    kind: str
    value: str


@dataclass(frozen=True, eq=False)
class WithOptions(Expr):
    operand: Expr
    options: tuple[DateOption, ...]


@dataclass(frozen=True, eq=False)
class Statement(Syntax):
    pass


@dataclass(frozen=True, eq=False)
class Binding(Statement):
    """`NAME = value`. The span is the name's."""

    name: str
    value: Expr


class Let(Binding):
    pass


class Assign(Binding):
    pass


class State(Binding):
    pass


@dataclass(frozen=True, eq=False)
class Term(Binding):
    written: Span | None  # all that follows the `=`; None in a table
    per_date: PerDate | None = field(default=None, kw_only=True)  # of which `value` is the operand


@dataclass(frozen=True, eq=False)
class Column(Term):
    """A column of a table: a term that is a list, and this row's value inside `on TABLE:`."""

    table: str


@dataclass(frozen=True, eq=False)
class Pay(Statement):
    amount: Expr
    when: Expr | None
    label: str
    currency: str | None


class Stop(Statement):
    pass


@dataclass(frozen=True, eq=False)
class Require(Statement):
    condition: Expr
    message: str


@dataclass(frozen=True, eq=False)
class If(Statement):
    condition: Expr
    then: tuple[Statement, ...]
    otherwise: tuple[Statement, ...]


@dataclass(frozen=True, eq=False)
class Block(Statement):
    schedule: Expr
    body: tuple[Statement, ...]


@dataclass(frozen=True, eq=False)
class Underlying(Syntax):
    name: str
    alias: str | None


@dataclass(frozen=True, eq=False)
class Heading(Syntax):
    """A line such as `currency EUR`."""

    kind: str
    text: str = ""
    parts: tuple[Syntax, ...] = ()


@dataclass(frozen=True, eq=False)
class File:
    source: Source
    headings: dict[str, Heading]
    terms: tuple[Term, ...]
    lets: tuple[Let, ...]
    states: tuple[State, ...]
    requires: tuple[Require, ...]
    blocks: tuple[Block, ...]
    # Of the terms, and entries of lists, that are plain numbers; in order.
    literals: tuple[Span, ...]
    exercised: frozenset[tuple[str, datetime.date]] = frozenset()  # by which party, and when

    @property
    def underlyings(self) -> tuple[Underlying, ...]:
        parts = self.headings["underlyings"].parts if "underlyings" in self.headings else ()
        return tuple(part for part in parts if isinstance(part, Underlying))


def joined_by(op: str, expr: Expr) -> list[Expr]:
    """The parts of a chain such as `a and b and c`; or else the formula alone."""
    if isinstance(expr, Binary) and expr.op == op:
        return [*joined_by(op, expr.left), *joined_by(op, expr.right)]
    return [expr]
