"""Some nodes of a compilation, worked out on each path and checked for faults."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.compiler.cache import Bound
from payoffdsl.engines.choice import build_kernel
from payoffdsl.graph.known import DOMAIN_FAULTS
from payoffdsl.graph.nodes import RANDOM, Node
from payoffdsl.graph.walk import postorder
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import Batch, PathMaker


def path_maker(bound: Bound, sampling: Sampling, into_tails: bool = False) -> PathMaker:
    """What draws this product's paths, with the best Sobol coordinates on its decision dates.

    With `into_tails` it may draw the tails more often than they come, and its batches have weights.
    """
    compilation = bound.compilation
    simulation = compilation.simulation
    decided = {simulation.curves.time(flow.decided) for flow in compilation.flows}
    key_steps = [index for index, step in enumerate(simulation.steps) if step.end in decided]
    maker = PathMaker(simulation, bound.known, key_steps, sampling.seed, sampling.sobol)
    if into_tails:
        maker.widen(simulation, bound.known, compilation.growth)
    if sampling.leader:
        maker.follow(sampling.leader)
    return maker


def on_the_paths_of(bound: Bound, sampling: Sampling) -> Sampling:
    """A sampling for another market or date that takes this one's paths, so that noise cancels."""
    return replace(sampling, leader=sampling.leader or path_maker(bound, sampling, into_tails=True))


class Measurement:
    """Some nodes, worked out on each path. A path on which the payoff has no value is an error."""

    def __init__(self, bound: Bound, engine: str, nodes: Sequence[Node]) -> None:
        self.bound = bound
        self.compilation = bound.compilation
        self.kernel = self.compilation.kernel(engine, [*nodes, self.compilation.fault])
        self.inputs = self.kernel.program.bind(bound.known)

    def values(self, batch: Batch) -> Array:
        """A row for each node, and a column for each path."""
        return self.checked(self.kernel.values(self.inputs, batch.rows), batch)

    def checked(self, values: Array, batch: Batch) -> Array:
        """The kernel's outputs less the last, which is zero or numbers a suspect from one."""
        if code := int(np.nan_to_num(values[-1]).max()):
            culprit = self.compilation.suspects[code - 1]
            raise self._blame(culprit, DOMAIN_FAULTS[culprit.op])
        if not np.isfinite(values).all():
            raise self._overflow(batch, int(np.isfinite(values).all(axis=0).argmin()))
        return values[:-1]

    def _blame(self, node: Node, problem: str) -> PayoffError:
        """An error at the formula, and on the date, that the node came from."""
        origin = self.compilation.graph.origins.get(node)
        when = f" on {origin.day}" if origin and origin.day else ""
        hint = "guard it with an `if`, or bound it with `min` or `max`"
        return error(
            f"{problem}{when}, on some simulated paths", origin.span if origin else None, hint
        )

    def _overflow(self, batch: Batch, path: int) -> PayoffError:
        """Runs that path again, to blame the first formula, or else payment, that is not finite."""
        compilation = self.compilation
        origins = compilation.graph.origins
        order = postorder(compilation.payments, lambda node: node.flags & RANDOM)
        tagged = [node for node in order if node in origins and not node.is_condition]
        nodes = [*tagged, *compilation.payments]
        kernel = build_kernel("numpy", compilation.simulation.realised(nodes))
        rows = [row[path : path + 1] for row in batch.rows]
        finite = np.isfinite(kernel.values(kernel.program.bind(self.bound.known), rows)[:, 0])
        problem = "this is not a number (NaN), or is too large to hold"
        if (first := int(finite.argmin())) < len(tagged) and not finite.all():
            return self._blame(tagged[first], problem)
        flow = compilation.flows[max(first - len(tagged), 0)]
        return error(
            f"{problem}, on some simulated paths", flow.span, "check the vols and rates too"
        )
