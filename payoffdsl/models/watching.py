"""Spells out `continuously`: the extremes of a formula between steps, by Brownian bridge.

A bridge's depth is its variance × E / 2, with E an exponential draw; see `levels.bridge_extreme`.
For one underlying, the bridge is in its coordinate. For a formula of several it is in the formula
itself, whose variance over the step is

    Σ effect_i × correlation_ij × effect_j

where effect_i is the formula's change for one standard deviation of underlying i.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op, Watching
from payoffdsl.graph.walk import moving_levels, rewrite, substitute
from payoffdsl.models.levels import Extreme, bridge_extreme
from payoffdsl.models.simulation import Simulation

# Keeps a standard deviation differentiable in a step that has no variance.
_LEAST_VARIANCE = 1e-20


def expand_watches(roots: Sequence[Node], simulation: Simulation) -> list[Node]:
    """Replaces each watch by the least or the greatest of its steps' extremes.

    `jumps.watches` must have made the watches plain.
    """
    if not simulation.watches:
        return list(roots)
    watcher = _Watcher(simulation)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        return watcher.extreme(args[0], node.value) if node.op == Op.EXTREME else None

    return rewrite(roots, rule, lambda node: node.flags & LEVEL)


class _Watcher:
    """Builds running extremes, which watches that start together share."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        # By formula, side and first step: the extreme up to each later one.
        self._so_far: dict[tuple[Node, int, int], list[Node]] = defaultdict(list)

    def extreme(self, formula: Node, watching: Watching) -> Node:
        first = self.simulation.steps_until(watching.start)
        last = self.simulation.steps_until(watching.end)
        side = watching.side
        running = self._so_far[formula, side, first]
        furthest = Node.max if side > 0 else Node.min
        moving = moving_levels(formula)
        for index in range(first + len(running), last):
            if formula.op == Op.LEVEL:
                latest = self._of_underlying(formula.value[0], index, side)
            else:
                latest = self._bridged(formula, moving, index, side)
            running.append(furthest(running[-1], latest) if running else latest)
        return running[last - first - 1]

    def _of_underlying(self, name: str, index: int, side: int) -> Node:
        """One underlying's extreme within step `index`."""
        simulation = self.simulation
        path = simulation.asset_paths[name]
        model = simulation.models[name]
        start, end = path.ends(index)
        depth = path.variances[index] * simulation.bridge_draw(name, index, side) * 0.5
        move = path.central_move(index, simulation.summed_position)
        depth = model.skewed(depth, path.variances[index], move, side, index)
        extreme = simulation.leaf(Extreme(start, end, depth, side), "high" if side > 0 else "low")
        if end.time in model.cash.dividends and side < 0:
            # The drop on the ex-date comes after the bridge, and may be a new low.
            return extreme.min(simulation.leaf(path.close(index + 1), "step"))
        return extreme

    def _bridged(self, formula: Node, moving: list[Node], index: int, side: int) -> Node:
        """For a basket or a spread: the formula itself as a bridge, with this step's variance."""
        simulation = self.simulation
        graph = formula.graph
        names = [leaf.value[0] for leaf in moving]

        def value(count: int, nudged: str = "", by: int = 0) -> Node:
            """The formula after `count` steps, with one underlying moved `by` deviations."""
            closes = {name: simulation.asset_paths[name].close(count) for name in names}
            levels = {name: simulation.leaf(close, "step") for name, close in closes.items()}
            if by:
                close = closes[nudged]
                variance = simulation.asset_paths[nudged].variances[index]
                moved = close.log_at(close.coordinate + (variance + _LEAST_VARIANCE).sqrt() * by)
                levels[nudged] *= (moved - close.log).exp()
            return substitute([formula], dict(zip(moving, levels.values(), strict=True)), LEVEL)[0]

        # Each underlying's effect, averaged over both ends of the step.
        effects = [
            graph.total(value(k, name, 1) - value(k, name, -1) for k in (index, index + 1)) * 0.25
            for name in names
        ]
        variance = graph.total(
            effect
            * graph.dot([simulation.drivers.correlation(name, other) for other in names], effects)
            for name, effect in zip(names, effects, strict=True)
        )
        depth = variance.max(0) * simulation.bridge_draw(names[0], index, side) * 0.5
        return bridge_extreme(value(index), value(index + 1), depth, side)
