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
from payoffdsl.graph.subroutines import subroutine
from payoffdsl.market.curves import YEAR, Curves, Step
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


@subroutine
def _next_variance(mean: Node, spread: Node, shock: Node) -> Node:
    """It has this mean, and `spread` is its own variance."""
    dispersion = (spread / (mean * mean)).min(_MOST_DISPERSION)
    t_squared = 1 / (dispersion + 1).sqrt()
    beta, gamma = (fit(t_squared.sqrt()) for fit in _shape_fits())
    root = (beta * (dispersion * t_squared) + gamma * (dispersion.sqrt() * shock) + 1).max(0)
    return mean * (root * root)


class Variance:
    """The variance and its two drivers. The spot's is rho of the first and `rest` of the second."""

    def __init__(self, name: str, curves: Curves, measure: int, mixing: Node | None = None) -> None:
        quotes = [curves.quote(f"heston.{name}.{parameter}") for parameter in HESTON_PARAMETERS]
        self.now, self.kappa, self.theta, self.xi, self.rho = quotes
        if mixing:
            self.xi = self.xi * mixing + 1e-4  # the scheme divides by it
        self._unconditional = self.now, self.kappa, self.theta
        if measure < 0:
            speed = self.kappa - self.rho * self.xi
            self.kappa, self.theta = speed, self.kappa * self.theta / speed
        self.rest = (1 - self.rho * self.rho).max(1e-12).sqrt()
        self.drivers = [Driver(name, self.rho, weight=0.8), Driver(name, self.rest, on_ray=True)]

    def usual(self, step: Step) -> Node:
        """Its mean over a step, as seen today."""
        first, kappa, theta = self._unconditional
        early, late = ((kappa * -(time / YEAR)).exp() for time in step)
        return theta + (first - theta) * (early - late) / (kappa * step.years)

    def undefined_greeks(self, known: Known) -> list[str]:
        return [self.rho.value] if known(self.rest) < 1e-3 else []

    def state(self) -> Node:
        return (self.now + 1e-4).sqrt()

    def skewed(
        self, depth: Node, variance: Node, move: Node, side: int, scale: Node | float
    ) -> Node:
        """A step's variance changes by rho × xi × `scale` for each unit of an excursion. What
        counts is the mean of the vols in the middle of the step and at the extreme."""
        excursion = (move * move + depth * 4 + 1e-20).sqrt() * (0.5 * side)
        at_extreme = excursion * self.rho * self.xi * scale / variance + 1
        ratio = at_extreme.max(0.01).sqrt() * 0.5 + 0.5
        return depth * (ratio * ratio)

    def advance(self, step: Step, shock: Node) -> Move:
        """The move is that of a martingale with this variance."""
        kappa, theta, xi, before = self.kappa, self.theta, self.xi, self.now
        decay = (kappa * -step.years).exp()
        horizon = (1 - decay) / kappa
        mean = before * decay + theta * (1 - decay)
        spread = (
            before * (xi * xi * horizon * decay) + xi * xi * horizon * theta * (1 - decay) * 0.5
        )
        self.now = after = _next_variance(mean, spread, shock)
        # The weight that makes the mean of the integrated variance exact.
        weight = horizon / (1 + decay)
        integral = (before + after) * weight + (theta * (step.years - weight * 2)).max(1e-14)
        with_variance = (after - mean) * (self.rho * (kappa * weight + 1) / xi)
        deviation = integral.sqrt() * self.rest
        return Move(with_variance, integral, deviation * step.years**-0.5)


class HestonModel(Diffusion):
    title = "Heston"
    steps_per_year = 36

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        self._years: list[float] = []
        self.variance = Variance(asset.name, curves, self.measure)
        self.spot_driver = self.variance.drivers[1]

    def drivers(self) -> list[Driver]:
        return self.variance.drivers

    def usual_vol(self, known: Known) -> float:
        keys = (f"{self.asset.vol.key}.{name}" for name in ("v0", "theta"))
        return math.sqrt(max(known.inputs[key] for key in keys))

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return self.variance.undefined_greeks(known)

    def hidden_state(self) -> Node:
        return self.variance.state()

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        return self.variance.skewed(depth, variance, move, side, self._years[index])

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        self._years.append(step.years)
        move = self.variance.advance(step, shocks[self.variance.drivers[0]])
        return move._replace(drift=move.drift - move.variance * (self.measure / 2))
