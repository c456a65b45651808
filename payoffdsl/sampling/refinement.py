"""Ties paths on finer time steps to paths on the usual ones, so that the two prices differ by the
steps' error and by little else.

The finer normals Zⱼ, over steps Δtⱼ, give the normal of the usual step Δt that holds them:

    Z = Σⱼ √(Δtⱼ / Δt) Zⱼ

Most of the noise that is left is odd in the detail, Zⱼ − √(Δtⱼ / Δt) Z. So a path is paired with
its mirror image, which has the opposite detail (Giles and Szpruch, 2014).

A watch draws each step's extreme too. The usual step gets the draw that gives it the extreme M of
the finer path. With W the motion's move over the step, that is the exponential number

    E = 2 M (M − W) / Δt.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.graph.known import Known
from payoffdsl.graph.walk import moving_levels
from payoffdsl.models.simulation import Simulation
from payoffdsl.sampling.paths import PADDING, Batch

_LEAST_DRAW = 1e-12  # keeps a normal finite where rounding puts the extreme at an end of its step


def _batch_of(normals: Array, like: Batch) -> Batch:
    """These normals, by step, column and path, at the other batch's positions on the ray."""
    paths = len(like.position)
    rows = np.empty((normals.size // paths + 1, paths + PADDING))[:, :paths]
    rows[:-1] = normals.reshape(-1, paths)
    rows[-1] = like.position
    return replace(like, rows=rows)


class Refinement:
    """A simulation, and a finer one whose steps cut its own."""

    def __init__(self, usual: Simulation, finer: Simulation, known: Known) -> None:
        self._years = np.array([step.years for step in usual.steps])
        self._fine_years = np.array([step.years for step in finer.steps])
        # For each fine step, the index of the usual step that holds it.
        ends = [[step.end for step in simulation.steps] for simulation in (usual, finer)]
        self._owners = np.searchsorted(ends[0], ends[1])
        self._firsts = np.flatnonzero(np.diff(self._owners, prepend=-1))  # in each usual step
        self._weights = np.sqrt(self._fine_years / self._years[self._owners])[:, None, None]

        drivers = usual.drivers
        self._count = len(drivers.all)
        self._ray = np.outer(finer.ray.weights, drivers.ray(known)[0])
        watched = {
            (moving_levels(watch.args[0])[0].value[0], watch.value.side) for watch in usual.watches
        }
        # For each watched extreme, the unit vector of the normals that moves the level towards it.
        self._towards = np.array(
            [side * drivers.exposures(usual.models[name], known) for name, side in sorted(watched)]
        )

    def _by_step(self, batch: Batch) -> Array:
        return batch.normals.reshape(len(self._owners), -1, len(batch.position))

    def _summed(self, fine: Array) -> Array:
        return np.asarray(np.add.reduceat(fine * self._weights, self._firsts))

    def mirrored(self, batch: Batch) -> Batch:
        """The finer batch with the opposite detail within each usual step."""
        fine = self._by_step(batch)
        return _batch_of(self._summed(fine)[self._owners] * (2 * self._weights) - fine, batch)

    def coarsened(self, batch: Batch) -> Batch:
        """The finer batch as the usual simulation takes it."""
        fine = self._by_step(batch)
        coarse = self._summed(fine)
        if len(self._towards):
            self._match_extremes(fine, batch.position, coarse[:, self._count :])
        return _batch_of(coarse, batch)

    def _match_extremes(self, fine: Array, position: Array, bridges: Array) -> None:
        """Changes the usual steps' `bridges`, the normals that draw their extremes.

        They must stay correlated as in pricing, so a step can match only one extreme. It takes the
        one that the path has gone furthest towards. Neither that choice nor W depends on the
        detail, so the new normals are standard and independent of all the others.
        """
        from scipy.special import log_ndtr, ndtri_exp

        years = self._fine_years[:, None]
        # Paths are moved along the ray in any case, so they are taken from its middle.
        normals = fine[:, : self._count] - self._ray[..., None] * position
        moves = (self._towards @ normals) * np.sqrt(years)[..., None]  # step, extreme, path
        lasts = np.append(self._firsts[1:], len(years)) - 1
        chosen = moves.cumsum(axis=0)[lasts].argmax(axis=1)

        def of_chosen(by_extreme: Array) -> Array:
            return np.take_along_axis(by_extreme, chosen[self._owners, None], axis=1)[:, 0]

        move = of_chosen(moves)
        draws = -log_ndtr(-of_chosen(self._towards @ fine[:, self._count :]))
        starts = move.cumsum(axis=0) - move
        starts -= starts[self._firsts][self._owners]
        peaks = starts + (move + np.sqrt(move * move + 2 * years * draws)) / 2
        peak = np.maximum.reduceat(peaks, self._firsts)
        draw = 2 * peak * (peak - np.add.reduceat(move, self._firsts)) / self._years[:, None]
        wanted = -ndtri_exp(-draw.clip(_LEAST_DRAW))
        direction = self._towards[chosen].swapaxes(1, 2)  # step, column, path
        bridges += direction * (wanted - (direction * bridges).sum(axis=1))[:, None]
