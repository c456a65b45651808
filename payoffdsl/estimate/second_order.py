"""Second-order Greeks: differences of first-order ones, on common paths.

With G a delta or a vega, x a spot or a parallel shift of vols, and h the size of the bump:

    central:    ∂G/∂x ≈ (G(x + h) − G(x − h)) / 2h
    one-sided:  ∂G/∂x ≈ (4 G(x + h) − 3 G(x) − G(x + 2h)) / 2h

Both are in error by a multiple of h². The second is for a spot beside a continuous barrier, where
the sign of h points away from the barrier. Gamma is delta's slope in spot, vanna is vega's slope in
spot, and volga is vega's slope in vol. A cross gamma is the mean of its two estimates.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.integrand import Integrand
from payoffdsl.market.curves import YEAR
from payoffdsl.models.diffusion import Diffusion
from payoffdsl.models.levels import Extreme
from payoffdsl.sampling.paths import Batch

# A wider bump has less noise and more bias. The bias, as a fraction of the Greek, is about the
# square of the bump over the distance in which the price bends.
_OF_THE_BEND = 0.05  # spot's bump over that distance, for a bias of a quarter of a percent at most
_MOST_SPOT_BUMP = 0.005  # a fraction of spot, for bends that are not seen here, such as a smile's
_LEAST_SPOT_BUMP = 1e-7  # a fraction of spot; the difference over less is lost to rounding
_LEAST_VOL = 1e-3  # stands in for a vol of zero, which would give no bump at all
_REACH = 3  # standard deviations; a barrier further off bends the price more gently

_MOST_VOL_BUMP = 0.005  # half a vol point: the 4% of the room below, at a vol of 12.5%
_BUMPS_IN_THE_ROOM = 25  # vega bends over the room that vols have to fall, so a bump is 4% of it
_LEAST_ROOM = 1e-4  # with less room than a hundredth of a vol point, volga would be all noise
# Where exercise rules are fitted again, their noise must not swamp the bump. So it is wider by:
_WIDER_IN_VOL = 6
_WIDER_IN_SPOT = 2  # more would bias gamma by over 1%


@dataclass(frozen=True)
class Bump:
    """A small move of one underlying's spot or vols. It is priced in two scenarios."""

    kind: str  # "spot" or "vol"
    asset: str
    size: float  # h, in the units of the spot or the vol
    is_one_sided: bool = False  # the scenarios are at h and 2h, in place of h and −h

    def changes(self, bound: Bound) -> list[dict[str, float]]:
        """The quotes that differ in each of its two scenarios."""
        asset = bound.compilation.simulation.models[self.asset].asset
        moves = [self.size, 2 * self.size if self.is_one_sided else -self.size]
        if self.kind == "vol":
            return [asset.spec.vol_shifted(bound.inputs, move) for move in moves]
        return [{asset.spot: float(bound.inputs[asset.spot]) + move} for move in moves]

    def slope(self, unbumped: Array, first: Array, second: Array) -> Array:
        """The slope of a figure, from its values with no bump and in the two scenarios."""
        rise = 4 * first - 3 * unbumped - second if self.is_one_sided else first - second
        return rise / (2 * self.size)


def _limits_and_room(bound: Bound, model: Diffusion) -> tuple[list[float], dict[int, float]]:
    """The widest bump that each date allows, and the room to a barrier that is watched now.

    Both are in the log of spot, and the room is given above (1) and below (−1). The price bends
    over one standard deviation up to each date on which something is decided or compared, unless
    the barrier on that date is out of reach.
    """
    compilation = bound.compilation
    simulation = compilation.simulation
    name = model.asset.name
    log_spot = math.log(bound.inputs[model.asset.spot])
    daily_vol = max(model.usual_vol(bound.known), _LEAST_VOL) / math.sqrt(YEAR)

    times = [simulation.curves.time(flow.decided) for flow in compilation.flows]
    roots = compilation.treated.roots.values()
    barriers = [root.barrier for root in roots if root.barrier and root.barrier[1].static]
    if any(compilation.treated.searched) or len(barriers) < len(roots):
        # Some comparison has no fixed barrier, so any date that is read may be a sharp one.
        times += [level.time for level in simulation.levels.values() if level.asset == name]
    limits = [_OF_THE_BEND * daily_vol * math.sqrt(time) for time in times if time > 0]

    room = {1: math.inf, -1: math.inf}
    for level, log_barrier in barriers:
        if level.asset != name:
            continue
        distance = abs(bound.known(log_barrier) - log_spot)
        if isinstance(level, Extreme) and level.start.time == 0:
            room[level.side] = min(room[level.side], distance)
        limits.append(_OF_THE_BEND * max(daily_vol * math.sqrt(level.time), distance / _REACH))
    return limits, room


