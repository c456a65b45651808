"""Works out a formula on one date. Known values fold; the rest becomes graph nodes."""

from __future__ import annotations

from collections.abc import Callable

from payoffdsl.base import limits
from payoffdsl.base.calendars import add_period, weekday_of
from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.product import operators, over_dates, schedules, values
from payoffdsl.product.compounding import compounded
from payoffdsl.product.context import Context, Scope
from payoffdsl.product.functions import FUNCTIONS, REDUCTIONS, Argument, element
from payoffdsl.product.names import is_day_count
from payoffdsl.product.payoff import Compared
from payoffdsl.product.per_date import on_this_date
from payoffdsl.product.values import Day, EmptyCell, Period, Value, Watch
from payoffdsl.syntax import tree


class Evaluator:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.graph = context.graph
        self._lets = {let.name: let for let in context.file.lets}
        self._per_date = {term.name: term.per_date for term in context.file.terms}
        self._settled: dict[tuple[object, ...], Value] = {}
        self._open: set[tuple[object, ...]] = set()
        self._depth = 0
        self._over = over_dates.Reducer(context, self.value)

    def value(self, expr: tree.Expr, scope: Scope) -> Value:
        self.context.steps += 1
        self._depth += 1
        try:
            if self._depth > limits.FORMULA_DEPTH.most:
                raise limits.FORMULA_DEPTH.exceeded(expr.span)
            if self.context.steps > limits.FORMULA_STEPS.most:
                raise limits.FORMULA_STEPS.exceeded(expr.span)
            return _RULES[type(expr)](self, expr, scope)
        finally:
            self._depth -= 1

    def argument(self, expr: tree.Expr, scope: Scope) -> Argument:
        return Argument(self.value(expr, scope), expr.span)

    def date(self, expr: tree.Expr, scope: Scope) -> Day:
        return values.date(self.value(expr, scope), expr.span)

    def _number(self, expr: tree.Number, scope: Scope) -> Value:
        return self.graph.const(expr.value)

    def _date(self, expr: tree.DateLiteral, scope: Scope) -> Value:
        return Day.written(schedules.checked_date(expr.day, expr.span) + self.context.history.shift)

    def _blank(self, expr: tree.Blank, scope: Scope) -> Value:
        return EmptyCell(expr.span)

    def _text(self, expr: tree.Text, scope: Scope) -> Value:
        if expr.value in self.context.assets:
            return self.context.level(expr.value, scope, expr.span)
        if hint := did_you_mean(expr.value, self.context.assets):
            raise error(f"there is no underlying `{expr.value}`", expr.span, hint)
        return expr.value

    def _chooses(self, expr: tree.Chooses, scope: Scope) -> Value:
        return self.context.choice(expr, scope)

    def _items(self, expr: tree.Items, scope: Scope) -> Value:
        items = [values.single(self.value(item, scope)) for item in expr.items]
        if all(isinstance(values.entries(item)[0], Day) for item in items):
            limits.SCHEDULE_DATES.check(sum(len(values.entries(item)) for item in items), expr.span)
            return [day for item in items for day in values.entries(item)]
        for item, written in zip(items, expr.items, strict=True):
            if not isinstance(item, Node | Day | EmptyCell):
                raise values.mismatch(item, "one value", written.span)
        return items

    def _name(self, expr: tree.Name, scope: Scope) -> Value:
        name = expr.name
        context = self.context
        if name in scope.local:
            context.reads_block = True
            return context.usable(scope.local[name])
        if name in context.terms:
            value = context.term(name, scope, expr.span)
            if clause := self._per_date.get(name):
                return on_this_date(clause, value, expr.span, scope, context, self.value)
            return value
        if name in self._lets:
            return self._let(self._lets[name], scope)
        if name in context.assets:
            return context.level(name, scope, expr.span)
        if name in context.states:
            return context.state(name, scope)
        return name if is_day_count(name) else context.built_in(name.lower(), scope, expr.span)

    def _let(self, let: tree.Let, scope: Scope) -> Value:
        """Kept for good if it depends on the date alone, and otherwise for the current line."""
        context = self.context
        key = (let, scope.today, scope.previous, scope.rules, scope.between)
        if key in self._settled:
            return self._settled[key]
        line_key = (*key, scope.n, scope.row)
        if line_key not in context.line_cache:
            if key in self._open:
                raise error(
                    f"`{let.name}` is defined in terms of itself", let.span, "use a `state`"
                )
            self._open.add(key)
            try:
                value, settled = context.settled(self.value, let.value, scope._replace(local={}))
            finally:
                self._open.discard(key)
            if settled:
                return self._settled.setdefault(key, value)
            context.line_cache[line_key] = value
        context.reads_block = True
        return context.line_cache[line_key]

    def _unary(self, expr: tree.Unary, scope: Scope) -> Value:
        def apply(x: Value) -> Value:
            if expr.op == "not":
                return ~values.condition(x, expr.operand.span)
            return values.number(x, expr.operand.span) * (-1 if expr.op == "-" else 1)

        return values.each(apply, expr.span, self.value(expr.operand, scope))

    def _binary(self, expr: tree.Binary, scope: Scope) -> Value:
        op = expr.op
        spans = (expr.left.span, expr.right.span)
        left = self.value(expr.left, scope)
        if op in ("and", "or"):
            # `n > 1 and ...` guards what follows it.
            if values.single(left) is self.graph.const(op == "or"):
                return left
            combine = REDUCTIONS["any" if op == "or" else "all"].combine
            return values.each(
                lambda a, b: combine(values.condition(a, spans[0]), values.condition(b, spans[1])),
                expr.span,
                left,
                self.value(expr.right, scope),
            )
        site = self.context.site(expr.span, scope)
        right = self.value(expr.right, scope)
        self.context.slips.see_arithmetic(expr, left, right)
        return values.each(
            lambda a, b: operators.arithmetic(site, op, a, b, spans), expr.span, left, right
        )

    def _compare(self, expr: tree.Compare, scope: Scope) -> Value:
        site = self.context.site(expr.span, scope)
        spans = [operand.span for operand in expr.operands]

        def chain(*sides: Value) -> Node:
            holds = self.graph.true
            for i, op in enumerate(expr.ops):
                a, b = sides[i : i + 2]
                link = operators.compare(site, op, a, b, (spans[i], spans[i + 1]))
                self.context.note(Compared(expr, i, scope.today, a, b, link))
                holds &= link
            return holds

        count = (
            len(scope.schedule.days) if scope.schedule and "n" in (x.text for x in spans) else None
        )
        sides = [self._or_last(side, scope, count) for side in expr.operands]
        self.context.slips.see_pair(expr, *sides[:2])
        return values.each(chain, expr.span, *sides)

    def _or_last(self, expr: tree.Expr, scope: Scope, count: int | None) -> Value:
        """Beside `n`, and in square brackets, `last` is the last position."""
        context = self.context
        names = scope.local, context.terms, self._lets, context.assets, context.states
        if (
            count
            and isinstance(expr, tree.Name)
            and expr.name.lower() == "last"
            and not any(expr.name in x for x in names)
        ):
            return self.graph.const(count)
        return self.value(expr, scope)

    def _conditional(self, expr: tree.Conditional, scope: Scope) -> Value:
        when = self.value(expr.condition, scope)
        if isinstance(only := values.single(when), Node) and only.op == Op.CONST:
            holds = values.condition(only, expr.condition.span).value
            return self.value(expr.then if holds else expr.otherwise, scope)

        def choose(c: Value, a: Value, b: Value) -> Value:
            return operators.choose(values.condition(c, expr.condition.span), a, b, expr.span)

        branches = self.value(expr.then, scope), self.value(expr.otherwise, scope)
        return values.each(choose, expr.span, values.single(when), *branches)

    def _at(self, expr: tree.At, scope: Scope) -> Value:
        day = self.date(expr.when, scope).actual
        now = self.context.now
        if now is not None and day > now:
            message = f"this reads the future: on {now}, what happens on {day} is not yet known"
            raise error(message, expr.span, "move the clause to a block that runs on or after it")
        return self.value(expr.operand, self.context.moved(scope, day))

    def _index(self, expr: tree.Index, scope: Scope) -> Value:
        items = self.argument(expr.operand, scope)
        if isinstance(expr.position, tree.Name) and expr.position.name == "n" and scope.schedule:
            self.context.check_length(items, scope.schedule)
        site = self.context.site(expr.span, scope)
        position = self._or_last(expr.position, scope, len(values.entries(items.value)))
        return element(site, items, Argument(position, expr.position.span))

    def _call(self, expr: tree.Call, scope: Scope) -> Value:
        function = FUNCTIONS.get(expr.function.name)
        if function is None or not function.fewest <= len(expr.arguments) <= function.most:
            raise values.already_reported()
        arguments = [self.argument(argument, scope) for argument in expr.arguments]
        self.context.slips.see_call(expr, arguments[0].value)
        return function.build(self.context.site(expr.span, scope), *arguments)

    def _over_dates(self, expr: tree.Over, scope: Scope) -> Value:
        return self._over.reduce(expr, scope)

    def _compounded(self, expr: tree.Compounded, scope: Scope) -> Value:
        return compounded(expr, scope, self.context, self.value)

    def _period(self, expr: tree.PeriodOf, scope: Scope) -> Value:
        count = values.number(self.value(expr.count, scope), expr.count.span)
        site = self.context.site(expr.span, scope)
        unit = expr.unit
        multiple = 1
        is_part = count.static and self.context.facts.structure(count) % 1
        if unit == "quarters" or (unit == "years" and is_part):
            multiple = 3 if unit == "quarters" else 12
            unit = "months"
        return Period(site.whole(count * multiple, expr.count.span, f"a count of {unit}"), unit)

    def _weekday(self, expr: tree.Weekday, scope: Scope) -> Value:
        if expr.within is None:
            return Period(1, "months", expr.words)
        return scope.rules.rolled(weekday_of(self.date(expr.within, scope).unrolled, expr.words))

    def _on_each_date(self, expr: tree.PerDate, scope: Scope) -> Value:
        base = self.value(expr.operand, scope)
        return on_this_date(expr, base, expr.span, scope, self.context, self.value)

    def _every(self, expr: tree.Every, scope: Scope) -> Value:
        start, end = self.date(expr.start, scope), self.date(expr.end, scope)
        if expr.step is None:
            schedules.check_order(start, end, expr.includes_start, expr.span)
            return Watch(start.actual, end.actual, expr.includes_start)
        step = self.value(expr.step, scope)
        if not isinstance(step, Period):
            raise error("this step has no unit", expr.step.span, "write, say, `every 3 months`")
        month_end = add_period(start.unrolled, 0, "months", month_end=True)
        if (
            scope.rules.month_end
            and (month_end - start.unrolled).days > 4
            and "last" in scope.rules.stub
        ):
            message = f"{start.actual} is not a month's end, so the first period is a long one"
            self.context.problems.warn(
                message, expr.span, f"to take {month_end} in, start `from` it"
            )
        return schedules.generate(step, start, end, expr.includes_start, scope.rules, expr.span)

    def _with_options(self, expr: tree.WithOptions, scope: Scope) -> Value:
        rules = scope.rules
        for option in expr.options:
            rules = rules.with_option(option)
        result = self.value(expr.operand, scope._replace(rules=rules))
        for option in (option for option in expr.options if option.kind == "except"):
            result = schedules.without(
                schedules.as_schedule(result, expr.operand.span), option.value
            )
            if not result.days:
                raise error("this leaves no date", option.span)
        rolls = any(option.kind == "roll" for option in expr.options)
        if isinstance(expr.operand, tree.Every | tree.Binary) or not rolls:
            return result

        def roll(day: Value) -> Day:
            return rules.rolled(values.date(day, expr.operand.span).unrolled)

        return values.each(roll, expr.span, result)


_RULES: dict[type, Callable[..., Value]] = {
    tree.Number: Evaluator._number,
    tree.DateLiteral: Evaluator._date,
    tree.Blank: Evaluator._blank,
    tree.Text: Evaluator._text,
    tree.Chooses: Evaluator._chooses,
    tree.Items: Evaluator._items,
    tree.Name: Evaluator._name,
    tree.Unary: Evaluator._unary,
    tree.Binary: Evaluator._binary,
    tree.Compare: Evaluator._compare,
    tree.Conditional: Evaluator._conditional,
    tree.At: Evaluator._at,
    tree.Index: Evaluator._index,
    tree.Call: Evaluator._call,
    tree.Compounded: Evaluator._compounded,
    tree.Over: Evaluator._over_dates,
    tree.PeriodOf: Evaluator._period,
    tree.Weekday: Evaluator._weekday,
    tree.Yearly: Evaluator._on_each_date,
    tree.Stepping: Evaluator._on_each_date,
    tree.Every: Evaluator._every,
    tree.WithOptions: Evaluator._with_options,
}
