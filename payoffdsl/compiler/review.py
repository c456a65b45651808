"""The models' own checks: of their quotes, and of whether those cover what the product needs."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from dataclasses import replace

from payoffdsl.base.errors import Collector, Diagnostic, PayoffError, Span, warning
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, rewrite
from payoffdsl.jumps.removal import Treated
from payoffdsl.jumps.roots import RootFinder
from payoffdsl.models.simulation import Simulation

# By the comparison's place, its underlying and the log of its level: the last time it is watched.
Barriers = dict[tuple[Span | None, str, Node], float]


def barriers_of(simulation: Simulation, treated: Treated) -> Barriers:
    """A strike that is still to be set is taken at today's spot."""
    graph, shares = simulation.graph, simulation.models
    found = [
        (comparison, root)
        for comparison, root in treated.roots.items()
        if root.barrier and comparison in graph.origins and root.barrier[0].asset in shares
        if all(x.value[0] in shares for x in leaves([root.barrier[1]], Op.LEVEL, LEVEL))
    ]

    def at_spot(node: Node, args: tuple[Node, ...]) -> Node | None:
        is_level = node.op == Op.LEVEL
        return (
            graph.leaf(Op.INPUT, simulation.models[node.value[0]].asset.spot) if is_level else None
        )

    pairs = [root.barrier for _, root in found if root.barrier]
    logs = rewrite([log for _, log in pairs], at_spot, lambda node: node.flags & LEVEL)
    barriers: Barriers = {}
    for (comparison, _), (level, _), log in zip(found, pairs, logs, strict=True):
        origin = graph.origins.get(comparison)
        key = (origin.span if origin else None, level.asset, log)
        barriers[key] = max(barriers.get(key, 0.0), level.time)
    return barriers


def searched_comparisons(compilation: Compilation) -> list[Span]:
    """Those that keep a payment off the ray. If each has its root, all of that payment's."""
    origins, left = compilation.graph.origins, compilation.boundaries.comparisons
    finder = RootFinder(compilation.simulation, compilation.facts)
    culprits = [node for node in left if finder.root(node) is None] or list(left)
    spans = {origins[node].span for node in culprits if node in origins}
    return sorted(spans, key=lambda span: span.start)


def _beyond_quotes(
    simulation: Simulation, barriers: Barriers, known: Known, spans: dict[str, Span | None]
) -> Iterator[Diagnostic]:
    def day(time: float) -> datetime.date:
        return simulation.setting.date + datetime.timedelta(math.ceil(time))

    last: dict[tuple[Span | None, str], float] = {}
    for (span, name, _), time in barriers.items():
        last[span, name] = max(last.get((span, name), 0.0), time)
    for (span, name, log), time in barriers.items():
        level = math.exp(min(max(known(log), -600), 600))
        for message, hint in simulation.models[name].beyond_strikes(known, time, level):
            yield warning(message, span, hint)
    told = set()
    for (span, name), time in last.items():
        for message, hint in simulation.models[name].beyond_expiries(time):
            told.add((name, time))
            yield warning(f"this barrier is watched until {day(time)}, {message}", span, hint)
    for name, model in simulation.models.items():
        time = max((x.time for x in simulation.levels.values() if x.asset == name), default=0.0)
        for message, hint in (
            model.beyond_expiries(time) if time and (name, time) not in told else ()
        ):
            yield warning(f"{name} is read until {day(time)}, {message}", spans[name], hint)


def review(
    simulation: Simulation, barriers: Barriers, known: Known, spans: dict[str, Span | None]
) -> tuple[Diagnostic, ...]:
    """Raises errors and gives warnings. `spans` places each underlying's vols in today's file,
    which may not be the one that the kernel was compiled for."""
    found = [
        replace(item, span=spans[name])
        for name, model in simulation.models.items()
        for item in model.review(known)
    ]
    found += [item for model in simulation.rates.values() for item in model.review(known)]
    if errors := [item for item in found if item.severity == "error"]:
        raise PayoffError(errors)
    problems = Collector()  # which keeps one warning for a barrier that steps
    problems.add(*_beyond_quotes(simulation, barriers, known, spans))
    return (*found, *problems.warnings)
