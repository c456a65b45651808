"""What is measured on each path: the value, its gradient, and anything that went wrong."""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.engines.program import Kernel
from payoffdsl.estimate import greeks
from payoffdsl.estimate.chain import InputKey
from payoffdsl.estimate.measurement import Measurement
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling.paths import Batch, PathMaker
from payoffdsl.search.directions import BoundarySearch
from payoffdsl.search.family import Contributions, Family

# The rows of what `Integrand.measure` gives. Each has a column for each path.
VALUE = 0
FAILURES = 1  # the number of root searches that did not converge
FIRST_INPUT = 2  # from here on, the value's derivative by each of `Integrand.names`


class Integrand:
    """A value and its gradient on each path, whose means are the price and its sensitivities.

    The gradient is the pathwise derivative, plus the terms that a search finds on `boundaries`.
    """

    def __init__(
        self,
        bound: Bound,
        engine: str,
        value: Node,
        boundaries: Boundaries | None,
        has_greeks: bool = True,
    ) -> None:
        compilation = bound.compilation
        self.bound = bound
        self.known = bound.known
        self.has_greeks = has_greeks
        self.measurement = Measurement(bound, engine, [value, compilation.treated.unconverged])
        self.kernel = self.measurement.kernel
        self.kernel.prepare(has_greeks)
        self.search: BoundarySearch | None = None
        differentiated = [self.kernel] if has_greeks else []
        if has_greeks and boundaries is not None and boundaries.comparisons:
            self.search = BoundarySearch(compilation, engine, boundaries)
            differentiated += [family.single for family in self.search.families]
        inputs = (node.value for kernel in differentiated for node in kernel.program.inputs)
        self.names: list[InputKey] = list(dict.fromkeys(inputs))

    @staticmethod
    def of(bound: Bound, engine: str, has_greeks: bool) -> Integrand:
        """The integrand of the product's present value, with its jumps integrated out."""
        compilation = bound.compilation
        return Integrand(bound, engine, compilation.value, compilation.boundaries, has_greeks)

    @property
    def size(self) -> int:
        """The number of rows that `measure` gives."""
        return FIRST_INPUT + len(self.names)

    def calibrate(self, maker: PathMaker) -> None:
        """Makes the search's pilot run, if there is a search. Call it before `measure`."""
        if self.search:
            self.known = self.search.calibrate(self.bound.known, maker)

    def rows_of(self, kernel: Kernel) -> list[int]:
        """The index in `names` of each of that kernel's inputs."""
        rows = {name: row for row, name in enumerate(self.names)}
        return [rows[node.value] for node in kernel.program.inputs]

    def pathwise(self, batch: Batch, known: Known) -> Array:
        """The rows of `measure`, without the search's boundary terms."""
        inputs = known.once(self.kernel.program, self.kernel.program.bind)
        values, gradient = self.kernel.gradient(inputs, batch.rows)
        # The kernel's own inputs come first in `names`. The rest are read only by comparisons.
        rest = np.zeros((len(self.names) - len(gradient), values.shape[1]))
        return np.concatenate([self.measurement.checked(values, batch), gradient, rest])

    def add_contributions(self, measured: Array, family: Family, terms: Contributions) -> None:
        """Adds each boundary term to the column of its path."""
        for row, values in zip(self.rows_of(family.single), terms.gradient, strict=True):
            measured[FIRST_INPUT + row] += np.bincount(terms.path, values, measured.shape[1])
        measured[FAILURES, 0] += terms.failures

    def measure(self, batch: Batch, known: Known) -> Array:
        """The rows named at the top of this file. `known` is `self.known`, or that with a bump."""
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
        sensitivities = greeks.named(self.bound, known, self.names, measured[FIRST_INPUT:])
        return {"price": measured[VALUE], **sensitivities}
