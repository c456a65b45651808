"""What may happen to a product, with risk-neutral chances."""

from __future__ import annotations

import datetime
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, percent, rounded, with_error
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import warning
from payoffdsl.base.parallel import on_threads
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.measurement import Measurement, path_maker
from payoffdsl.graph.nodes import Node
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market
from payoffdsl.inputs.products import Product
from payoffdsl.product.notional import HOW_TO_NAME, loss_level, notional_of
from payoffdsl.sampling import batches
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)  # those that are reported
_BINS = 40  # of the payout's histogram: detail, against noise in each bar
_HISTOGRAM_QUANTILES = (0.0005, 0.9995)  # its ends, so that a few wild paths do not squash the rest
_LEAST_SPREAD = 1e-9  # relative; payouts that differ by less are one payout, but for rounding
_MOST_KEPT = 262_144  # paths whose payouts are kept for the quantiles: accuracy, against memory
RISK_NEUTRAL = "Chances are risk-neutral: they are the ones in the price, and no forecast."


@dataclass(frozen=True)
class ExpectedFlow:
    date: datetime.date
    label: str
    chance: Estimate  # that something other than zero is paid
    amount: Estimate
    present_value: Estimate


@dataclass(frozen=True)
class CallDate:
    date: datetime.date
    chance: Estimate


@dataclass(frozen=True)
class ExerciseDate:
    date: datetime.date
    party: str
    line: int
    chance: Estimate


@dataclass(frozen=True)
class Distribution:
    """Of everything paid over the product's whole life, undiscounted."""

    mean: Estimate
    quantiles: dict[str, float]
    edges: tuple[float, ...]
    chances: tuple[float, ...]  # one for each gap between edges


@dataclass(frozen=True)
class Outcomes(Answer):
    measure: str
    price: Estimate
    flows: tuple[ExpectedFlow, ...]
    calls: tuple[CallDate, ...]  # each date on which a `stop` can run
    early_call_chance: Estimate  # of a `stop` before the last date
    notional: float | None  # None, like the chance of a loss, where it is not clear
    loss_chance: Estimate | None  # that the total payout is below the notional
    expected_life: Estimate  # years from the valuation date
    payout: Distribution
    currency: str
    warnings: tuple[str, ...]
    exercises: tuple[ExerciseDate, ...]  # of each right

    def _records(self) -> list[dict[str, Any]]:
        return [
            *({"kind": "flow", **plain_data(flow)} for flow in self.flows),
            *({"kind": "call", **plain_data(call)} for call in self.calls),
            *({"kind": "exercise", **plain_data(right)} for right in self.exercises),
            {"kind": "early call", "chance": plain_data(self.early_call_chance)},
            {"kind": "loss", "chance": plain_data(self.loss_chance), "amount": self.notional},
            {"kind": "expected life", "years": plain_data(self.expected_life)},
            *(
                {"kind": "payout quantile", "label": k, "amount": x}
                for k, x in self.payout.quantiles.items()
            ),
        ]

    def _loss_row(self) -> list[list[str]]:
        if self.notional is None or self.loss_chance is None:
            return []
        title = f"chance of a loss: getting back less than {amount(self.notional)}"
        return [[title, percent(self.loss_chance.value)]]

    def _tables(self) -> list[Table]:
        summary = [
            [f"price, {self.currency}", with_error(self.price)],
            ["chance of an early call", percent(self.early_call_chance.value)],
            *self._loss_row(),
            ["expected life, years", f"{self.expected_life.value:.2f}"],
            ["mean total payout", with_error(self.payout.mean)],
            *(
                [f"total payout, {key} quantile", rounded(x)]
                for key, x in self.payout.quantiles.items()
            ),
        ]
        calls = [[str(call.date), with_error(call.chance, 100)] for call in self.calls]
        rights = [[str(x.date), x.party, with_error(x.chance, 100)] for x in self.exercises]
        flows = [
            [
                str(x.date),
                x.label,
                percent(x.chance.value),
                f"{x.amount.value:,.4f}",
                f"{x.present_value.value:,.4f}",
            ]
            for x in self.flows
        ] + [["total", "", "", "", f"{self.price.value:,.4f}"]]
        note = f"{RISK_NEUTRAL} {HOW_TO_NAME}" if self.notional is None else RISK_NEUTRAL
        tables = [Table("Outcomes (risk-neutral)", ["", "value"], summary, note)]
        if calls:
            tables.append(Table("Calls (risk-neutral)", ["date", "chance, %"], calls))
        if rights:
            header = ["date", "by", "chance, %"]
            tables.append(Table("Rights used (risk-neutral)", header, rights, text_columns=(0, 1)))
        header = ["paid on", "label", "chance", "expected", "present value"]
        return [
            *tables,
            Table("Expected cash flows (risk-neutral)", header, flows, text_columns=(0, 1)),
        ]


def _any(conditions: Iterable[Node]) -> Node:
    return functools.reduce(Node.__or__, conditions)


