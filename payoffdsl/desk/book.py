"""A book's prices and Greeks, trade by trade and in total."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, digits
from payoffdsl.answers.notices import engine_notice
from payoffdsl.answers.records import flattened, plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base import files
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic
from payoffdsl.base.files import PathLike
from payoffdsl.book.questions import Question
from payoffdsl.book.runner import FailedTrade, Holding, each_trade
from payoffdsl.book.totals import Totals, position
from payoffdsl.desk.valuing import valued
from payoffdsl.estimate.pricing import check_greeks
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.inputs.products import Product
from payoffdsl.market.records import MarketData
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling


@dataclass(frozen=True)
class PricedTrade:
    """One trade of a book. Its price and Greeks are for one unit."""

    id: str
    price: Estimate
    greeks: dict[str, Estimate]
    quantity: float
    currency: str


@dataclass(frozen=True)
class CurrencyTotal:
    price: Estimate
    greeks: dict[str, Estimate]  # to the market; terms belong to single trades


@dataclass(frozen=True)
class Total:
    complete: bool
    missing: tuple[str, ...]
    currencies: dict[str, CurrencyTotal]


@dataclass(frozen=True)
class Book(Answer):
    trades: tuple[PricedTrade | FailedTrade, ...]
    total: Total
    paths: int
    seed: int
    engine: str
    resumed: int  # trades taken from an earlier, unfinished run
    warnings: tuple[str, ...]
    _spots: dict[str, float] = field(repr=False, compare=False)
    _risk_factors: dict[str, str] = field(default_factory=dict, repr=False, compare=False)

    def _as_in_totals(self, trade: PricedTrade | FailedTrade) -> PricedTrade | FailedTrade:
        """With its Greeks named as the totals' are, so that each risk has one column."""
        if isinstance(trade, FailedTrade):
            return trade
        greeks = {self._risk_factors.get(key, key): x for key, x in trade.greeks.items()}
        return replace(trade, greeks=greeks)

    def _records(self) -> list[dict[str, Any]]:
        kind = "total" if self.total.complete else "incomplete total"
        return [{"kind": "trade", **plain_data(self._as_in_totals(x))} for x in self.trades] + [
            {"kind": kind, "currency": code, **plain_data(total)}
            for code, total in self.total.currencies.items()
        ]

    def to_parquet(self, path: PathLike) -> None:
        """The rows of `to_csv`."""
        import pyarrow
        import pyarrow.parquet

        rows = [flattened(record) for record in self._records()]
        names = dict.fromkeys(name for row in rows for name in row)
        with files.replacing(Path(path)) as scratch:
            table = pyarrow.table({name: [row.get(name) for row in rows] for name in names})
            pyarrow.parquet.write_table(table, scratch)

    def _row(self, trade: PricedTrade | FailedTrade) -> list[str]:
        if isinstance(trade, FailedTrade):
            return [trade.id, "", "", "failed", "", "", ""]
        sums = [
            sum(
                trade.greeks[key].value * units.desk_unit(key, self._spots, set())[0]
                for name in self._spots
                if (key := f"{kind}.{name}") in trade.greeks
            )
            for kind in ("delta", "vega")
        ]
        greeks = [f"{x:,.4f}" if trade.greeks else "" for x in sums]
        return [trade.id, trade.currency, amount(trade.quantity), *digits(trade.price), *greeks]

    def _tables(self) -> list[Table]:
        header = ["id", "currency", "quantity", "price", "std. error", "delta", "vega"]
        note = "For one unit. Delta is per 1% of all spots, and vega per point of all vols."
        tables = [
            Table("Trades", header, [self._row(trade) for trade in self.trades], note, (0, 1))
        ]
        gap = (
            ""
            if self.total.complete
            else f" (incomplete: {len(self.total.missing)} trades are missing)"
        )
        for code, total in self.total.currencies.items():
            rows = [["value", *digits(total.price), code]]
            for key, estimate in total.greeks.items():
                scale, unit = units.desk_unit(key, self._spots, set())
                if not units.is_bucket(key, total.greeks):
                    rows.append([key, *digits(estimate, scale), f"{code} {unit}"])
            tables.append(
                Table(
                    f"Total in {code}{gap}", ["", "value", "std. error", "unit"], rows, "", (0, 3)
                )
            )
        return tables


def _risk_factor(greek: str, market: MarketData) -> str:
    """Trades may declare a pair in either order. Totals name it in the market's."""
    kind, _, pair = greek.partition(".")
    if kind not in ("correlation", "gamma"):
        return greek
    order = [*market.assets, *market.rates]
    for index, name in enumerate(order):
        other = pair.removeprefix(f"{name}/")
        if other != pair and other in order[:index]:
            return f"{kind}.{other}/{name}"
    return greek


def _figures(
    market: MarketData, greeks: str, product: Product, sampling: Sampling, notes: list[Diagnostic]
) -> dict[str, Array]:
    figures = valued(product, market, sampling, greeks).figures
    notes += figures.warnings
    return figures.by_scramble


def _priced(totals: Totals, market: MarketData, holding: Holding[dict[str, Array]]) -> PricedTrade:
    estimates = {key: estimate_of(values) for key, values in holding.answer.items()}
    price = estimates.pop("price")
    by_risk_factor = {
        _risk_factor(key, market): values
        for key, values in holding.answer.items()
        if not key.startswith("term.")
    }
    totals.add(holding.currency, position(by_risk_factor, holding.quantity))
    return PricedTrade(holding.id, price, estimates, holding.quantity, holding.currency)


def _total(sums: dict[str, Array]) -> CurrencyTotal:
    estimates = {key: estimate_of(sums[key]) for key in sorted(sums)}
    return CurrencyTotal(estimates.pop("price"), estimates)


@noting_inputs
def price_book(
    book: PathLike,
    market: Market,
    *,
    greeks: str = "first",
    scheduler: str | None = None,
    resume: bool = True,
    **options: Unpack[Options],
) -> Book:
    """Prices every trade of a book file. A bad trade is reported, and the others are priced.

    With `resume`, results are kept in a hidden file beside the book until every trade is priced.
    """
    sampling = Sampling.of(options)
    check_greeks(greeks)
    data = data_of(market)
    ask = functools.partial(_figures, data, greeks)
    question = Question("book", (fingerprint_of(market), greeks), ask, dict[str, Array])
    totals = Totals()
    enter = functools.partial(_priced, totals, data)
    ledger = each_trade(book, question, enter, sampling, scheduler, resume)
    warnings = [*engine_notice(options, sampling), *ledger.warnings]
    missing = tuple(trade.id for trade in ledger.failed)
    if missing:
        how_many = f"{len(missing)} of {len(ledger.rows)}"
        warnings.append(f"the totals are incomplete: {how_many} trades could not be priced")
    currencies = {code: _total(sums) for code, sums in totals.by_currency().items()}
    keys = {key for trade in ledger.done for key in trade.greeks}
    return Book(
        ledger.rows,
        Total(not missing, missing, currencies),
        sampling.paths,
        sampling.seed,
        sampling.engine,
        ledger.resumed,
        tuple(warnings),
        data.float_spots,
        {key: _risk_factor(key, data) for key in keys},
    )
