"""Workers on this machine, each a process with a pipe of its own.

An executor would not do: it cannot keep a file's trades on one worker, and when one worker dies it
drops the work of all, without saying whose trade it was.
"""

from __future__ import annotations

import contextlib
import multiprocessing.connection
from collections.abc import Hashable
from typing import Any

from loky.backend import get_context

from payoffdsl.base.errors import error
from payoffdsl.base.sharing import Offered, Shelf, Wanted
from payoffdsl.base.tuning import BLAS_ENVIRONMENT
from payoffdsl.book import worker as worker_process
from payoffdsl.book.orders import Order, Receipt

_MOST_FAILED_STARTS = 3  # in a row, for each worker: bad luck, against trying for ever


class LocalWorkers:
    """A worker's name is our end of its pipe. One that dies is replaced."""

    def __init__(self, job: bytes, count: int) -> None:
        self._job = job
        self._count = count
        self._shelf = Shelf()
        self._processes: dict[Any, Any] = {}
        self._idle: list[Hashable] = []
        self._busy: set[Hashable] = set()
        self._failed_starts = 0

    def _start(self) -> None:
        # Unlike Python's own, loky's processes do not run the caller's script again.
        context = get_context("loky")
        ours, theirs = context.Pipe()
        process = context.Process(
            target=worker_process.serve, args=(theirs,), env=BLAS_ENVIRONMENT, daemon=True
        )
        process.start()
        theirs.close()
        self._processes[ours] = process

    def idle(self) -> list[Hashable]:
        return list(self._idle)

    def give(self, worker: Hashable, order: Order) -> None:
        self._idle.remove(worker)
        self._busy.add(worker)
        _send(worker, order)

    def wait(self) -> dict[Hashable, Receipt | None]:
        while len(self._processes) < self._count:
            self._start()
        finished: dict[Hashable, Receipt | None] = {}
        pipe: Any
        for pipe in multiprocessing.connection.wait(list(self._processes)):
            try:
                message = pipe.recv()
            except (EOFError, OSError):
                if pipe in self._busy:
                    finished[pipe] = None
                self._bury(pipe)
                continue
            if isinstance(message, Wanted | Offered):
                _send(pipe, self._shelf.reply_to(message))
            elif isinstance(message, Receipt):
                finished[pipe] = message
                self._busy.remove(pipe)
                self._idle.append(pipe)
            elif message == worker_process.STARTED:
                _send(pipe, self._job)
            else:
                self._failed_starts = 0
                self._idle.append(pipe)
        return finished

    def _bury(self, pipe: Any) -> None:
        self._stop(pipe)
        if pipe in self._busy:
            self._busy.remove(pipe)
        elif pipe in self._idle:
            self._idle.remove(pipe)
        else:
            self._failed_starts += 1
        if self._failed_starts >= _MOST_FAILED_STARTS * self._count:
            hint = "with --threads 1 the book runs in this process"
            raise error("the worker processes die as they start", hint=hint)

    def _stop(self, pipe: Any) -> None:
        process = self._processes.pop(pipe)
        process.terminate()
        pipe.close()
        process.join()

    def close(self) -> None:
        for pipe in list(self._processes):
            self._stop(pipe)


def _send(pipe: Any, message: object) -> None:
    with contextlib.suppress(OSError):  # its worker has died, as the next `wait` will find
        pipe.send(message)
