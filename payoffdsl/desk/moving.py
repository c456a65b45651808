"""The one way to move a trade and its market. Theta, ladders, quotes, scenarios and P&L all use it.

Terms are set and the market's numbers are shifted first. Then days pass: dividends go ex, closes
and rates fix, and each right that falls due is used if its party gains by that.
"""

from __future__ import annotations

import datetime
import functools
import math
from typing import NamedTuple

from payoffdsl.analysis.strikes import strikes_on
from payoffdsl.base.errors import Collector, Diagnostic, error, warning
from payoffdsl.inputs.binding import bind, lowered
from payoffdsl.inputs.products import Product, exercised_of, tree_of
from payoffdsl.inputs.scenarios import Moves
from payoffdsl.market import moves
from payoffdsl.market.ageing import aged
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import setting_for
from payoffdsl.product import checking, choices
from payoffdsl.product.payoff import History

# Dates on which rights are weighed as days pass. Each takes a fit of the exercise rules.
_MOST_WEIGHED = 12


class Moved(NamedTuple):
    product: Product
    market: MarketData
    idle: tuple[str, ...]  # the axes that touch nothing in the trade
    warnings: tuple[Diagnostic, ...]  # what was taken for granted about rights


class Mover:
    """Moves one trade on one market. `steps` a year are the user's, for weighing rights."""

    def __init__(self, product: Product, market: MarketData, steps: int | None) -> None:
        self.product = product
        self.market = market
        self.steps = steps

    @functools.cached_property
    def _strikes(self) -> set[str]:
        """The underlyings whose close today is a strike, and so stays put as the market moves."""
        market = self.market
        unrun = checking.lower(tree_of(self.product), History(rates=market.floating))
        return strikes_on(unrun, market.date, market.levels, market.floating)

    def moved(self, given: Moves) -> Moved:
        """An axis is a move of the market, or `term.NAME`, whose value is the term's new one."""
        product = self.product
        market = self.market
        setting = setting_for(market, tree_of(product))[0]
        own_terms = {term.name for term in tree_of(product).terms}
        terms = {}
        idle = []
        days = 0.0
        # Spots move last, since a move of the skew is centred on today's.
        for axis in sorted(given, key=lambda axis: moves.kind_of(axis) in ("spot", "delta")):
            if moves.kind_of(axis) == "days":
                days += given[axis]
            elif not axis.startswith("term."):
                before = market
                strikes = self._strikes if moves.moves_closes(axis) else ()
                market = moves.shifted(market, setting, axis, given[axis], strikes)
                if market is before:
                    idle.append(axis)
            elif (name := axis.removeprefix("term.")).partition("[")[0] in own_terms:
                terms[name] = given[axis]
            else:
                idle.append(axis)
        if terms:
            product = product.with_terms(terms)
        later = aged(market, days)
        product, notes = _with_rights_used(product, market, later.date, self.steps)
        return Moved(product, later, tuple(idle), notes)

    def moved_along(self, given: Moves) -> Moved:
        """For the axes of a ladder or a quote, each of which is there to move something."""
        moved = self.moved(given)
        notes = list(moved.warnings)
        for axis in moved.idle:
            kind = moves.kind_of(axis) or ""
            if kind == "rates":  # the other axis may still be of use
                notes.append(warning(f"`{axis}` moves nothing: the product has no such rate"))
                continue
            need = "that share among its underlyings" if kind in moves.KINDS else "that input"
            message = f"`{axis}` moves nothing: the product needs {moves.NEEDS.get(kind, need)}"
            hint = "for a product on rates, use the axis `rates`" if self.market.floating else None
            raise error(message, hint=hint)
        return moved._replace(warnings=tuple(notes))


def _with_rights_used(
    product: Product, market: MarketData, until: datetime.date, steps: int | None
) -> tuple[Product, tuple[Diagnostic, ...]]:
    """Marks the rights that are used from the market's date to the eve of `until`.

    Once its day has passed, a right that is not marked counts as unused.
    """
    if until == market.date or not choices.written_in(tree_of(product)):
        return product, ()
    rights = lowered(product, market).rights
    days = sorted({x.day for x in rights if market.date <= x.day < until and not x.choice.static})
    stride = max(math.ceil(len(days) / _MOST_WEIGHED), 1)
    weighed = days[::-stride][::-1]  # evenly, and always the last
    notes = []
    if stride > 1:
        message = f"rights fall due on {len(days)} dates, and are weighed on {len(weighed)} of them"
        notes.append(warning(message, hint="on the others they are taken to go unused"))
    for day in weighed:
        that_day = aged(market, (day - market.date).days)
        bound = bind(product, that_day, steps)
        policy = bound.compilation.policy
        # All that a right of that very day depends on is known, so its rule is a plain yes or no.
        for decision, rule in zip(
            policy.decisions, policy.training(bound.known).rules, strict=True
        ):
            right = decision.right
            if right.day != day or rule is not True:
                continue
            party = right.written.party
            used = product.with_exercised([*exercised_of(product), f"{party}={day}"])
            with Collector():  # an earlier choice of that day may have ended the product
                lowered(used, that_day)
                product = used
                message = f"the {party} is taken to use this right on {day}"
                notes.append(warning(message, right.written.span))
    return product, tuple(notes)
