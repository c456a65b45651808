"""The compiler's driver. Each stage, with what it takes and what it gives:

syntax    text                  -> tree.File      (done when the product is loaded)
product   File, known fixings   -> Payoff         cash flows over `level` leaves
market    market, File          -> Setting        the structure that the product needs
models    Setting, Payoff       -> Simulation     each level as a formula of normals
jumps     payments, Simulation  -> Treated        no jumps, or Surfaces to search
engines   graph                 -> Kernel         values and pathwise derivatives
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic
from payoffdsl.engines.choice import build_kernel
from payoffdsl.engines.program import Kernel
from payoffdsl.estimate.review import barriers_of, review
from payoffdsl.graph.exact import Number
from payoffdsl.graph.facts import Known
from payoffdsl.graph.faults import fault_code
from payoffdsl.graph.nodes import Node
from payoffdsl.jumps.removal import Treated, remove_jumps
from payoffdsl.jumps.surfaces import surfaces_of
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import Setting, setting_for
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.watching import expand_watches
from payoffdsl.product import checking, lint, terms
from payoffdsl.product.payoff import History
from payoffdsl.syntax import tree

T = TypeVar("T")


class Compilation:
    """One product in one setting. Node lists have an entry for each flow still to be paid."""

    def __init__(
        self,
        file: tree.File,
        market: MarketData,
        setting: Setting,
        quotes: Mapping[str, float],
        steps: int | None,
    ) -> None:
        self.payoff = payoff = checking.lower(file, History(market.date, market.close))
        self.graph, self.facts, self.setting = payoff.graph, payoff.facts, setting
        self.facts.inputs.update(quotes)
        self.facts.peek.origin = _known(self.facts.inputs, market).origin
        spots = {name: float(spot) for name, spot in market.spots.items()}
        self.scales = lint.scales(payoff, file, spots)
        self.flows = [flow for flow in payoff.flows if flow.paid >= market.date]
        self.discounts = [self.graph.leaf("discount", flow.paid) for flow in self.flows]
        self._lock = threading.RLock()
        self._simulate(steps, None)
        self.barriers = barriers_of(self.simulation, self.treated)

    def _simulate(self, steps: int | None, coarser: Simulation | None) -> None:
        payments = [flow.condition.select(flow.amount, 0) for flow in self.flows]
        endings = [ending.condition for ending in self.payoff.endings]
        roots = [*payments, *self.discounts, *endings, *(flow.condition for flow in self.flows)]
        decisions = [flow.decided for flow in self.flows]
        self.simulation = Simulation(
            self.graph, self.facts, self.setting, roots, decisions, steps, _sampler, coarser
        )
        self.payments = self.watched(payments)
        self.fault, self.suspects = fault_code(self.graph, self.payments, self.facts)
        self.treated = self.without_jumps(self.payments)
        split = zip(self.treated.split, self.treated.searched, strict=True)
        left = self.present_value([x if searched else self.graph.zero for x, searched in split])
        self.surfaces = surfaces_of(left, self.simulation, self.facts)
        self.value = self.present_value(self.treated.values)
        self._extras: dict[object, Any] = {}

    def finer(self) -> Compilation:
        """The same product on the same graph, with the models twice as fine."""

        def build() -> Compilation:
            finer = copy.copy(self)
            finer._simulate(self.simulation.resolution.steps, self.simulation)
            return finer

        return self.extra("finer", build)

    def extra(self, key: object, build: Callable[[], T]) -> T:
        """Something more that is built on this graph, once. Only one thread builds at a time."""
        with self._lock:
            if key not in self._extras:
                self._extras[key] = build()
            built: T = self._extras[key]
            return built

    def watched(self, nodes: Sequence[Node]) -> list[Node]:
        return expand_watches(nodes, self.simulation, self.facts)

    def without_jumps(self, payments: Sequence[Node]) -> Treated:
        return remove_jumps(payments, self.simulation, self.facts, self._ranges)

    def present_value(self, payments: Sequence[Node]) -> Node:
        by_date: dict[Node, Node] = {}
        for discount, payment in zip(self.discounts, payments, strict=True):
            by_date[discount] = by_date.get(discount, self.graph.zero) + payment
        return self.graph.total(discount * amount for discount, amount in by_date.items())

    def value_with_jumps(self) -> Node:
        return self.present_value(self.treated.split)

    def kernel(self, engine: str, outputs: Sequence[Node]) -> Kernel:
        return self.extra(
            (engine, *outputs), lambda: build_kernel(engine, self.simulation.realised(outputs))
        )

    def _ranges(self, nodes: Sequence[Node]) -> Callable[[Known], list[tuple[float, float]]]:
        sample = _sampler(self.simulation.realised(nodes))

        def measure(known: Known) -> list[tuple[float, float]]:
            rows = np.random.default_rng(0).standard_normal((self.simulation.position.value, 256))
            values = np.nan_to_num(sample(known, rows))
            return [(float(row.min()), float(row.max())) for row in values]

        return measure


@dataclass(frozen=True)
class Bound:
    """A compilation with the numbers of one trade and one market."""

    compilation: Compilation
    inputs: dict[str, Number]
    known: Known
    warnings: tuple[Diagnostic, ...]

    @property
    def quotes(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.inputs.items()}


class Compiler:
    """Keeps recent compilations, and reuses one wherever only numbers have changed."""

    def __init__(self, most_nodes: int = 1_500_000) -> None:
        self._recent: list[tuple[object, Compilation]] = []
        self._most_nodes = most_nodes
        self.compilations = 0
        self._lock = threading.Lock()

    def bind(self, file: tree.File, market: MarketData, steps: int | None) -> Bound:
        setting, quotes, warnings = setting_for(market, file)
        key = (terms.shape(file), setting, steps)
        literals = terms.literal_inputs(file)
        with self._lock:
            for entry in [entry for entry in self._recent if entry[0] == key]:
                compilation = entry[1]
                wanted = compilation.payoff.fixings
                closes = {name: x for name, place in wanted.items() if (x := market.close(*place))}
                inputs = {**compilation.facts.inputs, **literals, **closes, **quotes}
                known = _known(inputs, market)
                if len(closes) == len(wanted) and compilation.facts.hold_for(known):
                    self._recent.remove(entry)
                    self._recent.append(entry)
                    return _reviewed(Bound(compilation, inputs, known, warnings), market)
        compilation = Compilation(file, market, setting, quotes, steps)
        with self._lock:
            self.compilations += 1
            self._recent.append((key, compilation))
            while len(self._recent) > 1 and self._size() > self._most_nodes:
                del self._recent[0]
        inputs = dict(compilation.facts.inputs)
        return _reviewed(Bound(compilation, inputs, _known(inputs, market), warnings), market)

    def _size(self) -> int:
        return sum(len(compilation.graph.nodes) + 20_000 for _, compilation in self._recent)


def _sampler(nodes: Sequence[Node]) -> Callable[[Known, Array], Array]:
    kernel = build_kernel("numpy", nodes)
    return lambda known, normals: kernel.values(kernel.program.bind(known), list(normals))


def _known(inputs: dict[str, Number], market: MarketData) -> Known:
    return Known(inputs, Known({**inputs, **market.unmoved}) if market.unmoved else None)


def _reviewed(bound: Bound, market: MarketData) -> Bound:
    """Adds the models' own checks of the quotes, and the direction of the line."""
    simulation = bound.compilation.simulation
    spans = {name: getattr(market.assets[name].vol, "span", None) for name in simulation.models}
    found = review(simulation, bound.compilation.barriers, bound.known, spans)
    direction = simulation.drivers.line(bound.known)[0]
    bound.inputs.update({f"line.{column}": float(x) for column, x in enumerate(direction)})
    own = (
        *bound.compilation.payoff.warnings,
        *lint.mismatched(bound.compilation.scales, bound.known),
    )
    return replace(bound, warnings=(*bound.warnings, *own, *found))
