"""Numbers with another value on each date: `8% p.a.`, and `95% falling by 5%`."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

from payoffdsl.base import calendars
from payoffdsl.base.errors import Span, error
from payoffdsl.graph.nodes import Node
from payoffdsl.product import values
from payoffdsl.product.context import Context, Scope
from payoffdsl.product.values import Day, Value
from payoffdsl.syntax import tree

Evaluate = Callable[[tree.Expr, Scope], Value]


def on_this_date(
    clause: tree.PerDate,
    base: Value,
    span: Span,
    scope: Scope,
    context: Context,
    evaluate: Evaluate,
) -> Value:
    """The value in this scope of a number whose first figure is `base`, as used at `span`."""
    context.reads_block = True
    if isinstance(clause, tree.Yearly):
        years = _accrued(clause, span, scope, context, evaluate)
        return values.each(lambda rate: values.number(rate, span) * years, span, base)
    assert isinstance(clause, tree.Stepping)
    if scope.n is None:
        raise error(f"`{span.text}` steps by date, so it has a value only in an `on` block", span)
    step = values.number(evaluate(clause.step, scope), clause.step.span) * (
        clause.sign * (scope.n - 1)
    )
    limit = values.number(evaluate(clause.limit, scope), span) if clause.limit else None

    def stepped(start: Value) -> Node:
        moved = values.number(start, span) + step
        if limit is None:
            return moved
        return moved.min(limit) if clause.sign > 0 else moved.max(limit)

    return values.each(stepped, span, base)


def _accrued(
    clause: tree.Yearly, span: Span, scope: Scope, context: Context, evaluate: Evaluate
) -> Fraction:
    """Whole months count as twelfths, so that 8% a year is 2% a quarter; other periods by days."""
    today = context.today(scope, span)
    schedule = scope.schedule
    days = (
        {day.actual: day for day in schedule.days[max((scope.n or 0) - 2, 0) : scope.n]}
        if schedule
        else {}
    )
    if schedule and schedule.before:
        days[schedule.before] = Day(schedule.before, schedule.unrolled_before or schedule.before)
    if clause.since:
        start = values.date(evaluate(clause.since, scope), clause.since.span)
    elif scope.previous:
        start = days.get(scope.previous, Day.written(scope.previous))
    else:
        hint = "write the schedule with `after`, or name the start: `8% p.a. since start`"
        raise error(f"`{span.text}` accrues over a period, but none ends on {today}", span, hint)
    end = days.get(today, Day.written(today)).unrolled
    months = round((end - start.unrolled).days * 12 / 365.25)
    ends = (
        calendars.add_period(start.unrolled, months, "months"),
        calendars.add_period(end, -months, "months"),
    )
    if not clause.day_count and (ends[0] == end or ends[1] == start.unrolled):
        return Fraction(months, 12)
    return calendars.year_fraction(start.actual, today, clause.day_count or "Act/365F", clause.span)
