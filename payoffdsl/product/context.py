"""What names mean at one moment of a product's life."""

from __future__ import annotations

import bisect
import datetime
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from payoffdsl.base import limits
from payoffdsl.base.calendars import WEEKDAYS
from payoffdsl.base.errors import Collector, PayoffError, Span, error
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.product import values
from payoffdsl.product.functions import Argument
from payoffdsl.product.operators import Site
from payoffdsl.product.payoff import (
    Compared,
    Ending,
    Flow,
    Happening,
    History,
    Payoff,
    Right,
)
from payoffdsl.product.schedules import DateRules
from payoffdsl.product.slips import Slips
from payoffdsl.product.values import Day, Period, Schedule, Value
from payoffdsl.syntax import tree

T = TypeVar("T")
_TREND_DATES = 8  # over which work is forecast: a week and more, yet few enough to refuse at once

# An error in place of a value is raised if the name is ever used.
Meanings = dict[str, "Value | PayoffError"]


class Scope(NamedTuple):
    rules: DateRules
    today: datetime.date | None = None
    previous: datetime.date | None = None
    schedule: Schedule | None = None  # the block's
    n: int | None = None
    row: tuple[str, int] | None = None
    local: Mapping[str, Value | PayoffError] = {}
    between: bool = False  # at any moment of today, not at its close


def previous_date(schedule: Schedule, index: int) -> datetime.date | None:
    return schedule.days[index - 1].actual if index else schedule.before


def dates_until(schedule: Schedule, day: datetime.date) -> int:
    """How many of the schedule's dates fall on or before `day`."""
    return bisect.bisect_right(schedule.days, day, key=lambda entry: entry.actual)


def on_date(scope: Scope, schedule: Schedule, index: int) -> Scope:
    row = (schedule.table, index) if schedule.table else None
    today = schedule.days[index].actual
    previous = previous_date(schedule, index)
    return Scope(scope.rules, today, previous, schedule, index + 1, row, scope.local)


