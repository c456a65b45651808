"""Where a running trade stands, as a table."""

from __future__ import annotations

from payoffdsl.answers.figures import amount, shown
from payoffdsl.answers.tables import Table
from payoffdsl.product.status import Status

_LATEST_PAYMENTS = 12  # that are listed; a note under the table adds up the earlier ones


def status_tables(status: Status) -> list[Table]:
    if not (status.has_started or status.watched):
        return []
    rows = [[f"state {name}", shown(value)] for name, value in status.states.items()]
    for item in status.watched:
        when = f", since {item.date}" if item.is_breach else " so far"
        rows.append([f"line {item.line}: {item.formula}", shown(item.value) + when])
    for verb, payments in (("paid", status.paid), ("fixed, to be paid", status.unpaid)):
        rows += [
            [f"{p.label}, {verb} on {p.paid_on}", amount(p.amount)]
            for p in payments[-_LATEST_PAYMENTS:]
        ]
    ending = "ended early" if status.ended_early else "ended"
    title = f"Status: {ending} on {status.ended_on}" if status.ended_on else "Status: running"
    earlier = status.paid[:-_LATEST_PAYMENTS]
    note = f"{len(earlier)} earlier payments came to {amount(sum(p.amount for p in earlier))}."
    return [Table(title, ["", "value"], rows, note if earlier else "")]
