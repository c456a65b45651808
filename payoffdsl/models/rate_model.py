"""What a model of one currency's rates must provide, and the simplest such model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.rate_indices import Rate
from payoffdsl.models.diffusion import Driver
from payoffdsl.models.levels import Track
from payoffdsl.models.ray import Ray


class RateModel:
    """On this plainest one, rates follow today's curve.

    A model gives what rates come to beyond that curve: on the path, or at position `u` on the ray.
    """

    title = "today's curve"
    steps_per_year = 0
    drivers: Sequence[Driver] = ()
    shift: Node | None = None  # below which rates cannot go, if they are lognormal above it

    def __init__(self, currency: str, curves: Curves, anchors: Sequence[float]) -> None:
        """`anchors` are the times at which `bonds` will be asked for."""
        self.currency, self.curves, self.graph = currency, curves, curves.graph
        self.anchors = list(anchors)
        self.motions: dict[float, list[Node]] = {}  # each driver's Brownian motion, by time
        self.pushes: dict[float, Node] = {}  # how far a unit of the ray moves the first

    @property
    def on_ray(self) -> bool:
        return any(driver.on_ray for driver in self.drivers)

    def run(
        self,
        steps: Sequence[Step],
        shocks: Sequence[Mapping[Driver, Node]],
        ray: Ray,
        reach: Node,
    ) -> None:
        """`reach` is how far the ray moves its first driver."""
        self.ray, push = ray, 0.0
        self.motions[0.0], self.pushes[0.0] = [self.graph.zero] * len(self.drivers), self.graph.zero
        for step, each, weight in zip(steps, shocks, ray.weights, strict=True):
            root, pairs = step.years**0.5, zip(self.motions[step.start], self.drivers, strict=True)
            self.motions[step.end] = [before + each[driver] * root for before, driver in pairs]
            self.pushes[step.end] = reach * (push := push + weight * root)

    def earned(self, time: float) -> Node:
        """By the numeraire, up to then."""
        return self.graph.zero

    def earned_track(self, time: float) -> Track:
        """The same, along the ray."""
        return Track(self.graph.zero, self.graph.zero, None)

    def bonds(self, time: float, u: float | None, maturity: float) -> Node:
        """Minus a bond's log price at that anchor, up to a term that all maturities share."""
        return self.graph.zero

    def loadings(self, start: float, end: float) -> list[Node]:
        """By each driver: the vol of the continuous rate over that time, or of a shifted log."""
        return []

    def state_rates(self) -> list[Rate]:
        """Rates that tell the shape of its curve, beside any one rate."""
        return []

    def hidden_state(self, time: float) -> Node | None:
        """What tells the level of its curve, where no rate is an underlying."""
        return None

    def is_still(self, known: Known) -> bool:
        return bool(abs(known(self.loadings(0, 1)[0])) < 1e-9)

    def review(self, known: Known) -> Iterable[Diagnostic]:
        return ()

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return ()
