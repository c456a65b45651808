"""Second-order Greeks: differences of first-order ones, on common paths."""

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
from payoffdsl.market.setting import vol_shifted
from payoffdsl.models.diffusion import Diffusion
from payoffdsl.models.levels import Extreme
from payoffdsl.sampling.paths import Batch

_OF_THE_MOVE, _LEAST_SHARE, _MOST_SHARE = 0.05, 1e-7, 0.005
_MOST_VOL_SHIFT, _LEAST_ROOM, _WITH_RIGHTS = 0.005, 1e-4, 6


@dataclass(frozen=True)
class Bump:
    kind: str  # "spot" or "vol"
    asset: str
    size: float
    is_one_sided: bool = False  # two steps away from a barrier, in place of one each way

    def changes(self, bound: Bound) -> list[dict[str, float]]:
        """To the quotes, for each of its two scenarios."""
        asset = bound.compilation.simulation.models[self.asset].asset
        moves = self.size, self.size * (2 if self.is_one_sided else -1)
        if self.kind == "vol":
            return [vol_shifted(asset, bound.inputs, x) for x in moves]
        return [{asset.spot: float(bound.inputs[asset.spot]) + x} for x in moves]

    def slope(self, unbumped: Array, first: Array, second: Array) -> Array:
        rise = 4 * first - 3 * unbumped - second if self.is_one_sided else first - second
        return rise / (2 * self.size)


def _spot_bump(bound: Bound, model: Diffusion) -> Bump:
    """A small part of the distance over which the price bends, and never across a barrier.

    It bends over the move up to a date on which something is decided or compared, unless the
    barrier on that date is out of reach.
    """
    compilation, known, name = bound.compilation, bound.known, model.asset.name
    simulation, spot = compilation.simulation, math.log(bound.inputs[model.asset.spot])
    vol = max(model.usual_vol(known), 1e-3) / math.sqrt(YEAR)
    times = [simulation.curves.time(flow.decided) for flow in compilation.flows]
    roots = compilation.treated.roots.values()
    barriers = [root.barrier for root in roots if root.barrier and root.barrier[1].static]
    if any(compilation.treated.searched) or len(barriers) < len(roots):
        times += [level.time for level in simulation.levels.values() if level.asset == name]
    shares = [_OF_THE_MOVE * vol * math.sqrt(time) for time in times if time > 0]
    room = {1: math.inf, -1: math.inf}  # above and below, to a barrier that is watched now
    for level, log in (barrier for barrier in barriers if barrier[0].asset == name):
        distance = abs(known(log) - spot)
        if isinstance(level, Extreme) and level.start.time == 0:
            room[level.side] = min(room[level.side], distance)
        shares.append(_OF_THE_MOVE * max(vol * math.sqrt(level.time), distance / 3))
    share = min([_MOST_SHARE, *shares])
    if share < min(room.values()) / 2:
        return Bump("spot", name, math.exp(spot) * share)
    side = max(room, key=room.__getitem__)
    share = max(min(share, room[side] / 3), _LEAST_SHARE)
    return Bump("spot", name, math.exp(spot) * share * side, is_one_sided=True)


def bumps(bound: Bound) -> list[Bump]:
    found = []
    for name, model in bound.compilation.simulation.models.items():
        found.append(_spot_bump(bound, model))
        if (room := model.vol_room(bound.known)) > _LEAST_ROOM:
            # Exercise rules are fitted again, and their noise must not swamp the move.
            wider = _WITH_RIGHTS if bound.compilation.policy.decisions else 1
            found.append(Bump("vol", name, min(_MOST_VOL_SHIFT, room / 25) * wider))
    return found


def _differences(
    moves: Sequence[Bump], first_order: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    """`first_order` holds the Greeks as they are, and then in each bump's two scenarios."""

    def slope(index: int, key: str) -> Array | None:
        three = first_order[0], *first_order[2 * index + 1 : 2 * index + 3]
        return (
            moves[index].slope(*(x[key] for x in three)) if all(key in x for x in three) else None
        )

    spots = {bump.asset: index for index, bump in enumerate(moves) if bump.kind == "spot"}
    vols = {bump.asset: index for index, bump in enumerate(moves) if bump.kind == "vol"}
    found = {f"gamma.{name}": slope(index, f"delta.{name}") for name, index in spots.items()}
    for one, other in itertools.combinations(spots, 2):
        a, b = slope(spots[one], f"delta.{other}"), slope(spots[other], f"delta.{one}")
        found[f"gamma.{one}/{other}"] = None if a is None or b is None else (a + b) / 2
    found |= {f"vanna.{name}": slope(index, f"vega.{name}") for name, index in spots.items()}
    found |= {f"volga.{name}": slope(index, f"vega.{name}") for name, index in vols.items()}
    return {key: values for key, values in found.items() if values is not None}


class Scenarios:
    """An integrand as it is, and after each bump."""

    def __init__(self, integrand: Integrand, moves: Sequence[Bump]) -> None:
        self.integrand, self.moves = integrand, moves
        changes = [{}, *(x for bump in moves for x in bump.changes(integrand.bound))]
        self.known = [integrand.known.bumped(x) for x in changes]
        for known in self.known:  # fits are made here, and not by every thread at once
            known.once(integrand.kernel.program, integrand.kernel.program.bind)

    @property
    def size(self) -> int:
        return self.integrand.size * len(self.known)

    def measure(self, batch: Batch) -> Array:
        parts = [self.integrand.measure(batch, known) for known in self.known]
        return np.concatenate(parts) if self.moves else parts[0]

    def named(self, means: Array) -> dict[str, Array]:
        parts = np.split(means, len(self.known))
        first_order = list(map(self.integrand.named, parts, self.known))
        return {**first_order[0], **_differences(self.moves, first_order)}
