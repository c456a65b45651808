"""What this stage hands on: a product's cash flows as graph nodes, and what is already known."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from payoffdsl.base.errors import Diagnostic, Span
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Graph, Node
from payoffdsl.product.values import Value
from payoffdsl.syntax import tree


@dataclass(frozen=True)
class History:
    """Levels are known up to and including `date`. `close` gives None for a missing one."""

    date: datetime.date = datetime.date.min
    close: Callable[[str, datetime.date], Fraction | None] = lambda name, day: None
    shift: datetime.timedelta = datetime.timedelta()  # moves every written date, for a backtest
    rates: Container[str] = ()  # the underlyings that are rates

    @property
    def is_replay(self) -> bool:
        """Every level is known, until `close` raises EndOfHistory."""
        return self.date == datetime.date.max


class EndOfHistory(Exception):
    """The path that is being replayed stops before this date."""


@dataclass(frozen=True)
class Flow:
    decided: datetime.date
    paid: datetime.date
    label: str
    amount: Node
    condition: Node
    span: Span
    guard: Node  # the condition, given that the product has not ended


@dataclass(frozen=True)
class Ending:
    day: datetime.date
    condition: Node
    span: Span
    guard: Node


@dataclass(eq=False)
class Right:
    """One party's choice on one date. A past one's `choice` is a constant."""

    written: tree.Chooses
    day: datetime.date
    choice: Node
    reach: Node  # that the product gets as far as this choice
    to_go_on: bool | None = None  # the choice with which it does not `stop`, if there is just one


class Compared(NamedTuple):
    """One comparison on one date. In a chain such as `90 < A < 110`, `link` says which, from 0."""

    expr: tree.Compare
    link: int
    day: datetime.date | None
    left: Value
    right: Value
    holds: Node


class Change(NamedTuple):
    statement: tree.Assign
    day: datetime.date | None
    value: Value


Happening = Compared | Change | Flow | Ending | Right


@dataclass
class Payoff:
    graph: Graph
    facts: Facts
    flows: list[Flow] = field(default_factory=list)
    endings: list[Ending] = field(default_factory=list)
    rights: list[Right] = field(default_factory=list)
    course: list[Flow | Ending | Right] = field(default_factory=list)  # all three, as they run
    dates: list[datetime.date] = field(default_factory=list)  # on which any block runs
    schedules: dict[tree.Block, list[datetime.date]] = field(default_factory=dict)
    terms: dict[str, Value] = field(default_factory=dict)
    term_inputs: dict[str, list[str]] = field(default_factory=dict)
    fixings: dict[str, tuple[str, datetime.date]] = field(default_factory=dict)  # by input name
    tests: list[Compared] = field(default_factory=list)  # every comparison that is still open
    trail: list[Happening] = field(default_factory=list)  # of a replay
    unfinished: datetime.date | None = None  # the first date that a replay could not run
    states: dict[str, Value] = field(default_factory=dict)  # as of the valuation date
    # Each `over` as far as it is known, with the date on which it last changed.
    running: dict[tree.Over, tuple[datetime.date, Value]] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def comparisons(self) -> list[Compared]:
        """The first test of each comparison in the file."""
        firsts: dict[object, Compared] = {}
        for test in self.tests:
            firsts.setdefault(test[:2], test)
        return list(firsts.values())


def payments_of(payoff: Payoff) -> list[Node]:
    return [flow.condition.select(flow.amount, 0) for flow in payoff.flows]
