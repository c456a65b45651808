"""Finds the roots of picked crossings, and weighs each.

A path is searched along one of D directions, chosen evenly. With s_k the slope of g at the root
along direction k, and s that along the chosen one, the root counts for the fraction s² / Σ s_k² of
its term. These fractions add up to 1, as in multiple importance sampling (Veach and Guibas, 1995).
So the term that `directions` states becomes

    D × jump × φ(root) × s / Σ s_k² × ∂g/∂θ / (its chance of being picked)
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.engines.program import Bindings
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.search.crossings import Crossings, chances_of, picked, scan
from payoffdsl.search.rays import PROBE, Indices, Probe, Rays, density

_ROOT_TOLERANCES = {
    "xatol": PROBE / 2,  # so that the probes fall on both sides of the root
    "xrtol": 0.0,
    "fatol": PROBE / 1000,  # as close, unless g is 500 times flatter there than over its interval
}
_MOST_ITERATIONS = 80  # about three times what bisection would need
_LEAST_CHANCE = 1e-12  # two roots that coincide must not be divided by zero


class Contributions(NamedTuple):
    """Boundary terms, one to a column."""

    path: Indices
    surface: Indices
    jump: Array
    points: Array  # the normals at each root
    gradient: Array  # a row for each input of `Family.single`
    failures: int  # roots that were not found


class _FamilyInputs(NamedTuple):
    """The inputs of a family's two kernels."""

    all: Bindings
    single: Bindings


class _Located(NamedTuple):
    """Crossings whose roots have been found, each with its own path's ray."""

    path: Indices
    surface: Indices
    rays: Rays
    roots: Array


def choosing(surfaces: Indices) -> Array:
    """The row that tells a kernel which surface's g each column wants. With the half added, no
    rounding can pick a neighbour."""
    return surfaces.astype(np.float64) + 0.5


class Family:
    """Surfaces that are searched together: all the monotone ones, or all the others.

    The kernel `all` gives the payoff and then every g. `single` gives one chosen g on each path.
    """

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
        position = compilation.simulation.position
        chosen = graph.make(Op.LOOKUP, position, *gs) if len(gs) > 1 else gs[0]
        self.single = compilation.kernel(engine, [chosen])
        self.relevance = np.ones(len(gs))  # how large each surface's jumps are, beside the others'

    def contributions(
        self, known: Known, rays: Rays, others: Sequence[Array], picks: float, offsets: Array
    ) -> Iterator[Contributions]:
        """`others` are the directions that each path might have been given instead. `offsets` has
        a uniform number for each path, which decides its picks."""
        paths = len(offsets)
        inputs = _FamilyInputs(self.all.program.bind(known), self.single.program.bind(known))
        crossings, hidden = scan(
            lambda points: self.all.values(inputs.all, points)[1:], rays, self.monotone
        )
        crossings = crossings.take(np.argsort(crossings.path, kind="stable"))
        chances = chances_of(crossings, self.relevance, picks, paths)
        by_surface = None
        if self.monotone:
            by_surface = np.zeros((self.count, paths))
            by_surface[crossings.surface, crossings.path] = chances
        for part in _parts(picked(crossings.path, chances, offsets), paths):
            located = self._located(inputs.single, rays, crossings.take(part))
            yield self._weighed(inputs, others, located, chances[part], by_surface)
        pairs = len(hidden.path) // 2
        for part in _parts(np.arange(pairs), paths):
            located = self._located(inputs.single, rays, hidden.take(np.append(part, part + pairs)))
            first, second = np.split(ndtr(located.roots), 2)
            chances_between = np.tile(second - first, 2).clip(_LEAST_CHANCE)
            yield self._weighed(inputs, others, located, chances_between, by_surface)

    def _located(self, inputs: Bindings, rays: Rays, crossings: Crossings) -> _Located:
        crossed = rays.take(crossings.path)
        roots = self._roots(inputs, crossed, crossings)
        return _Located(crossings.path, crossings.surface, crossed, roots)

    def _roots(self, inputs: Bindings, rays: Rays, crossings: Crossings) -> Array:
        """The root in each interval; or its low end, which `_weighed` will count as a failure."""
        from scipy.optimize.elementwise import find_root

        # g is put in units of u, so that one tolerance suits a steep g and a nearly flat one.
        scale = (crossings.high - crossings.low) / abs(crossings.g_high - crossings.g_low)
        scanned = (crossings.low, crossings.g_low), (crossings.high, crossings.g_high)

        def g(u: Array, index: Indices) -> Array:
            for end, value in scanned:
                if np.array_equal(u, end[index]):
                    return value[index] * scale[index]
            unsolved = rays if len(index) == len(crossings.path) else rays.take(index)
            rows = [*unsolved.at(u), choosing(crossings.surface[index])]
            values: Array = self.single.values(inputs, rows)[0]
            return values * scale[index]

        with np.errstate(all="ignore"):  # a g that overflows is counted as a failure
            result = find_root(
                g,
                (crossings.low, crossings.high),
                args=(np.arange(len(crossings.path)),),
                tolerances=_ROOT_TOLERANCES,
                maxiter=_MOST_ITERATIONS,
            )
        return np.where(result.success, result.x, crossings.low)

    def _weighed(
        self,
        inputs: _FamilyInputs,
        others: Sequence[Array],
        located: _Located,
        chances: Array,
        by_surface: Array | None,
    ) -> Contributions:
        """The terms at the top of this file. For monotone surfaces, `by_surface` has the chance of
        picking each of them on each path."""
        path, surface, rays, roots = located
        probe = Probe.at(roots, rays, lambda points: self.all.values(inputs.all, points))
        columns = np.arange(len(roots))
        # A g that jumps across zero has a huge slope here, and so, rightly, no weight.
        slope = probe.slopes[surface, columns]
        is_root = probe.flipped[surface, columns]
        points = rays.at(roots)
        choice = choosing(surface)
        at_root, gradient = self.single.gradient(inputs.single, [*points, choice])
        squares = slope * slope
        for direction in others:
            nudged = points + direction.take(path, axis=1) * PROBE
            rise = (self.single.values(inputs.single, [*nudged, choice]) - at_root)[0]
            squares += (rise / PROBE) ** 2
        if by_surface is not None:
            # Merged surfaces overlap, and any of them could have found this point.
            chances = np.maximum((by_surface[:, path] * probe.flipped).sum(axis=0), chances)
        with np.errstate(all="ignore"):
            weight = (len(others) + 1) * probe.jump * density(roots) * slope / squares
            weight = np.where(is_root, weight / chances, 0)
            weighted = np.where(weight == 0, 0.0, gradient * weight)
        failures = int((~is_root).sum())
        return Contributions(path, surface, probe.jump, points, weighted, failures)


def _parts(index: Indices, size: int) -> list[Indices]:
    """Cuts the indices into nearly equal parts of at most this size."""
    return np.array_split(index, math.ceil(len(index) / size)) if len(index) else []
