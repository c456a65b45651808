"""What a user must be told about fitted rules."""

from __future__ import annotations

from collections.abc import Iterator

from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.graph.facts import Known
from payoffdsl.product.notional import notional_of
from payoffdsl.rights.policy import Policy

_OF_NOTIONAL, _OF_PRICE = 5e-4, 5e-3  # the latter where there is no notional


def rule_warnings(policy: Policy, known: Known) -> Iterator[Diagnostic]:
    if not policy.decisions:
        return
    training, written = policy.training(known), [x.right.written for x in policy.decisions]
    for expr in dict.fromkeys(written):
        if all(rule is False for x, rule in zip(written, training.rules, strict=True) if x is expr):
            message = (
                f"this right does not matter here: on no path does the {expr.party} gain by it"
            )
            yield warning(message, expr.span, "the issuer wants the price low, and the holder high")
    notional = abs(notional_of(policy.payoff, known, training.size) or 0)
    if training.shortfall > (_OF_NOTIONAL * notional or _OF_PRICE * training.size):
        parties = {expr.party for expr in written}
        way = (
            {"issuer": "too high", "holder": "too low"}[parties.pop()]
            if len(parties) == 1
            else "off"
        )
        message = f"the fitted exercise rule may leave the price {way} by {training.shortfall:.2g}"
        yield warning(message, written[0].span, "the error bar does not cover this")
