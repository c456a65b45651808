"""A trade or a book under named scenarios, all on the same paths."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import money, with_error
from payoffdsl.answers.notices import engine_notice
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.answers.workbook import Tab
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, PayoffError, warning
from payoffdsl.book.questions import Question
from payoffdsl.book.runner import FailedTrade, Holding, Subject, each_trade, left_out
from payoffdsl.book.totals import Totals, position
from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.moving import Mover
from payoffdsl.desk.revaluing import Revaluer
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.inputs.products import Product
from payoffdsl.inputs.scenarios import Moves, ScenarioSource, read_scenarios
from payoffdsl.market.moves import kind_of
from payoffdsl.market.records import MarketData
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_LEAST_OF_A_TERM = 0.1  # a scenario that sets a term to less of its value probably meant to add


@dataclass(frozen=True)
class Shock:
    """One scenario's effect on a whole position.

    Where days pass, the price includes the cash paid meanwhile.
    """

    scenario: str
    currency: str
    price: Estimate
    change: Estimate


@dataclass(frozen=True)
class StressedTrade:
    id: str
    quantity: float
    scenarios: tuple[Shock, ...]


@dataclass(frozen=True)
class Stress(Answer):
    scenarios: tuple[Shock, ...]  # in total, for each currency
    moves: dict[str, dict[str, float]]
    trades: tuple[StressedTrade | FailedTrade, ...]  # of a book
    resumed: int  # trades taken from an earlier, unfinished run
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        failed = [
            {"kind": "trade", **plain_data(x)} for x in self.trades if isinstance(x, FailedTrade)
        ]
        kind = "incomplete total" if failed else "total"
        return (
            [{"kind": kind, **plain_data(x)} for x in self.scenarios]
            + failed
            + [
                {"kind": "trade", "id": trade.id, **plain_data(x)}
                for trade in self.trades
                if isinstance(trade, StressedTrade)
                for x in trade.scenarios
            ]
        )

    def _tabs(self) -> list[Tab]:
        rows = [[name, *move] for name, moves in self.moves.items() for move in moves.items()]
        return [*super()._tabs(), Tab("Scenarios", ["scenario", "move", "value"], rows)]

    def _tables(self) -> list[Table]:
        rows = [
            [x.scenario, x.currency, with_error(x.price), with_error(x.change)]
            for x in self.scenarios
        ]
        has_days = any(kind_of(key) == "days" for moves in self.moves.values() for key in moves)
        note = "Cash that is paid as days pass is counted in." if has_days else ""
        tables = [Table("Scenarios", ["", "currency", "price", "change"], rows, note, (0, 1))]
        trades = [
            [x.id, *(money(shock.change.value) for shock in x.scenarios)]
            if isinstance(x, StressedTrade)
            else [x.id, *["failed"] * len(self.moves)]
            for x in self.trades
        ]
        if trades:
            tables.append(Table("Change by trade", ["id", *self.moves], trades))
        return tables


@dataclass(frozen=True)
class _Revalued:
    """One unit of a trade in one scenario, by scramble."""

    price: Array
    change: Array
    effective_moves: tuple[str, ...]  # those that touch the trade


def _shocked(
    market: MarketData,
    scenarios: Mapping[str, Moves],
    product: Product,
    sampling: Sampling,
    notes: list[Diagnostic],
) -> dict[str, _Revalued]:
    mover = Mover(product, market, sampling.steps)
    today = bind(product, market, sampling.steps)
    revaluer = Revaluer(today, sampling, runs=len(scenarios) + 1)
    start = revaluer.worth(today)
    notes += today.warnings
    told = set(map(_undated, today.warnings))
    revalued = {}
    for name, moves in scenarios.items():
        try:
            moved = mover.moved(moves)
            effective = tuple(axis for axis in moves if axis not in moved.idle)
            bound = bind(moved.product, moved.market, sampling.steps) if effective else today
            price = revaluer.worth(bound)
        except PayoffError as cause:
            raise PayoffError(_within(name, x) for x in cause.diagnostics) from None
        drawn = [*moved.warnings, *_far_terms(today, moves), *bound.warnings]
        notes += [_within(name, x) for x in drawn if _undated(x) not in told]
        revalued[name] = _Revalued(price, price - start, effective)
    return revalued


def _far_terms(today: Bound, moves: Moves) -> Iterator[Diagnostic]:
    """Warns of a term's new value that looks like a change, which is what most moves are."""
    for axis, value in moves.items():
        before = float(today.inputs.get(axis, 0)) if axis.startswith("term.") else 0
        if before and value and value / before < _LEAST_OF_A_TERM:
            message = f"`{axis}` is set to {value:g}, from {before:g}"
            yield warning(message, hint="a term takes its new value, and not a change")


def _undated(item: Diagnostic) -> Diagnostic:
    """As days pass, quotes by tenor roll along. A warning about them is still the same one."""
    return replace(item, message=re.sub(r"\d{4}-\d\d-\d\d", "", item.message))


def _within(scenario: str, item: Diagnostic) -> Diagnostic:
    return replace(item, message=f"in the scenario `{scenario}`, {item.message}")


def _shock(scenario: str, currency: str, price_and_change: Array) -> Shock:
    price, change = price_and_change
    return Shock(scenario, currency, estimate_of(price), estimate_of(change))


def _stressed(
    totals: Totals, effective: set[tuple[str, str]], holding: Holding[dict[str, _Revalued]]
) -> StressedTrade:
    """Each move that touches the trade is added to `effective`, with its scenario."""
    pairs = {name: np.array([x.price, x.change]) for name, x in holding.answer.items()}
    pairs = position(pairs, holding.quantity)
    shocks = tuple(_shock(name, holding.currency, pair) for name, pair in pairs.items())
    for name, revalued in holding.answer.items():
        effective.update((name, move) for move in revalued.effective_moves)
    totals.add(holding.currency, pairs)
    return StressedTrade(holding.id, holding.quantity, shocks)


@noting_inputs
def stress(
    trades: Subject,
    market: Market,
    scenarios: ScenarioSource,
    *,
    scheduler: str | None = None,
    resume: bool = True,
    **options: Unpack[Options],
) -> Stress:
    """The price, and its change from today's, in each scenario.

    `trades` is a product, or a book file, which is run as `price_book` runs it. `scenarios` is a
    file, or its layout as dictionaries.
    """
    sampling = Sampling.of(options)
    named = read_scenarios(scenarios)
    ask = functools.partial(_shocked, data_of(market), named)
    question = Question("stress", (fingerprint_of(market), named), ask, dict[str, _Revalued])
    totals = Totals()
    effective: set[tuple[str, str]] = set()
    enter = functools.partial(_stressed, totals, effective)
    ledger = each_trade(trades, question, enter, sampling, scheduler, resume)
    idle = [
        _within(name, warning(f"`{key}` moves nothing")).one_line()
        for name, moves in named.items()
        for key, value in moves.items()
        if value and ledger.done and (name, key) not in effective
    ]
    in_total = tuple(
        _shock(name, currency, pair)
        for currency, sums in totals.by_currency().items()
        for name, pair in sums.items()
    )
    return Stress(
        in_total,
        named,
        () if isinstance(trades, Product) else (*ledger.done, *ledger.failed),
        ledger.resumed,
        (*engine_notice(options, sampling), *left_out(ledger), *ledger.warnings, *idle),
    )
