"""Lakshtanov's driver: a direction for each indicator, screening, Newton, and the jump by replay.

Two faults are mended. A `min` is split first, so that each underlying in it has its own indicator
and direction; and coincident barriers are parted, so that no jump counts twice.
"""

from __future__ import annotations

import warnings

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.estimate.integrand import FIRST_INPUT, Integrand
from payoffdsl.graph.ops import Op
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling.paths import Batch, PathMaker
from payoffdsl.search.directions import pilot_normals
from payoffdsl.search.family import choosing
from payoffdsl.search.rays import Probe, Rays, density

_SCREEN = 20.0


class PaperDriver:
    def __init__(
        self, integrand: Integrand, engine: str, boundaries: Boundaries, maker: PathMaker
    ) -> None:
        compilation, self.integrand = integrand.bound.compilation, integrand
        gs = list(boundaries.comparisons.values())
        chosen = compilation.graph.make(Op.LOOKUP, compilation.simulation.position, *gs)
        self.payoff, self.single = (
            compilation.kernel(engine, [node]) for node in (boundaries.payoff, chosen)
        )
        self.for_payoff = self.payoff.program.bind(integrand.known)
        self.for_g = self.single.program.bind(integrand.known)
        names = (node.value for node in self.single.program.inputs)
        integrand.names = list(dict.fromkeys([*integrand.names, *names]))
        # Beside Z = 0, where a square has no slope.
        around = (
            pilot_normals(maker)[:, :1] * 1e-2 + np.eye(len(maker.ray), len(maker.ray) + 1) * 1e-6
        )
        values = (self._g(index, around) for index in range(len(gs)))
        self.gradients = [(row[:-1] - row[-1]) / 1e-6 for row in values]

    def _rows(self, index: int, points: Array) -> list[Array]:
        return [*points, choosing(np.full(points.shape[1], index))]

    def _g(self, index: int, points: Array) -> Array:
        return np.asarray(self.single.values(self.for_g, self._rows(index, points))[0])

    def _roots(self, index: int, rays: Rays) -> Array:
        from scipy.optimize import newton

        def g(u: Array) -> Array:
            return self._g(index, rays.at(u.clip(-9, 9)))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                roots = newton(g, rays.position, tol=1e-10, maxiter=15)
            except RuntimeError:  # no path has a root
                roots = np.full(len(rays.position), 9.0)
        return np.asarray(np.nan_to_num(roots).clip(-9, 9))

    def _boundary_terms(self, index: int, rays: Rays) -> Array:
        def values(points: Array) -> Array:
            payoff = self.payoff.values(self.for_payoff, list(points))
            return np.vstack([payoff, self._g(index, points)])

        with np.errstate(all="ignore"):
            roots = self._roots(index, rays)
            jump, (slope,), (flipped,) = Probe.at(roots, rays, values)
            weight = np.where(flipped, jump * density(roots) / slope, 0)
        return self.single.gradient(self.for_g, self._rows(index, rays.at(roots)))[1] * weight

    def measure(self, batch: Batch) -> Array:
        measured = self.integrand.pathwise(batch, self.integrand.known)
        rows = FIRST_INPUT + np.array(self.integrand.rows_of(self.single))
        for index, gradient in enumerate(self.gradients):
            steepness = np.linalg.norm(gradient)
            near = np.flatnonzero(abs(self._g(index, batch.normals)) < _SCREEN * steepness)
            if len(near) > 1:
                rays = Rays.through(batch.normals[:, near], gradient[:, None] / steepness)
                measured[np.ix_(rows, near)] += self._boundary_terms(index, rays)
        return measured
