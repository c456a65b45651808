"""For each right: what hangs on it, and what is known when it is decided."""

from __future__ import annotations

import bisect
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import CHECKED, CHOSEN, LEVEL, RANDOM, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, postorder
from payoffdsl.jumps.splitting import Splitter, discreteness
from payoffdsl.jumps.watches import plain_watches
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.watching import expand_watches
from payoffdsl.product.payoff import Ending, Flow, Payoff, Right

_MOST_CARRIED = 16  # features for a decision; each is a row to simulate and keep on every path


@dataclass(frozen=True)
class Decision:
    """One right on one date, as formulas that may read any right's choice."""

    right: Right
    value: Node  # of all that follows, given that the product has got this far
    reach: Node  # whether it has got this far
    # The log of each level, then the models' own states, then what the product carries forward.
    features: list[Node]
    levels: int  # how many features are levels
    observed: int  # how many are levels or states
    discrete: frozenset[int]  # the indices of those that are flags or counts


def _before(item: Flow | Ending, after: Node) -> Node:
    """The value of all that follows, from just before this item."""
    if isinstance(item, Ending):
        return item.guard.select(0, after)
    return after + item.guard.select(item.amount * after.graph.leaf(Op.DISCOUNT, item.paid), 0)


def whole_value(payoff: Payoff, first: Decision, simulation: Simulation) -> Node:
    """The value of all that is still to be paid, before the first decision and after it."""
    value = first.value
    setting = simulation.setting
    for item in reversed(payoff.course[: payoff.course.index(first.right)]):
        if isinstance(item, Ending) or (isinstance(item, Flow) and item.paid >= setting.date):
            value = _before(item, value)
    return expand_watches(plain_watches([value], setting, payoff.facts), simulation)[0]


def open_rights(payoff: Payoff, payments: Sequence[Node]) -> tuple[list[Right], list[Node]]:
    """The rights that a payment depends on; and the value after each, then each one's reach."""
    live = set(leaves(payments, Op.CHOICE, CHOSEN))
    rights = [right for right in payoff.rights if right.choice in live]
    value = payoff.graph.zero
    values: dict[Right, Node] = {}
    for item in reversed(payoff.course):
        if len(values) == len(rights):
            break
        if not isinstance(item, Right):
            value = _before(item, value)
        elif item.choice in live:
            values[item] = value
    return rights, [*(values[right] for right in rights), *(right.reach for right in rights)]


def _known_from(
    order: Sequence[Node], rights: Sequence[Right], simulation: Simulation
) -> dict[Node, int]:
    """For each node, the index of the first right that is decided once the node is known."""
    times = [simulation.curves.time(right.day) for right in rights]
    indices = {right.choice: index for index, right in enumerate(rights)}
    known_from: dict[Node, int] = {}
    for node in order:
        if node.op == Op.CHOICE:
            known_from[node] = indices.get(node, -1) + 1
        elif node.op in (Op.LEVEL, Op.NORMAL):
            known_from[node] = bisect.bisect_left(times, simulation.time_of(node))
        else:
            known_from[node] = max((known_from.get(x, 0) for x in node.args), default=len(rights))
    return known_from


def _carried(
    rights: Sequence[Right], values: Sequence[Node], simulation: Simulation
) -> dict[int, dict[Node, None]]:
    """By each right's index: the largest formulas known by then that its future reads.

    An argument is carried past a right if it is known by then, while the node that reads it is not
    yet known, and is part of that right's value or a later one's.
    """
    order = postorder(values, lambda node: node.flags & RANDOM)
    known_from = _known_from(order, rights, simulation)
    read_until = {value: index for index, value in enumerate(values)}  # the last right to read it
    carried: dict[int, dict[Node, None]] = defaultdict(dict)  # each is a set that keeps its order
    for node in reversed(order):
        for arg in node.args:
            read_until.setdefault(arg, 0)
            if node.op == Op.CHOICE or arg not in known_from:
                continue
            read_until[arg] = max(read_until[arg], read_until[node])
            for index in range(known_from[arg], min(known_from[node], read_until[node] + 1)):
                if len(carried[index]) < _MOST_CARRIED and not arg.flags & CHECKED:
                    carried[index][arg] = None
    return carried


def _bare(node: Node, is_discrete: bool) -> Node:
    """The node without the fixed amounts that scale it, or shift it if it is a count. A rule then
    keeps its meaning as the product's terms move."""
    while node.op in (Op.MUL, Op.DIV) or (is_discrete and node.op in (Op.ADD, Op.SUB)):
        first, second = node.args
        if not (second.static or (first.static and node.op != Op.DIV)):
            break
        node = first if second.static else second
    return node


def _remembers_the_past(node: Node, levels: Sequence[Node]) -> bool:
    """Whether it reads an earlier choice, or any level but these."""
    return bool(node.flags & CHOSEN) or not {*leaves([node], Op.LEVEL, LEVEL)} <= {*levels}


def decisions_of(
    rights: Sequence[Right], nodes: Sequence[Node], simulation: Simulation, facts: Facts
) -> list[Decision]:
    """`nodes` are from `open_rights`. Their comparisons are split first, so that a running minimum
    that is only compared with a barrier shows as a flag."""
    split = Splitter(facts, ()).split(nodes)
    values = split[: len(rights)]
    reaches = split[len(rights) :]
    carried = _carried(rights, values, simulation)
    is_discrete = discreteness()
    decisions = []
    for index, right in enumerate(rights):
        levels = right.choice.args
        features = [*(level.log() for level in levels), *simulation.hidden_states(right.day)]
        observed = len(features)
        discrete = set()
        for node in dict.fromkeys(_bare(node, is_discrete(node)) for node in carried[index]):
            if node in levels:
                continue
            if is_discrete(node):
                discrete.add(len(features))
                features.append(node.select(1, 0) if node.is_condition else node)
            elif _remembers_the_past(node, levels):
                features.append(node.log() if facts.sign(node) == 1 else node)
        decisions.append(
            Decision(
                right=right,
                value=values[index],
                reach=reaches[index],
                features=features,
                levels=len(levels),
                observed=observed,
                discrete=frozenset(discrete),
            )
        )
    return decisions
