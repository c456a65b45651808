"""Puts one question to a product, or to each trade of a book.

Each trade becomes an order. Those with no reply in the `Store` are dealt to workers, whose replies
are stored as they arrive. Only then are they added up, in an order that is always the same.
"""

from __future__ import annotations

import functools
import math
import pickle
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from payoffdsl.base.files import PathLike
from payoffdsl.base.identity import digest, version
from payoffdsl.book.dask_workers import DaskWorkers
from payoffdsl.book.dealing import dealt
from payoffdsl.book.orders import Clerk, Order, Receipt
from payoffdsl.book.processes import LocalWorkers
from payoffdsl.book.questions import Question, Reply, fault_text
from payoffdsl.book.store import Store
from payoffdsl.cluster import connected
from payoffdsl.inputs.books import Trade, read_book
from payoffdsl.inputs.products import Product
from payoffdsl.sampling.options import Sampling

T = TypeVar("T")
R = TypeVar("R")
Subject = Product | PathLike  # a product, or a book file

# Work is counted in lots. A lot is one file's kernel and this many trades on it, which costs about
# as much as starting a process.
_TRADES_IN_A_LOT = 8
_FEWEST_LOTS_FOR_PROCESSES = 3  # with fewer, starting them takes longer than they save


@dataclass(frozen=True)
class FailedTrade:
    id: str
    error: str


@dataclass(frozen=True)
class Holding(Generic[T]):
    """One trade of a book, with its answer."""

    id: str
    quantity: float
    currency: str
    answer: T  # for one unit


@dataclass(frozen=True)
class Ledger(Generic[R]):
    """What a run gave: a row for each trade, whether it was answered or failed."""

    rows: tuple[R | FailedTrade, ...]  # in the book's order
    resumed: int  # trades taken from an earlier, unfinished run
    warnings: tuple[str, ...]

    @property
    def done(self) -> list[R]:
        return [row for row in self.rows if not isinstance(row, FailedTrade)]

    @property
    def failed(self) -> list[FailedTrade]:
        return [row for row in self.rows if isinstance(row, FailedTrade)]


def each_trade(
    subject: Subject,
    question: Question[T],
    enter: Callable[[Holding[T]], R],
    sampling: Sampling,
    scheduler: str | None,
    resume: bool,
) -> Ledger[R]:
    """In a book, whatever goes wrong with a trade is reported, and costs that trade alone.

    `enter` makes a trade's row. If it adds the trade to totals, it must do that last.
    """
    if isinstance(subject, Product):
        reply = _reply_for(subject, question, sampling, scheduler)
        row = enter(Holding(subject.name, 1.0, reply.currency, reply.answer))
        return Ledger((row,), 0, tuple(dict.fromkeys(reply.warnings)))
    path = Path(subject)
    trades, book_warnings = read_book(path)
    settings = sampling.paths, sampling.seed, sampling.engine, sampling.steps
    run = digest(version(), question.name, repr(question.inputs), repr(settings))
    orders = _orders_for(trades)
    with closing(Store(path.with_name(f".{path.name}.resume") if resume else None, run)) as store:
        distinct = {order.key: order for order in orders.values()}
        wanted = {key: x for key, x in distinct.items() if not _has_reply(store, key, question)}
        errors = _gather(list(wanted.values()), store, question, sampling, scheduler)
        rows: list[R | FailedTrade] = [_failed(trade, trade.error) for trade in trades]
        warnings: dict[int, tuple[str, ...]] = {}
        for index, order in orders.items():
            trade = trades[index]
            if order.key in errors:
                rows[index] = _failed(trade, errors[order.key])
                continue
            try:
                reply = question.read(store.get(order.key) or "")
                rows[index] = enter(Holding(trade.id, trade.quantity, reply.currency, reply.answer))
                warnings[index] = reply.warnings
            except Exception as cause:
                rows[index] = _failed(trade, fault_text(cause))
        if not any(isinstance(row, FailedTrade) for row in rows):
            store.finish()
    resumed = sum(order.key not in wanted for order in orders.values())
    lines = [*book_warnings, *(line for index in sorted(warnings) for line in warnings[index])]
    return Ledger(tuple(rows), resumed, tuple(dict.fromkeys(lines)))


def left_out(ledger: Ledger[R]) -> list[str]:
    """A warning, if any trade failed."""
    if not ledger.failed:
        return []
    return [f"{len(ledger.failed)} of {len(ledger.rows)} trades are left out"]


def _failed(trade: Trade, cause: str | None) -> FailedTrade:
    return FailedTrade(trade.id, f"{trade.location}: {cause}")


def _reply_for(
    product: Product, question: Question[T], sampling: Sampling, scheduler: str | None
) -> Reply[T]:
    if scheduler is None:
        return question.reply(sampling, product)
    ask = functools.partial(question.reply, replace(sampling, threads=1, progress=None))
    with connected(scheduler) as cluster:
        reply: Reply[T] = cluster.result(cluster.submit(ask, product))
        return reply


def _orders_for(trades: Sequence[Trade]) -> dict[int, Order]:
    """Each sound trade's order, by the trade's index in the book.

    They are sorted by their contents, so that the order of the book's rows changes no digit of a
    total.
    """
    orders = {}
    for index, trade in enumerate(trades):
        if source := trade.source:
            key = digest(Path(source.name).name, source.text, repr(trade.terms))
            orders[index] = Order(key, source, trade.terms)

    def rank(index: int) -> tuple[object, ...]:
        return orders[index].source.text, list(trades[index].terms.items()), trades[index].id

    return {index: orders[index] for index in sorted(orders, key=rank)}


def _has_reply(store: Store, key: str, question: Question[T]) -> bool:
    try:
        question.read(store.get(key) or "")
    except Exception:  # there is none, or it is damaged
        return False
    return True


def _gather(
    orders: Sequence[Order],
    store: Store,
    question: Question[T],
    sampling: Sampling,
    scheduler: str | None,
) -> dict[str, str]:
    """Stores the replies, and gives the errors by key."""
    errors = {}
    quiet = replace(sampling, progress=None)
    with closing(_receipts(orders, question, quiet, scheduler)) as receipts:
        for count, receipt in enumerate(receipts, 1):
            if receipt.reply:
                store.put(receipt.key, receipt.reply)
            else:
                errors[receipt.key] = receipt.error or ""
            if sampling.progress:
                sampling.progress(count, len(orders))
    return errors


def _receipts(
    orders: Sequence[Order], question: Question[Any], sampling: Sampling, scheduler: str | None
) -> Generator[Receipt, None, None]:
    counts = Counter(order.source for order in orders).values()
    lots = sum(math.ceil(count / _TRADES_IN_A_LOT) for count in counts)
    if scheduler is None and (sampling.threads == 1 or lots < _FEWEST_LOTS_FOR_PROCESSES):
        yield from map(Clerk(question, sampling, owns_process=False).fill, orders)
        return
    processes = max(min(sampling.threads, lots), 1)
    job = pickle.dumps((question, replace(sampling, threads=sampling.threads // processes)))
    if scheduler is None:
        with closing(LocalWorkers(job, processes)) as local_workers:
            yield from dealt(orders, local_workers)
    else:
        with connected(scheduler) as cluster, closing(DaskWorkers(job, cluster)) as dask_workers:
            yield from dealt(orders, dask_workers)
