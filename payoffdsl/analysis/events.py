"""The dates on which something may happen to a product."""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from dataclasses import dataclass

from payoffdsl.base.errors import Span
from payoffdsl.product.payoff import Ending, Flow, Payoff


@dataclass(frozen=True)
class KeyDate:
    date: datetime.date
    events: tuple[str, ...]  # the labels of payments, whose choice it is, and `may end`
    paid_on: tuple[datetime.date, ...]


def events_of(payoff: Payoff) -> list[KeyDate]:
    """Each date on which a payment is decided, a right falls due or the product may end early."""
    events: dict[datetime.date, dict[str, None]] = defaultdict(dict)
    paid: dict[datetime.date, set[datetime.date]] = defaultdict(set)
    for item in payoff.course:
        if isinstance(item, Flow):
            events[item.decided][item.label] = None
            paid[item.decided].add(item.paid)
        elif not isinstance(item, Ending):
            events[item.day][f"{item.written.party} chooses"] = None
    for ending in (x for x in payoff.endings if x.day < payoff.dates[-1]):
        events[ending.day]["may end"] = None
    return [KeyDate(day, tuple(events[day]), tuple(sorted(paid[day]))) for day in sorted(events)]


def coupon_clauses(unrun: Payoff, by_label: bool) -> set[Span]:
    """The `pay` lines that recur without ending the product, and maybe those labelled coupons."""
    ends = {(ending.day, ending.guard) for ending in unrun.endings}
    going_on = Counter(flow.span for flow in unrun.flows if (flow.decided, flow.guard) not in ends)
    clauses = {span for span, count in going_on.items() if count > 1}
    if by_label:
        clauses |= {flow.span for flow in unrun.flows if "coupon" in flow.label.lower()}
    return clauses
