"""Boundary terms for jumps that the line could not integrate out.

A line is drawn through each path and scanned for sign changes of every surface's g. A few of these
crossings are chosen at random, their roots are found by replaying the model, and each adds

    jump × φ(root) × (∂g/∂θ) / (∂g/∂u) / (its chance of being chosen)

to the pathwise derivative. The cost is linear in the number of surfaces.

Monotone surfaces all use the common line. Any other may be flat along that line, or touch it, so
it is searched along one of three directions, two of them random. Each direction counts in
proportion to its squared slope at the root, which leans on whichever is nearest to the surface's
own gradient, and leaves no weight at a tangent.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from payoffdsl.engines.program import Array
from payoffdsl.estimate.compilation import Compilation
from payoffdsl.estimate.paths import PADDING, PathMaker
from payoffdsl.graph.exact import Number
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.surfaces import OFFSET, Surfaces

Indices = NDArray[np.intp]
COARSE_SCAN = np.array([-6.5, -1.1, 1.1, 6.5])
FINE_SCAN = np.sinh(np.linspace(-1, 1, 17) * np.arcsinh(6.5))
_PROBE = OFFSET / 100  # either side of a root; too little to reach the next surface
_PILOT_PATHS = 256


@dataclass(frozen=True)
class Lines:
    """A line through each path. `direction` has one column for all of them, or one for each."""

    normals: Array
    direction: Array
    position: Array

    @staticmethod
    def through(normals: Array, direction: Array) -> Lines:
        return Lines(normals, direction, np.einsum("ij,ij->j", normals, direction))

    def take(self, paths: Indices) -> Lines:
        shared = self.direction.shape[1] == 1
        direction = self.direction if shared else self.direction.take(paths, axis=1)
        return Lines(self.normals.take(paths, axis=1), direction, self.position[paths])

    def at(self, u: Array | float) -> Array:
        count = len(self.position)
        points = np.empty((len(self.normals), count + PADDING))[:, :count]
        np.multiply(self.direction, u - self.position, out=points)
        points += self.normals
        return points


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


class Terms(NamedTuple):
    """Boundary terms, one to a column."""

    path: Indices
    surface: Indices
    jump: Array
    points: Array
    gradient: Array  # a row for each input of `Family.single`
    failures: int


def choosing(surfaces: Indices) -> Array:
    """The row that tells a kernel which surface's g each column wants."""
    return surfaces.astype(np.float64) + 0.5


