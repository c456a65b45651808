"""Carries one simulation's Brownian motion over to the time steps of another.

Two markets priced on the same motion differ by little noise, even on different dates. A new step's
move is the sum of the old moves within it. Where it ends at t inside an old step, of which the move
M from s to e is left, the Brownian bridge gives the part up to t:

    part = f M + √((t − s)(1 − f)) × a fresh normal,    with f = (t − s) / (e − s)

Times are in days, and a list of them has the start of the first step and then the end of each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.sampling import numbers

_SAME = 1e-6  # days: far over the rounding of a date, and far under any step
_MOST_KEYS = 32  # dates at which a mirror holds the path: more would leave it little to move
_WORTHWHILE = 0.05  # a vector shorter than this has no reliable direction, and little to gain


def aligned(times: Array, start: float, held_from: float) -> Array:
    """The times before `held_from` spread out to begin at `start`, so that the days that have
    passed add no noise to a difference. Any such clock gives standard normals."""
    spread_out = np.interp(times, [times[0], held_from], [start, held_from])
    return np.where(times < held_from, spread_out, times)


def carried(normals: Array, old: Array, new: Array, generator: np.random.Generator) -> Array:
    """The normals of the steps between the `new` times, from a row for each `old` step."""
    if len(old) == len(new) and np.allclose(old, new, rtol=0, atol=_SAME):
        return normals
    steps, paths = normals.shape
    moves = np.zeros((len(new) - 1, paths))
    index = 0  # of the old step that `time` is in
    time = old[0]
    left = normals[0] * np.sqrt(old[1] - old[0])  # M
    for move, end in zip(moves, new[1:], strict=True):
        while index < steps and old[index + 1] <= end + _SAME:
            move += left
            index += 1
            time = old[index]
            left = normals[index] * np.sqrt(old[index + 1] - time) if index < steps else 0
        if end > time + _SAME:
            noise = np.empty(paths)
            numbers.normals(numbers.random_bits(generator, paths), noise)
            fraction = (end - time) / (old[index + 1] - time) if index < steps else 0.0
            part = left * fraction + noise * np.sqrt((end - time) * (1 - fraction))
            move += part
            left = left - part
            time = end
    return np.asarray(moves / np.sqrt(np.diff(new))[:, None])


def mirror(ray: Array, old_ray: Array, old: Array, new: Array, keys: Sequence[int]) -> Array:
    """A unit vector m over the new steps, or zero, for the reflection z → z − 2 m (m·z).

    A reflection keeps normals standard. This one leaves the path alone at the ends of the key
    steps. As far as that allows, it gives a path the position on the new ray that it had on the
    old one, whose weight lies mostly in its first days.
    """
    root_lengths = np.sqrt(np.diff(new))
    old_ray_as_path = np.cumsum(np.append(0, old_ray * np.sqrt(np.diff(old))))
    old_ray_on_new_steps = np.diff(np.interp(new, old, old_ray_as_path)) / root_lengths
    rays = np.column_stack([ray, old_ray_on_new_steps])
    held_keys = keys[:: -math.ceil(len(keys) / _MOST_KEYS)]  # evenly, from the last one back
    motions = [root_lengths * (np.arange(len(root_lengths)) <= key) for key in held_keys]
    held = np.linalg.qr(np.column_stack(motions))[0]
    free = rays - held @ (held.T @ rays)
    sizes = np.linalg.norm(free, axis=0)
    if sizes.min() < _WORTHWHILE:
        return np.zeros_like(ray)
    gap = (free / sizes) @ [1, -1]
    size = np.linalg.norm(gap)
    return np.asarray(gap / size) if size > _WORTHWHILE else np.zeros_like(ray)
