"""Keeps compilations, and binds them to the numbers of each trade and market."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace

from payoffdsl.base.errors import Diagnostic
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.compiler.driver import compile_product
from payoffdsl.compiler.market_warnings import beyond_their_ends, one_factor_spreads, unconverted
from payoffdsl.compiler.review import barriers_of, review
from payoffdsl.graph.exact import Number
from payoffdsl.graph.facts import Known
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import setting_for, unmoved
from payoffdsl.product import lint, terms
from payoffdsl.rights.rule_warnings import rule_warnings
from payoffdsl.syntax import tree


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

    def bind(
        self, file: tree.File, market: MarketData, steps: int | None, near: Known | None = None
    ) -> Bound:
        """If only terms have moved since `near`, the rules for its rights are kept."""
        setting, quotes, warnings = setting_for(market, file)
        key = (terms.shape(file), setting, steps)
        literals = terms.literal_inputs(file)

        def known_from(inputs: dict[str, Number]) -> Known:
            return Known(inputs, near or unmoved(inputs, market), is_bumped=bool(near))

        with self._lock:
            for entry in [entry for entry in self._recent if entry[0] == key]:
                compilation = entry[1]
                wanted = compilation.payoff.fixings
                closes = {
                    name: x
                    for name, place in wanted.items()
                    if (x := market.close(*place)) is not None
                }
                inputs = {**compilation.facts.inputs, **literals, **closes, **quotes}
                known = known_from(inputs)
                if len(closes) == len(wanted) and compilation.facts.hold_for(known):
                    self._recent.remove(entry)
                    self._recent.append(entry)
                    return _reviewed(Bound(compilation, inputs, known, warnings), file, market)
        compilation = compile_product(file, market, setting, quotes, steps, near)
        with self._lock:
            self.compilations += 1
            self._recent.append((key, compilation))
            while len(self._recent) > 1 and self._size() > self._most_nodes:
                del self._recent[0]
        inputs = dict(compilation.facts.inputs)
        return _reviewed(Bound(compilation, inputs, known_from(inputs), warnings), file, market)

    def _size(self) -> int:
        return sum(len(compilation.graph.nodes) + 20_000 for _, compilation in self._recent)


def _aim_the_ray(bound: Bound) -> None:
    direction = bound.compilation.simulation.drivers.ray(bound.known)[0]
    bound.inputs.update({f"ray.{column}": float(x) for column, x in enumerate(direction)})


def bound_as_compiled(compilation: Compilation) -> Bound:
    inputs = dict(compilation.facts.inputs)
    _aim_the_ray(bound := Bound(compilation, inputs, Known(inputs), ()))
    return bound


def _reviewed(bound: Bound, file: tree.File, market: MarketData) -> Bound:
    """Adds the checks that need these numbers, and the direction of the ray."""
    compilation = bound.compilation
    simulation, payoff = compilation.simulation, compilation.payoff
    spots = {name: float(spot) for name, spot in market.spots.items()}
    scales = compilation.extra(
        lint.scales, lambda: lint.scales(payoff, file, spots, market.floating)
    )
    barriers = compilation.extra(barriers_of, lambda: barriers_of(simulation, compilation.treated))
    spans = {name: getattr(market.assets[name].vol, "span", None) for name in simulation.models}
    found = review(simulation, barriers, bound.known, spans)
    _aim_the_ray(bound)
    found += (
        *rule_warnings(compilation.policy, bound.known),
        *beyond_their_ends(compilation, market),
        *compilation.extra(one_factor_spreads, lambda: one_factor_spreads(compilation)),
        *compilation.extra(unconverted, lambda: unconverted(compilation)),
    )
    own = (*payoff.warnings, *lint.mismatched(scales, bound.known))
    return replace(bound, warnings=(*bound.warnings, *own, *found))
