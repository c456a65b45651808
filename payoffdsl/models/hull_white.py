"""A one-factor short rate (Hull and White, 1990).

The short rate is today's forward rate, plus a term that fits the curve, plus x, where

    dx = −a x dt + sigma dW,    x(0) = 0,    I(t) = ∫ x dt from 0 to t.

With the duration B(τ) = (1 − exp(−aτ)) / a, one normal z takes both over a step of Δt years:

    x′ = x exp(−a Δt) + sigma exp(−a Δt/2) √Δt z
    I′ = I + x B(Δt)  + sigma exp(−a Δt/4) Δt^1.5 / 2 × z

That is, the step's noise is put at its middle. Both are normal, so today's curve is repriced by

    earned(t)   = I + Var(I) / 2
    bonds(t, T) = B x + B² Var(x) / 2 + B Cov(x, I),    B = B(T − t).

These moments are those of the stepped process, and not of the continuous one. So every discount
factor and every bond is repriced exactly, whatever the step.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.specs.hull_white import HullWhiteSpec
from payoffdsl.models.diffusion import Driver
from payoffdsl.models.levels import Track
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.rate_uses import RateUses
from payoffdsl.models.ray import Ray

_LEAST_SPEED = 1e-4  # nearer to zero, B would lose digits, and is taken from its series
_DISCOUNTING_WEIGHT = 0.1  # for Sobol coordinates, a rate that is off the ray matters little
_TENOR_ROUNDING = 30  # days; rates of nearly the same tenor then share one loading


class _ShortRate(NamedTuple):
    """x and I on the path; or how far a unit of the ray moves each."""

    rate: Node
    integral: Node


class _Moments(NamedTuple):
    """Var(x), Cov(x, I) and Var(I)."""

    of_rate: Node
    covariance: Node
    of_integral: Node


class HullWhite(RateModel):
    title = "Hull-White"
    steps_per_year = 12  # a step of Δt loses sigma² Δt³ / 12 of Var(I), which is nothing in a month

    def __init__(
        self, currency: str, curves: Curves, anchors: Sequence[float], facts: Facts, on_ray: bool
    ) -> None:
        super().__init__(currency, curves, anchors)
        spec = HullWhiteSpec(currency)
        zero = self.graph.zero
        weight = 1.0 if on_ray else _DISCOUNTING_WEIGHT
        self.drivers = [Driver(currency, self.graph.one, on_ray, weight)]
        self.speed = curves.quote(spec.speed)
        self.sigma = curves.quote(spec.sigma)
        self._reverts = facts.decide(self.speed.abs() >= _LEAST_SPEED).value
        self._paths = {0.0: _ShortRate(zero, zero)}
        self._slopes = {0.0: _ShortRate(zero, zero)}
        self._moments = {0.0: _Moments(zero, zero, zero)}
        self._duration = functools.cache(self._bond_duration)

    @classmethod
    def for_product(cls, currency: str, curves: Curves, uses: RateUses, facts: Facts) -> HullWhite:
        if not uses.read:
            return cls(currency, curves, [0.0], facts, on_ray=False)
        # What a share earns adds to its log-level, and under step maps that is not its coordinate.
        on_ray = not any(asset.spec.has_step_maps for asset in uses.assets)
        return cls(currency, curves, uses.anchors([max(uses.read)]), facts, on_ray)

    def _bond_duration(self, days: float) -> Node:
        """B, in years."""
        years = days / YEAR
        exponent = self.speed * years
        if self._reverts:
            return (1 - (-exponent).exp()) / exponent * years
        return (exponent * (exponent / 6 - 0.5) + 1) * years

    def run(
        self,
        steps: Sequence[Step],
        shocks: Sequence[Mapping[Driver, Node]],
        ray: Ray,
        reach: Node,
    ) -> None:
        super().run(steps, shocks, ray, reach)
        for step, shock, weight in zip(steps, shocks, ray.weights, strict=True):
            half_decay = (self.speed * (-step.years / 2)).exp()
            quarter_decay = half_decay.sqrt()
            decay = half_decay * half_decay
            # B(Δt) by Simpson's rule, which stays accurate as the speed nears 0.
            duration = (half_decay * 4 + decay + 1) * (step.years / 6)
            on_rate = self.sigma * half_decay * math.sqrt(step.years)
            on_integral = self.sigma * quarter_decay * (step.years**1.5 / 2)
            # Both are linear in z, so their slopes along the ray follow the same recursion.
            for states, z in (
                (self._paths, shock[self.drivers[0]]),
                (self._slopes, reach * weight),
            ):
                rate, integral = states[step.start]
                gain = rate * duration + on_integral * z
                states[step.end] = _ShortRate(rate * decay + on_rate * z, integral + gain)
            of_rate, covariance, of_integral = self._moments[step.start]
            self._moments[step.end] = _Moments(
                of_rate * (decay * decay) + on_rate * on_rate,
                (covariance + of_rate * duration) * decay + on_rate * on_integral,
                of_integral
                + (covariance * 2 + of_rate * duration) * duration
                + on_integral * on_integral,
            )

    def earned(self, time: float) -> Node:
        return self._paths[time].integral + self._moments[time].of_integral * 0.5

    def earned_track(self, time: float) -> Track:
        return Track(self.earned(time), self._slopes[time].integral, None)

    def bonds(self, time: float, u: float | None, maturity: float) -> Node:
        rate = self._paths[time].rate
        if u is not None:
            rate += self._slopes[time].rate * (u - self.ray.position)
        of_rate, covariance, _ = self._moments[time]
        duration = self._duration(maturity - time)
        return duration * rate + duration * (duration * (of_rate * 0.5) + covariance)

    def loadings(self, start: float, end: float) -> list[Node]:
        days = _TENOR_ROUNDING * math.ceil((end - start) / _TENOR_ROUNDING)
        return [self.sigma * self._duration(days) * (YEAR / days)]

    def hidden_state(self, time: float) -> Node:
        return self._paths[time].rate
