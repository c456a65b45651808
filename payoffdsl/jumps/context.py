"""Simplifies each amount by what its own condition says."""

from __future__ import annotations

from collections.abc import Sequence

from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder, substitute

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
    known = {x.args[0] if x.op == Op.NOT else x: x.graph.const(x.op != Op.NOT) for x in truths}
    return condition.select(substitute([amount], known, JUMP)[0], 0)


def in_context(payments: Sequence[Node]) -> list[Node]:
    """It costs the square of the payments, so very many of them are left as they are."""
    with_jumps = sum(x.op == Op.SELECT and bool(x.args[1].flags & JUMP) for x in payments)
    return [*(map(_under_its_condition, payments) if with_jumps <= _MOST_IN_CONTEXT else payments)]
