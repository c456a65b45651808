"""Simplifies each amount by what its own condition says."""

from __future__ import annotations

from collections.abc import Sequence

from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder, substitute

# Payments with jumps in their amounts. The work grows as their square, so more are left alone.
_MOST_IN_CONTEXT = 250


def _under_its_condition(payment: Node) -> Node:
    """An amount is only paid where its condition holds, so it may take that for granted.

    A state that is changed under `if alive` then reads as it would after a `stop`.
    """
    if payment.op != Op.SELECT or payment.args[2] is not payment.graph.zero:
        return payment
    condition, amount, _ = payment.args
    if not amount.flags & JUMP:
        return payment
    conjunctions = postorder([condition], lambda node: node.op == Op.AND)
    truths = {condition, *(arg for node in conjunctions for arg in node.args)}
    known: dict[Node, Node] = {}
    for truth in truths:
        if truth.op == Op.NOT:
            known[truth.args[0]] = truth.graph.false
        else:
            known[truth] = truth.graph.true
    return condition.select(substitute([amount], known, JUMP)[0], 0)


def in_context(payments: Sequence[Node]) -> list[Node]:
    """The same payments, each simplified by its own condition."""
    with_jumps = sum(
        payment.op == Op.SELECT and bool(payment.args[1].flags & JUMP) for payment in payments
    )
    if with_jumps > _MOST_IN_CONTEXT:
        return list(payments)
    return [_under_its_condition(payment) for payment in payments]
