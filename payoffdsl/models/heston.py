"""Heston's model (1993), by a moment-matching scheme that has no switch.

    dv = kappa (theta − v) dt + xi √v dW
    dx = −v/2 dt + √v (rho dW + rest dZ),    rest = √(1 − rho²)

The ray moves Z alone. Over Δt years, with decay = exp(−kappa Δt) and
horizon = (1 − decay) / kappa, the next variance v′ has exactly these moments:

    mean   = v decay + theta (1 − decay)
    spread = xi² horizon (v decay + theta (1 − decay) / 2)

It is drawn as mean × ((β + γz)⁺)², where β and γ depend on the dispersion ψ = spread / mean² and
match both moments. Far from zero this is the quadratic branch of Andersen's QE scheme (2008). Near
zero it has an atom there and a long tail, as his exponential branch does. It is one continuous
formula whose square root is Lipschitz, so pathwise Greeks stay unbiased and finite when the Feller
condition fails.

The spot then follows as in Broadie and Kaya (2006), from the integral I of the variance:

    I  = (v + v′) weight + theta (Δt − 2 weight),    weight = horizon / (1 + decay)
    Δx = −I/2 + (v′ − mean) rho (1 + kappa weight) / xi + rest √I z

That weight makes the mean of I exact. The middle term is rho ∫ √v dW, by the first equation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping

from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.normal import Fit
from payoffdsl.graph.subroutines import subroutine
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Asset
from payoffdsl.market.specs.heston import HestonSpec
from payoffdsl.models.diffusion import Diffusion, Driver, Move

_MOST_DISPERSION = 5000.0  # there v′ is all but always 0; a wider range needs a higher degree
_DEGREE = 15  # of the polynomials for β and γ: accuracy, against arithmetic in every step
_RATIO_RANGE = (-6, 1e3)  # holds β/γ for every dispersion that those polynomials are fitted at
_RATIO_TOLERANCE = 1e-14  # near the precision of a float, since the fit divides by small ψ
_LEAST_XI = 1e-4  # the scheme divides by xi, and a mixing may be 0
_LEAST_SPEED = 1e-4  # it divides by kappa too, which another numeraire can take to 0
# With no more than these in a step, vanillas are within about a quarter of a percent.
_REVERSION_IN_A_STEP = 0.17  # kappa Δt
_DISPERSION_IN_A_STEP = 1.5  # xi² Δt / v
_MOST_TIMES_THE_STEPS = 6  # what error is left then is measured and told
_VARIANCE_WEIGHT = 0.8  # for Sobol coordinates, the variance matters a little less than the spot
_LEAST_REST = 1e-3  # below it, rho is taken to be ±1
_STATE_FLOOR = 1e-4  # exercise rules take the log of the vol, which may be 0
_LEAST_VARIANCE_RATIO = 0.01  # the variance at an extreme is extrapolated, and could be negative
# These keep a square root's argument above 0, where its derivative is infinite.
_LEAST_REST_SQUARED = 1e-12
_LEAST_INTEGRAL = 1e-14
_LEAST_EXCURSION_SQUARED = 1e-20


def _shape(dispersion: float) -> tuple[float, float]:
    """β and γ that give ((β + γz)⁺)² a mean of 1 and this variance."""
    from scipy.optimize import brentq

    def moments(b: float) -> tuple[float, float]:
        """The second and the fourth of (b + z)⁺, where b is β/γ."""
        below = math.erfc(-b / math.sqrt(2)) / 2
        density = math.exp(-b * b / 2) / math.sqrt(2 * math.pi)
        second = (1 + b * b) * below + b * density
        fourth = (b**4 + 6 * b * b + 3) * below + (b**3 + 5 * b) * density
        return second, fourth

    def miss(b: float) -> float:
        second, fourth = moments(b)
        return fourth / second**2 - 1 - dispersion

    ratio = brentq(miss, *_RATIO_RANGE, xtol=_RATIO_TOLERANCE)
    gamma = moments(ratio)[0] ** -0.5
    return ratio * gamma, gamma


@functools.cache
def _shape_fits() -> tuple[Fit, Fit]:
    """(β − 1)/(ψt²) and γ/√ψ as polynomials in t = (1 + ψ)^(−1/4), in which both are smooth."""

    def beta(t: float) -> float:
        dispersion = t**-4 - 1
        return (_shape(dispersion)[0] - 1) / (dispersion * t * t)

    def gamma(t: float) -> float:
        dispersion = t**-4 - 1
        return _shape(dispersion)[1] / math.sqrt(dispersion)

    low = (1 + _MOST_DISPERSION) ** -0.25
    return Fit(beta, low, 1, _DEGREE), Fit(gamma, low, 1, _DEGREE)


@subroutine
def _next_variance(mean: Node, spread: Node, shock: Node) -> Node:
    """It has this mean, and `spread` is its own variance."""
    dispersion = (spread / (mean * mean)).min(_MOST_DISPERSION)
    t_squared = 1 / (dispersion + 1).sqrt()
    beta, gamma = (fit(t_squared.sqrt()) for fit in _shape_fits())
    root = (beta * (dispersion * t_squared) + gamma * (dispersion.sqrt() * shock) + 1).max(0)
    return mean * (root * root)


class Variance:
    """One underlying's variance, as it is stepped, and the two drivers: W, and then Z."""

    def __init__(self, name: str, curves: Curves, measure: int, mixing: Node | None = None) -> None:
        """`measure` is that of `Diffusion`. A `mixing` multiplies xi."""
        quotes = [curves.quote(key) for key in HestonSpec(name).parameters]
        self.now, self.kappa, self.theta, self.xi, self.rho = quotes
        if mixing:
            self.xi = self.xi * mixing + _LEAST_XI
        self._as_quoted = (self.now, self.kappa, self.theta)
        if measure < 0:  # with the underlying as numeraire, W gains a drift of rho √v
            speed = self.kappa - self.rho * self.xi
            speed = speed.abs().test(_LEAST_SPEED).select(speed, speed + 2 * _LEAST_SPEED)
            self.theta = self.kappa * self.theta / speed
            self.kappa = speed
        self.rest = (1 - self.rho * self.rho).max(_LEAST_REST_SQUARED).sqrt()
        self.drivers = [
            Driver(name, self.rho, weight=_VARIANCE_WEIGHT),
            Driver(name, self.rest, on_ray=not curves.setting.sets_a_drift(name)),
        ]

    def usual(self, step: Step) -> Node:
        """Its mean over a step, as seen today, in the underlying's own currency."""
        v0, kappa, theta = self._as_quoted
        early, late = ((kappa * -(time / YEAR)).exp() for time in step)
        return theta + (v0 - theta) * (early - late) / (kappa * step.years)

    def undefined_greeks(self, known: Known) -> list[str]:
        return [self.rho.value] if known(self.rest) < _LEAST_REST else []

    def state(self) -> Node:
        """The vol after the latest step, kept above zero."""
        return (self.now + _STATE_FLOOR).sqrt()

    def skewed(
        self, depth: Node, variance: Node, move: Node, side: int, scale: Node | float
    ) -> Node:
        """The depth of a bridge, as in `Diffusion.skewed`.

        The extreme lies an `excursion` from the middle of the step's two ends. The step's variance
        changes by rho × xi × `scale` for each unit of that. The depth is then scaled as if the vol
        were the mean of those in the middle and at the extreme.
        """
        excursion = (move * move + depth * 4 + _LEAST_EXCURSION_SQUARED).sqrt() * (0.5 * side)
        variance_ratio = excursion * self.rho * self.xi * scale / variance + 1
        vol_ratio = variance_ratio.max(_LEAST_VARIANCE_RATIO).sqrt() * 0.5 + 0.5
        return depth * (vol_ratio * vol_ratio)

    def advance(self, step: Step, shock: Node) -> Move:
        """Steps the variance by W's shock, and gives Δx without its term −I/2."""
        kappa, theta, xi = self.kappa, self.theta, self.xi
        before = self.now
        decay = (kappa * -step.years).exp()
        horizon = (1 - decay) / kappa
        mean = before * decay + theta * (1 - decay)
        spread = (
            before * (xi * xi * horizon * decay) + xi * xi * horizon * theta * (1 - decay) * 0.5
        )
        self.now = after = _next_variance(mean, spread, shock)
        weight = horizon / (1 + decay)
        from_ends = (before + after) * weight
        integral = from_ends + (theta * (step.years - weight * 2)).max(_LEAST_INTEGRAL)
        with_variance = (after - mean) * (self.rho * (kappa * weight + 1) / xi)
        deviation = integral.sqrt() * self.rest
        return Move(with_variance, integral, deviation * step.years**-0.5)


