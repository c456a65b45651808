"""What a model of one currency's rates must provide, and the simplest such model.

A model gives only what rates come to beyond today's curve P(0, ·). The discount factor on a path,
and the price at time t of a bond that pays 1 at T, are

    D(t)    = P(0, t) × exp(−earned(t))
    P(t, T) = P(0, T) / P(0, t) × exp(−(bonds(t, T) − bonds(t, t)))

Every swap rate and term rate follows from those. Times are in days. Where a method takes `u`, it
answers for the path moved to that position on the ray, or with None for the path itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.rate_indices import Rate
from payoffdsl.models.diffusion import Driver
from payoffdsl.models.levels import Track
from payoffdsl.models.rate_uses import RateUses
from payoffdsl.models.ray import Ray

_NO_VOL = 1e-9  # a rate with less cannot be solved for along the ray


class RateModel:
    """On this simplest one, rates follow today's curve. Any other is named by its `RateSpec`."""

    title = "today's curve"
    steps_per_year = 0  # 0 for a model that needs no steps but those between its anchors
    drivers: Sequence[Driver] = ()  # the ray may move the first alone
    shift: Node | None = None  # if a rate plus some shift is lognormal, that shift

    def __init__(self, currency: str, curves: Curves, anchors: Sequence[float]) -> None:
        """`anchors` are the times at which `bonds` will be asked for."""
        self.currency = currency
        self.curves = curves
        self.graph = curves.graph
        self.anchors = list(anchors)
        self.motions: dict[float, list[Node]] = {}  # each driver's Brownian motion, by time
        self.pushes: dict[float, Node] = {}  # how far a unit of the ray moves the first of those

    @classmethod
    def for_product(cls, currency: str, curves: Curves, uses: RateUses, facts: Facts) -> RateModel:
        """The model, with the anchors and the drivers that these uses call for."""
        return cls(currency, curves, uses.anchors([max(uses.read, default=0.0)]))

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
        """Takes every step. `reach` is how far a unit of the ray moves its first driver."""
        self.ray = ray
        self.motions[0.0] = [self.graph.zero] * len(self.drivers)
        self.pushes[0.0] = self.graph.zero
        push = 0.0
        for step, shock, weight in zip(steps, shocks, ray.weights, strict=True):
            root_years = step.years**0.5
            self.motions[step.end] = [
                before + shock[driver] * root_years
                for before, driver in zip(self.motions[step.start], self.drivers, strict=True)
            ]
            push += weight * root_years
            self.pushes[step.end] = reach * push

    def earned(self, time: float) -> Node:
        """The log growth of the numeraire up to that time, beyond that on today's curve."""
        return self.graph.zero

    def earned_track(self, time: float) -> Track:
        """The same, as a function of the distance along the ray."""
        return Track(self.graph.zero, self.graph.zero, None)

    def bonds(self, time: float, u: float | None, maturity: float) -> Node:
        """Minus a bond's log price at that anchor, beyond that on today's curve.

        A term that is the same for all maturities may be left in, since rates are ratios of bonds.
        """
        return self.graph.zero

    def loadings(self, start: float, end: float) -> list[Node]:
        """The vol, by each driver, of the continuously compounded rate from `start` to `end`.

        A model with a `shift` gives that of the log of the shifted rate.
        """
        return []

    def state_rates(self) -> list[Rate]:
        """Rates that tell an exercise rule the shape of the curve, where one rate does not."""
        return []

    def hidden_state(self, time: float) -> Node | None:
        """What tells an exercise rule the level of the curve, where no rate is an underlying."""
        return None

    def is_still(self, known: Known) -> bool:
        """Whether the first driver leaves tomorrow's short rate alone."""
        return bool(abs(known(self.loadings(0, 1)[0])) < _NO_VOL)

    def review(self, known: Known) -> Iterable[Diagnostic]:
        """Errors and warnings about the quotes."""
        return ()

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        """The quotes that lie at an edge of their range, where the price has no derivative."""
        return ()
