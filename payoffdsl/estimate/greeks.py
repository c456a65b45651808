"""From the gradient to named Greeks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.chain import InputKey, by_quote
from payoffdsl.graph.facts import Known
from payoffdsl.market.setting import GreekWeights
from payoffdsl.models.simulation import Simulation


def undefined(bound: Bound) -> list[str]:
    """Inputs at an edge of their range, such as a correlation of 1, where no derivative exists."""
    simulation, setting = bound.compilation.simulation, bound.compilation.setting
    names = [x for model in simulation.models.values() for x in model.undefined_greeks(bound.known)]
    names += [x for model in simulation.rates.values() for x in model.undefined_greeks(bound.known)]
    if simulation.drivers.singular:
        drivers = {driver.name for driver in simulation.drivers.all}
        names += [
            setting.correlation(*pair) for pair in setting.correlations if set(pair) <= drivers
        ]
    return names


def headline(simulation: Simulation) -> list[str]:
    return [
        "price",
        *(f"{kind}.{name}" for kind in ("delta", "vega") for name in simulation.models),
        *(
            key.format(code)
            for code in dict.fromkeys(rate.currency for rate in simulation.setting.floating)
            for key in ("rho.{}", "hull_white.{}.sigma", "lmm.{}.vol")
        ),
    ]


def weights(bound: Bound, known: Known) -> GreekWeights:
    compilation = bound.compilation
    found = compilation.setting.greeks(known.inputs)
    for key, names in compilation.payoff.term_inputs.items():
        found[key] = dict.fromkeys(names, 1.0)
        found.update({name: {name: 1.0} for name in names})
    left_out = {*undefined(bound), *compilation.facts.structural}
    return {key: parts for key, parts in found.items() if left_out.isdisjoint(parts)}


def named(
    bound: Bound, known: Known, keys: Sequence[InputKey], gradient: Array
) -> dict[str, Array]:
    """`gradient` has a row for each of `keys`. An input that is not among them has no effect."""
    found = known.once(weights, lambda _: weights(bound, known))
    rows = by_quote(bound.compilation, known, keys, gradient)
    zero = np.zeros(gradient.shape[1:])
    return {
        key: sum((weight * rows[name] for name, weight in parts.items() if name in rows), zero)
        for key, parts in found.items()
    }
