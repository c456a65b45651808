"""Finds the roots of picked crossings, and weighs each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.engines.program import Bindings
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.search.crossings import Crossings, chances_of, picked, scan
from payoffdsl.search.rays import PROBE, Indices, Probe, Rays, density


class Contributions(NamedTuple):
    """Boundary terms, one to a column."""

    path: Indices
    surface: Indices
    jump: Array
    points: Array
    gradient: Array  # a row for each input of `Family.single`
    failures: int


class _Located(NamedTuple):
    path: Indices
    surface: Indices
    rays: Rays
    roots: Array


def choosing(surfaces: Indices) -> Array:
    """The row that tells a kernel which surface's g each column wants."""
    return surfaces.astype(np.float64) + 0.5


class Family:
    """Boundaries that are searched together."""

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
        # The number that holds a path's position on the ray is not needed here, so it picks a g.
        chosen = graph.make(Op.LOOKUP, compilation.simulation.position, *gs) if gs[1:] else gs[0]
        self.single = compilation.kernel(engine, [chosen])
        self.relevance = np.ones(len(gs))

    def contributions(
        self, known: Known, rays: Rays, others: Sequence[Array], picks: float, chance: Array
    ) -> Iterator[Contributions]:
        """`others` are the directions that each path might have been given instead."""
        bound = self.all.program.bind(known), self.single.program.bind(known)
        crossings, hidden = scan(
            lambda points: self.all.values(bound[0], points)[1:], rays, self.monotone
        )
        crossings = crossings.take(np.argsort(crossings.path, kind="stable"))
        chances = chances_of(crossings, self.relevance, picks, len(chance))
        table = np.zeros((self.count, len(chance)) if self.monotone else (0, 0))
        if self.monotone:
            table[crossings.surface, crossings.path] = chances
        for part in _parts(picked(crossings.path, chances, chance), len(chance)):
            found = self._located(bound[1], rays, crossings.take(part))
            yield self._weighed(bound, others, found, chances[part], table)
        pairs = len(hidden.path) // 2
        for part in _parts(np.arange(pairs), len(chance)):
            found = self._located(bound[1], rays, hidden.take(np.append(part, part + pairs)))
            first, second = np.split(ndtr(found.roots), 2)
            yield self._weighed(bound, others, found, np.tile(second - first, 2).clip(1e-12), table)

    def _located(self, bound: Bindings, rays: Rays, crossings: Crossings) -> _Located:
        own = rays.take(crossings.path)
        return _Located(crossings.path, crossings.surface, own, self._roots(bound, own, crossings))

    def _roots(self, bound: Bindings, rays: Rays, found: Crossings) -> Array:
        from scipy.optimize.elementwise import find_root

        # In units of u, so that one tolerance suits a steep g and a nearly flat one.
        scale = (found.high - found.low) / abs(found.g_high - found.g_low)

        def g(u: Array, index: Indices) -> Array:
            for end, value in ((found.low, found.g_low), (found.high, found.g_high)):
                if np.array_equal(u, end[index]):
                    return value[index] * scale[index]
            left = rays if len(index) == len(found.path) else rays.take(index)
            values: Array = self.single.values(
                bound, [*left.at(u), choosing(found.surface[index])]
            )[0]
            return values * scale[index]

        tolerances = {"xatol": PROBE / 2, "xrtol": 0.0, "fatol": PROBE / 1000}
        index = np.arange(len(found.path))
        with np.errstate(all="ignore"):  # a g that overflows is counted as a failure
            result = find_root(
                g, (found.low, found.high), args=(index,), tolerances=tolerances, maxiter=80
            )
        return np.where(result.success, result.x, found.low)

    def _weighed(
        self,
        bound: tuple[Bindings, Bindings],
        others: Sequence[Array],
        found: _Located,
        chances: Array,
        table: Array,
    ) -> Contributions:
        """`table` has the chance of picking each surface on each path."""
        probe = Probe.at(found.roots, found.rays, lambda x: self.all.values(bound[0], x))
        own = found.surface, np.arange(len(found.roots))
        # A g that jumps across zero has a huge slope here, and so, rightly, no weight.
        slope, is_root = probe.slopes[own], probe.flipped[own]
        points, choice = found.rays.at(found.roots), choosing(found.surface)
        at_root, gradient = self.single.gradient(bound[1], [*points, choice])
        squares = slope * slope
        for direction in others:
            nudged = points + direction.take(found.path, axis=1) * PROBE
            squares += ((self.single.values(bound[1], [*nudged, choice]) - at_root)[0] / PROBE) ** 2
        if self.monotone:  # merged surfaces overlap, and any of them could have found this point
            chances = np.maximum((table[:, found.path] * probe.flipped).sum(axis=0), chances)
        with np.errstate(all="ignore"):
            weight = (len(others) + 1) * probe.jump * density(found.roots) * slope / squares
            weight = np.where(is_root, weight / chances, 0)
            weighted = np.where(weight == 0, 0.0, gradient * weight)
        failures = int((~is_root).sum())
        return Contributions(found.path, found.surface, probe.jump, points, weighted, failures)


def _parts(index: Indices, size: int) -> list[Indices]:
    return np.array_split(index, -(-len(index) // size)) if len(index) else []
