"""The vol of each exchange rate that gives a foreign driver its drift.

Where the exchange rate is itself simulated, a share takes the vol that it has on the path. Only
then is a foreign share, once converted, worth its forward. With x the rate's log and w its
coordinate, over a step of Δt years,

    vol = (∂x/∂w at the step's start + the same at its end) / 2 × √(the variance of w / Δt).

Otherwise, and for a foreign short rate, it is the forward vol at the money.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Sequence

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.records import Asset, Curve
from payoffdsl.models.asset_paths import AssetPath
from payoffdsl.models.diffusion import Diffusion
from payoffdsl.models.levels import Level

_NUDGE = 0.01  # of w, in √years: well inside a smile's bends, and well above rounding
_LEAST_VARIANCE = 1e-14  # keeps the slope of a square root finite, and moves no price


class FxVols:
    """By the name of the pair."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self._quoted: dict[str, Curve | Diffusion] = {}
        for _, (pair, source, _) in curves.setting.quantos:
            if isinstance(source, Asset):
                self._quoted[pair] = pkgutil.resolve_name(source.spec.dynamics)(source, curves)
            else:
                self._quoted[pair] = source
        self._on_path: dict[tuple[str, Step], Node] = {}

    def key_times(self) -> list[float]:
        """Times at which a vol changes."""
        times = []
        for quoted in self._quoted.values():
            times += self.curves.times(quoted) if isinstance(quoted, Curve) else quoted.key_times()
        return times

    def vol(self, pair: str, step: Step) -> Node:
        if (pair, step) in self._on_path:
            return self._on_path[pair, step]
        quoted = self._quoted[pair]
        if isinstance(quoted, Curve):
            return self.curves.forward_vol(quoted, step)
        return quoted.at_the_money_vol(step)

    def follow(self, asset: Asset, path: AssetPath, steps: Sequence[Step]) -> None:
        """From now on, this underlying's vol is that of its path, if a quanto needs it."""
        if asset.name not in self._quoted or isinstance(asset.vol, Curve):
            return
        for index, step in enumerate(steps):
            vol = (path.variances[index] / step.years).max(_LEAST_VARIANCE).sqrt()
            if asset.spec.has_step_maps:
                start, end = path.ends(index)
                vol *= (_slope(start) + _slope(end)) * 0.5
            self._on_path[asset.name, step] = vol


def _slope(level: Level) -> Node:
    """∂x/∂w."""
    above = level.log_at(level.coordinate + _NUDGE)
    below = level.log_at(level.coordinate - _NUDGE)
    return (above - below) * (0.5 / _NUDGE)
