"""Where `issuer chooses` and `holder chooses` may stand, and which of them were exercised."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from payoffdsl.base import spellings
from payoffdsl.base.errors import Collector, Diagnostic, error, warning
from payoffdsl.graph.nodes import CHOSEN, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, substitute
from payoffdsl.product.payoff import History, Payoff, Right, payments_of
from payoffdsl.syntax import tree

Exercised = Iterable[datetime.date | str]


def written_in(file: tree.File) -> list[tree.Chooses]:
    items = (*file.terms, *file.lets, *file.states, *file.requires, *file.blocks)
    return [x for item in items for x in item.walk() if isinstance(x, tree.Chooses)]


def check_locations(file: tree.File, problems: Collector) -> None:
    parts = [part for block in file.blocks for line in block.body for part in line.walk()]
    tests = (x.condition for x in parts if isinstance(x, tree.If | tree.Conditional))
    allowed: set[tree.Syntax] = {part for test in tests for part in tree.joined_by("and", test)}
    for other_dates in (
        x for x in parts if isinstance(x, tree.Over | tree.At | tree.Compounded | tree.Require)
    ):
        allowed -= set(other_dates.walk())
    for expr in (x for x in written_in(file) if x not in allowed):
        message = f"`{expr.span.text}` can only be the condition of an `if`, in an `on` block"
        problems.error(message, expr.span, "it stands there alone, or joined to others by `and`")


def locate_in(statement: tree.If, holds: Node, rights: Sequence[Right]) -> None:
    """A right is reached only if the rest of its `if` holds."""
    stops = [
        any(isinstance(part, tree.Stop) for line in branch for part in line.walk())
        for branch in (statement.then, statement.otherwise)
    ]
    for index, right in enumerate(rights):
        if (
            right.written in tree.joined_by("and", statement.condition)
            and right.choice is not holds.graph.false
        ):
            taken = {later.choice: holds.graph.true for later in rights[index:]}
            right.reach &= substitute([holds], taken, CHOSEN)[0]
            right.to_go_on = stops[1] if stops[0] != stops[1] else None


def idle(payoff: Payoff) -> Iterator[Diagnostic]:
    live = set(leaves(payments_of(payoff), Op.CHOICE, CHOSEN))
    used = {right.written for right in payoff.rights if right.choice in live}
    for expr in dict.fromkeys(x.written for x in payoff.rights if x.written not in used):
        hint = "put a `pay`, a `stop` or a change of a state under it"
        yield warning("this right can never matter: it changes no payment", expr.span, hint)


def _party_and_date(given: datetime.date | str) -> tuple[str, datetime.date]:
    party, _, text = (part.strip() for part in str(given).rpartition("="))
    if party.lower() not in ("", "issuer", "holder") or not spellings.is_date(text):
        hint = "write 2027-01-15, or issuer=2027-01-15"
        raise error(f"`{given}` is not the date on which a right was exercised", hint=hint)
    return party.lower(), spellings.read_dates([text], lambda _: None)[0]


def with_exercised(file: tree.File, rights: Sequence[Right], exercised: Exercised) -> tree.File:
    used = set()
    for party, day in map(_party_and_date, exercised):
        offered = [x for x in rights if party in ("", x.written.party)]
        parties = {x.written.party for x in offered if x.day == day}
        if len(parties) > 1:
            raise error(f"both parties have a right on {day}", hint=f"write issuer={day}")
        if not parties:
            near = min(offered, key=lambda x: abs(x.day - day), default=None)
            hint = f"it is the date of the choice that counts, as {near.day}" if near else None
            message = f"{file.source.name} has no right to exercise on {day}"
            raise error(message, near.written.span if near else None, hint)
        used.add((parties.pop(), day))
    return replace(file, exercised=frozenset(used))


def check_exercised(file: tree.File, payoff: Payoff, history: History) -> None:
    true = payoff.graph.true
    used = {(x.written.party, x.day) for x in payoff.rights if x.choice is x.reach is true}
    for party, day in sorted(file.exercised - used) if history.date > datetime.date.min else ():
        if day > history.date:
            raise error(f"a right cannot have been exercised on {day}, after {history.date}")
        if day < (payoff.unfinished or datetime.date.max):
            hint = "the product had ended, or the rest of the `if` did not hold"
            raise error(f"the {party} had no right to exercise on {day}", hint=hint)
