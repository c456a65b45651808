"""Spells out `continuously`: the extremes of a formula between steps, by Brownian bridge."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from payoffdsl.base.recursion import room_to_recurse
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.trends import trends
from payoffdsl.graph.walk import leaves, rewrite, substitute
from payoffdsl.models.levels import Extreme, bridge_extreme
from payoffdsl.models.simulation import Simulation


@room_to_recurse()
def expand_watches(roots: Sequence[Node], simulation: Simulation, facts: Facts) -> list[Node]:
    if not simulation.is_watched:
        return list(roots)
    watcher = _Watcher(simulation, facts)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != Op.LOWEST:
            return None
        return watcher.extreme(args[0], range(*map(simulation.steps_until, node.value)), -1)

    return rewrite(roots, rule, lambda node: node.flags & LEVEL)


def _moving(formula: Node) -> list[Node]:
    """The levels that stand for "at any moment"."""
    return [leaf for leaf in leaves([formula], Op.LEVEL, LEVEL) if leaf.value[1] is None]


def _furthest(nodes: Sequence[Node], side: int) -> Node:
    return functools.reduce(Node.max if side > 0 else Node.min, nodes)


class _Watcher:
    def __init__(self, simulation: Simulation, facts: Facts) -> None:
        self.simulation = simulation
        self.facts = facts
        self.trend = trends(facts, lambda leaf: int(leaf.op == Op.LEVEL and leaf.value[1] is None))

    def extreme(self, formula: Node, steps: range, side: int) -> Node:
        """Exact wherever the formula's extreme follows from those of single underlyings."""
        moving = _moving(formula)
        if not moving:
            return formula
        if len(moving) == 1 and (trend := self.trend(formula)):
            level = self._of_underlying(moving[0].value[0], steps, side * trend)
            return substitute([formula], {moving[0]: level}, LEVEL)[0]
        if formula.op == (Op.MAX if side > 0 else Op.MIN):
            return _furthest([self.extreme(arg, steps, side) for arg in formula.args], side)
        inner = [arg for arg in formula.args if _moving(arg)]
        if len(inner) == 1 and not inner[0].is_condition:
            # A monotone function of one moving part has its extreme where that part has.
            stand_in = formula.graph.leaf(Op.LEVEL, ("", None))
            outer = substitute([formula], {inner[0]: stand_in}, LEVEL)[0]
            if (self.facts.sign(inner[0]) == 1 or formula.op != Op.DIV) and (
                trend := self.trend(outer)
            ):
                part = self.extreme(inner[0], steps, side * trend)
                return substitute([outer], {stand_in: part}, LEVEL)[0]
        return _furthest([self._bridged(formula, moving, index, side) for index in steps], side)

    def _of_underlying(self, name: str, steps: range, side: int) -> Node:
        simulation = self.simulation
        walk, dividends = simulation.walks[name], simulation.models[name].cash.dividends
        found = []
        for index in steps:
            start, end = walk.ends(index)
            depth = walk.variances[index] * simulation.bridge_draw(name, index, side) * 0.5
            found.append(
                simulation.leaf(Extreme(start, end, depth, side), "high" if side > 0 else "low")
            )
            if end.time in dividends and side < 0:
                found.append(simulation.leaf(walk.close(index + 1), "step"))
        return _furthest(found, side)

    def _bridged(self, formula: Node, moving: list[Node], index: int, side: int) -> Node:
        """For a basket or a spread: the formula itself as a bridge, with this step's variance."""
        simulation, graph = self.simulation, formula.graph
        names = [leaf.value[0] for leaf in moving]

        def value(count: int, nudged: str = "", by: int = 0) -> Node:
            closes = {name: simulation.walks[name].close(count) for name in names}
            levels = {name: simulation.leaf(close, "step") for name, close in closes.items()}
            if by:
                close, variance = closes[nudged], simulation.walks[nudged].variances[index]
                moved = close.log_at(close.place + (variance + 1e-20).sqrt() * by)
                levels[nudged] *= (moved - close.log).exp()
            return substitute([formula], dict(zip(moving, levels.values(), strict=True)), LEVEL)[0]

        # Each underlying's effect, averaged over both ends of the step.
        effects = [
            graph.total(value(k, name, 1) - value(k, name, -1) for k in (index, index + 1)) * 0.25
            for name in names
        ]
        variance = graph.total(
            effect * graph.dot([simulation.drivers.correlation(name, x) for x in names], effects)
            for name, effect in zip(names, effects, strict=True)
        )
        depth = variance.max(0) * simulation.bridge_draw(names[0], index, side) * 0.5
        return bridge_extreme(value(index), value(index + 1), depth, side)
