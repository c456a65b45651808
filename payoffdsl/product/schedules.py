"""Date arithmetic and schedules under a product's conventions."""

from __future__ import annotations

import datetime
import functools
import itertools
from dataclasses import dataclass, replace

from payoffdsl.base import calendars, limits
from payoffdsl.base.calendars import Calendar
from payoffdsl.base.errors import Span, error
from payoffdsl.product import values
from payoffdsl.product.values import Day, Period, Schedule, Value
from payoffdsl.syntax.tree import DateOption

_FEWEST_DAYS = {"business days": 2, "days": 1, "weeks": 7, "months": 28, "years": 365}
_LONGEST_SLIVER = 6  # days; a stub of a week or more is taken to be meant


@dataclass(frozen=True)
class DateRules:
    calendar: Calendar
    roll: str = "following"
    month_end: bool = False
    stub: str = "short last"
    is_shifted: bool = False
    weekday: str | None = None  # of the month, on which steps of months land

    def with_option(self, option: DateOption) -> DateRules:
        match option.kind:
            case "calendar":
                named = Calendar.named(option.value, option.span)
                return replace(self, calendar=replace(named, holidays=self.calendar.holidays))
            case "roll":
                return replace(self, roll=option.value)
            case "stub":
                return replace(self, stub=option.value)
            case "except":
                return self
            case "weekday" if option.value.split()[1] in calendars.WEEKDAYS:
                return replace(self, weekday=option.value)
            case "weekday":
                raise error(f"`{option.value.split()[1]}` is not a day of the week", option.span)
        return replace(self, month_end=True)

    def moved(self, day: datetime.date, count: int, unit: str) -> datetime.date:
        moved = calendars.add_period(day, count, unit, self.month_end)
        is_monthly = self.weekday and unit in ("months", "years")
        return calendars.weekday_of(moved, self.weekday) if self.weekday and is_monthly else moved

    def rolled(self, unrolled: datetime.date) -> Day:
        return Day(self.calendar.roll(unrolled, self.roll), unrolled)


def checked_date(day: datetime.date, span: Span) -> datetime.date:
    if not calendars.FIRST_DATE <= day <= calendars.LAST_DATE:
        raise calendars.out_of_range(span)
    return day


def _check_length(period: Period, span: Span) -> None:
    longest = calendars.LAST_DATE - calendars.FIRST_DATE
    if abs(period.count) * _FEWEST_DAYS[period.unit] > longest.days:
        raise calendars.out_of_range(span)


def shifted(start: Day, period: Period, rules: DateRules, span: Span) -> Day:
    """Months and years count from the unrolled date, as schedules do; days from the actual one."""
    _check_length(period, span)
    try:
        if period.unit == "business days":
            moved = Day.written(rules.calendar.add_business_days(start.actual, period.count))
        else:
            base = start.unrolled if period.unit in ("months", "years") else start.actual
            moved = rules.rolled(rules.moved(base, period.count, period.unit))
    except RuntimeError:
        raise calendars.out_of_range(span) from None
    checked_date(moved.actual, span)
    return moved


def check_order(start: Day, end: Day, includes_start: bool, span: Span) -> None:
    if end.actual < start.actual or (end.actual == start.actual and not includes_start):
        message = (
            f"this schedule ends on {end.actual}, which is not after its start, {start.actual}"
        )
        raise error(message, span, "the earlier date goes before `until`")


def generate(
    step: Period, start: Day, end: Day, includes_start: bool, rules: DateRules, span: Span
) -> Schedule:
    if step.count < 1:
        raise error("a schedule must step forwards, by at least one day", span)
    _check_length(step, span)
    check_order(start, end, includes_start, span)
    length = (end.unrolled - start.unrolled).days
    limits.SCHEDULE_DATES.check(length / (step.count * _FEWEST_DAYS[step.unit]), span)
    try:
        make = _on_weekdays if step.weekday else _generate
        schedule = make(step, start, end, includes_start, rules)
    except RuntimeError:
        raise calendars.out_of_range(span) from None
    limits.SCHEDULE_DATES.check(len(schedule.days), span)
    return schedule


@functools.lru_cache(maxsize=256)
def _generate(
    step: Period, start: Day, end: Day, includes_start: bool, rules: DateRules
) -> Schedule:
    backwards = rules.stub.endswith("first")
    anchor, far = (end, start) if backwards else (start, end)
    count = -step.count if backwards else step.count
    between: list[datetime.date] = []
    for steps in itertools.count(1):
        if step.unit == "business days":
            day = rules.calendar.add_business_days(between[-1] if between else anchor.actual, count)
        else:
            day = rules.moved(anchor.unrolled, steps * count, step.unit)
        edge = far.actual if step.unit == "business days" else far.unrolled
        if (day <= edge) if backwards else (day >= edge):
            # Shifting both ends by some days can leave a sliver of a month that was never meant.
            is_sliver = rules.is_shifted and step.unit in ("months", "years")
            is_sliver &= bool(between) and abs((edge - between[-1]).days) <= _LONGEST_SLIVER
            if day != edge and (is_sliver or rules.stub.startswith("long")):
                del between[-1:]
            break
        between.append(day)
    return _framed(between, start, end, includes_start, rules)


def _on_weekdays(
    step: Period, start: Day, end: Day, includes_start: bool, rules: DateRules
) -> Schedule:
    count = (end.unrolled - start.unrolled).days // _FEWEST_DAYS[step.unit] + 2
    days = (calendars.add_period(start.unrolled, k, step.unit) for k in range(count))
    between = [calendars.weekday_of(day, step.weekday or "") for day in days]
    return _framed(between, start, end, includes_start, rules)


def _framed(
    between: list[datetime.date], start: Day, end: Day, includes_start: bool, rules: DateRules
) -> Schedule:
    # Keyed by the actual date: two dates that roll onto one count once.
    rolled = {day.actual: day for day in map(rules.rolled, sorted(between))}
    inner = [day for day in rolled.values() if start.actual < day.actual < end.actual]
    if includes_start:
        return Schedule((start, *inner, end) if start.actual < end.actual else (end,))
    return Schedule((*inner, end), start.actual, unrolled_before=start.unrolled)


@functools.lru_cache(maxsize=64)
def without(schedule: Schedule, end: str) -> Schedule:
    """The schedule with its `first` or its `last` date left out."""
    if end == "last":
        return replace(schedule, days=schedule.days[:-1])
    first = schedule.days[0]
    return Schedule(schedule.days[1:], first.actual, unrolled_before=first.unrolled)


def as_schedule(value: Value, span: Span, table: str | None = None) -> Schedule:
    if isinstance(value, Schedule):
        return value
    days: list[Day] = []
    for entry in values.entries(value):
        if not isinstance(entry, Day):
            raise values.mismatch(entry, "a date or a schedule", span)
        if days and (entry.actual < days[-1].actual or (table and entry == days[-1])):
            message = f"these dates are out of order: {entry.actual} comes after {days[-1].actual}"
            raise error(message, span, "list each date once, earliest first; is a year mistyped?")
        if not days or entry.actual > days[-1].actual:
            days.append(entry)
    limits.SCHEDULE_DATES.check(len(days), span)
    return Schedule(tuple(days), table=table)
