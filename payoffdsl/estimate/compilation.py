"""The compiler's driver. Each stage, with what it takes and what it gives:

syntax    text                  -> tree.File      (done when the product is loaded)
product   File, known fixings   -> Payoff         cash flows over `level` leaves
market    market, File          -> Setting        the structure that the product needs
models    Setting, Payoff       -> Simulation     each level as a formula of normals
jumps     payments, Simulation  -> Treated        no jumps, or Surfaces to search
engines   graph                 -> Kernel         values and pathwise derivatives
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from payoffdsl.base.errors import Collector, Diagnostic, PayoffError
from payoffdsl.engines.choice import build_kernel
from payoffdsl.engines.program import Kernel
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
        spots = {name: float(spot) for name, spot in market.spots.items()}
        self.scales = lint.scales(payoff, file, spots)
        self.flows = [flow for flow in payoff.flows if flow.paid >= market.date]
        self.discounts = [self.graph.leaf("discount", flow.paid) for flow in self.flows]
        payments = [flow.condition.select(flow.amount, 0) for flow in self.flows]
        endings = [ending.condition for ending in payoff.endings]
        roots = [*payments, *self.discounts, *endings, *(flow.condition for flow in self.flows)]
        self.simulation = Simulation(self.graph, self.facts, setting, roots, steps)
        self.payments = self.watched(payments)
        self.fault, self.suspects = fault_code(self.graph, self.payments, self.facts)
        self.treated = self.without_jumps(self.payments)
        split = zip(self.treated.split, self.treated.searched, strict=True)
        left = self.present_value([x if searched else self.graph.zero for x, searched in split])
        self.surfaces = surfaces_of(left, self.simulation, self.facts)
        self.value = self.present_value(self.treated.values)
        self._extras: dict[object, Any] = {}
        self._lock = threading.RLock()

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
        kernel = build_kernel("numpy", self.simulation.realised(nodes))

        def measure(known: Known) -> list[tuple[float, float]]:
            rows = np.random.default_rng(0).standard_normal((self.simulation.position.value, 256))
            values = np.nan_to_num(kernel.values(kernel.program.bind(known), list(rows)))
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
                known = Known(inputs)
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
        return _reviewed(Bound(compilation, inputs, Known(inputs), warnings), market)

    def _size(self) -> int:
        return sum(len(compilation.graph.nodes) + 20_000 for _, compilation in self._recent)


def _reviewed(bound: Bound, market: MarketData) -> Bound:
    """Adds the models' own checks of the quotes, and the direction of the line."""
    simulation = bound.compilation.simulation
    found = [
        replace(item, span=getattr(market.assets[name].vol, "span", None))
        for name, model in simulation.models.items()
        for item in model.review(bound.known)
    ]
    if errors := [item for item in found if item.severity == "error"]:
        raise PayoffError(errors[: Collector.MOST])
    direction = simulation.drivers.line(bound.known)[0]
    bound.inputs.update({f"line.{column}": float(x) for column, x in enumerate(direction)})
    own = (
        *bound.compilation.payoff.warnings,
        *lint.mismatched(bound.compilation.scales, bound.known),
    )
    return replace(bound, warnings=(*bound.warnings, *own, *found[:5]))
