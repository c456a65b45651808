"""Launches a product on every date of a history, and sums up how it did."""

from __future__ import annotations

import bisect
import datetime
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, percent
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base.errors import PayoffError, error, warning
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.histories import Histories, closes_for, rate_names
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.sample_paths import is_scale_free
from payoffdsl.product import checking
from payoffdsl.product.choices import written_in
from payoffdsl.product.notional import HOW_TO_NAME, loss_level, notional_of
from payoffdsl.product.payoff import EndOfHistory, History, Payoff
from payoffdsl.product.status import status_of
from payoffdsl.syntax import tree
from payoffdsl.vendors.fixings import Series

_LONGEST_GAP = 35  # days from a date to the close that stands for it; a monthly history will do


@dataclass(frozen=True)
class Launch:
    """What the product would have paid, had it started on one date of the history."""

    launched_on: datetime.date
    ended_on: datetime.date | None  # None if it was still running when the history stops
    called: bool
    total: float
    loss: bool | None
    payments: dict[str, int]  # how many other than zero, by label
    amounts: dict[str, float]


@dataclass(frozen=True)
class Summary:
    """Launches that have not ended count in `running` alone."""

    ended: int
    running: int
    called: int
    losses: int | None  # None where the notional is not clear
    mean_total: float | None
    worst_total: float | None
    mean_life: float | None  # years
    mean_payments: dict[str, float]
    mean_amounts: dict[str, float]


@dataclass(frozen=True)
class Backtest(Answer):
    summary: Summary
    launches: tuple[Launch, ...]
    notional: float | None
    currency: str
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(launch) for launch in self.launches]

    def _loss_row(self) -> list[list[str]]:
        losses = self.summary.losses
        if losses is None or self.notional is None:
            return []
        fraction = percent(losses / self.summary.ended)
        return [[f"got back less than {amount(self.notional)}", f"{losses} ({fraction})"]]

    def _tables(self) -> list[Table]:
        summary = self.summary
        rows = [
            ["launches that have ended", str(summary.ended)],
            ["still running, and left out", str(summary.running)],
        ]
        if summary.mean_total is not None and summary.worst_total is not None:
            rows += [
                ["called early", f"{summary.called} ({percent(summary.called / summary.ended)})"],
                *self._loss_row(),
                ["mean total payout", f"{summary.mean_total:,.4f}"],
                ["worst total payout", f"{summary.worst_total:,.4f}"],
                ["mean life, years", f"{summary.mean_life:.2f}"],
            ]
        labels = [
            [label, f"{summary.mean_payments[label]:.2f}", f"{mean:,.4f}"]
            for label, mean in summary.mean_amounts.items()
        ]
        title = f"Launches from {self.launches[0].launched_on} to {self.launches[-1].launched_on}"
        note = "Early calls end sooner, so the latest launches that have ended lean towards them."
        return [
            Table(title, ["", "value"], rows, note if summary.running else ""),
            Table(
                "Payments in a launch that has ended",
                ["label", "mean count", "mean amount"],
                labels,
            ),
        ]


class _BeforeHistory(Exception):
    """A launch reads a close from before the first, as a rate with a lookback does."""


class _History:
    """Runs the product on past closes, with its dates shifted to start on any day."""

    def __init__(
        self, product: Product, closes: Mapping[str, Series], start: datetime.date
    ) -> None:
        self.product = product
        self.closes = closes
        self.start = start
        self.days = {name: sorted(series) for name, series in closes.items()}

    def launch(self, day: datetime.date, scales: Mapping[str, Fraction]) -> Payoff:
        def close(name: str, wanted: datetime.date) -> Fraction | None:
            """A date with no close takes the next one."""
            days = self.days[name]
            index = bisect.bisect_left(days, wanted)
            if index == len(days):
                raise EndOfHistory
            if wanted < days[0]:
                raise _BeforeHistory
            if (days[index] - wanted).days > _LONGEST_GAP:
                raise error(f"the history has no close for {name} on or soon after {wanted}")
            return self.closes[name][days[index]] * scales[name]

        return checking.lower(
            tree_of(self.product), History(datetime.date.max, close, day - self.start)
        )


def _start(product: Product, market: Market | None) -> datetime.date:
    """The earliest date written in the file, or the market's if the file has no strike date."""
    file = tree_of(product)
    parts = (
        part
        for item in (*file.terms, *file.lets, *file.states, *file.blocks)
        for part in item.walk()
    )
    first = min(part.day for part in parts if isinstance(part, tree.DateLiteral))
    is_observed = lowered(product).dates[0] == first
    return min(first, market.date) if market and is_observed else first


