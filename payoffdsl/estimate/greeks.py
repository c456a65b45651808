"""From the gradient to named Greeks, and their second order."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.chain import InputKey, by_quote
from payoffdsl.graph.facts import Known
from payoffdsl.market.setting import GreekWeights, lowest_vol, vol_shifted
from payoffdsl.models.curves import YEAR


@dataclass(frozen=True)
class Bump:
    kind: str  # "spot" or "vol"
    asset: str
    size: float
    up: dict[str, float]
    down: dict[str, float]


def undefined(bound: Bound) -> list[str]:
    """Inputs at an edge of their range, such as a correlation of 1, where no derivative exists."""
    simulation, setting = bound.compilation.simulation, bound.compilation.setting
    names = [x for model in simulation.models.values() for x in model.undefined_greeks(bound.known)]
    if simulation.drivers.singular:
        drivers = {driver.name for driver in simulation.drivers.all}
        names += [
            setting.correlation(*pair) for pair in setting.correlations if set(pair) <= drivers
        ]
    return names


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


def bumps(bound: Bound) -> list[Bump]:
    """Spot moves by a tenth of its deviation up to the first date, kept within 0.2% and 0.5%."""
    compilation, quotes = bound.compilation, bound.quotes
    times = [level.time for level in compilation.simulation.levels.values()]
    found = []
    for asset in compilation.setting.assets:
        spot, vol = quotes[asset.spot], lowest_vol(asset, quotes)
        size = spot * min(max(0.1 * vol * math.sqrt(min(times, default=YEAR) / YEAR), 0.002), 0.005)
        found.append(
            Bump("spot", asset.name, size, *({asset.spot: spot + x} for x in (size, -size)))
        )
        if vol > 1e-3:
            size = min(0.005, vol / 20)
            shifted = (vol_shifted(asset, quotes, x) for x in (size, -size))
            found.append(Bump("vol", asset.name, size, *shifted))
    return found


def second_order(
    moves: Sequence[Bump], first_order: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    """`first_order` holds the Greeks after each bump, up and then down."""

    def slope(index: int, key: str) -> Array | None:
        up, down = first_order[2 * index : 2 * index + 2]
        return (up[key] - down[key]) / (2 * moves[index].size) if key in up else None

    spots = {bump.asset: index for index, bump in enumerate(moves) if bump.kind == "spot"}
    vols = {bump.asset: index for index, bump in enumerate(moves) if bump.kind == "vol"}
    found = {f"gamma.{name}": slope(index, f"delta.{name}") for name, index in spots.items()}
    for one, other in itertools.combinations(spots, 2):
        a, b = slope(spots[one], f"delta.{other}"), slope(spots[other], f"delta.{one}")
        found[f"gamma.{one}/{other}"] = None if a is None or b is None else (a + b) / 2
    found |= {f"vanna.{name}": slope(index, f"vega.{name}") for name, index in spots.items()}
    found |= {f"volga.{name}": slope(index, f"vega.{name}") for name, index in vols.items()}
    return {key: values for key, values in found.items() if values is not None}