class _Questions:
    """The nodes whose means are the outcomes, in the order in which `outcomes` reads them.

    First come the path's own total payout, the price, the life, the chance of an early call and the
    mean payout. Then come each flow's chance, amount and value; each call's chance; and each
    right's.
    """

    def __init__(self, bound: Bound, today: datetime.date) -> None:
        compilation = bound.compilation
        graph = compilation.graph
        payoff = compilation.payoff
        decide = compilation.facts.decide
        self.flows: dict[tuple[datetime.date, str], list[int]] = defaultdict(list)
        for index, flow in sorted(enumerate(compilation.flows), key=lambda item: item[1].paid):
            self.flows[flow.paid, flow.label].append(index)
        stops: dict[datetime.date, list[Node]] = defaultdict(list)
        for ending in payoff.endings:
            stops[ending.day].append(ending.condition)
        self.call_dates = list(stops)
        pays = [
            flow.condition & ~(decide(flow.amount >= 0) & decide(graph.zero >= flow.amount))
            for flow in compilation.flows
        ]
        events = [_any(pays[i] for i in group) for group in self.flows.values()]
        self.rights = [decision.right for decision in compilation.policy.decisions]
        used = [right.reach & right.choice for right in self.rights]
        chances = compilation.chances([*events, *map(_any, stops.values()), *used])
        calls = chances[len(events) : len(events) + len(stops)]

        def years(day: datetime.date) -> float:
            return max((day - today).days, 0) / 365

        last = years(payoff.dates[-1])
        life = (
            graph.total(x * (years(day) - last) for day, x in zip(stops, calls, strict=True)) + last
        )
        past = [flow.amount for flow in payoff.flows if flow.paid < today]
        early = graph.total(
            x for day, x in zip(stops, calls, strict=True) if day < payoff.dates[-1]
        )
        self.nodes = [graph.total([*past, *compilation.payments]), compilation.value, life, early]
        amounts = compilation.amounts()
        values = compilation.treated.values
        self.nodes.append(graph.total([*past, *amounts]))
        for chance, group in zip(chances, self.flows.values(), strict=False):
            expected = graph.total(amounts[i] for i in group)
            value = graph.total(values[i] for i in group)
            self.nodes += [chance, expected, value * compilation.discounts[group[0]]]
        self.nodes += chances[len(events) :]


@noting_inputs
def outcomes(
    product: Product, market: Market, *, notional: float | None = None, **options: Unpack[Options]
) -> Outcomes:
    """Expected cash flows, chances of calls, coupons and a loss, life, and the payout's spread."""
    sampling = Sampling.of(options)
    while True:
        bound = bind(product, market, sampling.steps)
        questions = bound.compilation.extra(
            _Questions, functools.partial(_Questions, bound, market.date)
        )
        # They were built for the compilation's first inputs, and may rest on facts that ours lack.
        if bound.compilation.facts.hold_for(bound.known):
            break
    invested = notional_of(bound.compilation.payoff, bound.known) if notional is None else notional
    measurement = Measurement(bound, sampling.engine, questions.nodes)
    maker = path_maker(bound, sampling)
    kept: list[Array] = []

    def work(task: batches.Task) -> tuple[Array, Array]:
        values = measurement.values(maker.batch(task.first, task.points))
        totals = values[0, task.counted.ravel() > 0]
        values[0] = values[0] < loss_level(invested or 0.0)  # its mean is the chance of a loss
        return batches.summed(values, task.counted), totals

    def sums() -> Iterator[Array]:
        tasks = batches.tasks_for(maker, sampling.paths)
        for part, totals in on_threads(work, tasks, sampling.threads):
            if len(kept) * len(totals) < _MOST_KEPT:
                kept.append(totals)
            yield part

    total = batches.accumulate(sums(), sampling.paths, sampling)
    estimates = map(estimate_of, batches.means_of(total))
    loss, price, life, early, mean = (next(estimates) for _ in range(5))
    flows = tuple(
        ExpectedFlow(*key, next(estimates), next(estimates), next(estimates))
        for key in questions.flows
    )
    calls = tuple(CallDate(day, next(estimates)) for day in questions.call_dates)
    payout = _distribution(mean, np.concatenate(kept))
    if notional is None:
        invested = notional_of(bound.compilation.payoff, bound.known, mean.value)
    unclear = [warning("the notional is not clear", hint=HOW_TO_NAME)] if invested is None else []
    notes = messages(product, options, sampling, *bound.warnings, *unclear)
    return Outcomes(
        "risk-neutral",
        price,
        flows,
        calls,
        early,
        invested,
        None if invested is None else loss,
        life,
        payout,
        product.currency,
        notes,
        tuple(
            ExerciseDate(x.day, x.written.party, x.written.span.line, next(estimates))
            for x in questions.rights
        ),
    )


def _distribution(mean: Estimate, totals: Array) -> Distribution:
    low, high = np.quantile(totals, _HISTOGRAM_QUANTILES)
    is_spread = high - low > _LEAST_SPREAD * abs(high)
    if not is_spread:  # a certain payout still needs bins of some width, whatever its size
        low = low - 0.5 - abs(low) / 100
        high = high + 0.5 + abs(high) / 100
    counts, edges = np.histogram(totals.clip(low, high), _BINS, (low, high))
    quantiles = {f"{100 * q:g}%": float(np.quantile(totals, q)) for q in _QUANTILES}
    return Distribution(
        mean, quantiles, tuple(edges.tolist()), tuple((counts / len(totals)).tolist())
    )