def _initial_levels(
    product: Product, market: Market | None, shares: set[str], start: datetime.date
) -> dict[str, Fraction]:
    """The levels at which each launch is scaled to start. With no market, nothing is scaled."""
    if not market:
        if is_scale_free(product):
            return {}
        message = f"{product.name} uses absolute levels, which mean nothing on other dates"
        hint = "give the market that it was written for, so that each launch is scaled to its spots"
        raise error(message, hint=hint)
    data = data_of(market)
    initial = {}
    for name in shares:
        level = data.close(name, start) or data.spots.get(name)
        if not level:
            raise error(f"{data.name} has no underlying `{name}`")
        initial[name] = level
    return initial


@noting_inputs
def backtest(
    product: Product,
    history: Histories,
    *,
    market: Market | None = None,
    notional: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Backtest:
    """Shifts every date of the product so that it starts on each date of `history` in turn.

    A product with printed levels needs the `market` for which it was written. Each launch's closes
    are then scaled to start at that market's levels.
    """
    closes, notes = closes_for(product, history, data_of(market).floating if market else ())
    rates = rate_names(product, data_of(market).floating if market else ())
    if rights := written_in(tree_of(product)):
        product = product.with_exercised([])
        message = (
            "no right is ever exercised in a backtest, since closes do not say who would choose"
        )
        notes.append(
            warning(message, rights[0].span, "write your own rule in its place to test it")
        )
    days = sorted(set.intersection(*map(set, closes.values())))
    if not days:
        raise error(f"{history} has no date with a close for every underlying")
    runs = _History(product, closes, _start(product, market))
    initial = _initial_levels(product, market, closes.keys() - rates, runs.start)
    launches = []
    for count, day in enumerate(days, 1):
        scales = {
            name: initial[name] / closes[name][day] if name in initial else Fraction(1)
            for name in closes
        }
        try:
            launches.append(_launch(day, runs.launch(day, scales)))
        except _BeforeHistory:
            pass
        except PayoffError as cause:
            raise PayoffError(
                [*error(f"the launch on {day} fails").diagnostics, *cause.diagnostics]
            ) from None
        if progress:
            progress(count, len(days))
    if not launches:
        raise error(f"every launch needs closes from before {days[0]}, where the history starts")
    warnings = [item.one_line() for item in (*product.warnings, *notes)]
    if notional is None:
        unrun = lowered(product)
        totals = [launch.total for launch in launches if launch.ended_on]
        notional = notional_of(
            unrun, unrun.facts.peek, statistics.median(totals) if totals else None
        )
    if notional is None:
        warnings.append(warning("the notional is not clear", hint=HOW_TO_NAME).one_line())
    else:
        least = loss_level(notional)
        launches = [replace(x, loss=x.total < least) if x.ended_on else x for x in launches]
    summary = _summary(launches, counts_losses=notional is not None)
    return Backtest(summary, tuple(launches), notional, product.currency, tuple(warnings))


def _launch(day: datetime.date, payoff: Payoff) -> Launch:
    status = status_of(payoff, payoff.facts.peek, datetime.date.max)
    amounts: dict[str, float] = defaultdict(float)
    for payment in status.paid:
        amounts[payment.label] += payment.amount
    counts = Counter(payment.label for payment in status.paid if payment.amount)
    total = sum(amounts.values())
    return Launch(
        day, status.ended_on, status.ended_early, total, None, dict(counts), dict(amounts)
    )


def _summary(launches: list[Launch], counts_losses: bool) -> Summary:
    ended = [launch for launch in launches if launch.ended_on]
    lives = [(x.ended_on - x.launched_on).days / 365 for x in launches if x.ended_on]
    labels = dict.fromkeys(label for launch in ended for label in launch.amounts)
    return Summary(
        len(ended),
        len(launches) - len(ended),
        sum(launch.called for launch in ended),
        sum(bool(launch.loss) for launch in ended) if counts_losses else None,
        statistics.fmean(launch.total for launch in ended) if ended else None,
        min((launch.total for launch in ended), default=None),
        statistics.fmean(lives) if ended else None,
        {label: statistics.fmean(x.payments.get(label, 0) for x in ended) for label in labels},
        {label: statistics.fmean(x.amounts.get(label, 0) for x in ended) for label in labels},
    )
