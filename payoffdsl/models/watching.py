"""Spells out `continuously`: the extremes of a formula between steps, by Brownian bridge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op, Watching
from payoffdsl.graph.walk import moving_levels, rewrite, substitute
from payoffdsl.models.levels import Extreme, bridge_extreme
from payoffdsl.models.simulation import Simulation


def expand_watches(roots: Sequence[Node], simulation: Simulation) -> list[Node]:
    """For roots that `jumps.watches` has made plain."""
    if not simulation.watches:
        return list(roots)
    watcher = _Watcher(simulation)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        return watcher.extreme(args[0], node.value) if node.op == Op.EXTREME else None

    return rewrite(roots, rule, lambda node: node.flags & LEVEL)


class _Watcher:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        # By formula, side and first step: the extreme up to each later one.
        self._so_far: dict[tuple[Node, int, int], list[Node]] = defaultdict(list)

    def extreme(self, formula: Node, watching: Watching) -> Node:
        first, last = map(self.simulation.steps_until, watching[:2])
        found, side = self._so_far[formula, watching.side, first], watching.side
        furthest, moving = Node.max if side > 0 else Node.min, moving_levels(formula)
        for index in range(first + len(found), last):
            if formula.op == Op.LEVEL:
                latest = self._of_underlying(formula.value[0], index, side)
            else:
                latest = self._bridged(formula, moving, index, side)
            found.append(furthest(found[-1], latest) if found else latest)
        return found[last - first - 1]

    def _of_underlying(self, name: str, index: int, side: int) -> Node:
        simulation = self.simulation
        path, model = simulation.asset_paths[name], simulation.models[name]
        start, end = path.ends(index)
        depth = path.variances[index] * simulation.bridge_draw(name, index, side) * 0.5
        move = path.central_move(index, simulation.summed_position)
        depth = model.skewed(depth, path.variances[index], move, side, index)
        found = simulation.leaf(Extreme(start, end, depth, side), "high" if side > 0 else "low")
        if end.time in model.cash.dividends and side < 0:
            return found.min(simulation.leaf(path.close(index + 1), "step"))
        return found

    def _bridged(self, formula: Node, moving: list[Node], index: int, side: int) -> Node:
        """For a basket or a spread: the formula itself as a bridge, with this step's variance."""
        simulation, graph = self.simulation, formula.graph
        names = [leaf.value[0] for leaf in moving]

        def value(count: int, nudged: str = "", by: int = 0) -> Node:
            closes = {name: simulation.asset_paths[name].close(count) for name in names}
            levels = {name: simulation.leaf(close, "step") for name, close in closes.items()}
            if by:
                close, variance = closes[nudged], simulation.asset_paths[nudged].variances[index]
                moved = close.log_at(close.coordinate + (variance + 1e-20).sqrt() * by)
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
