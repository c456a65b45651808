"""Heston's model, by a moment-matching scheme that has no switch.

The next variance is m·((β + γz)⁺)², with β and γ chosen so that its mean and variance are exact.
Far from zero this is the quadratic branch of Andersen's QE scheme. Near zero it has an atom there
and a long tail, as his exponential branch does. It is one continuous formula whose square root is
Lipschitz, so pathwise Greeks stay unbiased and finite when the Feller condition fails.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping

from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.normal import Fit
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.records import HESTON_PARAMETERS, Asset
from payoffdsl.models.diffusion import Diffusion, Driver, Move

_MOST_DISPERSION = 5000.0  # of variance over squared mean


def _shape(dispersion: float) -> tuple[float, float]:
    """β and γ that give ((β + γz)⁺)² a mean of 1 and this variance."""
    from scipy.optimize import brentq

    def moments(b: float) -> tuple[float, float]:
        below = math.erfc(-b / math.sqrt(2)) / 2
        density = math.exp(-b * b / 2) / math.sqrt(2 * math.pi)
        second = (1 + b * b) * below + b * density
        return second, (b**4 + 6 * b * b + 3) * below + (b**3 + 5 * b) * density

    b = brentq(lambda b: moments(b)[1] / moments(b)[0] ** 2 - 1 - dispersion, -6, 1e3, xtol=1e-14)
    gamma = moments(b)[0] ** -0.5
    return b * gamma, gamma


@functools.cache
def _shape_fits() -> tuple[Fit, Fit]:
    """(β − 1)/(ψt²) and γ/√ψ as polynomials in t = (1 + ψ)^(−1/4), for dispersion ψ."""

    def beta(t: float) -> float:
        return (_shape(t**-4 - 1)[0] - 1) / ((t**-4 - 1) * t * t)

    def gamma(t: float) -> float:
        return _shape(t**-4 - 1)[1] / math.sqrt(t**-4 - 1)

    low = (1 + _MOST_DISPERSION) ** -0.25
    return Fit(beta, low, 1, 15), Fit(gamma, low, 1, 15)


class HestonModel(Diffusion):
    title = "Heston"
    steps_per_year = 36

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        self._years: list[float] = []
        quotes = [curves.quote(f"{asset.vol.key}.{name}") for name in HESTON_PARAMETERS]
        self.variance, self.kappa, self.theta, self.xi, self.rho = quotes
        if self.measure < 0:
            speed = self.kappa - self.rho * self.xi
            self.kappa, self.theta = speed, self.kappa * self.theta / speed
        self.rest = (1 - self.rho * self.rho).max(1e-12).sqrt()
        # The spot's driver is rho of the first and `rest` of the second, which are independent.
        self.variance_driver = Driver(asset.name, self.rho, weight=0.8)
        self.spot_driver = Driver(asset.name, self.rest, on_line=True)

    def drivers(self) -> list[Driver]:
        return [self.variance_driver, self.spot_driver]

    def usual_vol(self, known: Known) -> float:
        keys = (f"{self.asset.vol.key}.{name}" for name in ("v0", "theta"))
        return math.sqrt(max(known.inputs[key] for key in keys))

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return [self.rho.value] if known(self.rest) < 1e-3 else []

    def hidden_state(self) -> Node:
        return (self.variance + 1e-4).sqrt()

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        """The variance changes by rho × xi for each unit of an excursion. What counts is the mean
        of the vols in the middle of the step and at the extreme."""
        excursion = (move * move + depth * 4 + 1e-20).sqrt() * (0.5 * side)
        at_extreme = excursion * self.rho * self.xi * self._years[index] / variance + 1
        ratio = at_extreme.max(0.01).sqrt() * 0.5 + 0.5
        return depth * (ratio * ratio)

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        kappa, theta, xi, before = self.kappa, self.theta, self.xi, self.variance
        self._years.append(step.years)
        decay = (kappa * -step.years).exp()
        horizon = (1 - decay) / kappa
        mean = before * decay + theta * (1 - decay)
        spread = (
            before * (xi * xi * horizon * decay) + xi * xi * horizon * theta * (1 - decay) * 0.5
        )
        dispersion = (spread / (mean * mean)).min(_MOST_DISPERSION)
        t_squared = 1 / (dispersion + 1).sqrt()
        beta, gamma = (fit(t_squared.sqrt()) for fit in _shape_fits())
        shock = shocks[self.variance_driver]
        root = (beta * (dispersion * t_squared) + gamma * (dispersion.sqrt() * shock) + 1).max(0)
        self.variance = after = mean * (root * root)
        # The weight that makes the mean of the integrated variance exact.
        weight = horizon / (1 + decay)
        integral = (before + after) * weight + (theta * (step.years - weight * 2)).max(1e-14)
        with_variance = (after - mean) * (self.rho * (kappa * weight + 1) / xi)
        deviation = integral.sqrt() * self.rest
        change = (
            with_variance + deviation * shocks[self.spot_driver] - integral * (self.measure / 2)
        )
        return Move(change, integral, deviation * step.years**-0.5)
