"""Chooses the replay points: the positions on the ray at which the step maps are applied again.

Between them a coordinate is interpolated. So they go where the tracks of a few trial paths bend
most, which for a skewed surface is well below the middle. A set of points is judged by

    miss = the mean over tracks of Σ importance(u)·|spline(u) − track(u)| / track′(u),

where u is the position on the ray, and the spline goes through the track at those points. Dividing
by the slope makes the miss a distance along the ray: how far a barrier's root would be out.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.splines import spline_matrix
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node

# Builds what works out some nodes: a row for each, from the inputs and the rows of normals.
Sampler = Callable[[Sequence[Node]], Callable[[Known, Array], Array]]
Points = tuple[float, ...]

# Enough for a mild smile. There are more below the middle, where a skew bends a track most.
FIRST_POINTS = (-2.5, -1.5, -0.75, 0.0, 1.0, 2.25)
_TRIED = np.arange(-28, 29) / 8  # where tracks are compared; one path in 2,000 lies further out
_CANDIDATES = [float(u) for u in _TRIED[::2]]  # so that a miss shows between any two of them
_BELL = np.exp(-(_TRIED**2) / 2.4)  # a little wider than the normal one, for barriers in the tails
_IMPORTANCE = _BELL / _BELL.sum()
_TRIAL_PATHS = 24  # more would steady the choice, and slow compiling
_MISS = 7e-4  # less takes more points, and each point costs a path one more run of the step maps
_MOST_POINTS = 21  # what error is left then is measured and told
_LEAST_SLOPE = 0.2  # of the mean slope, so that a track's level parts do not draw all the points
_NO_SLOPE = 1e-12  # keeps the weights finite if every track is level
# How much further out the finer points reach: about half the outer gaps of `FIRST_POINTS`.
_FURTHER_DOWN = 0.5
_FURTHER_UP = 0.75


def trial_normals(ray: Array) -> Array:
    """The normals of each trial path, moved to each tried position on the ray, as columns."""
    paths = np.random.default_rng(0).standard_normal((len(ray), _TRIAL_PATHS))
    paths -= np.outer(ray, ray @ paths)
    return np.asarray(paths[..., None] + ray[:, None, None] * _TRIED).reshape(len(ray), -1)


@functools.lru_cache(maxsize=512)  # about as many sets as one choice tries
def _misses(points: Points) -> Array:
    """The matrix that takes values at the tried positions to a spline's misses there."""
    misses = -np.eye(len(_TRIED))
    misses[np.searchsorted(_TRIED, points)] += spline_matrix(np.array(points), _TRIED).T
    return misses


def chosen_points(trials: Array, slack: float) -> Points:
    """Adds the best point, again and again, until the miss is within `slack` times the usual.

    `trials` has a row for each coordinate, with its values on `trial_normals`.
    """
    return _chosen(np.nan_to_num(trials).tobytes(), slack)


@functools.lru_cache(maxsize=64)  # the choice is checked again whenever a kernel is reused
def _chosen(trials: bytes, slack: float) -> Points:
    tracks = np.frombuffer(trials).reshape(-1, len(_TRIED))
    slopes = np.asarray(np.gradient(tracks, _TRIED, axis=1))
    least_slope = _LEAST_SLOPE * abs(slopes).mean() + _NO_SLOPE
    weights = _IMPORTANCE / np.maximum(slopes, least_slope) / len(tracks)

    def miss(points: Points) -> float:
        return float(np.vdot(abs(tracks @ _misses(points)), weights))

    points: Points = FIRST_POINTS
    while len(points) < _MOST_POINTS and miss(points) > _MISS * slack:
        with_one_more = [tuple(sorted((*points, u))) for u in _CANDIDATES if u not in points]
        points = min(with_one_more, key=miss)
    return points


def finer_points(points: Points) -> Points:
    """Twice as many, for measuring the error: one in each gap, and one past each end."""
    middles = [(left + right) / 2 for left, right in itertools.pairwise(points)]
    return tuple(sorted({points[0] - _FURTHER_DOWN, *points, *middles, points[-1] + _FURTHER_UP}))
