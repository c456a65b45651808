"""What a formula can be: a number or condition (a graph node), a date, a schedule, or a list."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from payoffdsl.base.errors import PayoffError, Span, error
from payoffdsl.graph.nodes import Node


class Day(NamedTuple):
    actual: datetime.date
    unrolled: datetime.date

    @staticmethod
    def written(day: datetime.date) -> Day:
        return Day(day, day)


@dataclass(frozen=True)
class Period:
    count: int
    unit: str
    weekday: str | None = None  # on which its steps land, such as `third friday`


@dataclass(frozen=True, eq=False)
class Schedule:
    days: tuple[Day, ...]
    before: datetime.date | None = None  # `previous` on the first date
    table: str | None = None
    unrolled_before: datetime.date | None = None


@dataclass(frozen=True)
class Watch:
    """`continuously from start until end`."""

    start: datetime.date
    end: datetime.date
    includes_start: bool


@dataclass(frozen=True)
class EmptyCell:
    span: Span


Value: TypeAlias = "Node | Day | Period | Schedule | Watch | EmptyCell | str | list[Value]"


def already_reported() -> PayoffError:
    """Abandons a line that uses something faulty, without a second message."""
    return PayoffError([])


def describe(value: Value) -> str:
    if isinstance(value, Node):
        return "a true/false condition" if value.is_condition else "a number"
    if isinstance(value, list):
        return f"a list of {len(value)}"
    kinds = {
        Day: "a date",
        Period: "a period",
        Schedule: "a schedule",
        Watch: "a continuous watch",
        EmptyCell: "an empty table cell",
        str: "text",
    }
    return kinds[type(value)]


def mismatch(value: Value, wanted: str, span: Span) -> PayoffError:
    hint = None
    if isinstance(value, list):
        hint = "pick one with `[1]` or `[n]`, or reduce it with min, max, sum, average, any or all"
    elif isinstance(value, EmptyCell):
        hint = (
            f"the cell is on line {value.span.line}; guard this clause, as in `if n >= 2 and ...`"
        )
    elif isinstance(value, Watch):
        hint = "`continuously` goes after `over` in any, all, min or max"
    elif isinstance(value, Period):
        hint = "a date that is worked out needs brackets after `at`: `A at (start + 3 months)`"
    elif isinstance(value, Day) and wanted == "a number":
        hint = "count the time between two dates with `days(a, b)` or `years(a, b)`"
    elif isinstance(value, Node) and value.is_condition and wanted == "a number":
        hint = "write `1 if condition else 0`"
    elif isinstance(value, Node) and wanted.startswith("a true"):
        hint = "compare it with something, as in `x > 0`"
    elif isinstance(value, Node):
        hint = "dates are written year-month-day, as in 2026-01-31"
    return error(
        f"`{span.text[:60]}` is {describe(value)}, but {wanted} is needed here", span, hint
    )


def single(value: Value) -> Value:
    """With one underlying, `spot` is a list of one, which can stand wherever its entry can."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def number(value: Value, span: Span) -> Node:
    value = single(value)
    if isinstance(value, Node) and not value.is_condition:
        return value
    raise mismatch(value, "a number", span)


def condition(value: Value, span: Span) -> Node:
    value = single(value)
    if isinstance(value, Node) and value.is_condition:
        return value
    raise mismatch(value, "a true/false condition", span)


def date(value: Value, span: Span) -> Day:
    value = single(value)
    if isinstance(value, Day):
        return value
    raise mismatch(value, "a date", span)


def entries(value: Value) -> list[Value]:
    if isinstance(value, Schedule):
        return list(value.days)
    return value if isinstance(value, list) else [value]


def each(function: Callable[..., Value], span: Span, *values: Value) -> Value:
    """Applies a function element by element. A single value goes with every element."""
    lengths = {len(entries(value)) for value in values if isinstance(value, list | Schedule)}
    if not lengths:
        return function(*values)
    if len(lengths) > 1:
        sizes = " and ".join(map(str, sorted(lengths)))
        hint = "lists are combined element by element, so they need the same length"
        raise error(f"this combines lists of {sizes} entries", span, hint)
    length = lengths.pop()
    columns = [entries(v) if isinstance(v, list | Schedule) else [v] * length for v in values]
    return [function(*row) for row in zip(*columns, strict=True)]
