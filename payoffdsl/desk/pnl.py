"""What a trade or a book made between two markets, and why."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, digits, money
from payoffdsl.answers.notices import engine_notice
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.book.questions import Question
from payoffdsl.book.runner import FailedTrade, Holding, Subject, each_trade, left_out
from payoffdsl.book.totals import Totals, position
from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.moving import Mover
from payoffdsl.desk.revaluing import Revaluer, is_bound_to
from payoffdsl.desk.valuing import cash_since
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.inputs.products import Product, as_of
from payoffdsl.market.blends import PARTS, with_closes, with_earlier_closes, with_part
from payoffdsl.market.records import MarketData
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling
from payoffdsl.sampling.paths import SCRAMBLES

_LABELS = {
    "fixings": "fixings and cash",
    "delta": "spot: delta",
    "gamma": "spot: gamma",
    "cross_gamma": "spot: cross-gamma",
}
_ZERO = np.zeros(SCRAMBLES)


@dataclass(frozen=True)
class Profit:
    """The parts and what is unexplained add up to the total."""

    total: Estimate
    parts: dict[str, Estimate]
    unexplained: Estimate
    cash: float  # paid between the two dates; the total includes it


@dataclass(frozen=True)
class TradeProfit(Profit):
    """The profit of one trade of a book, on its whole quantity."""

    id: str
    quantity: float
    currency: str


@dataclass(frozen=True)
class Pnl(Answer):
    """A book in several currencies has no one total: see `currencies`."""

    total: Estimate | None
    parts: dict[str, Estimate]
    unexplained: Estimate | None
    cash: float | None
    currency: str | None
    trades: tuple[TradeProfit | FailedTrade, ...]  # of a book
    currencies: dict[str, Profit]  # of a book
    resumed: int  # trades taken from an earlier, unfinished run
    warnings: tuple[str, ...]

    def _totals(self) -> dict[str, Profit]:
        if self.currencies or not (self.total and self.unexplained and self.currency):
            return self.currencies
        return {self.currency: Profit(self.total, self.parts, self.unexplained, self.cash or 0.0)}

    def _records(self) -> list[dict[str, Any]]:
        is_whole = not any(isinstance(x, FailedTrade) for x in self.trades)
        kind = "total" if is_whole else "incomplete total"
        return [{"kind": "trade", "id": x.id, **plain_data(x)} for x in self.trades] + [
            {"kind": kind, "currency": code, **plain_data(x)} for code, x in self._totals().items()
        ]

    def _trade_row(self, trade: TradeProfit | FailedTrade) -> list[str]:
        if isinstance(trade, FailedTrade):
            return [trade.id, "failed", *[""] * 6]
        parts = {key: x.value for key, x in trade.parts.items()}
        groups = ("time", "fixings"), ("delta", "gamma", "cross_gamma"), ("vol",)
        sums = [sum(parts.pop(key) for key in group) for group in groups]
        figures = trade.total.value, *sums, sum(parts.values()), trade.unexplained.value
        return [trade.id, trade.currency, *map(money, figures)]

    def _tables(self) -> list[Table]:
        header = [
            "id",
            "currency",
            "total",
            "time and fixings",
            "spot",
            "vol",
            "other",
            "unexplained",
        ]
        tables = []
        if self.trades:
            rows = [self._trade_row(trade) for trade in self.trades]
            tables.append(Table("Trades", header, rows, text_columns=(0, 1)))
        for code, profit in self._totals().items():
            figures = {**profit.parts, "unexplained": profit.unexplained, "total": profit.total}
            rows = [[_LABELS.get(key, key), *digits(value)] for key, value in figures.items()]
            note = f"The total includes {amount(profit.cash)} of cash paid." if profit.cash else ""
            tables.append(
                Table(f"Profit and loss, {code}", ["", "value", "std. error"], rows, note)
            )
        return tables


def _by_greeks(greeks: Mapping[str, Array], moves: Mapping[str, float]) -> dict[str, Array]:
    """What the spots' moves come to, by delta, gamma and cross-gamma."""
    factors = {
        "delta": {f"delta.{name}": move for name, move in moves.items()},
        "gamma": {f"gamma.{name}": move * move / 2 for name, move in moves.items()},
        "cross_gamma": {
            f"gamma.{a}/{b}": moves[a] * moves[b] for a, b in itertools.combinations(moves, 2)
        },
    }
    return {
        part: sum((greeks.get(key, _ZERO) * factor for key, factor in by_greek.items()), _ZERO)
        for part, by_greek in factors.items()
    }


