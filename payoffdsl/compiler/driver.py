"""The compiler, stage by stage.

Before it runs, `syntax` has turned text into a `tree.File`, and `market` has cut the market down
to the `Setting` that the product needs. After it, `Compilation.kernel` hands the graph to one of
the `engines`, and `estimate` runs that on paths.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from payoffdsl.base.garbage import uncollected
from payoffdsl.compiler.compilation import Compilation, Due, present_value, with_moved_discounts
from payoffdsl.compiler.trials import ranges_in, sampler
from payoffdsl.graph.faults import fault_code
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.boundaries import boundaries_of
from payoffdsl.jumps.removal import remove_jumps
from payoffdsl.jumps.watches import plain_watches
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import Setting, unmoved
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.watching import expand_watches
from payoffdsl.product import checking, terms
from payoffdsl.product.payoff import Flow, History, Payoff
from payoffdsl.rights.decisions import decisions_of, open_rights
from payoffdsl.rights.policy import Policy
from payoffdsl.syntax import tree


@uncollected()
def compile_product(
    file: tree.File,
    market: MarketData,
    setting: Setting,
    quotes: Mapping[str, float],
    steps: int | None,
    near: Known | None = None,
) -> Compilation:
    """Runs every stage. `near` is as for `Compiler.bind`, which is the usual way here."""
    # product: the tree and the known fixings -> Payoff, cash flows over `level` leaves
    payoff = checking.lower(file, History(market.date, market.close, rates=market.floating))
    payoff.facts.inputs.update(quotes)
    payoff.facts.peek.origin = near or unmoved(payoff.facts.inputs, market)
    payoff.facts.peek.is_bumped = bool(near)
    return _from_payoff(payoff, setting, steps, (terms.shape(file), setting, steps))


def compile_amounts(
    payoff: Payoff, setting: Setting, steps: int | None, amounts: Sequence[Node], like: Flow
) -> Compilation:
    """Compiles other amounts on a product's graph, in place of its own flows.

    Each is paid for certain, on the dates of the flow `like`. Paths go no further than they need.
    """
    true = payoff.graph.true
    flows = [replace(like, amount=amount, condition=true, guard=true) for amount in amounts]
    asked = replace(payoff, flows=flows, course=[*flows], endings=[], rights=[])
    return _from_payoff(asked, setting, steps, None)


def finer(usual: Compilation) -> Compilation:
    """The same product on the same graph, with the models twice as fine."""
    steps = usual.simulation.resolution.steps
    return usual.extra(
        finer,
        lambda: _from_payoff(usual.payoff, usual.setting, steps, usual.policy.identity, usual),
    )


@uncollected()
def _from_payoff(
    payoff: Payoff,
    setting: Setting,
    steps: int | None,
    identity: Hashable,
    coarser: Compilation | None = None,
) -> Compilation:
    """The stages after `product`. Compilations with one `identity` may reuse exercise rules."""
    graph = payoff.graph
    facts = payoff.facts
    due = Due.of(payoff, setting.date)

    # jumps: continuous watches -> the extremes of levels, or of continuous formulas
    rights, stakes = open_rights(payoff, due.payments)
    reads = plain_watches([*due.reads, *stakes], setting, facts)

    # models: Setting, and the levels that are read -> Simulation, each as a formula of normals
    simulation = Simulation(
        graph,
        facts,
        setting,
        reads,
        [*(flow.decided for flow in due.flows), *(right.day for right in rights)],
        steps,
        sampler,
        coarser.simulation if coarser else None,
    )
    payments = expand_watches(reads[: len(due.payments)], simulation)

    # rights: what is at stake in each choice -> Policy, a rule for each, as plain comparisons
    stakes = expand_watches(reads[len(reads) - len(stakes) :], simulation)
    decisions = decisions_of(rights, stakes, simulation, facts)
    policy = Policy(decisions, payoff, simulation, identity, coarser.policy if coarser else None)
    payments = policy.applied(payments)

    # graph: payments -> the code of whatever has no value on a path, such as a division by zero
    fault, suspects = fault_code(graph, payments, facts)

    # jumps: payments -> Treated, with their jumps integrated out along the ray...
    moved, discounts = with_moved_discounts(payments, due, simulation)
    earlier = coarser.treated if coarser else None
    ranges = ranges_in(simulation)
    treated = remove_jumps(moved, simulation, facts, ranges, bool(decisions), earlier)
    # ...and Boundaries, to be searched for the payments that the ray cannot take
    boundaries = boundaries_of(
        present_value(graph, discounts, treated.left_to_search), simulation, facts
    )

    lock = coarser.lock if coarser else threading.RLock()
    return Compilation(
        payoff,
        due,
        simulation,
        policy,
        payments,
        discounts,
        fault,
        suspects,
        treated,
        boundaries,
        lock,
    )
