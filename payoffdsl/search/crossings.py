"""Scans lines for the stretches in which they cross a boundary, and picks a few of those."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.search.rays import Indices, Rays

_COARSE_SCAN = np.array([-6.5, -1.1, 1.1, 6.5])
_FINE_SCAN = np.sinh(np.linspace(-1, 1, 17) * np.arcsinh(6.5))


class Crossings(NamedTuple):
    """Stretches of the lines in which a surface's g changes sign."""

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

    Two roots within one stretch leave no trace at its ends. They are found when the path lies
    between them, and the chance of that is known once they are. All first roots come first.
    """
    points = _COARSE_SCAN if monotone else _FINE_SCAN
    left = gs(rays.at(points[0]))
    own = left if monotone else gs(rays.normals)
    seen, firsts, seconds = [], [], []
    for low, high in itertools.pairwise(points):
        right = gs(rays.at(high))
        crossed = (left >= 0) != (right >= 0)
        g, path = np.nonzero(crossed)
        ends = np.full(len(g), low), np.full(len(g), high)
        seen.append(Crossings(path, g, *ends, left[g, path], right[g, path]))
        inside = (low < rays.position) & (rays.position < high) & (not monotone)
        g, path = np.nonzero(inside & ~crossed & ((own >= 0) != (left >= 0)))
        middle, ends = rays.position[path], (np.full(len(g), low), np.full(len(g), high))
        firsts.append(Crossings(path, g, ends[0], middle, left[g, path], own[g, path]))
        seconds.append(Crossings(path, g, middle, ends[1], own[g, path], right[g, path]))
        left = right
    return Crossings.joined(seen), Crossings.joined(firsts + seconds)


def chances_of(found: Crossings, relevance: Array, picks: float, paths: int) -> Array:
    """Of picking each crossing, so that a path has about `picks` of them."""
    with np.errstate(all="ignore"):
        share = np.nan_to_num(found.g_low / (found.g_low - found.g_high), nan=0.5)
    guess = found.low + (found.high - found.low) * share
    # Wider than the normal density, since the guess is rough.
    weight = relevance[found.surface] * (np.exp(-guess * guess / 4) + 0.01)
    total = np.bincount(found.path, weight, paths)[found.path]
    typical = np.median(total) if len(total) else 1.0
    chances: Array = np.minimum(picks * weight / np.maximum(total, 0.5 * typical), 1.0)
    return chances


def picked(paths: Indices, chances: Array, offsets: Array) -> Indices:
    """Systematic sampling: each path's chances are laid end to end, and cut at whole steps."""
    before = np.cumsum(chances) - chances
    start = before - before[np.searchsorted(paths, paths)] + offsets[paths]
    return np.flatnonzero(np.floor(start + chances) > np.floor(start))
