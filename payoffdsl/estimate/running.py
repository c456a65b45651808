"""Runs batches on threads, and turns their sums into estimates with error bars."""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from payoffdsl.base import limits
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.engines.choice import choose_engine
from payoffdsl.estimate.paths import SCRAMBLES, Batch, PathMaker

A = TypeVar("A")
B = TypeVar("B")
DEFAULT_PATHS = 65_536
_CACHED_RESULTS, _FEWEST_IN_A_PART = 1_000_000, 1024
# Student's t with 15 degrees of freedom: the spread of 16 scrambles is itself uncertain, and this
# widens it so that two standard errors hold the truth 95% of the time.
_STUDENT = 2.1812 / 2


class Options(TypedDict, total=False):
    """Keywords that every function that simulates accepts."""

    paths: int | None
    seed: int
    threads: int | None
    engine: str | None
    steps: int | None
    progress: Callable[[int, int], None] | None


@dataclass(frozen=True)
class Settings:
    paths: int
    seed: int
    threads: int
    engine: str
    steps: int | None
    progress: Callable[[int, int], None] | None = None
    sobol: bool = True

    @staticmethod
    def of(options: Options) -> Settings:
        if unknown := set(options) - set(Options.__annotations__):
            raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        for key, least in (("paths", SCRAMBLES), ("seed", 0), ("threads", 1), ("steps", 1)):
            if key in given:
                if given[key] != int(given[key]) or given[key] < least:
                    raise error(f"{key} must be a whole number, at least {least}, not {given[key]}")
                given[key] = int(given[key])
        limits.PATHS.check(given.get("paths", 0))
        limits.THREADS.check(given.get("threads", 0))
        limits.PATH_NUMBERS.check(given.get("steps", 0))
        given["engine"] = choose_engine(given.get("engine"))
        defaults: dict[str, Any] = {
            "paths": DEFAULT_PATHS,
            "seed": 0,
            "threads": cores(),
            "steps": None,
        }
        return Settings(**(defaults | given))


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float


def estimate_of(by_scramble: Array) -> Estimate:
    spread = np.std(by_scramble - by_scramble[0], ddof=1) / np.sqrt(len(by_scramble))
    return Estimate(float(np.mean(by_scramble)) + 0.0, float(spread * _STUDENT))


def cores() -> int:
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return min(len(usable) if usable else os.cpu_count() or 1, limits.THREADS.most)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def in_order(submit: Callable[[A], Future[B]], items: Iterable[A], ahead: int) -> Iterator[B]:
    """Results in the order of the items, with only a few under way, so that memory stays flat."""
    pending: deque[Future[B]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@dataclass(frozen=True)
class Task:
    """One batch: points `first` onwards of every scramble, less any past the number of paths."""

    first: int
    points: int
    paths: int

    @property
    def counted(self) -> Array:
        index = (self.first + np.arange(self.points)) * SCRAMBLES + np.arange(SCRAMBLES)[:, None]
        return (index < self.paths).astype(float)


def tasks_for(maker: PathMaker, paths: int, done: int = 0) -> Iterator[Task]:
    needed = -(-paths // SCRAMBLES)
    points = min(maker.most_points, 1 << (needed - 1).bit_length())
    return (Task(first, points, paths) for first in range(done // SCRAMBLES, needed, points))


def batch_sums(
    measure: Callable[[Batch], Array], maker: PathMaker, task: Task, rows: int = 1
) -> Array:
    """A measure with many `rows` takes a few scrambles at a time, to stay near the cache."""
    parts, paths = 1, SCRAMBLES * task.points
    while parts < SCRAMBLES and rows * paths > _CACHED_RESULTS and paths > _FEWEST_IN_A_PART:
        parts, paths = 2 * parts, paths // 2
    batches = maker.batch(task.first, task.points).parts(parts)
    return np.hstack(list(map(summed, map(measure, batches), np.split(task.counted, parts))))


def summed(measured: Array, counted: Array) -> Array:
    """A row for each measured quantity and a last one of counts; a column for each scramble."""
    values = measured.reshape(-1, *counted.shape)
    with np.errstate(all="ignore"):
        sums = (values if counted.all() else values * counted).sum(axis=2)
    return np.vstack([sums, counted.sum(axis=1)])


def on_threads(work: Callable[[A], B], items: Iterable[A], threads: int) -> Iterator[B]:
    with _thread_pools().limit(limits=1, user_api="blas"):
        if threads == 1:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(threads) as pool:
            yield from in_order(lambda item: pool.submit(work, item), items, 2 * threads)


def accumulate(
    sums: Iterable[Array], paths: int, settings: Settings, total: Array | None = None
) -> Array:
    """Adds batches in their own order, so that the digits do not depend on who ran them."""
    for part in sums:
        total = part if total is None else total + part
        if settings.progress:
            settings.progress(int(total[-1].sum()), paths)
    assert total is not None
    return total


def means(measure: Callable[[Batch], Array], maker: PathMaker, settings: Settings) -> Array:
    """The mean of each measured quantity within each scramble."""
    work = functools.partial(batch_sums, measure, maker)
    sums = on_threads(work, tasks_for(maker, settings.paths), settings.threads)
    total = accumulate(sums, settings.paths, settings)
    result: Array = total[:-1] / total[-1]
    return result
