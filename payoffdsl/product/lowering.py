"""Runs a product's blocks date by date, and collects its cash flows."""

from __future__ import annotations

import datetime
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from payoffdsl.base import limits
from payoffdsl.base.calendars import Calendar
from payoffdsl.base.errors import Collector, PayoffError, error
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.product import choices, operators, schedules, values
from payoffdsl.product.context import Context, Meanings, Scope, on_date
from payoffdsl.product.formulas import Evaluator
from payoffdsl.product.payoff import Change, Ending, EndOfHistory, Flow, History, Payoff
from payoffdsl.product.schedules import DateRules
from payoffdsl.product.terms import input_names, literal_inputs
from payoffdsl.product.values import Schedule, Value
from payoffdsl.syntax import tree


class Lowering:
    """One pass over a product. Mistakes go to `problems`, and the pass carries on after them."""

    def __init__(self, file: tree.File, history: History, problems: Collector) -> None:
        self.file = file
        self.problems = problems
        self.context = Context(file, history, problems)
        self.graph = self.context.graph
        self.payoff = self.context.payoff
        self.evaluator = Evaluator(self.context)
        self.rules = self.payment_rules = DateRules(Calendar())
        self.alive = self.graph.true
        self.reached: set[tree.Statement] = set()

    def run(self) -> Payoff:
        try:
            self._run()
        except EndOfHistory:
            self.payoff.unfinished = self.context.now or datetime.date.min
        self.payoff.warnings = self.problems.warnings
        return self.payoff

    def _run(self) -> None:
        context = self.context
        self._calendars()
        self._terms()
        undated = Scope(self.rules)
        for require in self.file.requires:
            with self.problems:
                self._require(require, undated)
        agenda = self._agenda(undated)
        self.payoff.dates = sorted(agenda)
        context.now = min(agenda, default=None)  # a state's first value is needed from then
        for state in self.file.states:
            context.states[state.name] = values.already_reported()
            with self.problems:
                context.states[state.name] = self._first_state(state, undated)
        self._end_of_day(datetime.date.min)
        for day in context.paced(self.payoff.dates, None):
            context.now = day
            for block, schedule, index in agenda[day]:
                self._statements(block.body, on_date(undated, schedule, index), {}, self.graph.true)
            self._end_of_day(day)

    def _calendars(self) -> None:
        headings = self.file.headings
        holidays: set[datetime.date] = set()
        for part in headings["holidays"].parts if "holidays" in headings else ():
            with self.problems:
                if not isinstance(part, tree.Expr) or any(
                    isinstance(p, tree.Name) for p in part.walk()
                ):
                    raise error("holidays are written out as dates", part.span)
                listed = values.entries(self.evaluator.value(part, Scope(self.rules)))
                shift = self.context.history.shift  # a holiday does not move with a backtest
                holidays.update(values.date(day, part.span).actual - shift for day in listed)

        def rules(kind: str, fallback: Calendar) -> DateRules:
            with self.problems:
                if kind in headings:
                    fallback = Calendar.named(headings[kind].text, headings[kind].span)
            roll = headings["roll"].text if "roll" in headings else "following"
            calendar = replace(fallback, holidays=frozenset(holidays))
            return DateRules(calendar, roll, is_shifted=bool(self.context.history.shift))

        self.rules = rules("calendar", Calendar())
        self.payment_rules = rules("payment_calendar", self.rules.calendar)

    def _terms(self) -> None:
        context = self.context
        context.facts.inputs.update(literal_inputs(self.file))
        tables = {term.table for term in self.file.terms if isinstance(term, tree.Column)}
        for term, key in input_names(self.file).items():
            context.terms.setdefault(term.name, values.already_reported())
            with self.problems:
                value = self._with_inputs(
                    term, key, self.evaluator.value(term.value, Scope(self.rules))
                )
                if isinstance(term, tree.Column):
                    context.columns.setdefault(term.name, {})[term.table] = value
                elif term.name in tables:
                    value = schedules.as_schedule(value, term.span, term.name)
                context.terms[term.name] = self.payoff.terms[key.removeprefix("term.")] = value

    def _with_inputs(self, term: tree.Term, key: str, value: Value) -> Value:
        """A number that is written out becomes an input; one worked out gains an input of zero."""
        inputs = self.context.facts.inputs

        def entry(name: str, x: Value) -> Value:
            if not isinstance(x, Node):
                return x
            if not x.static or any(isinstance(part, tree.At) for part in term.value.walk()):
                hint = f"write `let {term.name} = ...` below the terms"
                raise error("a term is a constant, so it cannot read a level", term.span, hint)
            if x.is_condition:
                return x
            self.payoff.term_inputs.setdefault(key, []).append(name)
            if name in inputs:
                return self.graph.leaf(Op.INPUT, name)
            self.context.facts.peek(x)  # a division by zero is reported here, at its own line
            inputs[name] = Fraction(0)
            return x + self.graph.leaf(Op.INPUT, name)

        if isinstance(value, list):
            return [entry(f"{key}[{number}]", item) for number, item in enumerate(value, 1)]
        return entry(key, value)

    def _first_state(self, state: tree.State, scope: Scope) -> Value:
        value = self.evaluator.value(state.value, scope)
        for entry in values.entries(value):
            if not isinstance(entry, Node):
                raise values.mismatch(entry, "a number or true/false", state.value.span)
        return value

    def _agenda(self, scope: Scope) -> dict[datetime.date, list[tuple[tree.Block, Schedule, int]]]:
        agenda = defaultdict(list)
        for block in self.file.blocks:
            with self.problems:
                dates = self.evaluator.value(block.schedule, scope)
                schedule = schedules.as_schedule(dates, block.schedule.span)
                self.context.steps += len(schedule.days) * 10
                limits.FORMULA_STEPS.check(self.context.steps, block.span)
                self.payoff.schedules[block] = [day.actual for day in schedule.days]
                for index, day in enumerate(schedule.days):
                    agenda[day.actual].append((block, schedule, index))
        return agenda

    def _end_of_day(self, day: datetime.date) -> None:
        context = self.context
        context.past_states.append((day, dict(context.states)))
        if day <= context.history.date:
            self.payoff.states = {
                name: value
                for name, value in context.states.items()
                if not isinstance(value, PayoffError)
            }

    def _statements(
        self, body: Sequence[tree.Statement], scope: Scope, local: Meanings, guard: Node
    ) -> None:
        """`guard` is the condition, within this date's block, under which the body runs."""
        scope = scope._replace(local=local)
        for statement in body:
            if self.alive is self.graph.false:
                return
            self.reached.add(statement)
            self.context.line_cache.clear()
            self.context.reach = self.alive & guard
            with self.problems:
                self._statement(statement, scope, local, guard)
            if isinstance(statement, tree.Stop):
                return

    def _statement(
        self, statement: tree.Statement, scope: Scope, local: Meanings, guard: Node
    ) -> None:
        match statement:
            case tree.If():
                self._if(statement, scope, local, guard)
            case tree.Pay():
                self._pay(statement, scope, guard)
            case tree.Stop():
                today = self.context.today(scope, statement.span)
                self.context.note(Ending(today, self.alive & guard, statement.span, guard))
                self.alive &= ~guard
            case tree.Let():
                value: Value | PayoffError = values.already_reported()
                try:
                    value = self.evaluator.value(statement.value, scope)
                finally:
                    local[statement.name] = value
            case tree.Assign():
                self._assign(statement, scope)
            case tree.Require():
                self._require(statement, scope)

    def _if(self, statement: tree.If, scope: Scope, local: Meanings, guard: Node) -> None:
        # After a mistake in the condition, an unknown one lets both branches be checked.
        holds = None
        earlier = len(self.payoff.rights)
        with self.problems:
            test = statement.condition
            holds = values.condition(self.evaluator.value(test, scope), test.span)
        holds = holds or self.graph.leaf(Op.NORMAL, len(self.graph.nodes)) >= 0
        choices.locate_in(statement, holds, self.payoff.rights[earlier:])
        if holds.op == Op.CONST:
            self._statements(
                statement.then if holds.value else statement.otherwise, scope, local, guard
            )
            return
        context = self.context
        before = context.states
        then_local = dict(local)
        else_local = dict(local)
        context.states = then_states = dict(before)
        self._statements(statement.then, scope, then_local, guard & holds)
        context.states = else_states = before
        self._statements(statement.otherwise, scope, else_local, guard & ~holds)
        for merged, one, other in (
            (before, then_states, else_states),
            (local, then_local, else_local),
        ):
            for name in [name for name in one if name in other]:
                a, b = one[name], other[name]
                try:
                    usable = context.usable(a), context.usable(b)
                    merged[name] = operators.choose(holds, *usable, statement.span)
                except PayoffError as mismatch:
                    # Each branch may have its own `let` of one name; only a later use is wrong.
                    merged[name] = mismatch

    def _assign(self, statement: tree.Assign, scope: Scope) -> None:
        states = self.context.states
        value = self.evaluator.value(statement.value, scope)
        old = values.entries(
            self.context.usable(states.get(statement.name, values.already_reported()))
        )
        is_flag = isinstance(old[0], Node) and old[0].is_condition
        kind = values.condition if is_flag else values.number
        span = statement.value.span
        if isinstance(states[statement.name], list):
            value = values.each(lambda _, x: kind(x, span), span, old, value)
        else:
            value = kind(value, span)
        states[statement.name] = value
        self.context.note(Change(statement, scope.today, value))

    def _pay(self, statement: tree.Pay, scope: Scope, guard: Node) -> None:
        today = paid = self.context.today(scope, statement.span)
        amount = values.number(self.evaluator.value(statement.amount, scope), statement.amount.span)
        if statement.when:
            paid = self.evaluator.date(
                statement.when, scope._replace(rules=self.payment_rules)
            ).actual
            if paid < today:
                message = f"this pays on {paid}, before the amount is fixed on {today}"
                raise error(message, statement.when.span, "pay on `today` or a later date")
        elif "payment_calendar" in self.file.headings:
            paid = self.payment_rules.calendar.roll(today, "following")
        amount = self._converted(amount, statement, scope._replace(today=paid))
        if amount.static:
            self.context.facts.peek(self.context.site(statement.amount.span, scope).tagged(amount))
        flow = Flow(today, paid, statement.label, amount, self.alive & guard, statement.span, guard)
        self.context.note(flow)

    def _converted(self, amount: Node, statement: tree.Pay, scope: Scope) -> Node:
        """The amount in the product's currency, at the rate of the day on which it is paid."""
        heading = self.file.headings.get("currency")
        other = statement.currency
        if not (other and heading) or other == (home := heading.text.upper()):
            return amount
        pairs = {name.upper().replace("/", ""): name for name in self.context.assets}
        if not (pair := pairs.get(other + home) or pairs.get(home + other)):
            hint = f"add {other}{home} or {home}{other} to the underlyings"
            raise error(f"a payment in {other} needs its exchange rate", statement.span, hint)
        rate = self.context.level(pair, scope, statement.span)
        return amount * rate if other + home in pairs else amount / rate

    def _require(self, statement: tree.Require, scope: Scope) -> None:
        span = statement.condition.span
        for entry in values.entries(self.evaluator.value(statement.condition, scope)):
            holds = values.condition(entry, span)
            if not holds.static:
                raise error("`require` checks the terms, so it cannot read a level", span)
            if not holds.value:
                raise error(statement.message or "this requirement is not met", span)