class HestonModel(Diffusion):
    title = "Heston"
    steps_per_year = 36  # the error is of first order in the step, and the cost linear in the count

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        self._step_years: list[float] = []
        self.variance = Variance(asset.name, curves, self.measure)
        self.spot_driver = self.variance.drivers[1]

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        self._step_years.append(step.years)
        move = self.variance.advance(step, shocks[self.variance.drivers[0]])
        return move._replace(drift=move.drift - move.variance * (self.measure / 2))

    def drivers(self) -> list[Driver]:
        return self.variance.drivers

    def steps_needed(self, known: Known) -> int:
        """More where the variance reverts within a few steps, or can reach zero within one."""
        v0, kappa, theta, xi, _ = (known.inputs[x] for x in HestonSpec(self.asset.name).parameters)
        needed = max(kappa / _REVERSION_IN_A_STEP, xi * xi / max(v0, theta) / _DISPERSION_IN_A_STEP)
        multiple = min(max(math.ceil(needed / self.steps_per_year), 1), _MOST_TIMES_THE_STEPS)
        return self.steps_per_year * multiple

    def at_the_money_vol(self, step: Step) -> Node:
        """The root of the mean variance, which is a little above the implied vol."""
        return self.variance.usual(step).sqrt()

    def usual_vol(self, known: Known) -> float:
        return math.sqrt(max(known.inputs[key] for key in HestonSpec(self.asset.name).variances))

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return self.variance.undefined_greeks(known)

    def hidden_state(self) -> Node:
        return self.variance.state()

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        return self.variance.skewed(depth, variance, move, side, self._step_years[index])
