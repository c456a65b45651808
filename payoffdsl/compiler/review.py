"""The models' own checks: of their quotes, and of whether those cover what the product needs."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from dataclasses import replace

from payoffdsl.base.errors import Collector, Diagnostic, PayoffError, Span, warning
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, rewrite
from payoffdsl.jumps.removal import Treated
from payoffdsl.jumps.roots import RootFinder
from payoffdsl.models.simulation import Simulation

# The last time at which each barrier is watched, in days. A barrier is known by the span of its
# comparison, its underlying, and the log of its level.
Barriers = dict[tuple[Span | None, str, Node], float]

_LARGEST_LOG = 600  # keeps a barrier's level within a float, whose log is at most 709


def barriers_of(simulation: Simulation, treated: Treated) -> Barriers:
    """The barriers that the file sets on anything but a rate.

    A strike that is still to be set is taken at today's spot.
    """
    graph = simulation.graph
    models = simulation.models
    written = {}  # by comparison: the level that it reads, and the log of its barrier
    for comparison, root in treated.roots.items():
        if root.barrier and comparison in graph.origins:
            level, log = root.barrier
            strikes = leaves([log], Op.LEVEL, LEVEL)
            if level.asset in models and all(strike.value[0] in models for strike in strikes):
                written[comparison] = level, log

    def at_spot(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != Op.LEVEL:
            return None
        return graph.leaf(Op.INPUT, models[node.value[0]].asset.spot)

    logs = rewrite([log for _, log in written.values()], at_spot, lambda node: node.flags & LEVEL)
    barriers: Barriers = {}
    for (comparison, (level, _)), log in zip(written.items(), logs, strict=True):
        origin = graph.origins.get(comparison)
        key = (origin.span if origin else None, level.asset, log)
        barriers[key] = max(barriers.get(key, 0.0), level.time)
    return barriers


def searched_comparisons(compilation: Compilation) -> list[Span]:
    """Where the comparisons are written that leave a payment to the search, in the file's order.

    They are those that have no root on the ray. If each has one, all are named.
    """
    origins = compilation.graph.origins
    searched = compilation.boundaries.comparisons
    finder = RootFinder(compilation.simulation, compilation.facts)
    culprits = [node for node in searched if finder.root(node) is None] or list(searched)
    spans = {origins[node].span for node in culprits if node in origins}
    return sorted(spans, key=lambda span: span.start)


def _beyond_strikes(
    simulation: Simulation, barriers: Barriers, known: Known
) -> Iterator[Diagnostic]:
    """Warns of each barrier that lies far outside the quoted strikes."""
    for (span, name, log), time in barriers.items():
        level = math.exp(min(max(known(log), -_LARGEST_LOG), _LARGEST_LOG))
        for message, hint in simulation.models[name].beyond_strikes(known, time, level):
            yield warning(message, span, hint)


def _beyond_expiries(
    simulation: Simulation, barriers: Barriers, spans: dict[str, Span | None]
) -> Iterator[Diagnostic]:
    """Warns of each barrier that ends far outside the quoted expiries, and of any other reading."""

    def day(time: float) -> datetime.date:
        return simulation.setting.date + datetime.timedelta(math.ceil(time))

    last_watched: dict[tuple[Span | None, str], float] = {}
    for (span, name, _), time in barriers.items():
        last_watched[span, name] = max(last_watched.get((span, name), 0.0), time)
    told = set()
    for (span, name), time in last_watched.items():
        for message, hint in simulation.models[name].beyond_expiries(time):
            told.add((name, time))
            yield warning(f"this barrier is watched until {day(time)}, {message}", span, hint)
    for name, model in simulation.models.items():
        last_read = simulation.last_read.get(name, 0.0)
        if last_read and (name, last_read) not in told:
            for message, hint in model.beyond_expiries(last_read):
                yield warning(
                    f"{name} is read until {day(last_read)}, {message}", spans[name], hint
                )


def review(
    simulation: Simulation, barriers: Barriers, known: Known, spans: dict[str, Span | None]
) -> tuple[Diagnostic, ...]:
    """Raises the models' errors, or else gives their warnings.

    `spans` says where each underlying's vols are in today's market file, which may not be the one
    that the kernel was compiled for.
    """
    of_quotes = [
        replace(item, span=spans[name])
        for name, model in simulation.models.items()
        for item in model.review(known)
    ]
    of_quotes += [item for model in simulation.rates.values() for item in model.review(known)]
    if errors := [item for item in of_quotes if item.severity == "error"]:
        raise PayoffError(errors)
    of_coverage = Collector()  # which keeps one warning for a barrier that steps
    of_coverage.add(*_beyond_strikes(simulation, barriers, known))
    of_coverage.add(*_beyond_expiries(simulation, barriers, spans))
    return (*of_quotes, *of_coverage.warnings)
