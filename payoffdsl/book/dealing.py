"""Deals trades to workers, one at a time, as each comes free."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Hashable, Iterator, Sequence
from typing import Protocol

from payoffdsl.base.errors import Source
from payoffdsl.book.orders import Order, Receipt

_TRIES = 2  # a worker may die through no fault of its trade, but each try may cost another worker


class Workers(Protocol):
    def idle(self) -> Sequence[Hashable]:
        """The names of those that could take an order now."""

    def give(self, worker: Hashable, order: Order) -> None: ...

    def wait(self) -> dict[Hashable, Receipt | None]:
        """Blocks until there is news. Gives each finished worker's receipt, or None if it died."""


class Backlog:
    """A worker stays with one product file, whose kernel it has, for as long as that has trades.

    It then takes a file that nobody has begun, and failing that helps with the longest left.
    """

    def __init__(self, orders: Sequence[Order]) -> None:
        self._left: dict[Source, deque[Order]] = {}
        for order in orders:
            self._left.setdefault(order.source, deque()).append(order)
        self._not_begun = deque(sorted(self._left, key=self._weight, reverse=True))
        self._file_of: dict[Hashable, Source] = {}

    def _weight(self, source: Source) -> tuple[bool, int]:
        """Slow files go first, so that none is left to run alone at the end. Rights are slowest."""
        return "chooses" in source.text.lower(), len(self._left[source])

    def __bool__(self) -> bool:
        return bool(self._left)

    def next_for(self, worker: Hashable) -> Order:
        source = self._file_of.get(worker)
        if source is None or source not in self._left:
            if self._not_begun:
                source = self._not_begun.popleft()
            else:
                source = max(self._left, key=lambda file: len(self._left[file]))
            self._file_of[worker] = source
        order = self._left[source].popleft()
        if not self._left[source]:
            del self._left[source]
        return order

    def put_back(self, order: Order) -> None:
        self._left.setdefault(order.source, deque()).appendleft(order)


def dealt(orders: Sequence[Order], workers: Workers) -> Iterator[Receipt]:
    """A receipt for each order, as they arrive."""
    backlog = Backlog(orders)
    in_hand: dict[Hashable, Order] = {}
    deaths = Counter[str]()
    while backlog or in_hand:
        for worker in workers.idle():
            if backlog:
                in_hand[worker] = backlog.next_for(worker)
                workers.give(worker, in_hand[worker])
        for worker, receipt in workers.wait().items():
            order = in_hand.pop(worker)
            if receipt:
                yield receipt
                continue
            deaths[order.key] += 1
            if deaths[order.key] < _TRIES:
                backlog.put_back(order)
            else:
                yield Receipt(order.key, error="error: every worker that was given this trade died")
