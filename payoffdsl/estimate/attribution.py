"""Splits each sensitivity into its pathwise part and the boundary term of each comparison."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.parallel import on_threads
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import FIRST_INPUT, Integrand
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling import batches
from payoffdsl.sampling.batches import Task
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import SCRAMBLES

_PICKS = 4.0


def attribute(
    bound: Bound, sampling: Sampling, boundaries: Boundaries, groups: Mapping[Node, int]
) -> dict[str, Array]:
    """By Greek: a row for the pathwise part and then one for each group; a column per scramble."""
    compilation = bound.compilation
    plain = compilation.value_with_jumps()
    integrand = Integrand(bound, sampling.engine, plain, boundaries)
    maker = path_maker(bound, sampling)
    integrand.calibrate(maker)
    known = integrand.known
    every_g = compilation.kernel(sampling.engine, [*boundaries.comparisons.values()] or [plain])
    group_of = np.array([groups[node] + 1 for node in boundaries.comparisons], dtype=np.intp)
    shape = (len(integrand.names), max(groups.values(), default=-1) + 2, SCRAMBLES)

    def work(task: Task) -> Array:
        batch = maker.batch(task.first, task.points)
        pathwise = batches.summed(integrand.pathwise(batch, known), task.counted)
        sums = np.zeros(shape)
        sums[:, 0] = pathwise[FIRST_INPUT:-2]
        found = (
            integrand.search.contributions(known, batch.normals, batch.seed, _PICKS)
            if integrand.search
            else ()
        )
        for family, terms in found:
            # A merged surface is made of many comparisons; the one at this point has a g of zero.
            nearest = abs(every_g.values(every_g.program.bind(known), list(terms.points))).argmin(
                axis=0
            )
            cells = group_of[nearest], terms.path // task.points
            for row, values in zip(integrand.rows_of(family.single), terms.gradient, strict=True):
                np.add.at(sums[row], cells, values * task.counted.ravel()[terms.path])
        return np.vstack([sums.reshape(-1, SCRAMBLES), pathwise[-2:]])

    parts = on_threads(work, batches.tasks_for(maker, sampling.paths), sampling.threads)
    total = batches.accumulate(parts, sampling.paths, sampling)
    return greeks.named(bound, known, integrand.names, batches.means_of(total).reshape(shape))
