"""Prices groups of trades: here, in local processes, or on a cluster."""

from __future__ import annotations

import functools
import pickle
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from typing import Any

from payoffdsl.base.errors import PayoffError, Source
from payoffdsl.base.parallel import in_order
from payoffdsl.cluster import connected
from payoffdsl.compiler.cache import Compiler
from payoffdsl.desk.valuing import valued
from payoffdsl.inputs.books import with_cells
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, checked_product
from payoffdsl.sampling.options import Sampling

Results = dict[str, dict[str, Any]]  # by key: figures by scramble, or an error
_FEWEST_FOR_PROCESSES = 3  # groups; starting a process costs as much as pricing one
_TRIES = 3
_COMPILER = Compiler(most_nodes=600_000)


@dataclass(frozen=True)
class Group:
    """Trades on one product file. Those that differ only in numbers share a kernel."""

    source: Source
    terms: Mapping[str, Mapping[str, str]]  # by key


@functools.lru_cache(maxsize=4)
def _product(source: Source) -> Product:
    return checked_product(source, {}, _COMPILER)


@functools.lru_cache(maxsize=1)
def _job(pickled: bytes) -> tuple[Market, Sampling, str]:
    job: tuple[Market, Sampling, str] = pickle.loads(
        pickled
    )  # made by `price_groups`, never by a user
    return job


def _price_trade(source: Source, terms: Mapping[str, str], job: bytes) -> dict[str, Any]:
    market, sampling, greeks = _job(job)
    product = with_cells(_product(source), terms)
    figures = valued(product, data_of(market), sampling, greeks).figures
    return {
        "currency": product.currency,
        "underlyings": product.underlyings,
        "figures": {key: values.tolist() for key, values in figures.by_scramble.items()},
        "warnings": [item.one_line() for item in (*product.warnings, *figures.warnings)],
    }


def price_group(job: bytes, group: Group) -> Results:
    results: Results = {}
    for key, terms in group.terms.items():
        try:
            results[key] = _price_trade(group.source, terms, job)
        except PayoffError as cause:
            results[key] = {"error": str(cause)}
        except Exception as cause:  # one trade must not cost the rest of the book
            results[key] = {"error": f"error: a fault in payoffdsl itself: {cause!r}"}
    return results


def _lost(group: Group) -> Results:
    return {
        key: {"error": "error: every worker that was given this trade died"} for key in group.terms
    }


def _in_processes(job: bytes, groups: Sequence[Group], processes: int) -> Iterator[Results]:
    from loky import ProcessPoolExecutor

    pending, deaths = deque(groups), 0
    while pending:
        # After repeated deaths the first group runs alone, to see whether it is the cause.
        alone = deaths >= _TRIES - 1
        batch = [pending[0]] if alone else list(pending)
        pool = ProcessPoolExecutor(processes)
        try:
            for results in in_order(
                functools.partial(pool.submit, price_group, job), batch, 2 * processes
            ):
                pending.popleft()
                deaths = 0
                yield results
        except BrokenExecutor:
            deaths += 1
            if alone and len(pending[0].terms) > 1:
                group = pending.popleft()
                pending.extendleft(
                    Group(group.source, dict([item])) for item in group.terms.items()
                )
            elif alone:
                deaths = 0
                yield _lost(pending.popleft())
        finally:
            pool.shutdown(kill_workers=True)


def _on_cluster(job: bytes, groups: Sequence[Group], address: str) -> Iterator[Results]:
    with connected(address) as cluster:
        from distributed import KilledWorker

        pending = deque(groups)
        while pending:
            try:
                for results in cluster.in_order(functools.partial(price_group, job), list(pending)):
                    pending.popleft()
                    yield results
            except KilledWorker:  # the scheduler has already tried it on several workers
                yield _lost(pending.popleft())


def price_groups(
    groups: Sequence[Group], market: Market, sampling: Sampling, greeks: str, scheduler: str | None
) -> Iterator[Results]:
    here = scheduler is None and (sampling.threads == 1 or len(groups) < _FEWEST_FOR_PROCESSES)
    job = pickle.dumps(
        (market, replace(sampling, threads=sampling.threads if here else 1, progress=None), greeks)
    )
    if here:
        return (price_group(job, group) for group in groups)
    return (
        _on_cluster(job, groups, scheduler)
        if scheduler
        else _in_processes(job, groups, sampling.threads)
    )
