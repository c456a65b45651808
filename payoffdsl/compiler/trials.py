"""Trial runs, for the stages that must look at a few paths to choose how to compile."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.choice import build_kernel
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.rounding import Ranges
from payoffdsl.models.simulation import Simulation

_TRIAL_PATHS = 256  # they span nearly three deviations each way, and cost little beside compiling


def sampler(nodes: Sequence[Node]) -> Callable[[Known, Array], Array]:
    """A function from inputs and normals to a row for each node, with a column for each path."""
    kernel = build_kernel("numpy", nodes)
    return lambda known, normals: kernel.values(kernel.program.bind(known), list(normals))


def ranges_in(simulation: Simulation) -> Ranges:
    """Measures the least and the greatest value of nodes, always on the same few paths."""

    def ranges(nodes: Sequence[Node]) -> Callable[[Known], list[tuple[float, float]]]:
        sample = sampler(simulation.realised(nodes))

        def measure(known: Known) -> list[tuple[float, float]]:
            normals = simulation.position.value  # the position's row comes after all the normals
            rows = np.random.default_rng(0).standard_normal((normals, _TRIAL_PATHS))
            values = np.nan_to_num(sample(known, rows))
            return [(float(row.min()), float(row.max())) for row in values]

        return measure

    return ranges
