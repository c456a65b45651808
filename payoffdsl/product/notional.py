"""Finds a product's notional, which a loss or a price in percent is measured against."""

from __future__ import annotations

from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder
from payoffdsl.product.payoff import Payoff

HOW_TO_NAME = "For the chance of a loss, name a term `notional`, or give --notional."
_NOTIONAL_NAMES = ("notional", "denomination", "nominal", "principal", "par")
_ROUND_DIGITS = ("1", "2", "2.5", "5")  # a denomination is one of these times a power of ten
# A sum is not the notional if the usual payout is outside these multiples of it.
_LEAST_PAYOUT = 0.55
_MOST_PAYOUT = 1.6


def _fixed_amounts(amount: Node) -> list[Node]:
    """The amount if it is fixed, and otherwise the fixed branches of its `if`s."""
    order = postorder([amount], lambda node: node.op == Op.SELECT)
    return [x for x in (amount, *(arg for node in order for arg in node.args[1:])) if x.static]


def notional_of(payoff: Payoff, known: Known, usual_payout: float | None = None) -> float | None:
    """A term such as `notional`, or else the one round sum that a note pays back when it ends.

    None if there is no such sum, or if it is nothing like the `usual_payout`.
    """
    for name, value in payoff.terms.items():
        if name.lower() in _NOTIONAL_NAMES and isinstance(value, Node) and not value.is_condition:
            return float(known(value))
    ends = {*payoff.dates[-1:], *(ending.day for ending in payoff.endings)}
    amounts = [
        x for flow in payoff.flows if flow.decided in ends for x in _fixed_amounts(flow.amount)
    ]
    largest = max((float(known(amount)) for amount in amounts), default=0.0)
    is_round = largest > 0 and f"{largest:.9e}"[:11].rstrip("0.") in _ROUND_DIGITS
    can_owe = any(
        known(flow.amount) < 0
        if flow.amount.static
        else payoff.facts.sign_range(flow.amount)[1] <= 0
        for flow in payoff.flows
    )
    is_like = (
        usual_payout is None or _LEAST_PAYOUT * largest < usual_payout < _MOST_PAYOUT * largest
    )
    return largest if is_round and is_like and not can_owe else None


def loss_level(invested: float) -> float:
    """A total payout below this is a loss. Getting back the notional, less binary noise, is not."""
    return invested - 1e-9 * max(abs(invested), 1)
