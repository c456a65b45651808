"""Workers on a Dask cluster. The scheduler keeps the run's shelf of fits.

Each takes one trade at a time, and spreads its paths over all its threads. Compiling holds Python's
lock, so a second trade would gain little, and would be lost too if the first killed the worker.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import pickle
import queue
import time
import uuid
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from payoffdsl.base.errors import PayoffError
from payoffdsl.base.sharing import Offered, Shelf, ShelfReply, Wanted, sharing_through
from payoffdsl.base.tuning import GC_THRESHOLD
from payoffdsl.book.orders import Clerk, Order, Receipt
from payoffdsl.book.questions import fault_text
from payoffdsl.cluster import Cluster

_BETWEEN_ROLL_CALLS = 1.0  # seconds: how soon a new or a dead worker is noticed, against traffic
_MOST_RUNS = 4  # for which a process keeps anything: runs side by side, against abandoned ones


@functools.lru_cache(maxsize=_MOST_RUNS)
def _holdings_for(run: str) -> dict[str, Any]:
    """What this process keeps for a run: the scheduler its shelf, and a worker its clerk."""
    return {}


def _release(run: str) -> None:
    _holdings_for(run).clear()
    gc.collect()


def _at_the_shelf(run: str, message: Wanted | Offered) -> ShelfReply:
    shelf: Shelf = _holdings_for(run).setdefault("shelf", Shelf())
    return shelf.reply_to(message)


def _fill(run: str, job: bytes, order: Order) -> Receipt:
    from distributed import get_client, get_worker

    def ask_the_shelf(message: Wanted | Offered) -> ShelfReply:
        reply: ShelfReply = get_client().run_on_scheduler(_at_the_shelf, run, message)
        return reply

    worker = get_worker()
    holdings = _holdings_for(run)
    if worker.address not in holdings:
        question, sampling = pickle.loads(job)  # made by the runner, never by a user
        sampling = replace(sampling, threads=worker.state.nthreads)
        holdings[worker.address] = Clerk(question, sampling, owns_process=False)
    clerk: Clerk = holdings[worker.address]
    thresholds = gc.get_threshold()
    gc.set_threshold(GC_THRESHOLD)
    try:
        with sharing_through(ask_the_shelf):
            return clerk.fill(order)
    finally:
        if thresholds[0] != GC_THRESHOLD:  # or else another run on this worker will restore them
            gc.set_threshold(*thresholds)


class DaskWorkers:
    """A worker's name is its address. They may come and go during a run."""

    def __init__(self, job: bytes, cluster: Cluster) -> None:
        self._cluster = cluster
        self._run = uuid.uuid4().hex
        self._job = cluster.submit(bytes, job)  # as a future, it is sent to each worker once
        self._busy: dict[Hashable, tuple[Any, Order]] = {}
        self._wakeups = queue.SimpleQueue[object]()
        self._call_the_roll()

    def _call_the_roll(self) -> None:
        self._addresses = list(self._cluster.threads_by_worker())
        self._called_at = time.monotonic()

    def idle(self) -> list[Hashable]:
        return [address for address in self._addresses if address not in self._busy]

    def give(self, worker: Hashable, order: Order) -> None:
        # Tied to that worker, or Dask would offer a deadly trade to one worker after another.
        future = self._cluster.submit(_fill, self._run, self._job, order, workers=[worker])
        future.add_done_callback(self._wakeups.put)
        self._busy[worker] = future, order

    def wait(self) -> dict[Hashable, Receipt | None]:
        with contextlib.suppress(queue.Empty):
            self._wakeups.get(timeout=_BETWEEN_ROLL_CALLS)
        if time.monotonic() > self._called_at + _BETWEEN_ROLL_CALLS:
            self._call_the_roll()
        finished: dict[Hashable, Receipt | None] = {}
        for worker, (future, order) in list(self._busy.items()):
            if worker not in self._addresses:
                finished[worker] = None
            elif future.done():
                with contextlib.suppress(TimeoutError):  # its worker may have died just now
                    finished[worker] = self._receipt(future, order)
        for worker in finished:
            self._busy.pop(worker)[0].release()
        return finished

    def _receipt(self, future: Any, order: Order) -> Receipt | None:
        from distributed import KilledWorker

        try:
            receipt: Receipt = self._cluster.result(future, patient=False)
        except (PayoffError, TimeoutError):
            raise
        except KilledWorker:
            self._call_the_roll()
            return None
        except Exception as cause:
            return Receipt(order.key, error=fault_text(cause))
        return receipt

    def close(self) -> None:
        with contextlib.suppress(PayoffError):  # a cluster that has gone holds nothing
            self._cluster.run_everywhere(functools.partial(_release, self._run))
