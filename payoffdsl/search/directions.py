"""Boundary terms for jumps that the ray could not integrate out.

A ray is drawn through each path and scanned for sign changes of every surface's g. A few of these
crossings are chosen at random, their roots are found by replaying the model, and each adds

    jump × φ(root) × (∂g/∂θ) / (∂g/∂u) / (its chance of being chosen)

to the pathwise derivative. Here u is the position on the ray, and θ is any input (Lakshtanov,
*Unbiased Monte Carlo Greeks for Discontinuous Payoffs*). The cost is linear in the surfaces.

Monotone surfaces all use the common ray. Any other may be flat along that ray, or touch it, so
it is searched along one of three directions, two of them random. Each direction counts in
proportion to its squared slope at the root, which favours whichever is nearest to the surface's
own gradient, and leaves no weight at a tangent.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.known import Known
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling.paths import SCRAMBLES, PathMaker
from payoffdsl.search.family import Contributions, Family
from payoffdsl.search.rays import Rays

_PILOT_PATHS = 256  # what they measure only steers the search, so it may be rough
_PICKS = 3.0  # crossings on each path: each costs a root search, and more give less noise
_DIRECTIONS = 3  # the common ray, one that sets underlyings against each other, and any at all
_ONE_DEVIATION = [84, 16]  # the percentiles that far either side of a normal's mean
_LARGEST_SIDE = 1e100  # a side that overflows is cut to this, whose square is still finite
_OF_ITS_SIZE = 1e-4  # added to a gap's spread, so that a surface is moved by more than rounding
_LEAST_SPREAD = 1e-9  # for a comparison whose sides are both always zero
_LEAST_SQUARE = 0.01  # of the mean squared jump: no surface is neglected for a quiet pilot run
_SCANNED_NUMBERS = 2_000_000  # g's or normals held at once, to stay near the processor's cache
_FEWEST_SCANNED = 64  # paths that are worth a call to a kernel, however many surfaces there are


def measured_scales(
    compilation: Compilation, engine: str, boundaries: Boundaries, known: Known, normals: Array
) -> dict[str, float]:
    """For each comparison, 1 / the spread of the gap between its two sides, by its input's name."""
    formulas = [side for pair in boundaries.scales.values() for side in pair]
    kernel = compilation.kernel(engine, formulas)
    sides = np.nan_to_num(kernel.values(kernel.program.bind(known), list(normals)))
    sides = sides.clip(-_LARGEST_SIDE, _LARGEST_SIDE)
    lefts = sides[::2]
    gaps = lefts - sides[1::2]
    spreads = np.subtract(*np.percentile(gaps, _ONE_DEVIATION, axis=1)) / 2
    spreads = np.where(spreads > 0, spreads, gaps.std(axis=1))
    sizes = spreads + _OF_ITS_SIZE * np.median(abs(lefts), axis=1)
    return dict(zip(boundaries.scales, map(float, 1 / (sizes + _LEAST_SPREAD)), strict=True))


def pilot_normals(maker: PathMaker) -> Array:
    """A few pseudo-random paths, apart from those that are priced."""
    count = min(_PILOT_PATHS, SCRAMBLES * maker.most_points)
    return np.random.default_rng([maker.seed, 2]).standard_normal((len(maker.ray), count))


def _relevances(squares: Array, counts: Array) -> Array:
    """Each surface's root mean square jump beside that of all, from its sum of squares and count.

    Each is given one more crossing of the usual size, so a surface never seen is taken as usual.
    """
    mean = squares.sum() / counts.sum()
    return np.asarray(np.sqrt((squares + mean) / (counts + 1) / mean + _LEAST_SQUARE))


class BoundarySearch:
    """Finds a payoff's boundary terms. Call `calibrate` first."""

    def __init__(self, compilation: Compilation, engine: str, boundaries: Boundaries) -> None:
        self.compilation = compilation
        self.engine = engine
        self.boundaries = boundaries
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
        if all(family.count <= _PICKS for family in self.families):
            return known  # nearly every crossing is picked anyway
        squares = {family: np.zeros(family.count) for family in self.families}
        counts = {family: np.zeros(family.count) for family in self.families}
        seed = np.random.SeedSequence([maker.seed, 3])
        for family, terms in self.contributions(known, normals, seed):
            squares[family] += np.bincount(terms.surface, terms.jump**2, family.count)
            counts[family] += np.bincount(terms.surface, None, family.count)
        for family in self.families:
            if 0 < squares[family].sum() < np.inf:
                family.relevance = _relevances(squares[family], counts[family])
        return known

    def contributions(
        self, known: Known, normals: Array, seed: np.random.SeedSequence, picks: float = _PICKS
    ) -> Iterator[tuple[Family, Contributions]]:
        """The boundary terms of these paths, some at a time."""
        generator = np.random.default_rng(seed)
        # The scan holds every surface's g for every path, so many surfaces mean fewer paths.
        height = max(len(normals), *(family.count for family in self.families))
        size = max(_FEWEST_SCANNED, _SCANNED_NUMBERS // height)
        for first in range(0, normals.shape[1], size):
            part = normals[:, first : first + size]
            for family in self.families:
                offsets = np.asarray(generator.random(part.shape[1]))
                direction, *others = self._directions(family, part.shape, generator)
                rays = Rays.through(part, direction)
                for terms in family.contributions(known, rays, others, picks, offsets):
                    yield family, terms._replace(path=terms.path + first)

    def _directions(
        self, family: Family, shape: tuple[int, ...], generator: np.random.Generator
    ) -> list[Array]:
        """Unit directions for each path: the one to search along, then those it might have had."""
        common = self.maker.ray[:, None]
        if family.monotone or shape[0] == 1:
            return [common]
        times = self.maker.times
        drivers = self.maker.drivers
        moving = len(self.compilation.simulation.drivers.all)
        if moving > 1:  # underlyings against each other
            spread = drivers[:, 1:moving] @ generator.standard_normal((moving - 1, shape[1]))
            second = (times[:, 0, None, None] * spread).reshape(shape)
        else:
            second = generator.standard_normal(shape)
        choices = [np.broadcast_to(common, shape), second, generator.standard_normal(shape)]
        choices = [choice / np.linalg.norm(choice, axis=0) for choice in choices]
        chosen = generator.integers(_DIRECTIONS, size=shape[1])
        return [np.choose((chosen + shift) % _DIRECTIONS, choices) for shift in range(_DIRECTIONS)]
