"""What a model of one underlying must provide.

A model moves a coordinate x, in which its noise is additive; for most it is the log of the level.
Over a step of Δt years, with a standard normal shock z,

    Δx = (the drift of its transform, such as the carry) + drift + vol × √Δt × z.

The model gives `drift` and `vol`. They may depend on its other drivers, such as a variance's, but
not on z, now or in any earlier step. That keeps x affine along the ray, which moves z alone.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from payoffdsl.base.errors import Diagnostic, error
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.market.cash import Cash
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.records import Asset
from payoffdsl.models.transforms import AssetTransform, CashTransform, Resolution


@dataclass(frozen=True, eq=False)
class Driver:
    """A Brownian motion that drives a model.

    The market correlates one motion for each name. A driver has an exposure to that motion, and the
    rest of it is its own. Drivers of one name are independent of each other.
    """

    name: str  # of an underlying or a currency
    exposure: Node
    on_ray: bool = False  # whether the ray may move it
    weight: float = 1.0  # a rough guess at its importance, for ordering Sobol coordinates


class Move(NamedTuple):
    """What a model adds to its coordinate in one step, as in the equation above."""

    drift: Node
    variance: Node  # of the coordinate over the whole step, from all of the model's drivers
    vol: Node  # a year, from the spot driver alone

    def change(self, step: Step, shock: Node) -> Node:
        return self.drift + self.vol * math.sqrt(step.years) * shock


class Diffusion(ABC):
    """The dynamics of one underlying, written into the graph. They are named by its `VolSpec`."""

    title: str
    steps_per_year = 0  # 0 for a model that is exact over any step
    # Whether its log-level is a Brownian bridge between two closes, so that an extreme is exact.
    has_exact_bridge = False
    # Whether today's spot changes how the level moves from a given later level.
    depends_on_spot = False

    def __init__(self, asset: Asset, curves: Curves) -> None:
        self.asset = asset
        self.curves = curves
        self.graph = curves.graph
        on_ray = not curves.setting.sets_a_drift(asset.name)  # that drift would bend along it
        self.spot_driver = Driver(asset.name, self.graph.one, on_ray)
        self.cash = Cash(asset, curves)
        # -1 for an exchange rate that is paid in its foreign currency: its inverse is the asset.
        self.measure = -1 if asset.name in curves.setting.paid_abroad else 1

    @abstractmethod
    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        """Called once for each step, in order. Shocks are standard normal."""

    @abstractmethod
    def usual_vol(self, known: Known) -> float:
        """Its volatility, roughly, for choosing bumps and how far to sample."""

    def steps_needed(self, known: Known) -> int:
        """A year, for these quotes. It is never below `steps_per_year`."""
        return self.steps_per_year

    def at_the_money_vol(self, step: Step) -> Node:
        """Its forward vol over the step, as seen today, for a quanto that it is the pair of."""
        message = f"a quanto cannot take its FX vol from {self.title}"
        raise error(message, hint=f"give {self.asset.name} a `vol`")

    def transform(self, resolution: Resolution, facts: Facts) -> AssetTransform:
        """What turns its coordinate into the level."""
        if self.cash.is_paid:
            return CashTransform(self.cash, resolution)
        return AssetTransform(self.cash, resolution)

    def drivers(self) -> list[Driver]:
        return [self.spot_driver]

    def key_times(self) -> list[float]:
        """Times at which its vol changes. A step may span them if nothing else is random."""
        return []

    def is_still(self, known: Known) -> bool:
        """Whether there is a time during which the level has no volatility."""
        return False

    def review(self, known: Known) -> Iterable[Diagnostic]:
        """Errors and warnings about the quotes."""
        return ()

    def beyond_expiries(self, time: float) -> Iterable[tuple[str, str]]:
        """The end of a message, and a hint, if the quotes say little about that time."""
        return ()

    def beyond_strikes(self, known: Known, time: float, level: float) -> Iterable[tuple[str, str]]:
        """A message and a hint, if the quotes say little about a barrier at that level and time."""
        return ()

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        """The quotes that lie at an edge of their range, where the price has no derivative."""
        return ()

    def vol_room(self, known: Known) -> float:
        """How far all its vols can be shifted, either way."""
        return self.asset.spec.lowest_vol(known.inputs)

    def hidden_state(self) -> Node | None:
        """What its future depends on after the latest step, besides the level."""
        return None

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        """A bridge's depth in step `index`, allowing for a variance that moves with the level.

        A bridge from 0 to `move` has its extreme at (move + side × √(move² + 4 × depth)) / 2.
        """
        return depth
