"""Finds where given lines cross a family of surfaces, and weighs each crossing."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.engines.program import Bindings
from payoffdsl.estimate.compilation import Compilation
from payoffdsl.estimate.paths import PADDING
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.surfaces import OFFSET

Indices = NDArray[np.intp]
_COARSE_SCAN = np.array([-6.5, -1.1, 1.1, 6.5])
_FINE_SCAN = np.sinh(np.linspace(-1, 1, 17) * np.arcsinh(6.5))
_PROBE = OFFSET / 100  # either side of a root; too little to reach the next surface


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


def _choosing(surfaces: Indices) -> Array:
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

    def _scan(self, bound: Bindings, lines: Lines) -> tuple[Crossings, Crossings]:
        """The crossings between scan points, and the pairs that only the path itself reveals.

        Two roots within one stretch leave no trace at its ends. They are found when the path lies
        between them, and the chance of that is known once they are. All first roots come first.
        """
        scan = _COARSE_SCAN if self.monotone else _FINE_SCAN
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

    def _roots(self, bound: Bindings, lines: Lines, found: Crossings) -> Array:
        from scipy.optimize.elementwise import find_root

        # In units of u, so that one tolerance suits a steep g and a nearly flat one.
        scale = (found.high - found.low) / abs(found.g_high - found.g_low)

        def g(u: Array, index: Indices) -> Array:
            for end, value in ((found.low, found.g_low), (found.high, found.g_high)):
                if np.array_equal(u, end[index]):
                    return value[index] * scale[index]
            left = lines if len(index) == len(found.path) else lines.take(index)
            values: Array = self.single.values(
                bound, [*left.at(u), _choosing(found.surface[index])]
            )[0]
            return values * scale[index]

        tolerances = {"xatol": _PROBE / 2, "xrtol": 0.0, "fatol": _PROBE / 1000}
        index = np.arange(len(found.path))
        with np.errstate(all="ignore"):  # a g that overflows is counted as a failure
            result = find_root(
                g, (found.low, found.high), args=(index,), tolerances=tolerances, maxiter=80
            )
        return np.where(result.success, result.x, found.low)

    def _weighed(
        self,
        bound: tuple[Bindings, Bindings],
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
        points, choice = lines.at(roots), _choosing(found.surface)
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
