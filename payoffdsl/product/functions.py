"""The language's functions. To add one, write it here under `@function`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from payoffdsl.base import calendars
from payoffdsl.base.errors import Span, error
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.product import values
from payoffdsl.product.operators import Site
from payoffdsl.product.values import Day, Schedule, Value


class Argument(NamedTuple):
    value: Value
    span: Span

    def numbers(self) -> list[Node]:
        return [values.number(entry, self.span) for entry in values.entries(self.value)]

    def conditions(self, length: int) -> list[Node]:
        entries = [values.condition(entry, self.span) for entry in values.entries(self.value)]
        if len(entries) != length:
            raise error(f"this has {len(entries)} entries, but {length} are needed", self.span)
        return entries


@dataclass(frozen=True)
class Function:
    usage: str
    fewest: int
    most: int
    build: Callable[..., Value]


@dataclass(frozen=True)
class Reduction:
    """Folds a list, or a formula over dates. `empty` is its value when there is nothing to fold."""

    term: Callable[[Value, Span], Node]
    combine: Callable[[Node, Node], Node]
    empty: bool | int | None = None


def _indicator(value: Value, span: Span) -> Node:
    return values.condition(value, span).select(1, 0)


REDUCTIONS = {
    "any": Reduction(values.condition, Node.__or__, False),
    "all": Reduction(values.condition, Node.__and__, True),
    "count": Reduction(_indicator, Node.__add__, 0),
    "min": Reduction(values.number, Node.min),
    "max": Reduction(values.number, Node.max),
    "sum": Reduction(values.number, Node.__add__, 0),
    "average": Reduction(values.number, Node.__add__),
}
FUNCTIONS: dict[str, Function] = {}
_Builder = Callable[..., Value]


def function(
    usage: str, fewest: int = 1, most: int | None = None
) -> Callable[[_Builder], _Builder]:
    def register(build: _Builder) -> _Builder:
        FUNCTIONS[usage.partition("(")[0]] = Function(usage, fewest, most or fewest, build)
        return build

    return register


def _reduce(name: str, site: Site, *arguments: Argument) -> Value:
    """One list is reduced. Several arguments are combined, element by element if any is a list."""
    reduction = REDUCTIONS[name]
    if name == "count" and isinstance(values.entries(arguments[0].value)[0], Day):
        return site.graph.const(len(values.entries(arguments[0].value)))

    def fold(*row: Value) -> Value:
        spans = [argument.span for argument in arguments] * len(row)
        if name in ("min", "max") and isinstance(row[0], Day):
            return (min if name == "min" else max)(map(values.date, row, spans))
        total = functools.reduce(reduction.combine, map(reduction.term, row, spans))
        return total / len(row) if name == "average" else total

    if len(arguments) == 1:
        return fold(*values.entries(arguments[0].value))
    return values.each(fold, site.span, *(argument.value for argument in arguments))


for _name in REDUCTIONS:
    function(f"{_name}(list)", 1, 1000)(functools.partial(_reduce, _name))


def _each_number(site: Site, x: Argument, build: Callable[[Node], Node]) -> Value:
    return values.each(lambda entry: build(values.number(entry, x.span)), site.span, x.value)


@function("abs(x)")
def _abs(site: Site, x: Argument) -> Value:
    return _each_number(site, x, Node.abs)


@function("exp(x)")
def _exp(site: Site, x: Argument) -> Value:
    return _each_number(site, x, lambda node: site.checked(Op.EXP, node, safe=True))


@function("ln(x)")
@function("log(x)")
def _log(site: Site, x: Argument) -> Value:
    sign = site.facts.sign
    return _each_number(site, x, lambda node: site.checked(Op.LOG, node, safe=sign(node) == 1))


@function("sqrt(x)")
def _sqrt(site: Site, x: Argument) -> Value:
    sign = site.facts.sign
    return _each_number(site, x, lambda node: site.checked(Op.SQRT, node, safe=sign(node) == 1))


def _to_decimals(op: Op, site: Site, x: Argument, decimals: Argument | None = None) -> Value:
    def rounded(entry: Value, wanted: Value) -> Node:
        span = decimals.span if decimals else x.span
        count = site.whole(values.number(wanted, span), span, "the number of decimals")
        if abs(count) > 12:
            raise error("the number of decimals must be between -12 and 12", span)
        scale = Fraction(10) ** count
        return site.tagged(site.graph.make(op, values.number(entry, x.span) * scale)) / scale

    return values.each(rounded, site.span, x.value, decimals.value if decimals else site.graph.zero)


function("round(x, decimals)", 1, 2)(functools.partial(_to_decimals, Op.ROUND))
function("floor(x, decimals)", 1, 2)(functools.partial(_to_decimals, Op.FLOOR))


def _end_of(index: int, site: Site, items: Argument) -> Value:
    return values.entries(items.value)[index]


function("first(list)")(functools.partial(_end_of, 0))
function("last(list)")(functools.partial(_end_of, -1))


@function("rank(list, k)", 2)
def _rank(site: Site, items: Argument, k: Argument) -> Value:
    numbers = items.numbers()
    rank = site.whole(values.number(k.value, k.span), k.span, "a rank")
    if not 1 <= rank <= len(numbers):
        raise error(f"a list of {len(numbers)} has no rank {rank}", k.span, "ranks start at 1")
    smallest: list[Node] = []
    for entry in numbers:
        for index, held in enumerate(smallest):
            smallest[index], entry = held.min(entry), held.max(entry)
        smallest = [*smallest, entry][:rank]
    return smallest[-1]


def _extreme(highest: bool, site: Site, items: Argument, among: Argument | None = None) -> Value:
    """True for one entry only: of equal entries, the first wins."""
    numbers = items.numbers()
    allowed = among.conditions(len(numbers)) if among else [site.graph.true] * len(numbers)
    wins = list(allowed)
    for i, first in enumerate(numbers):
        for j, second in list(enumerate(numbers))[i + 1 :]:
            ahead = site.at_least(first, second) if highest else site.at_least(second, first)
            wins[i] &= ~allowed[j] | ahead
            wins[j] &= ~allowed[i] | ~ahead
    return list(wins)


function("highest(list, among)", 1, 2)(functools.partial(_extreme, True))
function("lowest(list, among)", 1, 2)(functools.partial(_extreme, False))


@function("pick(list, which)", 2)
def _pick(site: Site, items: Argument, which: Argument) -> Value:
    numbers = items.numbers()
    chosen = which.conditions(len(numbers))
    for highest, combine in ((True, Node.max), (False, Node.min)):
        if not all(x.static for x in numbers) and chosen == _extreme(highest, site, items):
            return functools.reduce(combine, numbers)  # which has no jump
    return site.graph.total(when.select(x, 0) for when, x in zip(chosen, numbers, strict=True))


def _between(site: Site, a: Argument, b: Argument, day_count: str, scale: int) -> Value:
    def measure(start: Value, end: Value) -> Node:
        days = values.date(start, a.span).actual, values.date(end, b.span).actual
        return site.graph.const(calendars.year_fraction(*days, day_count, site.span) * scale)

    return values.each(measure, site.span, a.value, b.value)


@function("days(a, b)", 2)
def _days(site: Site, a: Argument, b: Argument) -> Value:
    return _between(site, a, b, "Act/365F", 365)


@function("years(a, b, day count)", 2, 3)
def _years(site: Site, a: Argument, b: Argument, basis: Argument | None = None) -> Value:
    if basis is None:
        return _between(site, a, b, "Act/365F", 1)
    # Unquoted, 30/360 has been read as a division, so go by what was typed.
    return _between(site, a, b, basis.value if isinstance(basis.value, str) else basis.span.text, 1)


def element(site: Site, items: Argument, position: Argument) -> Value:
    """`items[position]`, counted from 1."""
    if not isinstance(items.value, list | Schedule):
        kind = values.describe(items.value)
        raise error(
            f"`{items.span.text}` is {kind}, not a list", site.span, "leave out the `[...]`"
        )
    entries = values.entries(items.value)
    index = values.number(position.value, position.span)
    if not index.static:
        chosen = site.tagged(site.graph.make(Op.MISSING, index, value="checked"))
        for number, entry in reversed(list(enumerate(items.numbers(), 1))):
            chosen = site.equal(index, site.graph.const(number)).select(entry, chosen)
        return chosen
    number = site.whole(index, position.span, "a position in a list")
    if not 1 <= number <= len(entries):
        when = f" on {site.today}" if site.today else ""
        hint = "lists are counted from 1" if number < 1 else "give it one entry for each date"
        message = (
            f"the list `{items.span.text}` has {len(entries)} entries, but entry {number} is read"
        )
        raise error(message + when, site.span, hint)
    return entries[number - 1]
