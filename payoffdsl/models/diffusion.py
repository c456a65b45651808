"""What a model of one underlying must provide, and the simplest such model."""

from __future__ import annotations

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.cash import Cash
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.records import Asset, Curve
from payoffdsl.market.setting import lowest_vol, vol_shifted
from payoffdsl.models.transforms import AssetTransform, CashTransform, Resolution


@dataclass(frozen=True, eq=False)
class Driver:
    """A Brownian motion: `share` of the named correlated one, and the rest its own.

    Drivers of one name are independent of each other.
    """

    name: str
    share: Node
    on_ray: bool = False  # the ray may move it
    weight: float = 1.0  # a rough guess at its importance, for ordering Sobol coordinates


class Move(NamedTuple):
    """Over one step a coordinate changes by its transform's drift, plus drift + vol × √years × a shock.

    That shock is the spot driver's, which the ray moves. No field may depend on it.
    """

    drift: Node
    variance: Node  # over the step, from all drivers
    vol: Node

    def change(self, step: Step, shock: Node) -> Node:
        return self.drift + self.vol * math.sqrt(step.years) * shock


class Diffusion(ABC):
    title: str
    steps_per_year = 0  # 0 for a model that is exact over any step

    def __init__(self, asset: Asset, curves: Curves) -> None:
        self.asset = asset
        self.curves = curves
        self.graph = curves.graph
        self.spot_driver = Driver(asset.name, self.graph.one, on_ray=True)
        self.cash = Cash(asset, curves)
        # -1 for an exchange rate that is paid in its foreign currency: its inverse is the asset.
        self.measure = -1 if asset.name in curves.setting.paid_abroad else 1

    def transform(self, resolution: Resolution, facts: Facts) -> AssetTransform:
        return (CashTransform if self.cash.is_paid else AssetTransform)(self.cash, resolution)

    def drivers(self) -> list[Driver]:
        return [self.spot_driver]

    def key_times(self) -> list[float]:
        """Times at which its vol changes. A step may span them if nothing else is random."""
        return []

    def is_still(self, known: Known) -> bool:
        """Whether there is a stretch of time in which the level has no volatility."""
        return False

    def review(self, known: Known) -> Iterable[Diagnostic]:
        """Errors and warnings about the quotes."""
        return ()

    def beyond_expiries(self, time: float) -> Iterable[tuple[str, str]]:
        """The end of a message, and a hint, if the quotes say little about that time."""
        return ()

    def beyond_strikes(self, known: Known, time: float, level: float) -> Iterable[tuple[str, str]]:
        """A message and a hint, if they say little about a barrier at that level and time."""
        return ()

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return ()

    def vol_room(self, known: Known) -> float:
        """How far all its vols can be shifted, either way."""
        return lowest_vol(self.asset, known.inputs)

    def hidden_state(self) -> Node | None:
        """What its future depends on after the latest step, besides the level."""
        return None

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        """A bridge's depth in step `index`, where the variance changes with the coordinate."""
        return depth

    @abstractmethod
    def usual_vol(self, known: Known) -> float:
        """Roughly, for choosing bumps and how far to sample."""

    @abstractmethod
    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        """Called once for each step, in order. Shocks are standard normal."""


class BlackScholes(Diffusion):
    title = "Black-Scholes"

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        assert isinstance(asset.vol, Curve)
        self.curve = asset.vol
        self._variances: dict[Node, Step] = {}  # a year, over the steps in which they first hold

    def key_times(self) -> list[float]:
        return self.curves.times(self.curve)

    def usual_vol(self, known: Known) -> float:
        return math.sqrt(max(0, *map(known, self._variances)))

    def is_still(self, known: Known) -> bool:
        return bool(min(map(known, self._variances)) < 1e-12)

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        # The root of a forward variance of zero has no derivative.
        forward = [node for node in self._variances if node.op != Op.MUL]
        return self.curve.quotes if min(map(known, forward), default=1) < 1e-12 else ()

    def review(self, known: Known) -> Iterable[Diagnostic]:
        """The file's own vols are checked when it is read, but a ladder shifts them."""
        for variance, step in self._variances.items():
            if known(variance) < -1e-9:
                day = self.curves.setting.date + datetime.timedelta(step.end)
                message = f"so shifted, the total variance of {self.asset.name} falls up to {day}"
                yield Diagnostic(message, hint="that is a calendar arbitrage; take a smaller shift")

    def vol_room(self, known: Known) -> float:
        """A shift down takes more from a later total variance than from an earlier one."""
        room = super().vol_room(known)
        while room > 1e-7:
            lower = known.bumped(vol_shifted(self.asset, known.inputs, -room))
            if min(map(lower, self._variances)) >= 0:
                break
            room /= 2
        return room

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        self._variances.setdefault(self.curves.forward_variance(self.curve, step), step)
        vol = self.curves.forward_vol(self.curve, step)
        variance = vol * vol * step.years
        return Move(variance * (-self.measure / 2), variance, vol)
