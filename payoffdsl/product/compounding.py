"""`compounded(SOFR from A until B, lookback 5)`: an overnight rate, compounded in arrears.

    rate = (Π (1 + rᵢ dᵢ / basis) − 1) × basis / Σ dᵢ

Here rᵢ is the fixing for business day i, and dᵢ is the calendar days from it to the next.
"""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Callable
from fractions import Fraction

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.product import values
from payoffdsl.product.context import Context, Scope
from payoffdsl.product.values import Period, Value
from payoffdsl.syntax import tree

Evaluate = Callable[[tree.Expr, Scope], Value]
_OF_365_DAYS = ("GBP", "JPY", "AUD", "CAD", "NZD", "HKD", "SGD", "ZAR", "INR", "KRW")


def _conventions(
    expr: tree.Compounded, scope: Scope, context: Context, evaluate: Evaluate
) -> dict[str, int]:
    heading = context.file.headings.get("currency")
    basis = 365 if heading and heading.text.upper() in _OF_365_DAYS else 360
    conventions = {"lookback": 0, "shift": 0, "lockout": 0, "basis": basis}
    for given in expr.conventions:
        if given.name not in conventions:
            hint = did_you_mean(given.name, conventions) or "they are " + ", ".join(conventions)
            raise error(f"`{given.name}` is no convention of compounding", given.span, hint)
        value = evaluate(given.value, scope)
        span = given.value.span
        if isinstance(value, Period) and value.unit.endswith("days"):
            value = context.graph.const(value.count)
        count = context.site(span, scope).whole(values.number(value, span), span, "a count of days")
        if count not in ((360, 365) if given.name == "basis" else range(31)):
            raise error("a basis is 360 or 365, and the others are 0 to 30 business days", span)
        conventions[given.name] = count
    return conventions


def compounded(expr: tree.Compounded, scope: Scope, context: Context, evaluate: Evaluate) -> Value:
    """A lookback moves only the fixings. A shift moves the days that weigh them too."""
    given = _conventions(expr, scope, context, evaluate)
    calendar = scope.rules.calendar

    def earlier(day: datetime.date, count: int) -> datetime.date:
        return calendar.add_business_days(day, -count) if count else calendar.roll(day, "preceding")

    start, end = (values.date(evaluate(x, scope), x.span).actual for x in (expr.start, expr.end))
    if end <= start:
        raise error(f"this period ends on {end}, which is not after its start, {start}", expr.span)
    if given["shift"]:
        start, end = earlier(start, given["shift"]), earlier(end, given["shift"])
    between = (start + datetime.timedelta(k) for k in range(1, (end - start).days))
    days = [start, *filter(calendar.is_business_day, between), end]
    growth = context.graph.one
    last = max(len(days) - 2 - given["lockout"], 0)  # the last day to take a fixing of its own
    for index, (day, following) in enumerate(context.paced([*itertools.pairwise(days)], expr.span)):
        fixed = earlier(days[min(index, last)], given["lookback"])
        if context.now is not None and fixed > context.now:
            message = (
                f"this reads the future: on {context.now}, the rate of {fixed} is not yet known"
            )
            raise error(
                message, expr.span, "move the clause to the period's end, or add a lookback"
            )
        inner = scope._replace(today=fixed, previous=None, between=False)
        rate = values.number(evaluate(expr.operand, inner), expr.operand.span)
        growth *= rate * Fraction((following - day).days, given["basis"]) + 1
    return (growth - 1) * Fraction(given["basis"], max((end - start).days, 1))
