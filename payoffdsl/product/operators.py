"""Arithmetic and comparisons on single values."""

from __future__ import annotations

import datetime
import operator
from dataclasses import dataclass

from payoffdsl.base.errors import Collector, Span, error
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Graph, Node, Origin
from payoffdsl.graph.ops import Op
from payoffdsl.product import schedules, values
from payoffdsl.product.schedules import DateRules
from payoffdsl.product.values import Day, Period, Value

_ORDERINGS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_HIGHEST_WHOLE_POWER = 1024  # that is multiplied out; a base of 2 overflows a float there


@dataclass(frozen=True)
class Site:
    """Where and when an operation is worked out, with what is needed to build its node."""

    graph: Graph
    facts: Facts
    rules: DateRules
    span: Span
    today: datetime.date | None

    def tagged(self, node: Node) -> Node:
        if node.args and node not in self.graph.origins:
            self.graph.origins[node] = Origin(self.span, self.today)
        return node

    def checked(self, op: Op, *args: Node, safe: bool) -> Node:
        """An operation with a domain. Unless it is `safe`, every path is checked against it."""
        node = self.tagged(self.graph.make(op, *args, value=None if safe else "checked"))
        if node.static and op in (Op.POW, Op.EXP):
            with Collector():  # too large is refused now; out of the domain, only if it is needed
                self.facts.peek(node)
        return node

    def whole(self, node: Node, span: Span, what: str) -> int:
        if not node.static:
            raise error(f"{what} cannot depend on future levels", span)
        value = self.facts.structure(node)
        if value != int(value):
            raise error(f"{what} must be a whole number, not {float(value):g}", span)
        return int(value)

    def at_least(self, a: Node, b: Node) -> Node:
        return self.facts.decide(self.tagged(a >= b))

    def equal(self, a: Node, b: Node) -> Node:
        return self.at_least(a, b) & self.at_least(b, a)

    def divide(self, a: Node, b: Node) -> Node:
        return self.checked(Op.DIV, a, b, safe=self.facts.sign(b) in (1, -1))

    def power(self, base: Node, exponent: Node) -> Node:
        if base.op == exponent.op == Op.CONST:
            return self.checked(Op.POW, base, exponent, safe=False)
        positive = self.facts.sign(base) == 1
        if exponent.op == Op.CONST or (exponent.static and not positive):
            whole = self.facts.ask(("whole", exponent), lambda known: known(exponent) % 1 == 0)
            count = self.whole(exponent, self.span, "a power") if whole else None
            if count is not None and abs(count) <= _HIGHEST_WHOLE_POWER:
                # By repeated squaring, which also has a value for a negative base.
                result = self.graph.one
                square = base
                for bit in reversed(f"{abs(count):b}"):
                    if bit == "1":
                        result = result * square
                    square = square * square
                return self.tagged(result) if count >= 0 else self.divide(self.graph.one, result)
        return self.checked(Op.POW, base, exponent, safe=positive)


def arithmetic(site: Site, op: str, a: Value, b: Value, spans: tuple[Span, Span]) -> Value:
    if isinstance(a, Day | Period) or isinstance(b, Day | Period):
        return _date_arithmetic(site, op, a, b, spans)
    x, y = values.number(a, spans[0]), values.number(b, spans[1])
    if op == "/":
        return site.divide(x, y)
    if op == "^":
        return site.power(x, y)
    return site.graph.make({"+": Op.ADD, "-": Op.SUB, "*": Op.MUL}[op], x, y)


def _date_arithmetic(site: Site, op: str, a: Value, b: Value, spans: tuple[Span, Span]) -> Value:
    for side, span in zip((a, b), spans, strict=True):
        if isinstance(side, Period) and side.weekday:
            raise error(
                f"`{span.text}` goes after `every`", span, "or write `third Friday of DATE`"
            )
    match a, op, b:
        case (Day() as day, "+", Period() as period) | (Period() as period, "+", Day() as day):
            return schedules.shifted(day, period, site.rules, site.span)
        case Day() as day, "-", Period() as period:
            return schedules.shifted(day, Period(-period.count, period.unit), site.rules, site.span)
        case (Node() as times, "*", Period() as period) | (
            Period() as period,
            "*",
            Node() as times,
        ):
            count = values.number(times, site.span) * period.count
            return Period(site.whole(count, site.span, f"a count of {period.unit}"), period.unit)
        case Day(), "+" | "-", Node():
            message = f"`{spans[0].text}` is a date, and a plain number cannot be added to one"
            raise error(message, site.span, f"give the unit, as in `{spans[1].text} days`")
    culprit = 0 if isinstance(a, Day | Period) else 1
    raise values.mismatch((a, b)[culprit], "a number", spans[culprit])


def compare(site: Site, op: str, a: Value, b: Value, spans: tuple[Span, Span]) -> Node:
    if isinstance(a, Day) and isinstance(b, Day):
        return site.graph.const(_ORDERINGS[op](a.actual, b.actual))
    if op in ("==", "!=") and isinstance(a, Node) and a.is_condition:
        other = values.condition(b, spans[1])
        same = a.select(other, ~other)
        return same if op == "==" else ~same
    x, y = values.number(a, spans[0]), values.number(b, spans[1])
    if op in ("==", "!="):
        return site.equal(x, y) if op == "==" else ~site.equal(x, y)
    holds = site.at_least(x, y) if op in (">=", "<") else site.at_least(y, x)
    return holds if op in (">=", "<=") else ~holds


def choose(when: Node, a: Value, b: Value, span: Span) -> Value:
    """`a if when else b`, for values of one kind."""
    if when.op == Op.CONST:
        return a if when.value else b
    if a is b or a == b:
        return a
    if isinstance(a, list) or isinstance(b, list):
        return values.each(lambda x, y: choose(when, x, y, span), span, a, b)
    if isinstance(a, Node) and isinstance(b, Node) and a.is_condition == b.is_condition:
        return when.select(a, b)
    if isinstance(a, Day) and isinstance(b, Day):
        hint = "write an `if` with one `pay` for each date"
        raise error("a date cannot depend on future levels", span, hint)
    raise error(f"one branch gives {values.describe(a)} and the other {values.describe(b)}", span)
