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
    payments: list[Node]  # the amount where the flow's condition holds, and otherwise zero
    discounts: list[Node]  # from the day on which it is paid

    @staticmethod
    def of(payoff: Payoff, date: datetime.date) -> Due:
        """What is due as of that date. A flow that is paid on the date itself still counts."""
        flows = [flow for flow in payoff.flows if flow.paid >= date]
        discounts = [payoff.graph.leaf(Op.DISCOUNT, flow.paid) for flow in flows]
        payments = [flow.condition.select(flow.amount, 0) for flow in flows]
        return Due(payoff, flows, payments, discounts)

    @property
    def reads(self) -> list[Node]:
        """The payments, and then all else that a question may ask about."""
        conditions = [ending.condition for ending in self.payoff.endings]
        conditions += [flow.condition for flow in self.flows]
        return [*self.payments, *self.discounts, *conditions]


def present_value(graph: Graph, discounts: Sequence[Node], payments: Sequence[Node]) -> Node:
    """Σ discount × payment, with the payments of each date added up first."""
    by_date: dict[Node, Node] = {}
    for discount, payment in zip(discounts, payments, strict=True):
        by_date[discount] = by_date.get(discount, graph.zero) + payment
    return graph.total(discount * amount for discount, amount in by_date.items())


def with_moved_discounts(
    payments: Sequence[Node], due: Due, simulation: Simulation
) -> tuple[list[Node], list[Node]]:
    """The payments, and the discounts that are still to be applied to them.

    Where the ray moves interest rates, a discount varies along it, and must be integrated with its
    payment. It is then multiplied in here, and what is still to be applied is 1.
    """
    if not simulation.moves_discounts:
        return list(payments), due.discounts
    graph = simulation.graph
    discounted = []
    for payment, flow in zip(payments, due.flows, strict=True):
        discount = simulation.discount_level(flow.paid)
        if payment.op == Op.SELECT and payment.args[2] is graph.zero:
            condition, amount, _ = payment.args  # the condition stays outermost, for `jumps`
            discounted.append(condition.select(amount * discount, 0))
        else:
            discounted.append(payment * discount)
    return discounted, [graph.one] * len(discounted)


@dataclass(eq=False)
class Compilation:
    """Every stage's result. It holds no numbers of a trade or a market: a `Bound` adds those."""

    payoff: Payoff
    due: Due
    simulation: Simulation
    policy: Policy
    payments: list[Node]  # with continuous watches and rights spelt out
    discounts: list[Node]  # what each of `treated.values` is still to be multiplied by
    fault: Node  # zero on a sound path; otherwise the number, from one, of the suspect that failed
    suspects: list[Node]  # operations that may have no value, such as a division
    treated: Treated  # the payments, with their jumps integrated out along the ray
    boundaries: Boundaries  # of the jumps that are left for the search
    lock: threading.RLock  # held by whoever adds to the graph

    def __post_init__(self) -> None:
        self.graph = self.payoff.graph
        self.facts = self.payoff.facts
        self.setting = self.simulation.setting
        self.flows = self.due.flows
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
        events = expand_watches(plain_watches(events, self.setting, self.facts), self.simulation)
        return self._means([event.select(1, 0) for event in self.policy.applied(events)])

    def _means(self, nodes: Sequence[Node]) -> list[Node]:
        """Nodes with the same means as these, but with their jumps integrated out."""
        return remove_jumps(nodes, self.simulation, self.facts, ranges_in(self.simulation)).values

    def amounts(self) -> list[Node]:
        """Nodes whose means are the payments', before discounting."""
        if self.simulation.moves_discounts:  # the treated ones then have their discounts inside
            return self._means(self.payments)
        return self.treated.values

    def value_with_jumps(self) -> Node:
        """The discounted payoff as written, which has the same mean as `value`."""
        return present_value(self.graph, self.discounts, self.treated.split)

    def kernel(self, engine: str, outputs: Sequence[Node]) -> Kernel:
        """That engine's kernel from normals to these nodes, built the first time it is wanted."""
        return self.extra(
            (engine, *outputs), lambda: build_kernel(engine, self.simulation.realised(outputs))
        )
