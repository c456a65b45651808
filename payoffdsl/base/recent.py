"""Keeps the results of costly fits, whose arguments are too large to be their key."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from payoffdsl.base.blas import one_blas_thread
from payoffdsl.base.sharing import once_among_workers

T = TypeVar("T")


class RecentFits(Generic[T]):
    """The results of the last `most` fits, by key.

    A store that is given a name in `shared_as` fits each key once among a book's workers.
    Its values must then pickle, and the `repr` of a key must be the same in every process and
    stand for all that the value depends on, as a hash of the contents does. Share what belongs to
    an underlying. What belongs to one trade would only be sent for nothing.
    """

    def __init__(self, most: int, shared_as: str | None = None) -> None:
        self.most = most
        self.shared_as = shared_as
        self.results: dict[Hashable, T] = {}
        self._lock = threading.RLock()

    def get(self, key: Hashable, fit: Callable[[], T]) -> T:
        with self._lock:
            if key not in self.results:
                with one_blas_thread():
                    if self.shared_as:
                        self.results[key] = once_among_workers(f"{self.shared_as} {key!r}", fit)
                    else:
                        self.results[key] = fit()
                if len(self.results) > self.most:
                    del self.results[next(iter(self.results))]
            return self.results[key]
