"""Boundary terms for jumps that the ray could not integrate out.

A ray is drawn through each path and scanned for sign changes of every surface's g. A few of these
crossings are chosen at random, their roots are found by replaying the model, and each adds

    jump × φ(root) × (∂g/∂θ) / (∂g/∂u) / (its chance of being chosen)

to the pathwise derivative. The cost is linear in the number of boundaries.

Monotone surfaces all use the common ray. Any other may be flat along that ray, or touch it, so
it is searched along one of three directions, two of them random. Each direction counts in
proportion to its squared slope at the root, which leans on whichever is nearest to the surface's
own gradient, and leaves no weight at a tangent.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.facts import Known
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling.paths import PathMaker
from payoffdsl.search.family import Contributions, Family
from payoffdsl.search.rays import Rays

_PILOT_PATHS = 256
_PICKS = 3.0  # crossings on each path


def measured_scales(
    compilation: Compilation, engine: str, boundaries: Boundaries, known: Known, normals: Array
) -> dict[str, float]:
    kernel = compilation.kernel(
        engine, [side for pair in boundaries.scales.values() for side in pair]
    )
    sides = np.nan_to_num(kernel.values(kernel.program.bind(known), list(normals))).clip(
        -1e100, 1e100
    )
    gaps = sides[::2] - sides[1::2]
    spread = np.subtract(*np.percentile(gaps, [84, 16], axis=1)) / 2
    sizes = np.where(spread > 0, spread, gaps.std(axis=1)) + 1e-4 * np.median(
        abs(sides[::2]), axis=1
    )
    return dict(zip(boundaries.scales, map(float, 1 / (sizes + 1e-9)), strict=True))


def pilot_normals(maker: PathMaker) -> Array:
    count = min(_PILOT_PATHS, 16 * maker.most_points)
    return np.random.default_rng([maker.seed, 2]).standard_normal((len(maker.ray), count))


class BoundarySearch:
    def __init__(self, compilation: Compilation, engine: str, boundaries: Boundaries) -> None:
        self.compilation, self.engine, self.boundaries = compilation, engine, boundaries
        self.families = [
            Family(compilation, engine, boundaries.payoff, gs, monotone)
            for gs, monotone in ((boundaries.monotone, True), (boundaries.general, False))
            if gs
        ]

    def calibrate(self, known: Known, maker: PathMaker) -> Known:
        """A pilot run learns which surfaces have large jumps, and adds their scales to `known`."""
        self.maker = maker
        normals = pilot_normals(maker)
        known = known.bumped(
            measured_scales(self.compilation, self.engine, self.boundaries, known, normals)
        )
        squares = {family: np.zeros((2, family.count)) for family in self.families}
        seed = np.random.SeedSequence([maker.seed, 3])
        if any(family.count > _PICKS for family in self.families):
            for family, terms in self.contributions(known, normals, seed):
                for row, values in zip(squares[family], (terms.jump**2, None), strict=True):
                    row += np.bincount(terms.surface, values, family.count)
        for family, (total, count) in squares.items():
            if np.isfinite(total.sum()) and total.sum() > 0:
                mean = total.sum() / count.sum()
                family.relevance = np.sqrt((total + mean) / (count + 1) / mean + 0.01)
        return known

    def contributions(
        self, known: Known, normals: Array, seed: np.random.SeedSequence, picks: float = _PICKS
    ) -> Iterator[tuple[Family, Contributions]]:
        generator = np.random.default_rng(seed)
        # The scan holds every surface's g for every path, so many surfaces mean fewer paths.
        size = max(64, 2_000_000 // max(len(normals), *(family.count for family in self.families)))
        for first in range(0, normals.shape[1], size):
            part = normals[:, first : first + size]
            for family in self.families:
                chance = np.asarray(generator.random(part.shape[1]))
                direction, *others = self._directions(family, part.shape, generator)
                rays = Rays.through(part, direction)
                for terms in family.contributions(known, rays, others, picks, chance):
                    yield family, terms._replace(path=terms.path + first)

    def _directions(
        self, family: Family, shape: tuple[int, ...], generator: np.random.Generator
    ) -> list[Array]:
        common = self.maker.ray[:, None]
        if family.monotone or shape[0] == 1:
            return [common]
        times, drivers = self.maker.times, self.maker.drivers
        moving = len(self.compilation.simulation.drivers.all)
        if moving > 1:  # underlyings against each other
            spread = drivers[:, 1:moving] @ generator.standard_normal((moving - 1, shape[1]))
            second = (times[:, 0, None, None] * spread).reshape(shape)
        else:
            second = generator.standard_normal(shape)
        choices = [np.broadcast_to(common, shape), second, generator.standard_normal(shape)]
        choices = [choice / np.linalg.norm(choice, axis=0) for choice in choices]
        turn = generator.integers(3, size=shape[1])
        return [np.choose((turn + shift) % 3, choices) for shift in range(3)]
