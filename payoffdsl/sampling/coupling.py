"""Carries one simulation's Brownian motion over to the time steps of another."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.sampling import numbers

_SAME = 1e-6  # days
_MOST_KEYS, _WORTHWHILE = 32, 0.05


def aligned(edges: Array, start: float, anchor: float) -> Array:
    """Later dates stay. The days up to the anchor are stretched back to `start`, so that the days
    that have passed add no noise to a difference. Any such clock gives standard normals."""
    return np.where(edges < anchor, np.interp(edges, [edges[0], anchor], [start, anchor]), edges)


def carried(normals: Array, old: Array, new: Array, generator: np.random.Generator) -> Array:
    """`normals` has a row for each step between the `old` edges. An edge that is new is bridged."""
    if len(old) == len(new) and np.allclose(old, new, rtol=0, atol=_SAME):
        return normals
    found, size = np.zeros((len(new) - 1, normals.shape[1])), normals.shape[1]
    index, time, left = 0, old[0], normals[0] * np.sqrt(old[1] - old[0])  # of the step's move
    for row, end in zip(found, new[1:], strict=True):
        while index < len(normals) and old[index + 1] <= end + _SAME:
            row += left
            time, index = old[index + 1], index + 1
            left = normals[index] * np.sqrt(old[index + 1] - time) if index < len(normals) else 0
        if end > time + _SAME:
            numbers.normals(numbers.random_bits(generator, size), noise := np.empty(size))
            share = (end - time) / (old[index + 1] - time) if index < len(normals) else 0.0
            part = left * share + noise * np.sqrt((end - time) * (1 - share))
            row += part
            time, left = end, left - part
    return np.asarray(found / np.sqrt(np.diff(new))[:, None])


def mirror(ray: Array, old_ray: Array, old: Array, new: Array, keys: Sequence[int]) -> Array:
    """A unit vector over the new steps, or zero. Reflecting in it leaves the path at the key steps
    alone, and gives the new ray the old one's position, which lies mostly in its first days."""
    roots, moves = np.sqrt(np.diff(new)), np.cumsum(np.append(0, old_ray * np.sqrt(np.diff(old))))
    rays = np.column_stack([ray, np.diff(np.interp(new, old, moves)) / roots])
    kept = keys[:: -math.ceil(len(keys) / _MOST_KEYS)]
    levels = np.linalg.qr(np.column_stack([roots * (np.arange(len(roots)) <= k) for k in kept]))[0]
    rests = rays - levels @ (levels.T @ rays)
    if (sizes := np.linalg.norm(rests, axis=0)).min() < _WORTHWHILE:
        return 0 * ray
    gap = (rests / sizes) @ [1, -1]
    return np.asarray(gap / size if (size := np.linalg.norm(gap)) > _WORTHWHILE else 0 * ray)
