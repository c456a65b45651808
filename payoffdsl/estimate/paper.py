"""The driver of Lakshtanov's paper, "Unbiased Monte Carlo Greeks for Discontinuous Payoffs".

A Greek by an input θ is the pathwise derivative plus, for each comparison g(Z) ≥ 0, the mean of

    jump × φ(u*) × (∂g/∂θ) / (∂g/∂u).

Here u is the position along a direction through the path's normals Z, u* is where g = 0, φ is the
normal density, and the jump is the payoff just above u* less that just below. Each comparison has
its own direction: the gradient of g at Z = 0. Paths far from g = 0 are screened out, Newton's
method finds u* on the rest, and the jump comes from running the payoff on both sides of it.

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

_SCREEN = 20.0  # deviations from g = 0 past which a path is skipped; wide, as g is not affine
_OFF_CENTRE = 1e-2  # the gradient is taken beside Z = 0, since there a square has no slope
_DIFFERENCE = 1e-6  # the step for that gradient; any direction is unbiased, so it may be rough
_FURTHEST_ROOT = 9.0  # φ is 1e-18 there, so a root at this end adds nothing
_ROOT_TOLERANCE = 1e-10  # well inside the distance at which the jump is probed
_ROOT_STEPS = 15  # a path that has a root needs about six; one that has none takes them all


class PaperDriver:
    """Adds the paper's boundary terms to the pathwise derivatives of an integrand."""

    def __init__(
        self, integrand: Integrand, engine: str, boundaries: Boundaries, maker: PathMaker
    ) -> None:
        self.integrand = integrand
        compilation = integrand.bound.compilation
        every_g = list(boundaries.comparisons.values())
        chosen_g = compilation.graph.make(Op.LOOKUP, compilation.simulation.position, *every_g)
        self.payoff = compilation.kernel(engine, [boundaries.payoff])
        self.single = compilation.kernel(engine, [chosen_g])  # the one g that its last row picks
        self.for_payoff = self.payoff.program.bind(integrand.known)
        self.for_g = self.single.program.bind(integrand.known)
        # A barrier's level is an input of g alone, but needs a row among the Greeks.
        names = (node.value for node in self.single.program.inputs)
        integrand.names = list(dict.fromkeys([*integrand.names, *names]))

        # A column for each normal, with that one moved; and a last column with none moved.
        normals = len(maker.ray)
        centre = pilot_normals(maker)[:, :1] * _OFF_CENTRE
        around = centre + np.eye(normals, normals + 1) * _DIFFERENCE
        values = (self._g(index, around) for index in range(len(every_g)))
        self.gradients = [(g[:-1] - g[-1]) / _DIFFERENCE for g in values]

    def _rows(self, index: int, points: Array) -> list[Array]:
        return [*points, choosing(np.full(points.shape[1], index))]

    def _g(self, index: int, points: Array) -> Array:
        """The g of one comparison, at each column of normals."""
        return np.asarray(self.single.values(self.for_g, self._rows(index, points))[0])

    def _roots(self, index: int, rays: Rays) -> Array:
        """u* on each path. Where there is none, it is some point at which g keeps its sign."""
        from scipy.optimize import newton

        def g(u: Array) -> Array:
            return self._g(index, rays.at(u.clip(-_FURTHEST_ROOT, _FURTHEST_ROOT)))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                roots = newton(g, rays.position, tol=_ROOT_TOLERANCE, maxiter=_ROOT_STEPS)
            except RuntimeError:  # no path has a root
                roots = np.full(len(rays.position), _FURTHEST_ROOT)
        return np.asarray(np.nan_to_num(roots).clip(-_FURTHEST_ROOT, _FURTHEST_ROOT))

    def _boundary_terms(self, index: int, rays: Rays) -> Array:
        """One comparison's terms: a row for each input θ of g, and a column for each path."""

        def payoff_and_g(points: Array) -> Array:
            payoff = self.payoff.values(self.for_payoff, list(points))
            return np.vstack([payoff, self._g(index, points)])

        with np.errstate(all="ignore"):
            roots = self._roots(index, rays)
            jump, (dg_du,), (is_crossed,) = Probe.at(roots, rays, payoff_and_g)
            weight = np.where(is_crossed, jump * density(roots) / dg_du, 0)
        _, dg_dtheta = self.single.gradient(self.for_g, self._rows(index, rays.at(roots)))
        return dg_dtheta * weight

    def measure(self, batch: Batch) -> Array:
        """The same rows as `Integrand.measure` gives."""
        measured = self.integrand.pathwise(batch, self.integrand.known)
        rows = FIRST_INPUT + np.array(self.integrand.rows_of(self.single))
        for index, gradient in enumerate(self.gradients):
            steepness = np.linalg.norm(gradient)
            near = np.flatnonzero(abs(self._g(index, batch.normals)) < _SCREEN * steepness)
            if len(near) > 1:  # SciPy would take a single path for a scalar
                rays = Rays.through(batch.normals[:, near], gradient[:, None] / steepness)
                measured[np.ix_(rows, near)] += self._boundary_terms(index, rays)
        return measured
