"""A ray through each path, and what a crossing of it adds to a Greek.

With z a path's normals and d a unit direction, the path's own position is z·d, and the point at
position u is z + (u − z·d) d. That position is a standard normal, independent of the rest of z.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.jumps.boundaries import OFFSET
from payoffdsl.sampling.paths import PADDING

Indices = NDArray[np.intp]
PROBE = OFFSET / 100  # either side of a root; too little to reach the next surface


@dataclass(frozen=True)
class Rays:
    """A ray through each path. `direction` has one column for all of them, or one for each."""

    normals: Array
    direction: Array
    position: Array

    @staticmethod
    def through(normals: Array, direction: Array) -> Rays:
        return Rays(normals, direction, np.einsum("ij,ij->j", normals, direction))

    def take(self, paths: Indices) -> Rays:
        """The rays of these paths, which may repeat."""
        shared = self.direction.shape[1] == 1
        direction = self.direction if shared else self.direction.take(paths, axis=1)
        return Rays(self.normals.take(paths, axis=1), direction, self.position[paths])

    def at(self, u: Array | float) -> Array:
        """The normals at position `u` on each ray."""
        count = len(self.position)
        points = np.empty((len(self.normals), count + PADDING))[:, :count]
        np.multiply(self.direction, u - self.position, out=points)
        points += self.normals
        return points


class Probe(NamedTuple):
    """The payoff and some g's, just either side of a root on each ray."""

    jump: Array  # of the payoff, as u rises
    slopes: Array  # ∂g/∂u, with a row for each g
    flipped: NDArray[np.bool_]  # whether each g changes sign

    @staticmethod
    def at(roots: Array, rays: Rays, values: Callable[[Array], Array]) -> Probe:
        """`values` gives a row for the payoff, and then one for each g."""
        below = values(rays.at(roots - PROBE))
        above = values(rays.at(roots + PROBE))
        flipped = (below[1:] >= 0) != (above[1:] >= 0)
        return Probe(above[0] - below[0], (above[1:] - below[1:]) / (2 * PROBE), flipped)


def density(roots: Array) -> Array:
    """φ, the standard normal density."""
    return np.asarray(np.exp(-roots * roots / 2) / np.sqrt(2 * np.pi))
