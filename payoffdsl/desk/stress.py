"""A trade or a book under named scenarios, all on the same paths."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping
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
from payoffdsl.desk.holdings import FailedTrade, Subject, each_trade
from payoffdsl.desk.valuing import worth
from payoffdsl.estimate.measurement import on_the_paths_of
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product
from payoffdsl.inputs.scenarios import Mover, Moves, ScenarioSource, read_scenarios
from payoffdsl.market.records import MarketData
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling


@dataclass(frozen=True)
class Shock:
    """Of the whole position. Where days pass, the price includes the cash paid meanwhile."""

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
        has_days = any(key.startswith("day") for moves in self.moves.values() for key in moves)
        note = "Cash that is paid as days pass is counted in." * has_days
        tables = [Table("Scenarios", ["", "currency", "price", "change"], rows, note, (0, 1))]
        trades = [
            [x.id, *(money(shock.change.value) for shock in x.scenarios)]
            if isinstance(x, StressedTrade)
            else [x.id, *["failed"] * len(self.moves)]
            for x in self.trades
        ]
        return tables + [Table("Change by trade", ["id", *self.moves], trades)] * bool(trades)


def _shocked(
    market: MarketData,
    scenarios: Mapping[str, Moves],
    effective: set[tuple[str, str]],
    product: Product,
    sampling: Sampling,
    notes: list[Diagnostic],
) -> dict[str, tuple[Array, Array]]:
    """The price and its change. Each move that touches the product is added to `effective`."""
    mover, found = Mover(product, market), dict[str, tuple[Array, Array]]()
    today = bind(product, market, sampling.steps)
    sampling = on_the_paths_of(today, sampling)
    start = worth(today, market.date, sampling.part(0, len(scenarios) + 1))
    notes += today.warnings
    for index, (name, moves) in enumerate(scenarios.items(), 1):
        try:
            effective |= {(name, k) for k, x in moves.items() if mover.moved({k: x}) is not market}
            bound = bind(product, mover.moved(moves), sampling.steps)
            price = worth(bound, market.date, sampling.part(index, len(scenarios) + 1))
        except PayoffError as cause:
            raise PayoffError(_within(name, x) for x in cause.diagnostics) from None
        notes += [_within(name, x) for x in bound.warnings if x not in today.warnings]
        found[name] = price, price - start
    return found


def _within(scenario: str, item: Diagnostic) -> Diagnostic:
    return replace(item, message=f"in the scenario `{scenario}`, {item.message}")


@noting_inputs
def stress(
    trades: Subject, market: Market, scenarios: ScenarioSource, **options: Unpack[Options]
) -> Stress:
    """Of a product or a book file. `scenarios` is a file, or its layout as dictionaries."""
    sampling, named, effective = (
        Sampling.of(options),
        read_scenarios(scenarios),
        set[tuple[str, str]](),
    )
    found = each_trade(
        trades, functools.partial(_shocked, data_of(market), named, effective), sampling
    )
    sums: dict[tuple[str, str], Any] = defaultdict(int)
    rows = []
    for x in found.done:
        scaled = {name: x.quantity * np.array(pair) for name, pair in x.answer.items()}
        shocks = (Shock(name, x.currency, *map(estimate_of, pair)) for name, pair in scaled.items())
        rows.append(StressedTrade(x.id, x.quantity, tuple(shocks)))
        for name, pair in scaled.items():
            sums[name, x.currency] += pair
    idle = [
        _within(name, warning(f"`{key}` moves nothing")).one_line()
        for name, moves in named.items()
        for key, value in moves.items()
        if value and found.done and (name, key) not in effective
    ]
    return Stress(
        tuple(Shock(*key, *map(estimate_of, pair)) for key, pair in sums.items()),
        named,
        () if isinstance(trades, Product) else (*rows, *found.failed),
        (*engine_notice(options, sampling), *found.warnings, *idle),
    )
