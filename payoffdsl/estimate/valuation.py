"""What is measured on each path: the value, its gradient, and anything that went wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.engines.choice import build_kernel
from payoffdsl.engines.program import Kernel
from payoffdsl.estimate import greeks
from payoffdsl.estimate.boundaries import BoundarySearch
from payoffdsl.estimate.chain import InputKey
from payoffdsl.estimate.compilation import Bound
from payoffdsl.estimate.crossings import Family, Terms
from payoffdsl.estimate.paths import Batch, PathMaker
from payoffdsl.estimate.running import Settings
from payoffdsl.graph.facts import DOMAIN_FAULTS, Known
from payoffdsl.graph.nodes import RANDOM, Node
from payoffdsl.graph.walk import postorder
from payoffdsl.jumps.surfaces import Surfaces

VALUE, FAILURES, FIRST_INPUT = 0, 1, 2  # rows of what `Valuation.measure` gives


def path_maker(bound: Bound, settings: Settings) -> PathMaker:
    compilation = bound.compilation
    simulation = compilation.simulation
    decided = {simulation.curves.time(flow.decided) for flow in compilation.flows}
    key_steps = [index for index, step in enumerate(simulation.steps) if step.end in decided]
    return PathMaker(simulation, bound.known, key_steps, settings.seed, settings.sobol)


class Measurement:
    """Some nodes, worked out on each path. A path on which the payoff has no value is an error."""

    def __init__(self, bound: Bound, engine: str, nodes: Sequence[Node]) -> None:
        self.bound = bound
        self.compilation = bound.compilation
        self.kernel = self.compilation.kernel(engine, [*nodes, self.compilation.fault])
        self.inputs = self.kernel.program.bind(bound.known)

    def values(self, batch: Batch) -> Array:
        return self.checked(self.kernel.values(self.inputs, batch.rows), batch)

    def checked(self, values: Array, batch: Batch) -> Array:
        if code := int(np.nan_to_num(values[-1]).max()):
            culprit = self.compilation.suspects[code - 1]
            raise self._blame(culprit, DOMAIN_FAULTS[culprit.op])
        if not np.isfinite(values).all():
            raise self._overflow(batch, int(np.isfinite(values).all(axis=0).argmin()))
        return values[:-1]

    def _blame(self, node: Node, problem: str) -> PayoffError:
        origin = self.compilation.graph.origins.get(node)
        when = f" on {origin.day}" if origin and origin.day else ""
        hint = "guard it with an `if`, or bound it with `min` or `max`"
        return error(
            f"{problem}{when}, on some simulated paths", origin.span if origin else None, hint
        )

    def _overflow(self, batch: Batch, path: int) -> PayoffError:
        compilation = self.compilation
        order = postorder(compilation.payments, lambda node: node.flags & RANDOM)
        tagged = [n for n in order if n in compilation.graph.origins and not n.is_condition]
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


class Valuation:
    """A value and its gradient: the pathwise derivative, plus the boundary terms of `surfaces`."""

    def __init__(
        self,
        bound: Bound,
        engine: str,
        value: Node,
        surfaces: Surfaces | None,
        has_greeks: bool = True,
    ) -> None:
        compilation = bound.compilation
        self.bound, self.known, self.has_greeks = bound, bound.known, has_greeks
        self.measurement = Measurement(bound, engine, [value, compilation.treated.unconverged])
        self.kernel = self.measurement.kernel
        has_jumps = has_greeks and surfaces is not None and surfaces.comparisons
        self.search = (
            BoundarySearch(compilation, engine, surfaces) if surfaces and has_jumps else None
        )
        kernels = [self.kernel, *(f.single for f in (self.search.families if self.search else ()))]
        inputs = (x.value for kernel in kernels for x in kernel.program.inputs if has_greeks)
        self.names: list[InputKey] = list(dict.fromkeys(inputs))

    @staticmethod
    def of(bound: Bound, engine: str, has_greeks: bool) -> Valuation:
        """Of the product itself, by our own method."""
        compilation = bound.compilation
        return Valuation(bound, engine, compilation.value, compilation.surfaces, has_greeks)

    @property
    def size(self) -> int:
        """The rows that `measure` gives."""
        return FIRST_INPUT + len(self.names)

    def calibrate(self, maker: PathMaker) -> None:
        if self.search:
            self.known = self.search.calibrate(self.bound.known, maker)

    def rows_of(self, kernel: Kernel) -> list[int]:
        rows = {name: row for row, name in enumerate(self.names)}
        return [rows[node.value] for node in kernel.program.inputs]

    def pathwise(self, batch: Batch, known: Known) -> Array:
        inputs = known.once(self.kernel.program, self.kernel.program.bind)
        values, gradient = self.kernel.gradient(inputs, batch.rows)
        rest = np.zeros((len(self.names) - len(gradient), values.shape[1]))
        return np.concatenate([self.measurement.checked(values, batch), gradient, rest])

    def add_terms(self, measured: Array, family: Family, terms: Terms) -> None:
        for row, values in zip(self.rows_of(family.single), terms.gradient, strict=True):
            measured[FIRST_INPUT + row] += np.bincount(terms.path, values, measured.shape[1])
        measured[FAILURES, 0] += terms.failures

    def measure(self, batch: Batch, known: Known) -> Array:
        """`known` is this valuation's own, or that with a bump for a second-order Greek."""
        if not self.has_greeks:
            return self.measurement.values(batch)
        measured = self.pathwise(batch, known)
        if self.search:
            for family, terms in self.search.terms(known, batch.normals, batch.seed):
                self.add_terms(measured, family, terms)
        return measured

    def named(self, measured: Array, known: Known) -> dict[str, Array]:
        """The price and each Greek, from rows as `measure` gives them."""
        if not self.has_greeks:
            return {"price": measured[VALUE]}
        found = greeks.named(self.bound, known, self.names, measured[FIRST_INPUT:])
        return {"price": measured[VALUE], **found}