def _spot_bump(bound: Bound, model: Diffusion) -> Bump:
    """A small part of the distance over which the price bends, and never across a barrier."""
    name = model.asset.name
    spot = math.exp(math.log(bound.inputs[model.asset.spot]))  # as the model rounds it
    limits, room = _limits_and_room(bound, model)
    fraction = min([_MOST_SPOT_BUMP, *limits])
    if model.depends_on_spot and bound.compilation.policy.decisions:
        fraction *= _WIDER_IN_SPOT
    if fraction < min(room.values()) / 2:
        return Bump("spot", name, spot * fraction)
    side = max(room, key=room.__getitem__)
    # Two steps, each a third of the room, stop short of a barrier on that side too.
    fraction = max(min(fraction, room[side] / 3), _LEAST_SPOT_BUMP)
    return Bump("spot", name, spot * fraction * side, is_one_sided=True)


def bumps(bound: Bound) -> list[Bump]:
    """Each underlying's bump of spot, and its bump of vols if those have room to fall."""
    moves = []
    for name, model in bound.compilation.simulation.models.items():
        moves.append(_spot_bump(bound, model))
        room = model.vol_room(bound.known)
        if room > _LEAST_ROOM:
            size = min(_MOST_VOL_BUMP, room / _BUMPS_IN_THE_ROOM)
            if bound.compilation.policy.decisions:
                size *= _WIDER_IN_VOL
            moves.append(Bump("vol", name, size))
    return moves


def differences(
    moves: Sequence[Bump], first_order: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    """The second-order Greeks, less any whose first-order one is missing from a scenario.

    `first_order` holds the Greeks with no bump, and then in each bump's two scenarios.
    """

    def slope(index: int, key: str) -> Array | None:
        scenarios = first_order[0], first_order[2 * index + 1], first_order[2 * index + 2]
        if not all(key in greeks for greeks in scenarios):
            return None
        return moves[index].slope(*(greeks[key] for greeks in scenarios))

    spots = {bump.asset: index for index, bump in enumerate(moves) if bump.kind == "spot"}
    vols = {bump.asset: index for index, bump in enumerate(moves) if bump.kind == "vol"}
    slopes = {f"gamma.{name}": slope(index, f"delta.{name}") for name, index in spots.items()}
    for one, other in itertools.combinations(spots, 2):
        by_one = slope(spots[one], f"delta.{other}")
        by_other = slope(spots[other], f"delta.{one}")
        if by_one is not None and by_other is not None:
            slopes[f"gamma.{one}/{other}"] = (by_one + by_other) / 2
    slopes |= {f"vanna.{name}": slope(index, f"vega.{name}") for name, index in spots.items()}
    slopes |= {f"volga.{name}": slope(index, f"vega.{name}") for name, index in vols.items()}
    return {key: values for key, values in slopes.items() if values is not None}


class Scenarios:
    """An integrand with its inputs as they are, and then in each bump's two scenarios."""

    def __init__(self, integrand: Integrand, moves: Sequence[Bump], is_rough: bool = False) -> None:
        """If it `is_rough`, no exercise rule is fitted again for a bump."""
        self.integrand = integrand
        self.moves = moves
        changes = [quotes for bump in moves for quotes in bump.changes(integrand.bound)]
        self.known = [integrand.known, *map(integrand.known.bumped, changes)]
        if is_rough:
            for known in self.known[1:]:
                integrand.bound.compilation.policy.hold(known, integrand.known)
        for known in self.known:  # fits are made here, and not by every thread at once
            known.once(integrand.kernel.program, integrand.kernel.program.bind)

    @property
    def size(self) -> int:
        """The number of rows that `measure` gives."""
        return self.integrand.size * len(self.known)

    def measure(self, batch: Batch) -> Array:
        """The integrand's rows for each scenario in turn, with a column for each path."""
        parts = [self.integrand.measure(batch, known) for known in self.known]
        return np.concatenate(parts) if self.moves else parts[0]

    def named(self, means: Array) -> dict[str, Array]:
        """The price and the Greeks of both orders, from the means of the rows of `measure`."""
        parts = np.split(means, len(self.known))
        first_order = list(map(self.integrand.named, parts, self.known))
        return {**first_order[0], **differences(self.moves, first_order)}