class Family:
    """Surfaces that are searched together."""

    def __init__(
        self,
        compilation: Compilation,
        engine: str,
        payoff: Node,
        gs: Sequence[Node],
        monotone: bool,
    ) -> None:
        graph = compilation.graph
        self.monotone = monotone
        self.count = len(gs)
        self.all = compilation.kernel(engine, [payoff, *gs])
        # The number that holds a path's position on the line is not needed here, so it picks a g.
        chosen = graph.make("lookup", compilation.simulation.position, *gs) if gs[1:] else gs[0]
        self.single = compilation.kernel(engine, [chosen])
        self.relevance = np.ones(len(gs))

    def terms(
        self, known: Known, lines: Lines, others: Sequence[Array], picks: float, chance: Array
    ) -> Iterator[Terms]:
        """`others` are the directions that each path might have been given instead."""
        bound = self.all.program.bind(known), self.single.program.bind(known)
        crossings, hidden = self._scan(bound[0], lines)
        chances = self._chances(crossings, picks, len(chance))
        # Systematic sampling: each path's chances are laid end to end and cut at whole steps.
        order = np.argsort(crossings.path, kind="stable")
        crossings, chances = crossings.take(order), chances[order]
        before = np.cumsum(chances) - chances
        start = (
            before
            - before[np.searchsorted(crossings.path, crossings.path)]
            + chance[crossings.path]
        )
        picked = np.flatnonzero(np.floor(start + chances) > np.floor(start))
        table = np.zeros((self.count, len(chance)) if self.monotone else (0, 0))
        if self.monotone:
            table[crossings.surface, crossings.path] = chances
        for part in _parts(picked, len(chance)):
            found = crossings.take(part)
            own = lines.take(found.path)
            roots = self._roots(bound[1], own, found)
            yield self._weighed(bound, own, others, found, roots, chances[part], table)
        for part in _parts(np.arange(len(hidden.path) // 2), len(chance)):
            found = hidden.take(np.concatenate([part, part + len(hidden.path) // 2]))
            own = lines.take(found.path)
            roots = self._roots(bound[1], own, found)
            seen = np.tile(ndtr(roots[len(part) :]) - ndtr(roots[: len(part)]), 2)
            yield self._weighed(bound, own, others, found, roots, seen.clip(1e-12), table)

    def _scan(self, bound: Mapping[Node, float], lines: Lines) -> tuple[Crossings, Crossings]:
        """The crossings between scan points, and the pairs that only the path itself reveals.

        Two roots within one stretch leave no trace at its ends. They are found when the path lies
        between them, and the chance of that is known once they are. All first roots come first.
        """
        scan = COARSE_SCAN if self.monotone else FINE_SCAN
        left = self.all.values(bound, list(lines.at(scan[0])))[1:]
        own = left if self.monotone else self.all.values(bound, list(lines.normals))[1:]
        seen, firsts, seconds = [], [], []
        for low, high in itertools.pairwise(scan):
            right = self.all.values(bound, list(lines.at(high)))[1:]
            crossed = (left >= 0) != (right >= 0)
            g, path = np.nonzero(crossed)
            ends = np.full(len(g), low), np.full(len(g), high)
            seen.append(Crossings(path, g, *ends, left[g, path], right[g, path]))
            inside = (low < lines.position) & (lines.position < high) & (not self.monotone)
            g, path = np.nonzero(inside & ~crossed & ((own >= 0) != (left >= 0)))
            middle, ends = lines.position[path], (np.full(len(g), low), np.full(len(g), high))
            firsts.append(Crossings(path, g, ends[0], middle, left[g, path], own[g, path]))
            seconds.append(Crossings(path, g, middle, ends[1], own[g, path], right[g, path]))
            left = right
        return Crossings.joined(seen), Crossings.joined(firsts + seconds)

    def _chances(self, found: Crossings, picks: float, paths: int) -> Array:
        with np.errstate(all="ignore"):
            share = np.nan_to_num(found.g_low / (found.g_low - found.g_high), nan=0.5)
        guess = found.low + (found.high - found.low) * share
        # Wider than the normal density, since the guess is rough.
        weight = self.relevance[found.surface] * (np.exp(-guess * guess / 4) + 0.01)
        total = np.bincount(found.path, weight, paths)[found.path]
        typical = np.median(total) if len(total) else 1.0
        chances: Array = np.minimum(picks * weight / np.maximum(total, 0.5 * typical), 1.0)
        return chances

    def _roots(self, bound: Mapping[Node, float], lines: Lines, found: Crossings) -> Array:
        from scipy.optimize.elementwise import find_root

        # In units of u, so that one tolerance suits a steep g and a nearly flat one.
        scale = (found.high - found.low) / abs(found.g_high - found.g_low)

        def g(u: Array, index: Indices) -> Array:
            for end, value in ((found.low, found.g_low), (found.high, found.g_high)):
                if np.array_equal(u, end[index]):
                    return value[index] * scale[index]
            left = lines if len(index) == len(found.path) else lines.take(index)
            values: Array = self.single.values(
                bound, [*left.at(u), choosing(found.surface[index])]
            )[0]
            return values * scale[index]

        tolerances = {"xatol": _PROBE / 2, "xrtol": 0.0, "fatol": _PROBE / 1000}
        index = np.arange(len(found.path))
        result = find_root(
            g, (found.low, found.high), args=(index,), tolerances=tolerances, maxiter=80
        )
        return np.where(result.success, result.x, found.low)

    def _weighed(
        self,
        bound: tuple[Mapping[Node, float], Mapping[Node, float]],
        lines: Lines,
        others: Sequence[Array],
        found: Crossings,
        roots: Array,
        chances: Array,
        table: Array,
    ) -> Terms:
        below, above = (
            self.all.values(bound[0], list(lines.at(roots + x))) for x in (-_PROBE, _PROBE)
        )
        own = found.surface, np.arange(len(roots))
        flipped = (below[1:] >= 0) != (above[1:] >= 0)
        # A g that jumps across zero has a huge slope here, and so, rightly, no weight.
        slope = (above[1:][own] - below[1:][own]) / (2 * _PROBE)
        points, choice = lines.at(roots), choosing(found.surface)
        at_root, gradient = self.single.gradient(bound[1], [*points, choice])
        squares = slope * slope
        for direction in others:
            nudged = points + direction.take(found.path, axis=1) * _PROBE
            squares += (
                (self.single.values(bound[1], [*nudged, choice]) - at_root)[0] / _PROBE
            ) ** 2
        if self.monotone:  # merged surfaces overlap, and any of them could have found this point
            chances = np.maximum((table[:, found.path] * flipped).sum(axis=0), chances)
        jump, good = above[0] - below[0], flipped[own]
        density = np.exp(-roots * roots / 2) / np.sqrt(2 * np.pi)
        with np.errstate(all="ignore"):
            weight = np.where(
                good, (len(others) + 1) * jump * density * slope / squares / chances, 0
            )
            weighted = np.where(weight == 0, 0.0, gradient * weight)
        return Terms(found.path, found.surface, jump, points, weighted, int((~good).sum()))


def _parts(index: Indices, size: int) -> list[Indices]:
    return np.array_split(index, -(-len(index) // size)) if len(index) else []


def measured_scales(
    compilation: Compilation, engine: str, surfaces: Surfaces, known: Known, normals: Array
) -> dict[str, float]:
    kernel = compilation.kernel(
        engine, [side for pair in surfaces.scales.values() for side in pair]
    )
    sides = np.nan_to_num(kernel.values(kernel.program.bind(known), list(normals)))
    gaps = sides[::2] - sides[1::2]
    spread = np.subtract(*np.percentile(gaps, [84, 16], axis=1)) / 2
    sizes = np.where(spread > 0, spread, gaps.std(axis=1)) + 1e-4 * np.median(
        abs(sides[::2]), axis=1
    )
    return dict(zip(surfaces.scales, map(float, 1 / (sizes + 1e-9)), strict=True))


def pilot_normals(maker: PathMaker) -> Array:
    count = min(_PILOT_PATHS, 16 * maker.most_points)
    return np.random.default_rng([maker.seed, 2]).standard_normal((len(maker.line), count))


class BoundarySearch:
    def __init__(self, compilation: Compilation, engine: str, surfaces: Surfaces) -> None:
        self.compilation, self.engine, self.surfaces = compilation, engine, surfaces
        self.families = [
            Family(compilation, engine, surfaces.payoff, gs, monotone)
            for gs, monotone in ((surfaces.monotone, True), (surfaces.general, False))
            if gs
        ]
        costly = any(model.is_costly for model in compilation.simulation.models.values())
        self.picks = 1.0 if costly else 3.0

    def calibrate(self, inputs: dict[str, Number], maker: PathMaker) -> None:
        """A pilot run scales each g, into `inputs`, and learns which surfaces have large jumps."""
        self.maker = maker
        normals = pilot_normals(maker)
        inputs.update(
            measured_scales(self.compilation, self.engine, self.surfaces, Known(inputs), normals)
        )
        squares = {family: np.zeros((2, family.count)) for family in self.families}
        seed = np.random.SeedSequence([maker.seed, 3])
        if any(family.count > self.picks for family in self.families):
            for family, terms in self.terms(Known(inputs), normals, seed):
                for row, values in zip(squares[family], (terms.jump**2, None), strict=True):
                    row += np.bincount(terms.surface, values, family.count)
        for family, (total, count) in squares.items():
            if np.isfinite(total.sum()) and total.sum() > 0:
                mean = total.sum() / count.sum()
                family.relevance = np.sqrt((total + mean) / (count + 1) / mean + 0.01)

    def terms(
        self, known: Known, normals: Array, seed: np.random.SeedSequence, picks: float | None = None
    ) -> Iterator[tuple[Family, Terms]]:
        generator = np.random.default_rng(seed)
        # The scan holds every surface's g for every path, so many surfaces mean fewer paths.
        size = max(64, 2_000_000 // max(len(normals), *(family.count for family in self.families)))
        for first in range(0, normals.shape[1], size):
            part = normals[:, first : first + size]
            for family in self.families:
                chance = np.asarray(generator.random(part.shape[1]))
                direction, *others = self._directions(family, part.shape, generator)
                lines = Lines.through(part, direction)
                for terms in family.terms(known, lines, others, picks or self.picks, chance):
                    yield family, terms._replace(path=terms.path + first)

    def _directions(
        self, family: Family, shape: tuple[int, ...], generator: np.random.Generator
    ) -> list[Array]:
        common = self.maker.line[:, None]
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