class Context:
    def __init__(self, file: tree.File, history: History, problems: Collector) -> None:
        self.file = file
        self.history = history
        self.problems = problems
        self.graph = Graph()
        self.facts = Facts({})
        self.payoff = Payoff(self.graph, self.facts)
        self.assets = {name: u.name for u in file.underlyings for name in (u.name, u.alias) if name}
        self.terms: Meanings = {}
        self.columns: dict[str, dict[str, Value]] = {}  # by name, then by table
        self.states: Meanings = {}
        self.past_states: list[tuple[datetime.date, Meanings]] = []
        self.now: datetime.date | None = None
        self.reach = self.graph.true  # that the current line runs
        self.steps = 0
        self.reads_block = False
        self.slips = Slips(file)
        self.line_cache: dict[tuple[object, ...], Value] = {}

    def site(self, span: Span, scope: Scope) -> Site:
        return Site(self.graph, self.facts, scope.rules, span, scope.today)

    def settled(
        self, evaluate: Callable[[tree.Expr, Scope], Value], expr: tree.Expr, scope: Scope
    ) -> tuple[Value, bool]:
        """A value, and whether it would be the same from any block and any line."""
        outer = self.reads_block
        self.reads_block = False
        try:
            return evaluate(expr, scope), not self.reads_block
        finally:
            self.reads_block |= outer

    def paced(self, items: Sequence[T], span: Span | None) -> Iterator[T]:
        """Loops over dates, and refuses early if the work so far points past a limit."""
        recent: deque[tuple[int, int]] = deque(maxlen=_TREND_DATES + 1)
        for done, item in enumerate(items):
            recent.append((self.steps, len(self.graph.nodes)))
            if done % _TREND_DATES == 0:
                for which, limit in enumerate((limits.FORMULA_STEPS, limits.GRAPH_NODES)):
                    totals = [entry[which] for entry in recent]
                    # The lightest recent date sets the trend: one heavy date is none.
                    rate = min((b - a for a, b in itertools.pairwise(totals)), default=0)
                    limit.check(totals[-1] + rate * (len(items) - done), span)
            yield item

    def note(self, event: Happening) -> None:
        if self.history.is_replay:
            self.payoff.trail.append(event)
        if isinstance(event, Flow | Ending | Right):
            self.payoff.course.append(event)
        if isinstance(event, Right):
            self.payoff.rights.append(event)
        elif isinstance(event, Flow):
            self.payoff.flows.append(event)
        elif isinstance(event, Ending):
            self.payoff.endings.append(event)
        elif isinstance(event, Compared) and not event.holds.static:
            self.payoff.tests.append(event)

    @staticmethod
    def usable(value: Value | PayoffError) -> Value:
        if isinstance(value, PayoffError):
            raise PayoffError(value.diagnostics)
        return value

    def today(self, scope: Scope, span: Span) -> datetime.date:
        if scope.today is None:
            hint = "use it inside an `on` block, or in a `let`; a level can take `at DATE`"
            raise error(f"`{span.text[:60]}` needs a date, and there is none here", span, hint)
        return scope.today

    def moved(self, scope: Scope, day: datetime.date) -> Scope:
        """The scope of `X at day`."""
        schedule = scope.schedule
        if schedule is None:
            return scope._replace(today=day, previous=None, between=False)
        count = dates_until(schedule, day)
        if count and schedule.days[count - 1].actual == day:
            return on_date(scope, schedule, count - 1)
        before = previous_date(schedule, count)
        before = before if before and before < day else None
        return scope._replace(today=day, previous=before, between=False)

    def level(self, name: str, scope: Scope, span: Span) -> Node:
        asset = self.assets[name]
        day = self.today(scope, span)
        self.steps += 1  # `spot` is one name, but may be fifty levels
        if scope.between or day > self.history.date:
            leaf = self.graph.leaf(Op.LEVEL, (asset, None if scope.between else day))
            if asset in self.history.rates and scope.between:
                raise error(
                    "a rate is fixed once a day, so it cannot be watched continuously", span
                )
            # A level is positive, and it is its log that models move. So a rate is that log.
            return leaf.log() if asset in self.history.rates else leaf
        key = f"fixing.{asset}.{day}"
        if key not in self.payoff.fixings:
            close = self.history.close(asset, day)
            if close is None:
                hint = 'add it to the fixings file, which a market names with `fixings = "FILE"`'
                raise error(f"there is no fixing for {asset} on {day}", span, hint)
            self.payoff.fixings[key] = asset, day
            self.facts.inputs[key] = close
        return self.graph.leaf(Op.KNOWN, key)

    def choice(self, expr: tree.Chooses, scope: Scope) -> Node:
        """Whether the right is exercised. A past one was not, unless it is named as exercised."""
        day = self.today(scope, expr.span)
        history = self.history
        is_named = (expr.party, day) in self.file.exercised and day <= history.date
        if is_named or day < history.date:
            choice = self.graph.const(is_named)
        else:
            names = [u.name for u in self.file.underlyings if day > history.date]
            levels = tuple(self.graph.leaf(Op.LEVEL, (name, day)) for name in names)
            choice = self.graph.intern(Op.CHOICE, levels, len(self.payoff.rights))
        self.note(Right(expr, day, choice, self.reach))
        return choice

    def term(self, name: str, scope: Scope, span: Span) -> Value:
        tables = self.columns.get(name)
        if not tables:
            return self.usable(self.terms[name])
        self.reads_block = True
        if scope.row and scope.row[0] in tables:
            return values.entries(tables[scope.row[0]])[scope.row[1]]
        if len(tables) > 1:
            message = f"`{name}` is a column of {' and of '.join(tables)}"
            raise error(message, span, "give one of the columns another name")
        return next(iter(tables.values()))

    def state(self, name: str, scope: Scope) -> Value:
        if scope.today is None or self.now is None or scope.today >= self.now:
            self.reads_block = True
            return self.usable(self.states[name])
        count = bisect.bisect_right(self.past_states, scope.today, key=lambda entry: entry[0])
        return self.usable(self.past_states[count - 1][1][name])

    def built_in(self, name: str, scope: Scope, span: Span) -> Value:
        if any(state.name == span.text for state in self.file.states):
            raise error(f"the state `{span.text}` has no value yet", span, "declare it further up")
        match name:
            case "true" | "false":
                return self.graph.const(name == "true")
            case "spot":
                return [self.level(u.name, scope, span) for u in self.file.underlyings]
            case "today":
                return Day.written(self.today(scope, span))
            case "previous":
                if scope.previous is None:
                    message = f"there is no date before {self.today(scope, span)} in this schedule"
                    hint = "write the schedule with `after`, or guard the clause with `n > 1`"
                    raise error(message, span, hint)
                return Day.written(scope.previous)
            case "last" if scope.schedule:
                self.reads_block = True
                return self.graph.const(scope.n == len(scope.schedule.days))
            case "last":
                raise error("`last` has a value only inside an `on` block", span)
            case weekday if weekday in WEEKDAYS:
                return Period(1, "weeks", weekday)
            case "n":
                if scope.n is None:
                    raise error("`n` has a value only inside an `on` block", span)
                self.reads_block = True
                return self.graph.const(scope.n)
        raise values.already_reported()

    def check_length(self, items: Argument, schedule: Schedule) -> None:
        if isinstance(items.value, list) and len(items.value) > len(schedule.days):
            counts = f"{len(items.value)} entries, but the schedule has {len(schedule.days)} dates"
            self.problems.warn(f"`{items.span.text}` has {counts}", items.span)