def _spot_moves(bound: Bound, later: MarketData) -> dict[str, float]:
    """The change in spot of each underlying that has moved."""
    moves = {
        asset.name: later.quotes[asset.spot] - float(bound.inputs[asset.spot])
        for asset in bound.compilation.setting.assets
    }
    return {name: move for name, move in moves.items() if move}


def _restated(bound: Bound, earlier: MarketData, later: MarketData) -> Iterator[Diagnostic]:
    """Warns of each past close on which the two markets disagree."""
    for name, day in bound.compilation.payoff.fixings.values():
        if (old := earlier.close(name, day)) != (new := later.close(name, day)) and old and new:
            message = f"the close of {name} on {day} is {float(old):g}, and later {float(new):g}"
            yield warning(message, hint="if it has not changed, give it under `fixings` in both")


def _explained(
    earlier: MarketData,
    later: MarketData,
    product: Product,
    sampling: Sampling,
    notes: list[Diagnostic],
) -> dict[str, Array]:
    """One part of the market changes at a time, and the trade is priced again on the same paths."""
    unaware = as_of(product, earlier.date)
    first = bind(unaware, earlier, sampling.steps)
    last = bind(product, later, sampling.steps)
    notes += [*first.warnings, *last.warnings, *_restated(first, earlier, later)]
    revaluer = Revaluer(first, sampling, runs=len(PARTS) + 3, also_keeping=[last])
    start = revaluer.worth(first)

    days = (later.date - earlier.date).days
    unchanged = Mover(unaware, earlier, sampling.steps).moved({"days": days})
    waited = revaluer.bind(unchanged.product, unchanged.market)
    market = with_closes(unchanged.market, later)
    bound = revaluer.bind(product, market)
    moves = _spot_moves(bound, later)
    greeks = revaluer.spot_greeks(bound, moves) if moves else {}
    parts = {
        "time": revaluer.worth(waited) - start,
        "fixings": revaluer.worth(bound) - revaluer.worth(waited),
        **_by_greeks(greeks, moves),
    }

    for part in PARTS:
        before = bound
        market = with_part(market, later, part)
        if is_bound_to(last, product, market):
            bound = last
        elif not is_bound_to(before, product, market):
            bound = revaluer.bind(product, market)
        if part != "spot":
            parts[part] = revaluer.worth(bound) - revaluer.worth(before)
    total = revaluer.worth(last) - start
    return {
        **parts,
        "unexplained": total - sum(parts.values()),
        "total": total,
        "cash": _ZERO + cash_since(last, earlier.date),
    }


def _profit(figures: Mapping[str, Array]) -> Profit:
    parts = {key: estimate_of(values) for key, values in figures.items()}
    return Profit(parts.pop("total"), parts, parts.pop("unexplained"), parts.pop("cash").value)


def _trade_profit(totals: Totals, holding: Holding[dict[str, Array]]) -> TradeProfit:
    figures = position(holding.answer, holding.quantity)
    profit = _profit(figures)
    totals.add(holding.currency, figures)
    return TradeProfit(
        **vars(profit), id=holding.id, quantity=holding.quantity, currency=holding.currency
    )


@noting_inputs
def pnl(
    trades: Subject,
    earlier: Market,
    later: Market,
    *,
    scheduler: str | None = None,
    resume: bool = True,
    **options: Unpack[Options],
) -> Pnl:
    """The later price, plus cash paid, less the earlier price.

    `trades` is a product, or a book file, which is run as `price_book` runs it.
    """
    if later.date < earlier.date:
        message = f"the later market is of {later.date}, before the earlier one of {earlier.date}"
        raise error(message, hint="swap them")
    sampling = Sampling.of(options)
    completed = with_earlier_closes(data_of(later), data_of(earlier))
    ask = functools.partial(_explained, data_of(earlier), completed)
    inputs = fingerprint_of(earlier), fingerprint_of(later)
    question = Question("pnl", inputs, ask, dict[str, Array])
    totals = Totals()
    enter = functools.partial(_trade_profit, totals)
    ledger = each_trade(trades, question, enter, sampling, scheduler, resume)
    currencies = {code: _profit(sums) for code, sums in totals.by_currency().items()}
    is_book = not isinstance(trades, Product)
    answer = Pnl(
        total=None,
        parts={},
        unexplained=None,
        cash=None,
        currency=None,
        trades=(*ledger.done, *ledger.failed) if is_book else (),
        currencies=currencies if is_book else {},
        resumed=ledger.resumed,
        warnings=(*engine_notice(options, sampling), *left_out(ledger), *ledger.warnings),
    )
    if len(currencies) != 1:
        return answer
    ((code, only),) = currencies.items()
    return replace(answer, **vars(only), currency=code)
