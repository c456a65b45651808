"""What the compiler gives: every stage's result for one product in one setting."""

from __future__ import annotations

import datetime
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from payoffdsl.base.garbage import uncollected
from payoffdsl.compiler.trials import ranges_in
from payoffdsl.engines.choice import build_kernel
from payoffdsl.engines.program import Kernel
from payoffdsl.graph.growth import growth_of
from payoffdsl.graph.nodes import Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.jumps.removal import Treated, remove_jumps
from payoffdsl.jumps.watches import plain_watches
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.watching import expand_watches
from payoffdsl.product.payoff import Flow, Payoff
from payoffdsl.rights.policy import Policy

T = TypeVar("T")


@dataclass(frozen=True)
class Due:
    """The flows that are still to be paid. Each list has an entry for each."""

    payoff: Payoff
    flows: list[Flow]
    payments: list[Node]
    discounts: list[Node]

    @staticmethod
    def of(payoff: Payoff, date: datetime.date) -> Due:
        flows = [flow for flow in payoff.flows if flow.paid >= date]
        discounts = [payoff.graph.leaf(Op.DISCOUNT, flow.paid) for flow in flows]
        return Due(payoff, flows, [x.condition.select(x.amount, 0) for x in flows], discounts)

    @property
    def reads(self) -> list[Node]:
        """The payments, and then all else that a question may ask about."""
        conditions = [item.condition for item in self.payoff.endings]
        conditions += [flow.condition for flow in self.flows]
        return [*self.payments, *self.discounts, *conditions]


def present_value(graph: Graph, discounts: Sequence[Node], payments: Sequence[Node]) -> Node:
    by_date: dict[Node, Node] = {}
    for discount, payment in zip(discounts, payments, strict=True):
        by_date[discount] = by_date.get(discount, graph.zero) + payment
    return graph.total(discount * amount for discount, amount in by_date.items())


def with_moved_discounts(
    payments: Sequence[Node], due: Due, simulation: Simulation
) -> tuple[list[Node], list[Node]]:
    """The payments, and the discounts still to apply. One that the ray moves goes inside."""
    if not simulation.moves_discounts:
        return list(payments), due.discounts
    graph, found = simulation.graph, []
    for payment, flow in zip(payments, due.flows, strict=True):
        discount = simulation.discount_level(flow.paid)
        is_guarded = payment.op == Op.SELECT and payment.args[2] is graph.zero
        found.append(
            payment.args[0].select(payment.args[1] * discount, 0)
            if is_guarded
            else payment * discount
        )
    return found, [graph.one] * len(found)


@dataclass(eq=False)
class Compilation:
    payoff: Payoff
    due: Due
    simulation: Simulation
    policy: Policy
    payments: list[Node]  # with continuous watches and rights spelt out
    discounts: list[Node]  # by which what is `treated` is still to be multiplied
    fault: Node
    suspects: list[Node]
    treated: Treated
    boundaries: Boundaries
    lock: threading.RLock  # of the graph

    def __post_init__(self) -> None:
        self.graph, self.facts = self.payoff.graph, self.payoff.facts
        self.setting, self.flows = self.simulation.setting, self.due.flows
        self.value = present_value(self.graph, self.discounts, self.treated.values)
        self.growth = growth_of(self.payments, self.facts)
        self._extras: dict[object, Any] = {}

    def extra(self, key: object, build: Callable[[], T]) -> T:
        """Something more that is built on this graph, once. Only one thread builds at a time."""
        with self.lock:
            if key not in self._extras:
                with uncollected():
                    self._extras[key] = build()
            built: T = self._extras[key]
            return built

    def chances(self, events: Sequence[Node]) -> list[Node]:
        """Nodes whose means are the events' probabilities."""
        simulation, facts = self.simulation, self.facts
        events = expand_watches(plain_watches(events, self.setting, facts), simulation)
        return self._means([event.select(1, 0) for event in self.policy.applied(events)])

    def _means(self, nodes: Sequence[Node]) -> list[Node]:
        return remove_jumps(nodes, self.simulation, self.facts, ranges_in(self.simulation)).values

    def amounts(self) -> list[Node]:
        """Nodes whose means are the payments', before discounting."""
        return (
            self._means(self.payments) if self.simulation.moves_discounts else self.treated.values
        )

    def value_with_jumps(self) -> Node:
        return present_value(self.graph, self.discounts, self.treated.split)

    def kernel(self, engine: str, outputs: Sequence[Node]) -> Kernel:
        return self.extra(
            (engine, *outputs), lambda: build_kernel(engine, self.simulation.realised(outputs))
        )
