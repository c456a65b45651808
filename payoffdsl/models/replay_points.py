"""Chooses the points of the ray at which an underlying's turns are replayed.

They go where a few trial paths bend most, which for a skewed surface is well below the middle.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.splines import spline_matrix
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node

# Builds what works out some nodes: a row for each, from the inputs and the rows of normals.
Sampler = Callable[[Sequence[Node]], Callable[[Known, Array], Array]]
Points = tuple[float, ...]

FIRST_POINTS = (-2.5, -1.5, -0.75, 0.0, 1.0, 2.25)
_TRIED = np.arange(-28, 29) / 8
_BELL = np.exp(-(_TRIED**2) / 2.4)  # a little wider than the normal one
_IMPORTANCE = _BELL / _BELL.sum()
_TRIAL_PATHS = 24
_MISS = 7e-4  # on average, along the ray
_MOST_POINTS = 21


def trial_normals(ray: Array) -> Array:
    """Columns for each trial path, moved to each tried point of the ray."""
    paths = np.random.default_rng(0).standard_normal((len(ray), _TRIAL_PATHS))
    paths -= np.outer(ray, ray @ paths)
    return np.asarray(paths[..., None] + ray[:, None, None] * _TRIED).reshape(len(ray), -1)


@functools.lru_cache(maxsize=512)
def _misses(points: Points) -> Array:
    """The matrix that takes values at the tried points to a spline's misses there."""
    misses = -np.eye(len(_TRIED))
    misses[np.searchsorted(_TRIED, points)] += spline_matrix(np.array(points), _TRIED).T
    return misses


def chosen_points(trials: Array, slack: float) -> Points:
    """`trials` has values on `trial_normals`. The best point is added until none is needed."""
    return _chosen(np.nan_to_num(trials).tobytes(), slack)


@functools.lru_cache(maxsize=64)
def _chosen(trials: bytes, slack: float) -> Points:
    curves = np.frombuffer(trials).reshape(-1, len(_TRIED))
    slopes = np.asarray(np.gradient(curves, _TRIED, axis=1))
    weights = _IMPORTANCE / np.maximum(slopes, 0.2 * abs(slopes).mean() + 1e-12) / len(curves)

    def miss(points: Points) -> float:
        return float(np.vdot(abs(curves @ _misses(points)), weights))

    points: Points = FIRST_POINTS
    while len(points) < _MOST_POINTS and miss(points) > _MISS * slack:
        others = [float(u) for u in _TRIED[::2] if u not in points]
        points = min((tuple(sorted((*points, u))) for u in others), key=miss)
    return points


def finer_points(points: Points) -> Points:
    middles = [(a + b) / 2 for a, b in itertools.pairwise(points)]
    return tuple(sorted({points[0] - 0.5, *points, *middles, points[-1] + 0.75}))
