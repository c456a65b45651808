"""From the gradient to named Greeks.

Each Greek is a weighted sum of the derivatives by single quotes or terms:

    greek = Σ weight × ∂price/∂input

A parallel shift gives each of its quotes a weight of 1. A model may give other weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.chain import InputKey, by_quote
from payoffdsl.graph.known import Known
from payoffdsl.market.specs.base import GreekWeights, single_greeks
from payoffdsl.models.simulation import Simulation


def undefined(bound: Bound) -> list[str]:
    """Inputs at an edge of their range, such as a correlation of 1, where no derivative exists."""
    simulation = bound.compilation.simulation
    setting = bound.compilation.setting
    names: list[str] = []
    for model in simulation.models.values():
        names += model.undefined_greeks(bound.known)
    for rates in simulation.rates.values():
        names += rates.undefined_greeks(bound.known)
    if simulation.drivers.singular:
        drivers = {driver.name for driver in simulation.drivers.all}
        pairs = (pair for pair in setting.correlations if set(pair) <= drivers)
        names += [setting.correlation(*pair) for pair in pairs]
    return names


def headline(simulation: Simulation) -> list[str]:
    """The figures whose errors are checked: the price, and each underlying's delta and vega.

    For an underlying that is a rate, those are its currency's rho and its model's vega.
    """
    setting = simulation.setting
    keys = ["price"]
    keys += [f"delta.{name}" for name in simulation.models]
    keys += [f"vega.{name}" for name in simulation.models]
    for currency in dict.fromkeys(rate.currency for rate in setting.floating):
        keys.append(f"rho.{currency}")
        if spec := setting.rate_spec(currency):
            keys.append(spec.vega)
    return keys


def weights(bound: Bound, known: Known) -> GreekWeights:
    """Every Greek that exists, to the market and then to the terms."""
    compilation = bound.compilation
    greeks = compilation.setting.greeks(known.inputs)
    for key, names in compilation.payoff.term_inputs.items():
        greeks[key] = dict.fromkeys(names, 1.0)
        greeks |= single_greeks(names)
    left_out = {*undefined(bound), *compilation.facts.structural}
    return {key: parts for key, parts in greeks.items() if left_out.isdisjoint(parts)}


def named(
    bound: Bound, known: Known, keys: Sequence[InputKey], gradient: Array
) -> dict[str, Array]:
    """`gradient` has a row for each of `keys`. An input that is not among them has no effect."""
    greeks = known.once(weights, lambda _: weights(bound, known))
    rows = by_quote(bound.compilation, known, keys, gradient)
    zero = np.zeros(gradient.shape[1:])
    return {
        key: sum((weight * rows[name] for name, weight in parts.items() if name in rows), zero)
        for key, parts in greeks.items()
    }
