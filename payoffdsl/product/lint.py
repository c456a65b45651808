"""Warnings about what is legal but probably not meant."""

from __future__ import annotations

import datetime
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from payoffdsl.base.calendars import Calendar, warnings_about
from payoffdsl.base.errors import Collector, Diagnostic, PayoffError, Span, warning
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.product.made_up_paths import on_path
from payoffdsl.product.notional import notional_of
from payoffdsl.product.payoff import Payoff
from payoffdsl.syntax import tree

_HIGHEST_RATE = 0.2  # a smaller percentage is taken for a rate, since no barrier is so low
_LEAST_PERFORMANCE = 0.5  # a ratio to a strike is taken to lie between this
_MOST_PERFORMANCE = 2  # and this
_LEAST_LEVEL = 20  # a number this large is no performance, so it is a level or lacks its %
_IMPOSSIBLE_RATE = 0.5  # a rate that is compared with this much or more lacks its %
_SAME = 1e-9  # values that differ by less are equal but for rounding
_OTHER_LEVEL = 1.03  # of an underlying with no spot: a rate, whose level's log is then about 3%

# A made-up path on which a note is called: it starts at 100, and is below or above any call level.
_START = 100.0
_SAGGED = 84.0  # yet above the usual knock-ins
_RISEN = 112.0
# A payment between these multiples of the notional is taken to be paying it back.
_LEAST_REDEMPTION = 0.9
_MOST_REDEMPTION = 1.6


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
    return float(on_path(payoff.facts.inputs, lambda name, _: levels.get(name, _OTHER_LEVEL))(node))


def rates_in(file: tree.File) -> set[str]:
    """With no market: the underlyings that are compounded, or compared with a small percentage."""
    terms = {term.name: term.value for term in file.terms}
    names = set()

    def is_small(expr: tree.Expr) -> bool:
        number = terms.get(expr.name) if isinstance(expr, tree.Name) else expr
        return (
            isinstance(number, tree.Number)
            and abs(number.value) < _HIGHEST_RATE
            and "%" in number.span.text
        )

    for node in (part for item in (*file.lets, *file.blocks) for part in item.walk()):
        if isinstance(node, tree.Compounded):
            names.add(node.operand.span.text)
        elif isinstance(node, tree.Compare) and any(map(is_small, node.operands)):
            names.update(side.span.text.strip('"') for side in node.operands)
    return {x.name for x in file.underlyings if names & {x.name, x.alias}}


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
    for compared in payoff.comparisons:
        sides = [(compared.left, compared.link), (compared.right, compared.link + 1)]
        for (moving, _), (fixed, operand) in (sides, sides[::-1]):
            if not (isinstance(moving, Node) and isinstance(fixed, Node)):
                continue
            if moving.static or moving.flags & JUMP or not fixed.static:
                continue
            span = compared.expr.operands[operand].span
            with suppress(PayoffError):  # a formula may have no value at these made-up levels
                payoff.facts.peek(fixed)
                usual = abs(_when_flat(payoff, moving, levels))
                doubled = abs(_when_flat(payoff, moving, {n: 2 * x for n, x in levels.items()}))
                is_level = usual in levels.values()
                over_a_strike = spots and not is_level and abs(doubled - 2 * usual) < _SAME
                is_ratio = over_a_strike or abs(doubled - usual) < _SAME
                is_percent = "%" in written.get(span.text, span.text)
                if is_ratio and _LEAST_PERFORMANCE <= usual <= _MOST_PERFORMANCE:
                    result.append(Scale(fixed, span, True, payoff.facts.sign(moving) == 1))
                elif is_level and usual >= _LEAST_LEVEL and is_percent:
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


def mismatched(numbers: Iterable[Scale], known: Known) -> Iterable[Diagnostic]:
    """Warns of a performance compared with 70, or a level with 70%."""
    for fixed, span, is_performance, is_positive in numbers:
        barrier = abs(float(known(fixed)))
        if is_performance and is_positive and known(fixed) < 0:
            message = f"a performance, which stays above 0, is compared with -{100 * barrier:g}%"
            yield warning(message, span, f"did you mean {100 - 100 * barrier:g}%?")
        elif is_performance and barrier >= _LEAST_LEVEL:
            message = f"a performance, which starts near 100%, is compared with {barrier:g}"
            yield warning(message, span, f"did you mean {barrier:g}%?")
        elif not (is_performance or is_positive):
            if barrier >= _IMPOSSIBLE_RATE:
                yield warning(
                    f"a rate is compared with {barrier:g}", span, f"did you mean {barrier:g}%?"
                )
        elif not is_performance and 0 < barrier <= _MOST_PERFORMANCE:
            hint = "divide the level by its initial value, as in `A / A at start`"
            yield warning(f"a level is compared with {100 * barrier:g}%", span, hint)


def _repaid_twice(payoff: Payoff, rise: datetime.date) -> Diagnostic | None:
    """Every level starts at 100, sags a little, and is higher from the `rise` on."""
    days = [x.value[1] for x in payoff.graph.nodes.values() if x.op == Op.LEVEL and x.value[1]]
    start = {min(days, default=None)} - {flow.decided for flow in payoff.flows}

    def level(name: str, day: datetime.date | None) -> float:
        if day is None or day in start:
            return _START
        return _RISEN if day >= rise else _SAGGED

    known = on_path(payoff.facts.inputs, level)
    par = notional_of(payoff, known) or 0
    paid = [(flow, known(flow.amount)) for flow in payoff.flows if par and known(flow.condition)]
    pars = [
        flow for flow, amount in paid if _LEAST_REDEMPTION * par <= amount <= _MOST_REDEMPTION * par
    ]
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
        if repeat := _repaid_twice(payoff, first) or _repaid_twice(payoff, last):
            yield repeat


def calendar_warnings(
    file: tree.File, payoff: Payoff, *calendars: Calendar
) -> Iterator[Diagnostic]:
    """Warns of an ambiguous calendar, or of unknown holidays. It takes both headings' calendars."""
    days = [*payoff.dates, *(flow.paid for flow in payoff.flows)]
    for kind, calendar in zip(("calendar", "payment_calendar"), calendars, strict=True):
        if heading := file.headings.get(kind):
            yield from warnings_about(heading.text, heading.span)
            for name, year in calendar.unknown_years(min(days).year, max(days).year):
                message = f"the holidays of {name} are not known for {year}, so dates may be off"
                yield warning(message, heading.span, "list each such year's on a `holidays` line")
