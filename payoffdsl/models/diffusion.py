"""What a model of one underlying must provide, and the simplest such model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.market.records import Asset, Curve
from payoffdsl.models.curves import YEAR, Curves


class Step(NamedTuple):
    start: float
    end: float

    @property
    def years(self) -> float:
        return (self.end - self.start) / YEAR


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
    """The change of a log-level over one step, apart from its carry."""

    change: Node
    variance: Node
    vol: Node | None  # d(change)/d(the driver that is on the line), where that is constant


class Diffusion(ABC):
    steps_per_year = 0  # 0 for a model that is exact over any step
    is_costly = False

    def __init__(self, asset: Asset, curves: Curves) -> None:
        self.asset = asset
        self.curves = curves
        self.graph = curves.graph
        self.spot_driver = Driver(asset.name, self.graph.one, on_line=True)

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

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return ()

    @abstractmethod
    def advance(self, step: Step, log_level: Node, shocks: Mapping[Driver, Node]) -> Move:
        """Called once for each step, in order. Shocks are standard normal."""


class BlackScholes(Diffusion):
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

    def advance(self, step: Step, log_level: Node, shocks: Mapping[Driver, Node]) -> Move:
        vol = self.curves.forward_vol(self.curve, step.end)
        variance = vol * vol * step.years
        return Move(
            vol * math.sqrt(step.years) * shocks[self.spot_driver] - variance * 0.5, variance, vol
        )
