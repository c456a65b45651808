"""Splits each sensitivity into its pathwise part and the boundary term of each comparison.

    dV/dθ = E[∂payoff/∂θ] + Σ E[jump × φ(u*) × (∂g/∂θ) / (∂g/∂u)], summed over comparisons g ≥ 0

This is Lakshtanov's formula, whose symbols `paper.py` explains. Integrating jumps out along the ray
would mix the terms. So here the payoff keeps its jumps, and the search finds every one of them.
"""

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

# Crossings to follow on each path. It is more than a pricing takes, since here each comparison's
# own term must stand out from the noise, and not only their sum.
_PICKS = 4.0
_TALLIES = 2  # the last rows of `batches.summed`, which hold the weights and the counts


def attribute(
    bound: Bound, sampling: Sampling, boundaries: Boundaries, groups: Mapping[Node, int]
) -> dict[str, Array]:
    """For each Greek, a row for the pathwise part and one for each group, by scramble.

    `groups` numbers the comparisons from zero. Those with one number are reported together.
    """
    compilation = bound.compilation
    plain = compilation.value_with_jumps()
    integrand = Integrand(bound, sampling.engine, plain, boundaries)
    maker = path_maker(bound, sampling)
    integrand.calibrate(maker)
    known = integrand.known
    every_g = compilation.kernel(sampling.engine, [*boundaries.comparisons.values()] or [plain])
    # Part 0 is the pathwise one, and the groups follow it.
    part_of = np.array([groups[node] + 1 for node in boundaries.comparisons], dtype=np.intp)
    group_count = max(groups.values(), default=-1) + 1
    shape = (len(integrand.names), 1 + group_count, SCRAMBLES)

    def work(task: Task) -> Array:
        batch = maker.batch(task.first, task.points)
        pathwise = batches.summed(integrand.pathwise(batch, known), task.counted)
        sums = np.zeros(shape)
        sums[:, 0] = pathwise[FIRST_INPUT:-_TALLIES]
        search = integrand.search
        crossings = search.contributions(known, batch.normals, batch.seed, _PICKS) if search else ()
        for family, terms in crossings:
            # A merged surface is made of many comparisons; the one at this point has a g of zero.
            g = every_g.values(every_g.program.bind(known), list(terms.points))
            part = part_of[abs(g).argmin(axis=0)]
            scramble = terms.path // task.points
            counted = task.counted.ravel()[terms.path]
            for row, values in zip(integrand.rows_of(family.single), terms.gradient, strict=True):
                np.add.at(sums[row], (part, scramble), values * counted)
        return np.vstack([sums.reshape(-1, SCRAMBLES), pathwise[-_TALLIES:]])

    by_batch = on_threads(work, batches.tasks_for(maker, sampling.paths), sampling.threads)
    total = batches.accumulate(by_batch, sampling.paths, sampling)
    return greeks.named(bound, known, integrand.names, batches.means_of(total).reshape(shape))
