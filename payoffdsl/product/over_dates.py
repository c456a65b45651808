"""`f(X over SCHEDULE)`: running reductions over closes, and watches between them."""

from __future__ import annotations

import datetime
import functools
import itertools
from collections.abc import Callable

from payoffdsl.base.errors import error
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op, Watching
from payoffdsl.product import schedules, values
from payoffdsl.product.context import Context, Scope, dates_until, previous_date
from payoffdsl.product.functions import REDUCTIONS
from payoffdsl.product.operators import Site
from payoffdsl.product.values import Day, Schedule, Value, Watch
from payoffdsl.syntax import tree

_DAY = datetime.timedelta(1)


class Reducer:
    def __init__(self, context: Context, evaluate: Callable[[tree.Expr, Scope], Value]) -> None:
        self.context = context
        self.evaluate = evaluate
        # Running totals, so that asking again on the next date costs one more step.
        self._totals: dict[tuple[object, ...], list[Value]] = {}
        self._listed: dict[tuple[Day, ...], Schedule] = {}

    def reduce(self, expr: tree.Over, scope: Scope) -> Value:
        name = expr.function.name
        if name not in REDUCTIONS:
            raise values.already_reported()
        today = self.context.today(scope, expr.span)
        dates = self.evaluate(expr.schedule, scope)
        since = self._since(expr, scope)
        if isinstance(dates, Watch):
            total = self._watched(expr, scope, dates, since, today)
            count = 1
        else:
            schedule = self._interned(schedules.as_schedule(dates, expr.schedule.span))
            first, last = dates_until(schedule, since), dates_until(schedule, today)
            total = self._running(expr, scope, schedule, first, last)
            count = last - first
        if total is None:
            empty = REDUCTIONS[name].empty
            if empty is None:
                message = f"on {today} this has no dates yet, so there is no {name}"
                raise error(message, expr.span, "`over` takes only dates up to and including today")
            return self.context.graph.const(empty)
        if name == "average":
            return values.each(lambda x: x / count, expr.span, total)
        return total

    def _since(self, expr: tree.Over, scope: Scope) -> datetime.date:
        if expr.since is None or (
            expr.since.span.text.lower() == "previous" and not scope.previous
        ):
            return datetime.date.min
        return values.date(self.evaluate(expr.since, scope), expr.since.span).actual

    def _interned(self, schedule: Schedule) -> Schedule:
        """Lists of the same dates share their running totals."""
        if schedule.before or schedule.table:
            return schedule
        return self._listed.setdefault(schedule.days, schedule)

    def _folded(self, expr: tree.Over, total: Value | None, value: Value) -> Value:
        reduction = REDUCTIONS[expr.function.name]
        term = values.each(lambda x: reduction.term(x, expr.operand.span), expr.span, value)
        return term if total is None else values.each(reduction.combine, expr.span, total, term)

    def _running(
        self, expr: tree.Over, scope: Scope, schedule: Schedule, first: int, last: int
    ) -> Value | None:
        """The reduction over the schedule's dates from index `first` to just before `last`."""
        context = self.context
        if last <= first:
            return None
        totals = self._totals.setdefault((expr, schedule, first, scope.rules), [])
        if len(totals) >= last - first:
            return totals[last - first - 1]
        total = totals[-1] if totals else None
        own_row = schedule.table and not (scope.row and scope.row[0] == schedule.table)
        for index in context.paced(range(first + len(totals), last), expr.span):
            day = schedule.days[index].actual
            inner = scope._replace(
                today=day, previous=previous_date(schedule, index), between=False
            )
            if schedule.table and own_row:
                inner = inner._replace(row=(schedule.table, index))
            value, settled = context.settled(self.evaluate, expr.operand, inner)
            before = total
            total = self._folded(expr, before, value)
            if settled and len(totals) == index - first:
                totals.append(total)
            if day <= context.history.date and (total != before) and not expr.since:
                context.payoff.running[expr] = day, total
        return total

    def _watched(
        self,
        expr: tree.Over,
        scope: Scope,
        watch: Watch,
        since: datetime.date,
        today: datetime.date,
    ) -> Value | None:
        """The reduction over a continuous watch: of the closes so far, then of the path ahead."""
        context = self.context
        name = expr.function.name
        if name not in ("any", "all", "min", "max"):
            hint = "only any, all, min and max can; use `every business day` here"
            raise error(f"`{name}` cannot be taken continuously", expr.span, hint)
        start, end = max(watch.start, since), min(watch.end, today)
        first_close = start if watch.includes_start and since < watch.start else start + _DAY
        known_until = min(end, context.history.date)
        closes = [
            day
            for day in _days(first_close, end if start == end else known_until)
            if scope.rules.calendar.is_business_day(day) or day in (watch.start, known_until, end)
        ]
        schedule = self._interned(Schedule(tuple(map(Day.written, closes))))
        total = self._running(expr, scope, schedule, 0, len(closes))
        if closes and start < known_until:
            message = "only closes are known for the past, so a breach between closes is not seen"
            context.problems.warn(
                message, expr.span, "if there was one, give it as that day's fixing"
            )

        def template(day: datetime.date) -> Value:
            inner = scope._replace(today=day, previous=day - _DAY, between=True)
            return self._folded(expr, None, self.evaluate(expr.operand, inner))

        site = context.site(expr.span, scope)
        ahead = context.paced(_days(max(start, known_until) + _DAY, end), expr.span)
        for formula, group in itertools.groupby(ahead, template):
            days = list(group)
            extreme = functools.partial(_extreme, site, name, (days[0] - _DAY, days[-1]))
            total = self._folded(expr, total, values.each(extreme, expr.span, formula))
        return total


def _days(first: datetime.date, last: datetime.date) -> list[datetime.date]:
    return [first + count * _DAY for count in range((last - first).days + 1)]


def _extreme(site: Site, name: str, period: tuple[datetime.date, datetime.date], x: Node) -> Node:
    if x.static:
        return x
    watching = Watching(*period, 1 if name in ("max", "any") else -1)
    formula = x.select(1, 0) if x.is_condition else x
    extreme = site.tagged(site.graph.make(Op.EXTREME, formula, value=watching))
    return site.at_least(extreme, site.graph.one) if x.is_condition else extreme
