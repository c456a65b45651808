"""A book's prices and Greeks, trade by trade and in total."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, digits
from payoffdsl.answers.notices import engine_notice
from payoffdsl.answers.records import flattened, plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base import files
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.base.files import PathLike
from payoffdsl.base.identity import digest, version
from payoffdsl.book.store import Store
from payoffdsl.book.workers import Group, price_groups
from payoffdsl.desk.holdings import FailedTrade
from payoffdsl.estimate.pricing import check_greeks
from payoffdsl.inputs.books import Trade, read_book
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_GROUP_SIZE = 8


@dataclass(frozen=True)
class PricedTrade:
    """Price and Greeks are for one unit."""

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

    def _records(self) -> list[dict[str, Any]]:
        kind = "total" if self.total.complete else "incomplete total"
        return [{"kind": "trade", **plain_data(trade)} for trade in self.trades] + [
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


def _groups(trades: Sequence[Trade], keys: dict[str, str], store: Store) -> list[Group]:
    groups = []
    for source, alike in itertools.groupby(trades, lambda trade: trade.source):
        assert source is not None
        wanted = list({keys[x.id]: x.terms for x in alike if keys[x.id] not in store}.items())
        groups += [
            Group(source, dict(wanted[i : i + _GROUP_SIZE]))
            for i in range(0, len(wanted), _GROUP_SIZE)
        ]
    return groups


def _risk_factors(underlyings: Sequence[str], market: Market) -> dict[str, str]:
    """Trades may declare a pair in either order. Totals name it in the market's."""
    order = list(data_of(market).assets)
    return {
        f"{kind}.{a}/{b}": f"{kind}.{b}/{a}"
        for a, b in itertools.combinations(underlyings, 2)
        for kind in ("correlation", "gamma")
        if order.index(a) > order.index(b)
    }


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
    path, sampling = Path(book), Sampling.of(options)
    check_greeks(greeks)
    trades, notes = read_book(path)
    # One fixed order for pricing and for adding up, so that the file's order changes no digit.
    good = sorted(
        (x for x in trades if x.source),
        key=lambda x: (x.source and x.source.text, list(x.terms.items()), x.id),
    )
    common = repr(
        (
            version(),
            fingerprint_of(market),
            sampling.paths,
            sampling.seed,
            sampling.engine,
            sampling.steps,
            greeks,
        )
    )
    keys = {x.id: digest(common, x.source.text, repr(x.terms)) for x in good if x.source}
    errors: dict[str, str] = {}
    priced: dict[str, PricedTrade] = {}
    sums: dict[str, dict[str, Array]] = defaultdict(dict)
    warnings = dict.fromkeys([*engine_notice(options, sampling), *notes])
    with closing(Store(path.with_name(f".{path.name}.resume") if resume else None)) as store:
        resumed = sum(key in store for key in keys.values())
        groups = _groups(good, keys, store)
        done, wanted = 0, sum(len(group.terms) for group in groups)
        for results in price_groups(groups, market, sampling, greeks, scheduler):
            errors |= {key: result["error"] for key, result in results.items() if "error" in result}
            store.put({key: result for key, result in results.items() if "error" not in result})
            done += len(results)
            if sampling.progress:
                sampling.progress(done, wanted)
        for trade in (trade for trade in good if keys[trade.id] not in errors):
            result = store.get(keys[trade.id])
            figures = {key: np.array(values) for key, values in result["figures"].items()}
            total, renamed = sums[result["currency"]], _risk_factors(result["underlyings"], market)
            # Trades share their paths, so they are added scramble by scramble.
            for key in (key for key in figures if not key.startswith("term.")):
                name = renamed.get(key, key)
                total[name] = total.get(name, 0.0) + trade.quantity * figures[key]
            found = {key: estimate_of(values) for key, values in figures.items()}
            priced[trade.id] = PricedTrade(
                trade.id, found.pop("price"), found, trade.quantity, result["currency"]
            )
            warnings |= dict.fromkeys(result["warnings"])
    rows = tuple(
        priced[x.id]
        if x.source and x.id in priced
        else FailedTrade(x.id, f"{x.place}: {x.error or errors[keys[x.id]]}")
        for x in trades
    )
    missing = tuple(row.id for row in rows if isinstance(row, FailedTrade))
    if missing:
        warnings[
            f"the totals are incomplete: {len(missing)} of {len(rows)} trades could not be priced"
        ] = None
    else:
        store.discard()
    total_of = Total(not missing, missing, {code: _total(sums[code]) for code in sorted(sums)})
    spots = {name: float(spot) for name, spot in data_of(market).spots.items()}
    return Book(
        rows,
        total_of,
        sampling.paths,
        sampling.seed,
        sampling.engine,
        resumed,
        tuple(warnings),
        spots,
    )


def _total(sums: dict[str, Array]) -> CurrencyTotal:
    found = {key: estimate_of(sums[key]) for key in sorted(sums)}
    if not all(math.isfinite(x.value + x.stderr) for x in found.values()):
        raise error("the totals are too large to hold", hint="check the quantities")
    return CurrencyTotal(found.pop("price"), found)
