"""What a model of one underlying must provide, and the simplest such model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.market.records import Asset, Curve
from payoffdsl.models.cash import Cash
from payoffdsl.models.charts import CashChart, Chart, Resolution
from payoffdsl.models.curves import Curves, Step


@dataclass(frozen=True, eq=False)
class Driver:
    """A Brownian motion: `share` of the named correlated one, and the rest its own.

    Drivers of one name are independent of each other.
    """

    name: str
    share: Node
    on_line: bool = False  # the line of integration may move it
    weight: float = 1.0  # a rough guess at its importance, for ordering Sobol coordinates


class Move(NamedTuple):
    """The change of a place over one step, apart from its chart's drift."""

    change: Node
    variance: Node
    vol: Node  # d(change)/d(the driver that is on the line), which that driver must not affect


class Diffusion(ABC):
    title: str
    steps_per_year = 0  # 0 for a model that is exact over any step

    def __init__(self, asset: Asset, curves: Curves) -> None:
        self.asset = asset
        self.curves = curves
        self.graph = curves.graph
        self.spot_driver = Driver(asset.name, self.graph.one, on_line=True)
        self.cash = Cash(asset, curves)

    def chart(self, resolution: Resolution, facts: Facts) -> Chart:
        return (CashChart if self.cash.is_paid else Chart)(self.cash, resolution)

    def drivers(self) -> list[Driver]:
        return [self.spot_driver]

    def key_times(self) -> list[float]:
        """Times that a step must not span."""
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

    @abstractmethod
    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        """Called once for each step, in order. Shocks are standard normal."""


class BlackScholes(Diffusion):
    title = "Black-Scholes"

    @property
    def curve(self) -> Curve:
        assert isinstance(self.asset.vol, Curve)
        return self.asset.vol

    def key_times(self) -> list[float]:
        return self.curves.times(self.curve)

    def _vols(self, known: Known) -> list[float]:
        return [
            known(self.curves.forward_vol(self.curve, end)) for end in self.key_times() or [1.0]
        ]

    def is_still(self, known: Known) -> bool:
        return min(self._vols(known)) < 1e-6

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        # The root of a forward variance of zero has no derivative.
        return self.curve.quotes if min(self._vols(known)[1:], default=1) < 1e-6 else ()

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        vol = self.curves.forward_vol(self.curve, step.end)
        variance = vol * vol * step.years
        return Move(
            vol * math.sqrt(step.years) * shocks[self.spot_driver] - variance * 0.5, variance, vol
        )
