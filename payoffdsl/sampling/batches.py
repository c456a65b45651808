"""Cuts a run into batches, and adds up what is measured on them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.parallel import on_threads
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import SCRAMBLES, Batch, PathMaker

_CACHED_RESULTS = 1_000_000  # numbers measured at once: 8 MB, about a processor's last cache
_FEWEST_IN_A_PART = 1024  # paths; with fewer, the cost of each call to a kernel shows


@dataclass(frozen=True)
class Task:
    """One batch: points `first` onwards of every scramble, less any past the number of paths."""

    first: int
    points: int
    paths: int

    @property
    def counted(self) -> Array:
        """1 for each path that is wanted, else 0: a row for a scramble, a column for a point."""
        index = (self.first + np.arange(self.points)) * SCRAMBLES + np.arange(SCRAMBLES)[:, None]
        return (index < self.paths).astype(float)


def tasks_for(maker: PathMaker, paths: int, done: int = 0) -> Iterator[Task]:
    """The batches that take a run from `done` paths to `paths`, each a power of two in size."""
    needed = math.ceil(paths / SCRAMBLES)
    points = min(maker.most_points, 1 << (needed - 1).bit_length())
    return (Task(first, points, paths) for first in range(done // SCRAMBLES, needed, points))


def batch_sums(
    measure: Callable[[Batch], Array], maker: PathMaker, task: Task, rows: int = 1
) -> Array:
    """One batch, `summed`. A measure with many `rows` takes it in parts, to stay near the cache."""
    parts = 1
    paths = SCRAMBLES * task.points
    while parts < SCRAMBLES and rows * paths > _CACHED_RESULTS and paths > _FEWEST_IN_A_PART:
        parts *= 2
        paths //= 2
    pieces = zip(
        maker.batch(task.first, task.points).parts(parts),
        np.split(task.counted, parts),
        strict=True,
    )
    return np.hstack([summed(measure(batch), counted, batch.weights) for batch, counted in pieces])


def summed(measured: Array, counted: Array, weights: Array | None = None) -> Array:
    """A row for each measured quantity, then the weights and the counts; a column per scramble."""
    values = measured.reshape(-1, *counted.shape)
    weighted = counted if weights is None else counted * weights.reshape(counted.shape)
    with np.errstate(all="ignore"):
        sums = (values if (weighted == 1).all() else values * weighted).sum(axis=2)
    return np.vstack([sums, weighted.sum(axis=1), counted.sum(axis=1)])


def means_of(total: Array) -> Array:
    """Each quantity's weighted mean within each scramble, from rows as `summed` gives them."""
    return np.asarray(total[:-2] / total[-2])


def accumulate(
    sums: Iterable[Array], paths: int, sampling: Sampling, total: Array | None = None
) -> Array:
    """Adds batches in their own order, so that the digits do not depend on who ran them."""
    for part in sums:
        total = part if total is None else total + part
        if sampling.progress:
            sampling.progress(int(total[-1].sum()), paths)
    assert total is not None
    return total


def means(measure: Callable[[Batch], Array], maker: PathMaker, sampling: Sampling) -> Array:
    """The mean of each measured quantity within each scramble."""
    work = functools.partial(batch_sums, measure, maker)
    sums = on_threads(work, tasks_for(maker, sampling.paths), sampling.threads)
    return means_of(accumulate(sums, sampling.paths, sampling))
