"""Lets the workers of one run work a result out once between them.

One process keeps a `Shelf`. A worker that needs a result asks for it there. The first to ask works
it out and leaves it, while any others wait.
"""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, TypeVar

T = TypeVar("T")
_MOST_BYTES = 256_000_000  # on a shelf: memory in one process, against fitting again
_PAUSE = 0.02  # seconds between asking: idle time, against traffic
_LONGEST_WAIT = 10.0  # seconds for a worker that may have died, against repeating a slow fit


class Wanted(NamedTuple):
    key: str


class Offered(NamedTuple):
    key: str
    pickled: bytes | None  # None from a worker that could not work it out


ShelfReply = bytes | Literal["work it out", "wait", "thanks"]
ShelfLink = Callable[[Wanted | Offered], ShelfReply]  # from a worker to its run's shelf
_LINK = ContextVar[ShelfLink | None]("shelf", default=None)


class Shelf:
    """Holds pickled results by key, and tells each worker who asks what to do."""

    def __init__(self) -> None:
        self._results: dict[str, bytes] = {}  # the most recently wanted last
        self._bytes = 0
        self._begun: dict[str, float] = {}  # when a worker was told to work it out

    def reply_to(self, message: Wanted | Offered) -> ShelfReply:
        key = message.key
        if isinstance(message, Offered):
            self._begun.pop(key, None)
            if message.pickled and key not in self._results:
                self._keep(key, message.pickled)
            return "thanks"
        if key in self._results:
            self._results[key] = self._results.pop(key)
            return self._results[key]
        if key in self._begun and time.monotonic() < self._begun[key] + _LONGEST_WAIT:
            return "wait"
        self._begun[key] = time.monotonic()
        return "work it out"

    def _keep(self, key: str, pickled: bytes) -> None:
        self._results[key] = pickled
        self._bytes += len(pickled)
        while self._bytes > _MOST_BYTES:
            self._bytes -= len(self._results.pop(next(iter(self._results))))


@contextmanager
def sharing_through(link: ShelfLink) -> Iterator[None]:
    """Within the block, the calling thread shares results through this link to a shelf."""
    token = _LINK.set(link)
    try:
        yield
    finally:
        _LINK.reset(token)


def once_among_workers(key: str, work: Callable[[], T]) -> T:
    """The result of `work`, from the shelf if it is there. Outside a worker, it is worked out."""
    link = _LINK.get()
    if link is None:
        return work()
    while (reply := link(Wanted(key))) == "wait":
        time.sleep(_PAUSE)
    if isinstance(reply, bytes):
        result: T = pickle.loads(reply)  # made by another worker of this run, never read from disk
        return result
    pickled = None
    try:
        result = work()
        pickled = pickle.dumps(result)
    finally:
        link(Offered(key, pickled))
    return result
