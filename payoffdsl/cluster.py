"""Runs work on a Dask cluster. Kernels cannot be sent, so each worker compiles from source."""

from __future__ import annotations

import functools
import itertools
import pickle
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.base.identity import version
from payoffdsl.base.parallel import in_order, on_threads
from payoffdsl.estimate.pricing import Dispatch, Pricing
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market
from payoffdsl.inputs.products import Product
from payoffdsl.sampling.batches import Task
from payoffdsl.sampling.options import Sampling

_BATCHES_PER_TASK = 8
_COMPILING = threading.Lock()


@contextmanager
def connected(address: str) -> Iterator[tuple[Any, int]]:
    """A client, and how many tasks to keep under way on it."""
    try:
        from distributed import Client
    except ImportError:
        raise error("a scheduler needs dask.distributed", hint="install the `dask` extra") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, AssertionError) as cause:
        raise error(f"cannot reach a Dask scheduler at {address}: {cause}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise error(f"the scheduler at {address} has no workers") from None
        versions = client.run(version, on_error="return").values()
        if any(
            isinstance(found, ImportError) or (isinstance(found, str) and found != version())
            for found in versions
        ):
            raise error(f"every worker needs payoffdsl {version()} installed")
        yield client, 4 * max(2, sum(client.nthreads().values()))


@functools.lru_cache(maxsize=2)
def _pricing(job: bytes) -> Pricing:
    product, market, sampling, greeks = pickle.loads(job)  # made by `batches_on`, never by a user
    return Pricing(bind(product, market, sampling.steps), sampling, greeks, check_steps=False)


def _batch_sums(job: bytes, tasks: list[Task]) -> list[Array]:
    with _COMPILING:
        pricing = _pricing(job)
    return list(on_threads(pricing.sums, tasks, 1))


@contextmanager
def batches_on(
    address: str, product: Product, market: Market, sampling: Sampling, greeks: str
) -> Iterator[Dispatch]:
    job = pickle.dumps((product, market, replace(sampling, progress=None), greeks))
    with connected(address) as (client, ahead):

        def dispatch(tasks: Iterable[Task]) -> Iterator[Array]:
            remaining = iter(tasks)
            groups = iter(lambda: list(itertools.islice(remaining, _BATCHES_PER_TASK)), [])
            submit = functools.partial(client.submit, _batch_sums, job, pure=False)
            return itertools.chain.from_iterable(in_order(submit, groups, ahead))

        yield dispatch
