"""The stage's entry point: payments in, a formula with unbiased pathwise derivatives out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import JUMP, RANDOM, Node
from payoffdsl.graph.walk import postorder
from payoffdsl.jumps.context import in_context
from payoffdsl.jumps.pieces import RayIntegrator, is_kink
from payoffdsl.jumps.roots import RootFinder
from payoffdsl.jumps.rounding import Ranges, coarse_steps, with_coarse_steps, without_fine_steps
from payoffdsl.jumps.solving import Root
from payoffdsl.jumps.splitting import Splitter
from payoffdsl.models.simulation import Simulation

_MOST_KINKS = 12  # each one costs a point drawn on the ray, with every level that it reads


@dataclass(frozen=True)
class Treated:
    """The payments before and after their jumps are removed. Each list has an entry for each."""

    written: Sequence[Node]
    split: list[Node]  # with the simplest comparisons
    values: list[Node]  # with the same expectation, and no jumps unless `searched`
    searched: list[bool]
    roots: dict[Node, Root]  # by comparison
    merged_roots: int
    unconverged: Node  # how many Newton roots fell short on this path
    splitter: Splitter

    @property
    def left_to_search(self) -> list[Node]:
        """The payments that still jump, with zero for each of the others."""
        pairs = zip(self.split, self.searched, strict=True)
        return [payment if searched else payment.graph.zero for payment, searched in pairs]


def _split(payments: Sequence[Node], facts: Facts, ranges: Ranges) -> tuple[list[Node], Splitter]:
    stairs = coarse_steps(payments, facts, ranges)
    splitter = Splitter(facts, {node.graph.origins.get(node) for node in stairs})
    split = in_context(splitter.split(payments))
    if coarse := coarse_steps(split, facts, ranges):  # those that are left are in amounts
        split = splitter.split(with_coarse_steps(split, coarse))
    return split, splitter


def remove_jumps(
    payments: Sequence[Node],
    simulation: Simulation,
    facts: Facts,
    ranges: Ranges,
    together: bool = False,
    earlier: Treated | None = None,
) -> Treated:
    """`together` searches all payments or none: at an exercise boundary, their jumps cancel.

    `earlier` is the same product under other time steps. Splitting does not depend on those.
    """
    if earlier and earlier.written == payments:
        split, splitter = earlier.split, earlier.splitter
    else:
        split, splitter = _split(payments, facts, ranges)
    finder = RootFinder(simulation, facts)
    integrator = RayIntegrator(finder, splitter, _few_kinks(split))
    averaged = without_fine_steps(split, facts)
    # Every payment is cut up before any is integrated, so that they can share their roots.
    cut_up = {payment: integrator.pieces(payment) for payment in dict.fromkeys([*split, *averaged])}
    means = {
        payment: integrator.expectation(pieces)
        for payment, pieces in cut_up.items()
        if pieces is not None
    }
    pairs = list(zip(split, averaged, strict=True))
    searched = [not (exact in means and smooth in means) for exact, smooth in pairs]
    if together and any(searched):
        searched = [bool(payment.flags & JUMP) for payment in split]
    values = []
    for (exact, smooth), is_searched in zip(pairs, searched, strict=True):
        if is_searched:
            values.append(_with_slopes_of(exact, smooth))
        else:
            values.append(_with_slopes_of(means[exact], means[smooth]))
    used = set(postorder(values)) if finder.solver.unconverged else set()
    unconverged = simulation.graph.total(
        failure for root, failure in finder.solver.unconverged.items() if root in used
    )
    merged_roots = integrator.merged_roots()
    return Treated(
        payments, split, values, searched, integrator.roots, merged_roots, unconverged, splitter
    )


def _with_slopes_of(value: Node, smooth: Node) -> Node:
    """Equal to `value`, but with the sensitivities of `smooth`."""
    return smooth + (value - smooth).held()


def _few_kinks(payments: Sequence[Node]) -> bool:
    order = postorder(payments, lambda node: node.flags & RANDOM)
    return sum(map(is_kink, order)) <= _MOST_KINKS
