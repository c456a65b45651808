"""Runs work on a Dask cluster. Kernels cannot be sent, so each worker compiles from source."""

from __future__ import annotations

import contextlib
import functools
import itertools
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from payoffdsl.base.arrays import Array
from payoffdsl.base.blas import one_blas_thread
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.base.identity import version
from payoffdsl.base.parallel import in_order, on_threads
from payoffdsl.estimate.pricing import Dispatch, Pricing
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product
from payoffdsl.market.records import MarketData
from payoffdsl.sampling.batches import Task
from payoffdsl.sampling.options import Sampling

A = TypeVar("A")
T = TypeVar("T")
_BATCHES_PER_TASK = 8  # more spend less on Dask's messages; fewer spread the work more evenly
_TASKS_PER_THREAD = 4  # submitted ahead: more keep workers busy; fewer waste less if stopped
_PATIENCE = 5.0  # seconds for a scheduler to answer: a prompt error, against a false alarm
_COMPILING = threading.Lock()


class Cluster:
    """A scheduler and its workers. Waiting on it fails within seconds if either goes away."""

    def __init__(self, client: Any, address: str) -> None:
        self.client = client
        self.address = address
        self.ahead = _TASKS_PER_THREAD * max(2, sum(self.threads_by_worker().values()))
        self._check_installations()

    def _lost(self) -> PayoffError:
        return error(f"the Dask scheduler at {self.address} has stopped answering")

    def _ask(self, question: Callable[[], Any]) -> Any:
        try:
            return self.client.sync(question, callback_timeout=_PATIENCE)
        except (OSError, AttributeError, RuntimeError):  # a closed client has no scheduler to ask
            raise self._lost() from None

    def threads_by_worker(self) -> dict[str, int]:
        """Each worker's threads, by its address. If there is no worker, it waits a little."""
        deadline = time.monotonic() + 2 * _PATIENCE
        while not (threads := self._ask(lambda: self.client.scheduler.ncores())):
            if time.monotonic() > deadline:
                raise error(f"the scheduler at {self.address} has no workers")
            time.sleep(0.2)
        return dict(threads)

    def run_everywhere(self, work: Callable[[], object]) -> dict[str, object]:
        """What it gives on the scheduler and on each worker, or the ImportError that it meets."""
        answers = dict(self._ask(lambda: self.client.run(work, on_error="return")))
        try:
            answers[self.address] = self._ask(lambda: self.client.run_on_scheduler(work))
        except ImportError as cause:
            answers[self.address] = cause
        return answers

    def _check_installations(self) -> None:
        """Refuses a cluster in which any process has other code than ours, or none."""

        def installed_version() -> str:
            """A nested function is sent whole, so it runs even where payoffdsl is missing."""
            from importlib import metadata

            try:
                from payoffdsl.base import identity

                return identity.version()
            except (ImportError, AttributeError):  # an early release has only its number
                return metadata.version("payoffdsl")

        for address, answer in self.run_everywhere(installed_version).items():
            if isinstance(answer, ImportError) or (isinstance(answer, str) and answer != version()):
                has = f"has version {answer}" if isinstance(answer, str) else "does not have it"
                message = f"the scheduler and every worker need payoffdsl {version()} installed"
                raise error(f"{message}, but {address} {has}")

    def submit(self, work: Callable[..., object], *arguments: object, **placement: object) -> Any:
        try:
            return self.client.submit(work, *arguments, pure=False, **placement)
        except Exception:  # a client that has lost its scheduler raises several kinds
            raise self._lost() from None

    def result(self, future: Any, patient: bool = True) -> Any:
        """Unless `patient`, it raises TimeoutError after a few seconds."""
        while True:
            try:
                return future.result(timeout=_PATIENCE / 2)
            except TimeoutError:
                if not patient:
                    raise
                self.threads_by_worker()
            except (CancelledError, OSError):
                raise self._lost() from None

    def in_order(self, work: Callable[[A], T], items: Iterable[A]) -> Iterator[T]:
        return in_order(lambda item: self.submit(work, item), items, self.ahead, self.result)


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise error("a scheduler needs dask.distributed", hint="install the `dask` extra") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, AssertionError) as cause:
        raise error(f"cannot reach a Dask scheduler at {address}: {cause}") from None
    try:
        yield Cluster(client, address)
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=2)


@functools.lru_cache(maxsize=2)
def _pricing(job: bytes) -> Pricing:
    product, market, sampling, greeks = pickle.loads(job)  # made by `batches_on`, never by a user
    return Pricing(bind(product, market, sampling.steps), sampling, greeks, check_steps=False)


def _batch_sums(job: bytes, tasks: list[Task]) -> list[Array]:
    with _COMPILING, one_blas_thread():
        pricing = _pricing(job)
    return list(on_threads(pricing.sums, tasks, 1))


@contextmanager
def batches_on(
    address: str, product: Product, market: MarketData, sampling: Sampling, greeks: str
) -> Iterator[Dispatch]:
    job = pickle.dumps((product, market, replace(sampling, progress=None), greeks))
    with connected(address) as cluster:

        def dispatch(tasks: Iterable[Task]) -> Iterator[Array]:
            remaining = iter(tasks)
            groups = iter(lambda: list(itertools.islice(remaining, _BATCHES_PER_TASK)), [])
            sums = cluster.in_order(functools.partial(_batch_sums, job), groups)
            return itertools.chain.from_iterable(sums)

        yield dispatch
