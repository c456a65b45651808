"""What is measured on each path: the value, its gradient, and anything that went wrong."""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.engines.program import Kernel
from payoffdsl.estimate import greeks
from payoffdsl.estimate.chain import InputKey
from payoffdsl.estimate.measurement import Measurement
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling.paths import Batch, PathMaker
from payoffdsl.search.directions import BoundarySearch
from payoffdsl.search.family import Contributions, Family

VALUE, FAILURES, FIRST_INPUT = 0, 1, 2  # rows of what `Integrand.measure` gives


class Integrand:
    """A value and its gradient: the pathwise derivative, plus the boundary terms of `surfaces`."""

    def __init__(
        self,
        bound: Bound,
        engine: str,
        value: Node,
        boundaries: Boundaries | None,
        has_greeks: bool = True,
    ) -> None:
        compilation = bound.compilation
        self.bound, self.known, self.has_greeks = bound, bound.known, has_greeks
        self.measurement = Measurement(bound, engine, [value, compilation.treated.unconverged])
        self.kernel = self.measurement.kernel
        self.kernel.prepare(has_greeks)
        has_jumps = has_greeks and boundaries is not None and boundaries.comparisons
        self.search = (
            BoundarySearch(compilation, engine, boundaries) if boundaries and has_jumps else None
        )
        kernels = [self.kernel, *(f.single for f in (self.search.families if self.search else ()))]
        inputs = (x.value for kernel in kernels for x in kernel.program.inputs if has_greeks)
        self.names: list[InputKey] = list(dict.fromkeys(inputs))

    @staticmethod
    def of(bound: Bound, engine: str, has_greeks: bool) -> Integrand:
        """Of the product itself, by our own method."""
        compilation = bound.compilation
        return Integrand(bound, engine, compilation.value, compilation.boundaries, has_greeks)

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

    def add_contributions(self, measured: Array, family: Family, terms: Contributions) -> None:
        for row, values in zip(self.rows_of(family.single), terms.gradient, strict=True):
            measured[FIRST_INPUT + row] += np.bincount(terms.path, values, measured.shape[1])
        measured[FAILURES, 0] += terms.failures

    def measure(self, batch: Batch, known: Known) -> Array:
        """`known` is this integrand's own, or that with a bump for a second-order Greek."""
        if not self.has_greeks:
            return self.measurement.values(batch)
        measured = self.pathwise(batch, known)
        if self.search:
            for family, terms in self.search.contributions(known, batch.normals, batch.seed):
                self.add_contributions(measured, family, terms)
        return measured

    def named(self, measured: Array, known: Known) -> dict[str, Array]:
        """The price and each Greek, from rows as `measure` gives them."""
        if not self.has_greeks:
            return {"price": measured[VALUE]}
        found = greeks.named(self.bound, known, self.names, measured[FIRST_INPUT:])
        return {"price": measured[VALUE], **found}
