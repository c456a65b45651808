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

_MOST_CARRIED = 16


@dataclass(frozen=True)
class Decision:
    right: Right
    value: Node  # of all that follows, given that the product has got this far
    reach: Node
    # The log of each level, then the models' own states, then what the product carries forward.
    features: list[Node]
    levels: int
    observed: int  # the levels and the states
    discrete: frozenset[int]


def _before(item: Flow | Ending, after: Node) -> Node:
    """The value of all that follows, from just before this item."""
    if isinstance(item, Ending):
        return item.guard.select(0, after)
    return after + item.guard.select(item.amount * after.graph.leaf(Op.DISCOUNT, item.paid), 0)


def whole_value(payoff: Payoff, first: Decision, simulation: Simulation) -> Node:
    """Of all that is still to be paid, before the first decision as well as after it."""
    value, setting = first.value, simulation.setting
    for item in reversed(payoff.course[: payoff.course.index(first.right)]):
        if isinstance(item, Ending) or (isinstance(item, Flow) and item.paid >= setting.date):
            value = _before(item, value)
    return expand_watches(plain_watches([value], setting, payoff.facts), simulation)[0]


def open_rights(payoff: Payoff, payments: Sequence[Node]) -> tuple[list[Right], list[Node]]:
    """Those that a payment depends on; and the value that follows each, then each one's reach."""
    live, graph = set(leaves(payments, Op.CHOICE, CHOSEN)), payoff.graph
    rights = [right for right in payoff.rights if right.choice in live]
    value, values = graph.zero, dict[Right, Node]()
    for item in reversed(payoff.course):
        if len(values) == len(rights):
            break
        if not isinstance(item, Right):
            value = _before(item, value)
        elif item.choice in live:
            values[item] = value
    return rights, [*(values[right] for right in rights), *(right.reach for right in rights)]


def _carried(
    rights: Sequence[Right], values: Sequence[Node], simulation: Simulation
) -> dict[int, dict[Node, None]]:
    """By right: the largest formulas that are known by then, and that its future reads."""
    times = [simulation.curves.time(right.day) for right in rights]
    numbers = {right.choice: index for index, right in enumerate(rights)}
    order = postorder(values, lambda node: node.flags & RANDOM)
    known_from: dict[Node, int] = {}
    for node in order:
        if node.op == Op.CHOICE:
            known_from[node] = numbers.get(node, -1) + 1
        elif node.op in (Op.LEVEL, Op.NORMAL):
            known_from[node] = bisect.bisect_left(times, simulation.time_of(node))
        else:
            known_from[node] = max((known_from.get(x, 0) for x in node.args), default=len(rights))
    read_until = {value: index for index, value in enumerate(values)}
    found: dict[int, dict[Node, None]] = defaultdict(dict)
    for node in reversed(order):
        for arg in (arg for arg in node.args if arg in known_from and node.op != Op.CHOICE):
            read_until[arg] = max(read_until.get(arg, 0), read_until[node])
            for index in range(known_from[arg], min(known_from[node], read_until[node] + 1)):
                if len(found[index]) < _MOST_CARRIED and not arg.flags & CHECKED:
                    found[index][arg] = None
        read_until.update({arg: read_until.get(arg, 0) for arg in node.args})
    return found


def _bare(node: Node, is_discrete: bool) -> Node:
    """Without the terms that scale it, so that a rule keeps its meaning as they move."""
    while node.op in (Op.MUL, Op.DIV) or (is_discrete and node.op in (Op.ADD, Op.SUB)):
        first, second = node.args
        if not (second.static or (first.static and node.op != Op.DIV)):
            break
        node = first if second.static else second
    return node


def decisions_of(
    rights: Sequence[Right], nodes: Sequence[Node], simulation: Simulation, facts: Facts
) -> list[Decision]:
    """`nodes` are from `open_rights`. Split, a running minimum shows as the flag that it means."""
    split = Splitter(facts, ()).split(nodes)
    values, reaches = split[: len(rights)], split[len(rights) :]
    carried, is_discrete = _carried(rights, values, simulation), discreteness()
    decisions = []
    for index, right in enumerate(rights):
        levels = right.choice.args
        features = [*(level.log() for level in levels), *simulation.hidden_states(right.day)]
        observed, discrete = len(features), set()
        bare = dict.fromkeys(_bare(node, is_discrete(node)) for node in carried[index])
        for node in (node for node in bare if node not in levels):
            if is_discrete(node):
                discrete.add(len(features))
                features.append(node.select(1, 0) if node.is_condition else node)
            elif node.flags & CHOSEN or not {*leaves([node], Op.LEVEL, LEVEL)} <= {*levels}:
                features.append(node.log() if facts.sign(node) == 1 else node)
        parts = values[index], reaches[index], features, len(levels), observed
        decisions.append(Decision(right, *parts, frozenset(discrete)))
    return decisions
