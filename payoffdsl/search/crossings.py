"""Scans rays for the intervals in which they cross a surface, and picks a few of those.

A crossing is picked with a known chance, and its term is divided by that chance, which keeps the
sum unbiased (Horvitz and Thompson, 1952). So the chances affect only the noise.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.search.rays import Indices, Rays

_FURTHEST = 6.5  # deviations; the density beyond is under 3e-10
# A monotone g has one root, so its scan only gives a first guess: in the middle, or in either tail.
_COARSE_SCAN = np.array([-_FURTHEST, -1.1, 1.1, _FURTHEST])
# Any other has 16 intervals, narrowest where the density is highest. Each costs a run of the model.
_FINE_SCAN = np.sinh(np.linspace(-1, 1, 17) * np.arcsinh(_FURTHEST))
_GUESS_VARIANCE = 2  # of the bell that weighs a guessed root: wider than φ, as the guess is rough
_LEAST_WEIGHT = 0.01  # of that bell's peak, so that no term is divided by a tiny chance
_SPARSE = 0.5  # a path with less than this fraction of the typical weight gets fewer picks


class Crossings(NamedTuple):
    """Intervals of the rays, from `low` to `high`, in which a surface's g changes sign."""

    path: Indices
    surface: Indices
    low: Array
    high: Array
    g_low: Array
    g_high: Array

    def take(self, index: Indices) -> Crossings:
        return Crossings._make(column[index] for column in self)

    @staticmethod
    def joined(parts: Sequence[Crossings]) -> Crossings:
        return Crossings(*map(np.concatenate, zip(*parts, strict=True)))


def scan(gs: Callable[[Array], Array], rays: Rays, monotone: bool) -> tuple[Crossings, Crossings]:
    """The crossings between scan points, and the pairs that only the path itself reveals.

    Two roots within one interval leave no trace at its ends. They are found when the path lies
    between them, and the chance of that is known once they are. All first roots come first.
    `gs` gives a row for each surface's g, from normals.
    """
    points = _COARSE_SCAN if monotone else _FINE_SCAN
    left = gs(rays.at(points[0]))
    on_path = None if monotone else gs(rays.normals)
    nothing = np.zeros(0, np.intp)
    seen = []
    firsts = [Crossings(nothing, nothing, *np.zeros((4, 0)))]
    seconds = []
    for low, high in itertools.pairwise(points):
        right = gs(rays.at(high))
        crossed = (left >= 0) != (right >= 0)
        surface, path = cells = np.nonzero(crossed)
        lows = np.full(len(path), low)
        highs = np.full(len(path), high)
        seen.append(Crossings(path, surface, lows, highs, left[cells], right[cells]))
        if on_path is not None:
            inside = (low < rays.position) & (rays.position < high)
            surface, path = cells = np.nonzero(inside & ~crossed & ((on_path >= 0) != (left >= 0)))
            lows = np.full(len(path), low)
            highs = np.full(len(path), high)
            middles = rays.position[path]
            firsts.append(Crossings(path, surface, lows, middles, left[cells], on_path[cells]))
            seconds.append(Crossings(path, surface, middles, highs, on_path[cells], right[cells]))
        left = right
    return Crossings.joined(seen), Crossings.joined(firsts + seconds)


def chances_of(crossings: Crossings, relevance: Array, picks: float, paths: int) -> Array:
    """The chance of picking each crossing, so that a path has about `picks` of them.

    It grows with its surface's `relevance`, and with the density where its root seems to be.
    """
    with np.errstate(all="ignore"):
        fraction = np.nan_to_num(crossings.g_low / (crossings.g_low - crossings.g_high), nan=0.5)
    guess = crossings.low + (crossings.high - crossings.low) * fraction
    bell = np.exp(-guess * guess / (2 * _GUESS_VARIANCE))
    weight = relevance[crossings.surface] * (bell + _LEAST_WEIGHT)
    path_total = np.bincount(crossings.path, weight, paths)[crossings.path]
    typical = np.median(path_total) if len(path_total) else 1.0
    chances: Array = np.minimum(picks * weight / np.maximum(path_total, _SPARSE * typical), 1.0)
    return chances


def picked(paths: Indices, chances: Array, offsets: Array) -> Indices:
    """Systematic sampling: each path's chances are laid end to end from its uniform offset, and
    those that cover a whole number are picked. `paths` must be sorted."""
    before = np.cumsum(chances) - chances
    start = before - before[np.searchsorted(paths, paths)] + offsets[paths]
    return np.flatnonzero(np.floor(start + chances) > np.floor(start))
