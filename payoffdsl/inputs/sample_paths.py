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
# Where made-up paths start if the file prints no level.
_USUAL_RATE = Fraction(3, 100)
_USUAL_LEVEL = Fraction(100)
_HIGHEST_PERFORMANCE = 1.5  # a printed level up to this is read as a performance, as in `A >= 70%`
_RESCALING = 2.0**20  # takes a level past any printed one, and as a power of two rounds nothing
# How a number may be used beside a level, with the most telling of the initial level first.
_USES = (Op.DIV, Op.SUB, Op.GE, Op.MIN, Op.MAX)


def is_scale_free(product: Product) -> bool:
    """Whether it reads performances alone, so that any levels can strike it."""
    payoff = lowered(product)
    rates = rate_names(product, ())
    nodes = [*(flow.amount for flow in payoff.flows), *(test.holds for test in payoff.tests)]

    def values(scale: float) -> list[float]:
        def level(name: str, day: datetime.date | None) -> float:
            # Any path will do that is irregular, so that no two levels cancel by chance.
            wobble = 1 + (day.toordinal() * (len(name) + 6) % 97 if day else 0) / 199
            return 1.03 if name in rates else scale * wobble

        known = on_path(payoff.facts.inputs, level)
        results = []
        for node in nodes:
            with Collector():  # a formula may have no value on this path
                results.append(float(f"{float(known(node)):.7g}"))
        return results

    return values(1.0) == values(1 / _RESCALING) == values(_RESCALING)


def printed_levels(payoff: Payoff, names: tuple[str, ...]) -> dict[str, Fraction]:
    """For each underlying, the number that the file measures it against."""
    # Each underlying gets a level that no file would print, by which its nodes can be told.
    marks = {1 + 1 / (7 + 4 * index): name for index, name in enumerate(names)}
    levels = {name: mark for mark, name in marks.items()}
    known = on_path(payoff.facts.inputs, lambda name, _: levels[name])
    numbers: dict[str, dict[Op, set[Fraction]]] = defaultdict(lambda: defaultdict(set))

    def note(node: Node, moving: Node, fixed: Node) -> None:
        inner = moving.args[0] if moving.op == Op.LOG else moving  # a rate is a level's log
        name = marks.get(known(inner))
        if name and fixed.static and (known(fixed) > 0 or inner is not moving):
            numbers[name][node.op].add(Fraction(f"{float(known(fixed)):.10g}"))

    for node in postorder(payments_of(payoff), lambda node: node.flags & LEVEL):
        for sides in (node.args, node.args[::-1]) if node.op in _USES else ():
            with Collector():
                note(node, *sides)
    return {
        name: statistics.median(next(uses[op] for op in _USES if op in uses))
        for name, uses in numbers.items()
    }


def _named_levels(payoff: Payoff, names: tuple[str, ...]) -> dict[str, Fraction]:
    """The initial levels in a term such as `initial`, if it has one for each underlying."""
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
        self.product = product
        self.rates = rate_names(product, ()) & set(product.underlyings)
        self.unrun = payoff = checking.lower(tree_of(product), History(rates=self.rates))
        self.is_scale_free = is_scale_free(product)
        printed = printed_levels(payoff, product.underlyings) | _named_levels(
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
        is_a_performance = printed <= _HIGHEST_PERFORMANCE and not looks_like_a_pair(name)
        return Fraction(1) if is_a_performance else printed

    def struck(self) -> Payoff:
        """The product's cash flows as of its start, with the initial levels fixed."""
        history = History(self.start, lambda name, _: self.initial[name], rates=self.rates)
        return checking.lower(tree_of(self.product), history)

    def through(self, rows: Rows) -> Close:
        """Closes that start at the initial levels, and are linear in time between these rows."""
        series = {
            name: {self.start: level} | {day: x[name] for day, x in rows.items() if name in x}
            for name, level in self.initial.items()
        }
        days = {name: sorted(closes) for name, closes in series.items()}

        def close(name: str, day: datetime.date) -> Fraction:
            dates = days[name]
            closes = series[name]
            if day > dates[-1] and dates[-1] < self.unrun.dates[-1]:
                raise EndOfHistory
            if not dates[0] < day < dates[-1]:
                return closes[dates[0] if day <= dates[0] else dates[-1]]
            after = bisect.bisect_left(dates, day)
            early, late = dates[after - 1], dates[after]
            fraction = Fraction((day - early).days, (late - early).days)
            return closes[early] + (closes[late] - closes[early]) * fraction

        return close
