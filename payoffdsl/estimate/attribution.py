"""Splits each sensitivity into its pathwise part and the boundary term of each comparison."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.estimate import greeks, running
from payoffdsl.estimate.compilation import Bound
from payoffdsl.estimate.paths import SCRAMBLES
from payoffdsl.estimate.running import Settings, Task
from payoffdsl.estimate.valuation import FIRST_INPUT, Valuation, path_maker
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.surfaces import Surfaces

_PICKS = 4.0


def attribute(
    bound: Bound, settings: Settings, surfaces: Surfaces, groups: Mapping[Node, int]
) -> dict[str, Array]:
    """By Greek: a row for the pathwise part and then one for each group; a column per scramble."""
    compilation = bound.compilation
    plain = compilation.value_with_jumps()
    valuation = Valuation(bound, settings.engine, plain, surfaces)
    maker = path_maker(bound, settings)
    valuation.calibrate(maker)
    known = valuation.known
    every_g = compilation.kernel(settings.engine, [*surfaces.comparisons.values()] or [plain])
    group_of = np.array([groups[node] + 1 for node in surfaces.comparisons], dtype=np.intp)
    shape = (len(valuation.names), max(groups.values(), default=-1) + 2, SCRAMBLES)

    def work(task: Task) -> Array:
        batch = maker.batch(task.first, task.points)
        pathwise = running.summed(valuation.pathwise(batch, known), task.counted)
        sums = np.zeros(shape)
        sums[:, 0] = pathwise[FIRST_INPUT:-1]
        found = (
            valuation.search.terms(known, batch.normals, batch.seed, _PICKS)
            if valuation.search
            else ()
        )
        for family, terms in found:
            # A merged surface is made of many comparisons; the one at this point has a g of zero.
            nearest = abs(every_g.values(every_g.program.bind(known), list(terms.points))).argmin(
                axis=0
            )
            cells = group_of[nearest], terms.path // task.points
            for row, values in zip(valuation.rows_of(family.single), terms.gradient, strict=True):
                np.add.at(sums[row], cells, values * task.counted.ravel()[terms.path])
        return np.vstack([sums.reshape(-1, SCRAMBLES), pathwise[-1]])

    parts = running.on_threads(work, running.tasks_for(maker, settings.paths), settings.threads)
    total = running.accumulate(parts, settings.paths, settings)
    return greeks.named(bound, known, valuation.names, (total[:-1] / total[-1]).reshape(shape))
