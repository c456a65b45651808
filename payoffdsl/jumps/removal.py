"""The stage's entry point: payments in, a formula with unbiased pathwise derivatives out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.walk import postorder
from payoffdsl.jumps.pieces import LineIntegrator
from payoffdsl.jumps.roots import RootFinder
from payoffdsl.jumps.rounding import Ranges, coarse_steps, with_coarse_steps
from payoffdsl.jumps.solving import Root
from payoffdsl.jumps.splitting import Splitter
from payoffdsl.models.simulation import Simulation


@dataclass(frozen=True)
class Treated:
    """Each list has one entry for each payment."""

    split: list[Node]  # as written, but with the simplest comparisons
    values: list[Node]  # with the same expectation, and no jumps unless `searched`
    searched: list[bool]
    roots: dict[Node, Root]  # by comparison
    merged_roots: int
    unconverged: Node  # how many Newton roots fell short on this path

    @property
    def left_to_search(self) -> list[Node]:
        pairs = zip(self.split, self.searched, strict=True)
        return [payment if searched else payment.graph.zero for payment, searched in pairs]


def remove_jumps(
    payments: Sequence[Node], simulation: Simulation, facts: Facts, ranges: Ranges
) -> Treated:
    origins = simulation.graph.origins
    splitter = Splitter(
        facts, {origins.get(node) for node in coarse_steps(payments, facts, ranges)}
    )
    split = splitter.split(payments)
    if coarse := coarse_steps(split, facts, ranges):  # those that are left are in amounts
        split = splitter.split(with_coarse_steps(split, coarse))
    finder = RootFinder(simulation, facts)
    integrator = LineIntegrator(finder)
    found = [integrator.pieces(payment) for payment in split]
    values = [
        payment if pieces is None else integrator.expectation(pieces)
        for payment, pieces in zip(split, found, strict=True)
    ]
    used = set(postorder(values)) if finder.solver.unconverged else set()
    unconverged = simulation.graph.total(
        x for root, x in finder.solver.unconverged.items() if root in used
    )
    searched = [pieces is None for pieces in found]
    return Treated(
        split, values, searched, integrator.roots, integrator.merged_roots(), unconverged
    )
