"""Where a running trade stands on the valuation date."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.product.payoff import Payoff
from payoffdsl.product.values import Day, Period, Schedule, Value, Watch, describe, single

Plain = float | bool | str | list["Plain"]


@dataclass(frozen=True)
class Payment:
    fixed_on: datetime.date
    paid_on: datetime.date
    label: str
    amount: float
    line: int


@dataclass(frozen=True)
class Watched:
    """An `over`, as far as the fixings go. For `any` and `all`, `date` is when it last changed."""

    line: int
    formula: str
    value: Plain
    date: datetime.date

    @property
    def is_breach(self) -> bool:
        """An `any` that is true, or an `all` that is false."""
        return self.value is self.formula.lower().startswith("any")


@dataclass(frozen=True)
class Status:
    has_started: bool  # some block has run
    ended_on: datetime.date | None
    ended_early: bool
    states: dict[str, Plain]
    watched: tuple[Watched, ...]
    paid: tuple[Payment, ...]
    unpaid: tuple[Payment, ...]  # fixed already, and counted in the price


def plain(value: Value, known: Known) -> Plain:
    match value:
        case Node():
            return bool(known(value)) if value.is_condition else float(known(value))
        case Day():
            return value.actual.isoformat()
        case list():
            return [plain(entry, known) for entry in value]
        case Schedule():
            return [day.actual.isoformat() for day in value.days]
        case Period():
            return f"{value.count} {value.unit}"
        case Watch():
            return f"continuously from {value.start} until {value.end}"
    return value if isinstance(value, str) else describe(value)


def status_of(payoff: Payoff, known: Known, date: datetime.date) -> Status:
    payments = [
        Payment(flow.decided, flow.paid, flow.label, float(known(flow.amount)), flow.span.line)
        for flow in payoff.flows
        # One in another currency waits for its rate, and one under today's right for the choice.
        if flow.decided <= date and flow.amount.static and flow.condition.static
    ]
    last = payoff.dates[-1]
    ended = min(
        (x.day for x in payoff.endings if x.day <= date and x.condition.static), default=last
    )
    return Status(
        payoff.dates[0] <= date,
        ended if ended <= date and not payoff.unfinished else None,
        ended < last,
        {name: plain(value, known) for name, value in payoff.states.items()},
        tuple(
            Watched(expr.span.line, expr.span.text, plain(single(value), known), day)
            for expr, (day, value) in payoff.running.items()
            if _is_known(value)
        ),
        tuple(payment for payment in payments if payment.paid_on < date),
        tuple(payment for payment in payments if payment.paid_on >= date),
    )


def _is_known(value: Value) -> bool:
    if isinstance(value, list):
        return all(map(_is_known, value))
    return isinstance(value, Node) and value.static
