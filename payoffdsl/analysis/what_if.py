"""A product's formulas on paths that are made up, with no model."""

from __future__ import annotations

import datetime
import math
from collections.abc import Container, Iterable, Mapping

from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, postorder
from payoffdsl.product.made_up_paths import on_path
from payoffdsl.product.payoff import Payoff, payments_of


def levels_in(nodes: Iterable[Node]) -> list[tuple[str, datetime.date | None]]:
    """The underlying and date of each future level that they read. A watched one has no date."""
    return [leaf.value for leaf in leaves(nodes, Op.LEVEL, LEVEL)]


def strike_to_come(payoff: Payoff) -> datetime.date | None:
    """The day on which a product that has read no level yet takes its initial ones."""
    order = postorder(payments_of(payoff), lambda node: node.flags & LEVEL)
    first = min((x.value[1] for x in order if x.op == Op.LEVEL and x.value[1]), default=None)
    judged = {test.day for test in payoff.tests} | {flow.decided for flow in payoff.flows}
    if payoff.fixings or first in judged:
        return None
    users = {x.op for x in order for a in x.args if a.op == Op.LEVEL and a.value[1] == first}
    return first if users - {Op.ADD} else None  # one that is only added is part of an average


class FlatPaths:
    """Every underlying moves at once from today's level, and stays there."""

    def __init__(self, payoff: Payoff, levels: Mapping[str, Number], rates: Container[str]) -> None:
        self.payoff = payoff
        self.rates = rates
        self.struck = strike_to_come(payoff)
        # The graph holds a rate as the log of a level.
        self.logs = {
            name: float(level) if name in rates else math.log(level)
            for name, level in levels.items()
        }

    def moved(self, moves: Mapping[str, float], inputs: Mapping[str, Number] = {}) -> Known:
        """The formulas' values after these moves, of a share's log or of a rate itself.

        A strike that is still to come is set at today's level, before the move.
        """

        def level(name: str, day: datetime.date | None) -> float:
            is_strike = day is not None and day == self.struck
            return math.exp(self.logs[name] + (0 if is_strike else moves.get(name, 0)))

        return on_path({**self.payoff.facts.inputs, **inputs}, level)
