"""What a user must be told about fitted rules."""

from __future__ import annotations

from collections.abc import Iterator

from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.graph.known import Known
from payoffdsl.product.notional import notional_of
from payoffdsl.rights.policy import Policy

_OF_NOTIONAL = 5e-4  # a shortfall over 5bp is enough to show in a quote
_OF_PRICE = 5e-3  # with no notional: the same, for an option that costs a tenth of its underlying


def _direction(parties: set[str]) -> str:
    """A poor rule costs whoever holds the right, and the price is the holder's value."""
    if parties == {"issuer"}:
        return "too high"
    return "too low" if parties == {"holder"} else "off"


def rule_warnings(policy: Policy, known: Known) -> Iterator[Diagnostic]:
    """A warning for each right that is never used, and one if the rules may lose too much."""
    if not policy.decisions:
        return
    training = policy.training(known)
    written = [decision.right.written for decision in policy.decisions]
    for right in dict.fromkeys(written):
        rules = [rule for of, rule in zip(written, training.rules, strict=True) if of is right]
        if all(rule is False for rule in rules):
            yield warning(
                f"this right does not matter here: on no path does the {right.party} gain by it",
                right.span,
                "the issuer wants the price low, and the holder high",
            )
    notional = notional_of(policy.payoff, known, training.size)
    allowed = _OF_NOTIONAL * abs(notional) if notional else _OF_PRICE * training.size
    if training.shortfall > allowed:
        way = _direction({right.party for right in written})
        message = f"the fitted exercise rule may leave the price {way} by {training.shortfall:.2g}"
        yield warning(message, written[0].span, "the error bar does not cover this")
