"""Paths made from a few levels in % of initial, for a product with no market."""

from __future__ import annotations

import bisect
import datetime
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping
from fractions import Fraction

from payoffdsl.analysis.events import events_of
from payoffdsl.analysis.what_if import levels_in, strike_to_come
from payoffdsl.base.errors import Collector
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.histories import rate_names
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.setting import looks_like_a_pair
from payoffdsl.product import checking
from payoffdsl.product.made_up_paths import on_path
from payoffdsl.product.payoff import EndOfHistory, History, Payoff, payments_of
from payoffdsl.product.values import Day, entries

Rows = Mapping[datetime.date, Mapping[str, Fraction]]  # levels by date, and then by underlying
Close = Callable[[str, datetime.date], Fraction | None]
_USUAL_RATE, _USUAL_LEVEL = Fraction(3, 100), Fraction(100)
_USES = (
    Op.DIV,
    Op.SUB,
    Op.GE,
    Op.MIN,
    Op.MAX,
)  # of a number beside a level: the most telling first


def is_scale_free(product: Product) -> bool:
    """Whether it reads performances alone, so that any levels can strike it."""
    payoff, rates = lowered(product), rate_names(product, ())
    nodes = [*(flow.amount for flow in payoff.flows), *(test.holds for test in payoff.tests)]

    def values(scale: float) -> list[float]:
        def level(name: str, day: datetime.date | None) -> float:
            wobble = 1 + (day.toordinal() * (len(name) + 6) % 97 if day else 0) / 199
            return 1.03 if name in rates else scale * wobble

        known, found = on_path(payoff.facts.inputs, level), []
        for node in nodes:
            with Collector():  # a formula may have no value on this path
                found.append(float(f"{float(known(node)):.7g}"))
        return found

    return values(1.0) == values(2.0**-20) == values(2.0**20)


def _printed_levels(payoff: Payoff, names: tuple[str, ...]) -> dict[str, Fraction]:
    """For each underlying, the number that the file measures it against."""
    marks = {1 + 1 / (7 + 4 * place): name for place, name in enumerate(names)}
    levels = {name: mark for mark, name in marks.items()}
    known = on_path(payoff.facts.inputs, lambda name, _: levels[name])
    found: dict[str, dict[Op, set[Fraction]]] = defaultdict(lambda: defaultdict(set))

    def note(node: Node, moving: Node, fixed: Node) -> None:
        inner = moving.args[0] if moving.op == Op.LOG else moving  # a rate is a level's log
        name = marks.get(known(inner))
        if name and fixed.static and (known(fixed) > 0 or inner is not moving):
            found[name][node.op].add(Fraction(f"{float(known(fixed)):.10g}"))

    for node in postorder(payments_of(payoff), lambda node: node.flags & LEVEL):
        for sides in (node.args, node.args[::-1]) if node.op in _USES else ():
            with Collector():
                note(node, *sides)
    return {
        name: statistics.median(next(uses[op] for op in _USES if op in uses))
        for name, uses in found.items()
    }


def _named_levels(payoff: Payoff, names: tuple[str, ...]) -> dict[str, Fraction]:
    """From a term such as `initial`, with an entry for each underlying."""
    for term, value in payoff.terms.items():
        nodes = [x for x in entries(value) if isinstance(x, Node) and not x.is_condition]
        if re.fullmatch(r"initial(_?(level|price|spot|fixing)s?)?", term) and len(nodes) == len(
            names
        ):
            return {k: Fraction(payoff.facts.peek(x)) for k, x in zip(names, nodes, strict=True)}
    return {}


class SamplePaths:
    """With printed levels, the initial level is the file's own, or else its strike or barrier."""

    def __init__(self, product: Product) -> None:
        self.product, self.rates = product, rate_names(product, ()) & set(product.underlyings)
        self.unrun = payoff = checking.lower(tree_of(product), History(rates=self.rates))
        self.is_scale_free = is_scale_free(product)
        printed = _printed_levels(payoff, product.underlyings) | _named_levels(
            payoff, product.underlyings
        )
        self.initial = {x: self._initial(x, printed.get(x)) for x in product.underlyings}
        reads = [day for _, day in levels_in(payments_of(payoff)) if day]
        written = [x.actual for x in payoff.terms.values() if isinstance(x, Day)]
        before = min(payoff.dates[0], *reads, payoff.dates[-1]) - datetime.timedelta(1)
        self.start = strike_to_come(payoff) or min([before, *written])
        self.last = max([payoff.dates[-1], *reads])
        self.observations = [event.date for event in events_of(payoff)]

    def _initial(self, name: str, printed: Fraction | None) -> Fraction:
        if name in self.rates:
            return printed or _USUAL_RATE
        if self.is_scale_free or not printed:
            return _USUAL_LEVEL
        is_a_performance = printed <= 1.5 and not looks_like_a_pair(name)  # as in `A >= 70%`
        return Fraction(1) if is_a_performance else printed

    def struck(self) -> Payoff:
        """As of its start."""
        history = History(self.start, lambda name, _: self.initial[name], rates=self.rates)
        return checking.lower(tree_of(self.product), history)

    def through(self, rows: Rows) -> Close:
        """From the initial levels, in straight lines through these."""
        series = {
            name: {self.start: level} | {day: x[name] for day, x in rows.items() if name in x}
            for name, level in self.initial.items()
        }
        days = {name: sorted(closes) for name, closes in series.items()}

        def close(name: str, day: datetime.date) -> Fraction:
            own, closes = days[name], series[name]
            if day > own[-1] and own[-1] < self.unrun.dates[-1]:
                raise EndOfHistory
            if not own[0] < day < own[-1]:
                return closes[own[0] if day <= own[0] else own[-1]]
            early, late = own[(after := bisect.bisect_left(own, day)) - 1], own[after]
            share = Fraction((day - early).days, (late - early).days)
            return closes[early] + (closes[late] - closes[early]) * share

        return close
