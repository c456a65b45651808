"""The leverage under which a random variance reprices a local volatility's options.

Particles take the very long steps that pricing will: see `particle_step`. Unlike the particle
method of Guyon and Henry-Labordère (2012), this estimates no conditional variance. It fits prices,
so a long step's own error in them is fitted away too.

Step by step, the coefficients ℓ of the leverage's log minimise

    |m(ℓ)|² + (ℓ − ℓ₋)ᵀ·S·(ℓ − ℓ₋).

Here m are the weighted misses of the calls in `leverage_targets`, ℓ₋ is the last step's ℓ, and S is
a stiffness. Meanwhile the growths g keep the level a martingale. With J = ∂m/∂ℓ, which has a row
for each coefficient, the minimum has

    J·m + S·(ℓ − ℓ₋) = 0.

Greeks need the slopes of ℓ and g by the parameters θ: the local vol's coefficients, and then the
variance's. Each particle carries the slopes of its x along. Write d for a whole slope by θ, and ∂
for one with this step's ℓ and g held. Both conditions must go on holding as θ moves, so

    dg = ∂g + dℓ·(∂g/∂ℓ),
    (J·Jᵀ + S)·dℓ = S·dℓ₋ − J·(∂m + ∂g·(∂m/∂g)),    where J now includes (∂g/∂ℓ)·(∂m/∂g),
    dx₁ = ∂x₁ + dℓ·(∂x₁/∂ℓ) + dg·(∂x₁/∂g).

Every array of slopes by θ has a row for each parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.coordinate import (
    LEVERAGE_BUMPS,
    LEVERAGE_TERMS,
    SKEW_BUMP,
    VOL_BUMPS,
    Coordinate,
    StepLeverage,
)
from payoffdsl.fitting.leverage_targets import Calls, Targets, Trades
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.long_steps import LongSteps, Stretch, leveraged_steps
from payoffdsl.fitting.particle_step import ROUGHNESS, EndSlopes, ParticleStep, Singles

PARTICLES = 2**15  # the fit's noise falls with them, and its time rises in proportion
_FEW = 4096  # particles give J well enough for a step, since the misses still use them all
_CHANGE = 0.12  # usual in ℓ from step to step: more follows the particles' noise, and less lags
_FIRST_CHANGE = 1.5  # the first step has no leverage to stay near
_MOST_ROUNDS = 10  # a leverage that has not settled by then cannot meet the calls
_SETTLED = 0.03  # in ℓ; after so small a step, the next would be within the particles' noise
_LONGEST_STEP = 0.5  # in ℓ, beyond which prices are far from linear in it
_UNJUDGED_STEPS = 2  # the first ones, which are too few to have built the smile
_LEAST_UNIFORM = 1e-9  # a Sobol coordinate of zero would give an infinite normal


class Noise(NamedTuple):
    """What the variance does to the particles, shaped (1 + its parameters, steps, particles).

    Row 0 has the values, and the other rows their slopes by each parameter.
    """

    moves: Singles  # of w
    clocks: Singles  # the variances of those moves


@dataclass(frozen=True)
class Leverage:
    """A fitted leverage, in the form that a kernel takes."""

    steps: LongSteps  # its parameters are the fit's coefficients, and then the variance's
    miss: float  # in vol: the root mean square, at the worst date


def particle_normals(years: Sequence[float]) -> Array:
    """Two rows for each time step of these lengths, and a column for each particle.

    The best Sobol coordinates go to the principal components of a Brownian path, in which each
    time counts in proportion to its own deviation.
    """
    from scipy.stats import qmc  # slow to load

    count = len(years)
    paths = np.tril(np.ones((count, count))) * np.sqrt(years)
    _, shapes = np.linalg.eigh(paths.T @ (paths / np.cumsum(years)[:, None]))
    largest_first = shapes[:, ::-1]
    uniforms = qmc.Sobol(2 * count, rng=0).random(PARTICLES).T.clip(_LEAST_UNIFORM)
    normals = largest_first @ ndtri(uniforms).reshape(count, -1)
    return np.asarray(normals).reshape(2 * count, -1)


class _Particles:
    """The particles and the leverage after the latest long step, each with its slopes by θ."""

    def __init__(self, fit: LocalVolFit, stretches: Sequence[Stretch], noise: Noise) -> None:
        rows, _, count = noise.moves.shape
        self.fit = fit
        self.targets = Targets(fit, stretches)
        self.variance_parameters = rows - 1
        self.of_variance = slice(fit.coefficients.size, None)  # their rows among all of θ
        parameters = fit.coefficients.size + self.variance_parameters
        self.x = np.zeros(count)
        self.x_slopes = np.zeros((parameters, count), np.float32)
        self.leverage = StepLeverage(np.zeros(LEVERAGE_TERMS), 0.0, np.zeros(LEVERAGE_TERMS))
        self.log_slopes: Array = np.zeros((parameters, LEVERAGE_TERMS))  # dℓ
        self.past: list[Trades] = []
        self.miss = 0.0

    def advance(
        self, stretch: Stretch, moves: NDArray[Any], clocks: NDArray[Any]
    ) -> tuple[Coordinate, Array]:
        """Fits the leverage of one long step, and moves the particles and their slopes over it.

        `moves` and `clocks` are this step's part of the `Noise`. It returns the step's coordinate,
        and how far each parameter moves each of that coordinate's bumps and each growth.
        """
        calls = self.targets.advance(stretch)
        overrun = clocks[0] - stretch.step_years
        step = self._fitted_step(stretch, calls, moves[0], overrun)

        # The skew is the mean of move × overrun, a year.
        covariances = (moves[1:] @ overrun + clocks[1:] @ moves[0]) / len(self.x)
        skew_slopes = covariances / stretch.step_years
        selector = self._padded(self.fit.selector(stretch.end))
        slopes = step.slopes()
        weights = step.growth_weights()

        # ∂g comes from the slopes of x₁ − x₀, so those of x₀ are read before they are replaced.
        from_start = self._growth_slopes_at_start(step, weights, moves[1:])
        self._carry_slopes(slopes, selector)
        self._add_variance_slopes(step, slopes, moves[1:], clocks[1:], skew_slopes)
        held_growth_slopes = self.x_slopes @ weights - from_start
        growth_slopes = self._refit_slopes(step, slopes, calls, weights, held_growth_slopes)

        self.past.append(Trades.of(self.x, step.x1, stretch.start))
        self.x = step.x1
        coordinate = step.coordinate
        if stretch.measure < 0:
            # The leverage is the same in either measure, but the growths hold only in this one.
            leverage = self.leverage._replace(growths=np.zeros(LEVERAGE_TERMS))
            coordinate = Coordinate(self.fit, stretch.end, -1, True, leverage)
            growth_slopes = np.zeros_like(growth_slopes)
        by_skew = np.pad(skew_slopes, (self.fit.coefficients.size, 0))
        return coordinate, np.column_stack([selector, self.log_slopes, by_skew, growth_slopes])

    @property
    def _stiffness(self) -> Array:
        """S, for the step that comes next."""
        change = _CHANGE if self.past else _FIRST_CHANGE
        return np.asarray(ROUGHNESS / change**2)

    def _padded(self, slopes: Array) -> Array:
        """Slopes by the local vol's coefficients, with zeros for the variance's parameters."""
        return np.pad(slopes, [(0, self.variance_parameters), (0, 0)])

    def _fitted_step(
        self, stretch: Stretch, calls: Calls, move: Array, overrun: Array
    ) -> ParticleStep:
        """Solves for ℓ and g, from the last step's. It returns the step that they give."""
        years = stretch.step_years
        earlier_logs = self.leverage.logs
        self.leverage = self.leverage._replace(skew=float(move @ overrun) / len(move) / years)
        past_gains = sum(map(calls.hedge_gains, self.past))

        def tried() -> tuple[ParticleStep, Array]:
            coordinate = Coordinate(self.fit, stretch.end, 1, True, self.leverage)
            step = ParticleStep(coordinate, years, self.x, move, overrun)
            gains = calls.hedge_gains(Trades.of(self.x, step.x1, stretch.start))
            return step, calls.prices(step.x1) - past_gains - gains - calls.wanted

        # SciPy's `least_squares` needs misses that depend on ℓ alone. Here g is corrected in the
        # same rounds; settling it inside each trial would multiply the passes over the particles.
        step, misses = tried()
        for _ in range(_MOST_ROUNDS - 1):
            change = self._gauss_newton_step(step, calls, misses, earlier_logs)
            size = abs(change).max()
            self.leverage = self.leverage._replace(
                logs=self.leverage.logs + change / max(1, size / _LONGEST_STEP),
                growths=self.leverage.growths + step.growths(),
            )
            step, misses = tried()
            if size < _SETTLED:
                break
        if len(self.past) >= _UNJUDGED_STEPS:
            self.miss = float(np.maximum(self.miss, calls.in_vol(misses)))  # which keeps a NaN
        return step

    def _gauss_newton_step(
        self, step: ParticleStep, calls: Calls, misses: Array, earlier_logs: Array
    ) -> Array:
        """The change in ℓ that would reach the minimum, were the misses linear in it."""
        jacobian = step.slopes(_FEW).by_bumps[LEVERAGE_BUMPS] @ calls.slopes(step.x1[:_FEW])
        stiffness = self._stiffness
        gradient = jacobian @ (misses * calls.weights)
        gradient += stiffness @ (self.leverage.logs - earlier_logs)
        return np.asarray(-np.linalg.solve(jacobian @ jacobian.T + stiffness, gradient))

    def _growth_slopes_at_start(
        self, step: ParticleStep, weights: Singles, move_slopes: Array
    ) -> Singles:
        """What ∂g must leave out of the slopes of x₁: those of x₀, and those of end′(w₀)·move.

        The second have a mean of zero, and would only add noise.
        """
        slopes = self.x_slopes @ weights
        of_moves = move_slopes * step.end.slope(step.w0) / np.exp(step.x1 - step.x0)
        slopes[self.of_variance] += of_moves @ weights
        return slopes

    def _carry_slopes(self, slopes: EndSlopes, selector: Array) -> None:
        """Turns dx₀ into the part of ∂x₁ that comes through x₀ and through the local vol."""
        self.x_slopes *= slopes.by_start.astype(np.float32)
        self.x_slopes += selector.astype(np.float32) @ slopes.by_bumps[VOL_BUMPS]

    def _add_variance_slopes(
        self,
        step: ParticleStep,
        slopes: EndSlopes,
        move_slopes: Array,
        clock_slopes: Array,
        skew_slopes: Array,
    ) -> None:
        """Adds the rest of ∂x₁, which comes through the move, the clock and the skew."""
        w_slopes = move_slopes + step.per_overrun * clock_slopes
        self.x_slopes[self.of_variance] += w_slopes * slopes.by_w
        self.x_slopes[self.of_variance] += np.outer(skew_slopes, slopes.by_bumps[SKEW_BUMP])

    def _refit_slopes(
        self,
        step: ParticleStep,
        slopes: EndSlopes,
        calls: Calls,
        weights: Singles,
        held_growth_slopes: Singles,
    ) -> Array:
        """Solves for dℓ, turns ∂x₁ into dx₁, and returns dg, by the module's last equations."""
        x_by_logs = slopes.by_bumps[LEVERAGE_BUMPS]
        x_by_growths = step.by_growths(slopes)
        misses_by_x = calls.slopes(step.x1)
        growths_by_logs = x_by_logs @ weights
        misses_by_growths = x_by_growths @ misses_by_x
        jacobian = x_by_logs @ misses_by_x + growths_by_logs @ misses_by_growths

        price_slopes = self.x_slopes @ misses_by_x + held_growth_slopes @ misses_by_growths
        miss_slopes = price_slopes - self._padded(calls.wanted_slopes) * calls.weights
        stiffness = self._stiffness
        sides = stiffness @ self.log_slopes.T - jacobian @ miss_slopes.T
        self.log_slopes = np.asarray(np.linalg.solve(jacobian @ jacobian.T + stiffness, sides)).T
        growth_slopes = held_growth_slopes + self.log_slopes @ growths_by_logs

        both = np.hstack([self.log_slopes, growth_slopes]).astype(np.float32)
        self.x_slopes += both @ np.vstack([x_by_logs, x_by_growths])
        return np.asarray(growth_slopes)


def fitted_leverage(fit: LocalVolFit, stretches: Sequence[Stretch], noise: Noise) -> Leverage:
    """The leverage for a local vol and a variance. Each stretch must be one long step."""
    particles = _Particles(fit, stretches, noise)
    coordinates, moves = [], []
    for index, stretch in enumerate(stretches):
        coordinate, moved = particles.advance(
            stretch, noise.moves[:, index], noise.clocks[:, index]
        )
        coordinates.append(coordinate)
        moves.append(moved)
    return Leverage(leveraged_steps(stretches, coordinates, moves), particles.miss)
