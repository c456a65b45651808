"""Runs a product on one given path, and lists all that happens."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, shown
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.answers.workbook import Tab, tab_of
from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.known import Known
from payoffdsl.inputs.examples import example_in
from payoffdsl.inputs.histories import Histories, closes_for
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.sample_paths import Close
from payoffdsl.product import checking
from payoffdsl.product.payoff import (
    Change,
    Ending,
    EndOfHistory,
    Flow,
    Happening,
    History,
    Right,
)
from payoffdsl.product.status import Payment, Plain, plain, status_of


@dataclass(frozen=True)
class Event:
    date: datetime.date
    line: int
    kind: str  # comparison, right, state, payment or stop
    text: str
    value: Plain | None = None  # whether a comparison holds, a state's new value, or an amount
    left: Plain | None = None
    operator: str | None = None
    right: Plain | None = None
    paid_on: datetime.date | None = None


@dataclass(frozen=True)
class Replay(Answer):
    events: tuple[Event, ...]
    payments: tuple[Payment, ...]
    total: float
    ended_on: datetime.date | None  # None if the fixings stop first
    currency: str
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(event) for event in self.events]

    def _tabs(self) -> list[Tab]:
        tabs = super()._tabs()
        if self.payments:
            tabs.append(tab_of("Payments", plain_data(self.payments), self._unit))
        return tabs

    def _tables(self) -> list[Table]:
        rows = []
        last = None
        for event in self.events:
            value = "" if event.value is None else shown(event.value)
            if event.left is not None and event.right is not None:
                detail = f"{shown(event.left)} {event.operator} {shown(event.right)}"
            else:
                detail = f"paid on {event.paid_on}" if event.paid_on else ""
            text = f"pay {event.text}" if event.kind == "payment" else event.text
            rows.append(
                [
                    str(event.date) if event.date != last else "",
                    str(event.line),
                    text,
                    detail,
                    value,
                ]
            )
            last = event.date
        ending = (
            f"ended on {self.ended_on}"
            if self.ended_on
            else "is still running where the fixings stop"
        )
        note = f"Total paid: {amount(self.total)} {self.currency}. The product {ending}."
        return [Table("", ["date", "line", "clause", "detail", "result"], rows, note, (0, 2, 3))]


def _event(item: Happening, known: Known) -> Event | None:
    if isinstance(item, Flow):
        return Event(
            item.decided,
            item.span.line,
            "payment",
            item.label,
            plain(item.amount, known),
            paid_on=item.paid,
        )
    if isinstance(item, Ending):
        return Event(item.day, item.span.line, "stop", "stop")
    if isinstance(item, Right):
        return Event(
            item.day, item.written.span.line, "right", item.written.span.text, item.choice.value
        )
    if item.day is None:
        return None
    if isinstance(item, Change):
        text = f"{item.statement.name} = {item.statement.value.span.text}"
        return Event(item.day, item.statement.span.line, "state", text, plain(item.value, known))
    sides = item.expr.operands[item.link : item.link + 2]
    operator = item.expr.ops[item.link]
    text = f"{sides[0].span.text} {operator} {sides[1].span.text}"
    left, right, holds = (plain(x, known) for x in (item.left, item.right, item.holds))
    return Event(item.day, item.expr.span.line, "comparison", text, holds, left, operator, right)


@noting_inputs
def replay(product: Product, fixings: Histories) -> Replay:
    """Each comparison with its two sides, and each payment, on the path in a fixings file. The
    path may be a few levels in % of initial: in a file, or a list with one for each observation."""
    if example := example_in(product, fixings):
        return replayed(product, *example)
    closes, notes = closes_for(product, fixings)
    last = max(max(series) for series in closes.values())

    def close(name: str, day: datetime.date) -> Fraction | None:
        if day > last:
            raise EndOfHistory
        return closes[name].get(day)

    return replayed(product, close, notes)


def replayed(product: Product, close: Close, notes: Sequence[Diagnostic] = ()) -> Replay:
    payoff = checking.lower(tree_of(product), History(datetime.date.max, close))
    known = payoff.facts.peek
    events = sorted(
        filter(None, (_event(item, known) for item in payoff.trail)), key=lambda x: x.date
    )
    status = status_of(payoff, known, datetime.date.max)
    total = float(sum(known(flow.amount) for flow in payoff.flows))
    warnings = tuple(item.one_line() for item in (*product.warnings, *notes, *payoff.warnings))
    return Replay(tuple(events), status.paid, total, status.ended_on, product.currency, warnings)
