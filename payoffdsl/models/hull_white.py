"""A one-factor Hull-White short rate."""

from __future__ import annotations

import math

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import Curves, Step
from payoffdsl.models.diffusion import Driver


class HullWhite:
    """The short rate's departure from today's curve.

    The drift comes from the variance of the stepped process itself, so every discount factor on the
    grid is repriced exactly, whatever the step.
    """

    steps_per_year = 12

    def __init__(self, currency: str, curves: Curves) -> None:
        graph = curves.graph
        self.driver = Driver(currency, graph.one, weight=0.1)
        self.speed = curves.quote(f"hull_white.{currency}.a")
        self.sigma = curves.quote(f"hull_white.{currency}.sigma")
        self.rate = self.rate_variance = self.covariance = graph.zero

    def advance(self, step: Step, shock: Node) -> Node:
        """What the rate earns over the step, beyond the curve."""
        half = (self.speed * (-step.years / 2)).exp()
        quarter, decay = half.sqrt(), half * half
        # Simpson's rule for the integral of the decay, which stays accurate as the speed nears 0.
        reach = (half * 4 + decay + 1) * (step.years / 6)
        on_rate = self.sigma * half * math.sqrt(step.years)
        on_integral = self.sigma * quarter * (step.years**1.5 / 2)
        earned: Node = self.rate * reach + on_integral * shock
        carried = self.rate_variance * reach
        variance_gain: Node = (self.covariance * 2 + carried) * reach + on_integral * on_integral
        self.rate = self.rate * decay + on_rate * shock
        self.covariance = (self.covariance + carried) * decay + on_rate * on_integral
        self.rate_variance = self.rate_variance * (decay * decay) + on_rate * on_rate
        return earned + variance_gain * 0.5
