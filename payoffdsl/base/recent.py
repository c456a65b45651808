"""Keeps the results of costly fits, whose arguments are too large to be their key."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from payoffdsl.base.parallel import one_blas_thread

T = TypeVar("T")


class RecentFits(Generic[T]):
    def __init__(self, most: int) -> None:
        self.most, self._lock = most, threading.RLock()
        self.results: dict[Hashable, T] = {}

    def get(self, key: Hashable, fit: Callable[[], T]) -> T:
        with self._lock:
            if key not in self.results:
                with one_blas_thread():
                    self.results[key] = fit()
                if len(self.results) > self.most:
                    del self.results[next(iter(self.results))]
            return self.results[key]
