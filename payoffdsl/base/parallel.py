"""Work on several threads or workers, with results in order."""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from payoffdsl.base import limits
from payoffdsl.base.blas import one_blas_thread

A = TypeVar("A")
B = TypeVar("B")
_KEPT_BYTES = 32_000_000  # just under the largest block that glibc will keep; see `on_threads`
# The threads that the question under way may use. It is not passed down: no result depends on it.
_ALLOWED_THREADS = ContextVar("allowed threads", default=1)


def cores() -> int:
    """How many cores this process may use: a container's quota counts, as affinity does."""
    from loky import cpu_count

    return min(int(cpu_count()), limits.THREADS.most)


@contextlib.contextmanager
def allowing_threads(threads: int) -> Iterator[None]:
    token = _ALLOWED_THREADS.set(threads)
    try:
        yield
    finally:
        _ALLOWED_THREADS.reset(token)


def one_ahead(items: Iterator[A]) -> Iterator[A]:
    """If a second thread is allowed, it makes the next item while the caller uses this one."""
    if _ALLOWED_THREADS.get() == 1:
        yield from items
        return

    @one_blas_thread()
    def following() -> list[A]:
        return list(itertools.islice(items, 1))

    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(following)
        while ready := pending.result():
            pending = pool.submit(following)
            yield ready[0]


def in_order(
    submit: Callable[[A], Future[B]],
    items: Iterable[A],
    ahead: int,
    wait: Callable[[Future[B]], B] = Future.result,
) -> Iterator[B]:
    """Results in the order of the items, with only a few under way, so that memory stays flat."""
    pending: deque[Future[B]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) > ahead:
                yield wait(pending.popleft())
        while pending:
            yield wait(pending.popleft())
    finally:
        with contextlib.suppress(Exception):  # a cluster that has gone cannot be told
            for future in pending:
                future.cancel()


def on_threads(work: Callable[[A], B], items: Iterable[A], threads: int) -> Iterator[B]:
    """`work` on each item, with results in order."""
    # Once glibc has freed a block this large, it keeps smaller ones instead of unmapping each. A
    # batch's arrays are such ones, and every unmapping stalls all threads.
    bytes(_KEPT_BYTES)
    with one_blas_thread():
        if threads == 1:
            yield from map(work, items)
            return
        limited = one_blas_thread()(work)  # some libraries are limited thread by thread
        with ThreadPoolExecutor(threads) as pool:
            ahead = 2 * threads  # each thread has its next item waiting
            yield from in_order(lambda item: pool.submit(limited, item), items, ahead)
