"""Keeps compilations, and binds them to the numbers of each trade and market.

Terms, fixings and quotes are inputs of the kernel, so one compilation serves many trades and
markets. It is reused when all of these hold:

- the product has the same shape, the market the same `Setting`, and the steps are the same;
- the market has every past fixing that the compilation reads;
- each question that a stage asked of `Facts`, such as a term's sign, has the same answer.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace

from payoffdsl.base.errors import Diagnostic
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.compiler.driver import compile_product
from payoffdsl.compiler.market_warnings import (
    beyond_their_ends,
    mixed_baskets,
    one_factor_spreads,
    unconverted,
)
from payoffdsl.compiler.review import barriers_of, review
from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Known
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import setting_for, unmoved
from payoffdsl.product import lint, terms
from payoffdsl.rights.rule_warnings import rule_warnings
from payoffdsl.syntax import tree

_MOST_NODES = 1_500_000  # kept in all: memory, against compiling a book's shapes over again
_OVERHEAD_NODES = 20_000  # counted for each compilation's kernels, so that at most 75 are kept


@dataclass(frozen=True)
class Bound:
    """A compilation with the numbers of one trade and one market."""

    compilation: Compilation
    inputs: dict[str, Number]  # terms, fixings and quotes, by name
    known: Known  # works out, from those inputs, any node that is the same on all paths
    warnings: tuple[Diagnostic, ...]

    @property
    def quotes(self) -> dict[str, float]:
        """The inputs as floats, where they are otherwise exact fractions."""
        return {name: float(value) for name, value in self.inputs.items()}


class Compiler:
    """Keeps recent compilations, and reuses one wherever only numbers have changed."""

    def __init__(self, most_nodes: int = _MOST_NODES) -> None:
        self._recent: list[tuple[object, Compilation]] = []  # with their keys; the last used last
        self._most_nodes = most_nodes
        self.compilations = 0  # how many it has had to make
        self._lock = threading.Lock()

    def bind(
        self, file: tree.File, market: MarketData, steps: int | None, near: Known | None = None
    ) -> Bound:
        """The product on that market, compiled only if no recent compilation serves.

        If only terms have moved since `near`, the rules for its rights are kept.
        """
        setting, quotes, warnings = setting_for(market, file)
        key = (terms.shape(file), setting, steps)
        literals = terms.literal_inputs(file)

        def known_from(inputs: dict[str, Number]) -> Known:
            return Known(inputs, near or unmoved(inputs, market), is_bumped=bool(near))

        with self._lock:
            for index, (its_key, compilation) in enumerate(self._recent):
                if its_key != key or (fixings := _fixings_for(compilation, market)) is None:
                    continue
                inputs = {**compilation.facts.inputs, **literals, **fixings, **quotes}
                known = known_from(inputs)
                if compilation.facts.hold_for(known):
                    self._recent.append(self._recent.pop(index))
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
        return sum(len(kept.graph.nodes) + _OVERHEAD_NODES for _, kept in self._recent)


def _fixings_for(compilation: Compilation, market: MarketData) -> dict[str, Number] | None:
    """The past closes that the compilation reads, by input; None if the market lacks any."""
    fixings: dict[str, Number] = {}
    for name, (underlying, day) in compilation.payoff.fixings.items():
        close = market.close(underlying, day)
        if close is None:
            return None
        fixings[name] = close
    return fixings


def _aim_the_ray(bound: Bound) -> None:
    """Sets the inputs that hold the ray's direction, which depends on the correlations."""
    direction = bound.compilation.simulation.drivers.ray(bound.known)[0]
    bound.inputs.update({f"ray.{column}": float(entry) for column, entry in enumerate(direction)})


def bound_as_compiled(compilation: Compilation) -> Bound:
    """A compilation with the numbers that it was compiled on, and with no review."""
    inputs = dict(compilation.facts.inputs)
    bound = Bound(compilation, inputs, Known(inputs), ())
    _aim_the_ray(bound)
    return bound


def _reviewed(bound: Bound, file: tree.File, market: MarketData) -> Bound:
    """Adds the checks that need these numbers, and the direction of the ray."""
    compilation = bound.compilation
    simulation = compilation.simulation
    payoff = compilation.payoff
    spots = market.float_spots
    scales = compilation.extra(
        lint.scales, lambda: lint.scales(payoff, file, spots, market.floating)
    )
    barriers = compilation.extra(barriers_of, lambda: barriers_of(simulation, compilation.treated))
    spans = {name: getattr(market.assets[name].vol, "span", None) for name in simulation.models}
    of_models = review(simulation, barriers, bound.known, spans)
    _aim_the_ray(bound)
    of_models += (
        *rule_warnings(compilation.policy, bound.known),
        *beyond_their_ends(compilation, market),
        *mixed_baskets(file, compilation.setting),
        *compilation.extra(one_factor_spreads, lambda: one_factor_spreads(compilation)),
        *compilation.extra(unconverted, lambda: unconverted(compilation)),
    )
    of_product = (*payoff.warnings, *lint.mismatched(scales, bound.known))
    return replace(bound, warnings=(*bound.warnings, *of_product, *of_models))
