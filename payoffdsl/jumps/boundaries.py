"""For payments that the ray cannot integrate: the surfaces on which they jump.

A comparison a ≥ b becomes g ≥ 0, with g = (a − b) × scale + offset. The scale makes g about 1
across. Each surface g = 0 adds a boundary term to the Greeks (Lakshtanov, "Unbiased Monte Carlo
Greeks for Discontinuous Payoffs"), and the `search` package looks for points on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.trends import Trend, trends
from payoffdsl.graph.walk import postorder, rewrite
from payoffdsl.jumps.rounding import without_fine_steps
from payoffdsl.jumps.splitting import discreteness
from payoffdsl.models.simulation import Simulation

# Each surface is moved by between one and two of these, towards the side where its comparison is
# false. That parts coincident barriers, and puts the edge of a flat piece where g has a slope.
OFFSET = 1e-5
# The fractional parts of its multiples are spread evenly, so no two surfaces get the same offset.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Boundaries:
    """A payoff, and the functions g whose zeros are to be searched for."""

    payoff: Node  # jumps only where one of the functions below changes sign
    monotone: list[Node]  # continuous, and cross the ray once; comparisons are merged into them
    general: list[Node]
    comparisons: dict[Node, Node]  # each one's own g
    scales: dict[str, tuple[Node, Node]]  # by input: the two sides from which it is to be measured


def boundaries_of(payoff: Node, simulation: Simulation, facts: Facts) -> Boundaries:
    graph = payoff.graph
    payoff = without_fine_steps([payoff], facts)[0]
    is_discrete = discreteness()

    def of_leaf(leaf: Node) -> Trend:
        is_rising = leaf.op == Op.LEVEL and leaf.value[0] in simulation.rising
        return 1 if is_rising and simulation.level(leaf).is_moved else None

    trend = trends(facts, of_leaf)
    order = postorder([payoff], lambda node: node.flags & JUMP)
    names: dict[object, str] = {}
    scales: dict[str, tuple[Node, Node]] = {}
    margins: dict[Node, Node] = {}  # by condition: a function that is positive where it holds
    comparisons: dict[Node, Node] = {}

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == Op.GE and not all(map(is_discrete, node.args)):
            origin = graph.origins.get(node)
            # All the dates of one comparison in the file share a scale.
            kind = (origin and origin.span, *(arg if arg.static else None for arg in args))
            name = names.setdefault(kind, f"scale.{len(names)}")
            scales[name] = (node.args[0], node.args[1])
            offset = OFFSET * (1 + len(comparisons) * _GOLDEN % 1)
            g = (args[0] - args[1]) * graph.leaf(Op.KNOWN, name) + offset
            margins[node] = comparisons[node] = g
            return g >= 0
        if node.op in (Op.AND, Op.NOT) and trend(node):
            parts = [margins[arg] for arg in node.args]
            margins[node] = parts[0].min(parts[1]) if node.op == Op.AND else -parts[0]
        return None

    moved = rewrite([payoff], rule, lambda node: node.flags & JUMP)[0]
    # A monotone condition is one surface, unless all that use it are part of a larger one.
    outermost = [
        arg.args[0] if arg.op == Op.NOT else arg
        for node in order
        if node not in margins or node.op == Op.GE
        for arg in node.args
        if arg in margins and trend(arg)
    ]
    monotone = [margins[node] for node in dict.fromkeys(outermost)]
    general = [g for node, g in comparisons.items() if not trend(node)]
    return Boundaries(moved, monotone, general, comparisons, scales)
