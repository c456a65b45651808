"""Warnings about what is legal but probably not meant."""

from __future__ import annotations

import datetime
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from payoffdsl.base.calendars import Calendar, doubts_about
from payoffdsl.base.errors import Collector, Diagnostic, PayoffError, Span, warning
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.product.made_up_paths import on_path
from payoffdsl.product.notional import notional_of
from payoffdsl.product.payoff import Payoff
from payoffdsl.syntax import tree

_HIGHEST_RATE = 0.2


def unreachable(
    body: Sequence[tree.Statement], reached: set[tree.Statement], problems: Collector
) -> None:
    for statement in body:
        if statement not in reached:
            hint = "its condition never holds, or a `stop` always comes first"
            problems.warn("this clause is unreachable: it never runs", statement.span, hint)
            return
        if isinstance(statement, tree.If):
            unreachable(statement.then, reached, problems)
            unreachable(statement.otherwise, reached, problems)


def _when_flat(payoff: Payoff, node: Node, levels: Mapping[str, float]) -> float:
    """The value if every underlying stayed at the given level."""
    return float(on_path(payoff.facts.inputs, lambda name, _: levels.get(name, 1.03))(node))


def rates_in(file: tree.File) -> set[str]:
    """With no market: the underlyings that are compounded, or compared with a small percentage."""
    terms, found = {term.name: term.value for term in file.terms}, set()

    def is_small(expr: tree.Expr) -> bool:
        number = terms.get(expr.name) if isinstance(expr, tree.Name) else expr
        return (
            isinstance(number, tree.Number)
            and abs(number.value) < _HIGHEST_RATE
            and "%" in number.span.text
        )

    for node in (part for item in (*file.lets, *file.blocks) for part in item.walk()):
        if isinstance(node, tree.Compounded):
            found.add(node.operand.span.text)
        elif isinstance(node, tree.Compare) and any(map(is_small, node.operands)):
            found.update(side.span.text.strip('"') for side in node.operands)
    return {x.name for x in file.underlyings if found & {x.name, x.alias}}


class Scale(NamedTuple):
    """A fixed number that is compared with a performance, or with a level."""

    fixed: Node
    span: Span
    is_performance: bool
    is_positive: bool  # what it is compared with; a rate is neither


def scales(
    payoff: Payoff,
    file: tree.File,
    spots: Mapping[str, float] | None = None,
    rates: Container[str] = (),
) -> list[Scale]:
    """A market's spots reveal more of them: a level over a printed strike is a performance."""
    levels = spots or dict.fromkeys((underlying.name for underlying in file.underlyings), 100.0)
    written = {term.name: term.value.span.text for term in file.terms}
    result = []
    for found in payoff.comparisons:
        sides = [(found.left, found.link), (found.right, found.link + 1)]
        for (moving, _), (fixed, place) in (sides, sides[::-1]):
            if not (isinstance(moving, Node) and isinstance(fixed, Node)):
                continue
            if moving.static or moving.flags & JUMP or not fixed.static:
                continue
            span = found.expr.operands[place].span
            with suppress(PayoffError):  # a formula may have no value at these made-up levels
                payoff.facts.peek(fixed)
                usual = abs(_when_flat(payoff, moving, levels))
                doubled = abs(_when_flat(payoff, moving, {n: 2 * x for n, x in levels.items()}))
                is_level = usual in levels.values()
                over_a_strike = spots and not is_level and abs(doubled - 2 * usual) < 1e-9
                if 0.5 <= usual <= 2 and (over_a_strike or abs(doubled - usual) < 1e-9):
                    result.append(Scale(fixed, span, True, payoff.facts.sign(moving) == 1))
                elif is_level and usual >= 20 and "%" in written.get(span.text, span.text):
                    # Only a market says that a level compared with 3.5% is no rate.
                    if spots or abs(payoff.facts.peek(fixed)) >= _HIGHEST_RATE:
                        result.append(Scale(fixed, span, False, True))
                elif (
                    moving.op == Op.LOG
                    and moving.args[0].op == Op.LEVEL
                    and moving.args[0].value[0] in rates
                ):
                    result.append(Scale(fixed, span, False, False))
    return result


def mismatched(found: Iterable[Scale], known: Known) -> Iterable[Diagnostic]:
    """A performance compared with 70, or a level with 70%."""
    for fixed, span, is_performance, is_positive in found:
        barrier = abs(float(known(fixed)))
        if is_performance and is_positive and known(fixed) < 0:
            message = f"a performance, which stays above 0, is compared with -{100 * barrier:g}%"
            yield warning(message, span, f"did you mean {100 - 100 * barrier:g}%?")
        elif is_performance and barrier >= 20:
            message = f"a performance, which starts near 100%, is compared with {barrier:g}"
            yield warning(message, span, f"did you mean {barrier:g}%?")
        elif not (is_performance or is_positive):
            if barrier >= 0.5:
                yield warning(
                    f"a rate is compared with {barrier:g}", span, f"did you mean {barrier:g}%?"
                )
        elif not is_performance and 0 < barrier <= 2:
            hint = "divide the level by its initial value, as in `A / A at start`"
            yield warning(f"a level is compared with {100 * barrier:g}%", span, hint)


def _repaid_twice(payoff: Payoff, rise: datetime.date) -> Diagnostic | None:
    """Every level starts at 100, sags a little, and is higher from the `rise` on."""
    days = [x.value[1] for x in payoff.graph.nodes.values() if x.op == Op.LEVEL and x.value[1]]
    start = {min(days, default=None)} - {flow.decided for flow in payoff.flows}

    def level(name: str, day: datetime.date | None) -> float:
        return 100.0 if day is None or day in start else 112.0 if day >= rise else 84.0

    known = on_path(payoff.facts.inputs, level)
    par = notional_of(payoff, known) or 0
    paid = [(flow, known(flow.amount)) for flow in payoff.flows if par and known(flow.condition)]
    pars = [flow for flow, amount in paid if 0.9 * par <= amount <= 1.6 * par]
    again = next((flow for flow in pars if flow.span != pars[0].span), None)
    if not again or pars[-1].decided != payoff.dates[-1] or any(x < 0 for _, x in paid):
        return None
    hint = "end an early redemption with `stop`, and put its block before the maturity's"
    message = f"if the levels rise, this pays {par:g} back again, after line {pars[0].span.line}"
    return warning(message, again.span, hint)


def repaid_twice(payoff: Payoff) -> Iterator[Diagnostic]:
    """On a path on which most notes are called at once, and on one that rises only at the end."""
    with suppress(PayoffError):
        first, last = payoff.dates[0], payoff.dates[-1]
        if found := _repaid_twice(payoff, first) or _repaid_twice(payoff, last):
            yield found


def calendar_warnings(
    file: tree.File, payoff: Payoff, *calendars: Calendar
) -> Iterator[Diagnostic]:
    """`calendars` are those of the two headings."""
    days = [*payoff.dates, *(flow.paid for flow in payoff.flows)]
    for kind, calendar in zip(("calendar", "payment_calendar"), calendars, strict=True):
        if heading := file.headings.get(kind):
            yield from doubts_about(heading.text, heading.span)
            for name, year in calendar.unknown_years(min(days).year, max(days).year):
                message = f"the holidays of {name} are not known for {year}, so dates may be off"
                yield warning(message, heading.span, "list each such year's on a `holidays` line")
