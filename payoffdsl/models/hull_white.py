"""A one-factor Hull-White short rate."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.models.diffusion import Driver
from payoffdsl.models.levels import Track
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.ray import Ray


class _Linear(NamedTuple):
    """The short rate's departure from the curve, and its integral; or their slopes on the ray."""

    rate: Node
    integral: Node


class _Moments(NamedTuple):
    of_rate: Node
    covariance: Node
    of_integral: Node


class HullWhite(RateModel):
    """The drift comes from the variance of the stepped process itself, so every discount factor
    and every bond is repriced exactly, whatever the step."""

    title = "Hull-White"
    steps_per_year = 12

    def __init__(
        self, currency: str, curves: Curves, anchors: Sequence[float], facts: Facts, on_ray: bool
    ) -> None:
        super().__init__(currency, curves, anchors)
        zero = self.graph.zero
        self.drivers = [Driver(currency, self.graph.one, on_ray, 1.0 if on_ray else 0.1)]
        self.speed = curves.quote(f"hull_white.{currency}.a")
        self.sigma = curves.quote(f"hull_white.{currency}.sigma")
        self._reverts = facts.decide(self.speed.abs() >= 1e-4).value
        self._paths, self._slopes = {0.0: _Linear(zero, zero)}, {0.0: _Linear(zero, zero)}
        self._moments = {0.0: _Moments(zero, zero, zero)}
        self._duration = functools.cache(self._bond_duration)

    def _bond_duration(self, days: float) -> Node:
        x = self.speed * (days / YEAR)
        return ((1 - (-x).exp()) / x if self._reverts else x * (x / 6 - 0.5) + 1) * (days / YEAR)

    def run(
        self,
        steps: Sequence[Step],
        shocks: Sequence[Mapping[Driver, Node]],
        ray: Ray,
        reach: Node,
    ) -> None:
        super().run(steps, shocks, ray, reach)
        for step, each, weight in zip(steps, shocks, ray.weights, strict=True):
            half = (self.speed * (-step.years / 2)).exp()
            quarter, decay = half.sqrt(), half * half
            # Simpson's rule for the decay's integral, which stays accurate as the speed nears 0.
            span = (half * 4 + decay + 1) * (step.years / 6)
            on_rate = self.sigma * half * math.sqrt(step.years)
            on_integral = self.sigma * quarter * (step.years**1.5 / 2)
            for found, shock in (
                (self._paths, each[self.drivers[0]]),
                (self._slopes, reach * weight),
            ):
                rate, integral = found[step.start]
                gain = rate * span + on_integral * shock
                found[step.end] = _Linear(rate * decay + on_rate * shock, integral + gain)
            of_rate, covariance, of_integral = self._moments[step.start]
            self._moments[step.end] = _Moments(
                of_rate * (decay * decay) + on_rate * on_rate,
                (covariance + of_rate * span) * decay + on_rate * on_integral,
                of_integral + (covariance * 2 + of_rate * span) * span + on_integral * on_integral,
            )

    def earned(self, time: float) -> Node:
        return self._paths[time].integral + self._moments[time].of_integral * 0.5

    def earned_track(self, time: float) -> Track:
        return Track(self.earned(time), self._slopes[time].integral, None)

    def bonds(self, time: float, u: float | None, maturity: float) -> Node:
        rate, (of_rate, covariance, _) = self._paths[time].rate, self._moments[time]
        if u is not None:
            rate += self._slopes[time].rate * (u - self.ray.position)
        duration = self._duration(maturity - time)
        return duration * rate + duration * (duration * (of_rate * 0.5) + covariance)

    def loadings(self, start: float, end: float) -> list[Node]:
        days = 30 * math.ceil((end - start) / 30)
        return [self.sigma * self._duration(days) * (YEAR / days)]

    def hidden_state(self, time: float) -> Node:
        return self._paths[time].rate
