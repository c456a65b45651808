"""The stage's entry points: check a file, and lower it against what is known."""

from __future__ import annotations

import re
from collections.abc import Mapping

from payoffdsl.base import limits
from payoffdsl.base.errors import Collector, Diagnostic, Source
from payoffdsl.base.garbage import uncollected
from payoffdsl.base.recursion import room_to_recurse
from payoffdsl.product import choices, lint
from payoffdsl.product.lowering import Lowering
from payoffdsl.product.names import NameChecker
from payoffdsl.product.payoff import History, Payoff
from payoffdsl.product.slips import mistyped_overrides
from payoffdsl.product.terms import overridden
from payoffdsl.syntax import tree
from payoffdsl.syntax.parser import parse


@room_to_recurse()
@uncollected()
def read(
    source: Source, overrides: Mapping[str, object], exercised: choices.Exercised = ()
) -> tuple[tree.File, tuple[Diagnostic, ...]]:
    """Parses and checks a product with no market, as if all its dates lay ahead."""
    problems = Collector()
    file = parse(source, problems)
    if not problems.errors:
        _headings(file, problems)
        written = file
        file = overridden(written, overrides)
        problems.add(*mistyped_overrides(written, file))
    if not file.underlyings:
        problems.raise_errors()
    NameChecker(file, problems).check()
    choices.check_locations(file, problems)
    lowering = Lowering(file, History(), problems)
    payoff = lowering.run()
    problems.raise_errors()
    for block in file.blocks:
        lint.unreachable(block.body, lowering.reached, problems)
    problems.add(*lint.mismatched(lint.scales(payoff, file), payoff.facts.peek))
    problems.add(
        *lowering.context.slips.warnings(), *lint.repaid_twice(payoff), *choices.idle(payoff)
    )
    problems.add(
        *lint.calendar_warnings(
            file, payoff, lowering.rules.calendar, lowering.payment_rules.calendar
        )
    )
    return choices.with_exercised(file, payoff.rights, exercised), problems.warnings


@room_to_recurse()
def lower(file: tree.File, history: History) -> Payoff:
    problems = Collector()
    payoff = Lowering(file, history, problems).run()
    problems.raise_errors()
    choices.check_exercised(file, payoff, history)
    return payoff


def _headings(file: tree.File, problems: Collector) -> None:
    top = file.source.line_span(1)
    for kind, example in (("currency", "currency EUR"), ("underlyings", "underlyings SX5E, SMI")):
        if kind not in file.headings:
            problems.error(
                f"the product has no `{kind}` line", top, f"add one, such as `{example}`"
            )
    currency = file.headings.get("currency")
    if currency and not re.fullmatch("[A-Za-z]{3,5}", currency.text):
        problems.error(f"`{currency.text}` is not a currency", currency.span, "use a code like EUR")
    if file.underlyings:
        limits.UNDERLYINGS.check(len(file.underlyings), file.headings["underlyings"].span)
    if not any(isinstance(node, tree.Pay) for block in file.blocks for node in block.walk()):
        problems.error(
            "the product never pays anything", top, "add an `on DATE:` block with a `pay`"
        )
