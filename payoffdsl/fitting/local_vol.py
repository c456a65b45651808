"""Fits a smooth local volatility, whose prices come close to the quotes.

Each expiry has coefficients for the formula in `local_vol_shape`. Any such model is free of
arbitrage, whatever the quotes hold. `forward_equation` gives its prices, and `quotes` their misses
m. With c all the coefficients laid end to end, and Ω the penalty's quadratic form, the fit
minimises

    m(c)ᵀ·m(c) + noise²·cᵀ·Ω·c.

With J = ∂m/∂c, a Gauss-Newton step is

    Δc = −H⁻¹·(Jᵀ·m + noise²·Ω·c),    H = Jᵀ·J + noise²·Ω.

The quotes' noise is estimated before each step, from the misses that the step would leave:

    noise² = |m + J·Δc|² / (the number of quotes − trace(H⁻¹·Jᵀ·J)).

At the minimum the gradient is zero, and stays zero when an input θ, such as a quote, moves. With
the noise held, and second derivatives of m left out as above, ∂c/∂θ = −H⁻¹·Jᵀ·∂m/∂θ.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from payoffdsl.base.arrays import Array
from payoffdsl.base.identity import digest
from payoffdsl.base.recent import RecentFits
from payoffdsl.fitting.forward_equation import MOST_REACH, ForwardEquation
from payoffdsl.fitting.local_vol_shape import (
    BUMP,
    TERMS,
    bumped_shape_vols,
    log_at_the_money,
    penalty_form,
    shape_terms,
    shape_vols,
)
from payoffdsl.fitting.quotes import Quality, Smile, quality_of

_WIDTH = 1.1  # of the shape, in deviations; less spends its terms on the middle, and more on wings
_REACH = 16  # deviations past the furthest strike; steep wings carry value far beyond a normal's
_LEAST_DEBT = 1e-6  # of the forward: a floor less far below zero is rounding

# The noise is a fraction of the usual vol, as the misses are.
_FIRST_NOISE = 0.03  # high, so that the first steps, from a flat vol, are smooth
_LEAST_NOISE = 3e-4  # keeps some smoothing for exact quotes, which do not settle the wings
_NOISE_FALL = 4  # at most, in a round: the linearised fit promises more than a step delivers
_SLIP = 0.1  # a larger miss says no more about the other quotes
_LEAST_FREEDOM = 0.5  # degrees; the fit may use up all that a few quotes have

_MOST_ROUNDS = 60  # about ten are usual; quotes that cannot be met take more
_SETTLED_COST = 1e-12  # a step that promises less would change no vol by a millionth of itself
_SETTLED_NOISE = 1e-3  # of itself, in a round; the fit hardly feels such a change
_LONGEST_STEP = 1.0  # in any coefficient, beyond which prices are far from linear in it
_HALVINGS = 8  # of a step, before the fit is taken to be as good as it can get


@dataclass(frozen=True, eq=False)
class LocalVolFit:
    """A fitted local vol. Number `index` holds from the expiry before up to expiry `index`."""

    key: str  # a hash of all that it was fitted from, the same in every process
    smiles: tuple[Smile, ...]
    widths: Array  # of each expiry's shape
    coefficients: Array  # a row for each expiry
    noise: float
    prices: tuple[Array, ...]  # the martingale's time value at each quote
    worth_below_zero: float  # of a put struck at zero on the last expiry, over the forward
    # ∂c/∂θ. The columns are each expiry's vols, then its forward, then its floor.
    sensitivities: Array

    def vols(self, index: int, x: Array) -> Array:
        """Local vol number `index`, at logs `x` of the martingale.

        Past the last expiry it is the root mean square of all before, so implied vols stay level.
        """
        if index < len(self.smiles):
            return shape_vols(self.coefficients[index], shape_terms(x, self.widths[index]))
        variances = [self.vols(i, x) ** 2 for i in range(len(self.smiles))]
        return np.asarray(np.sqrt(self._fractions @ variances))

    def bumped_vols(self, index: int, x: Array) -> Array:
        """A row of `vols`, and then one with each coefficient that it uses raised by `BUMP`."""
        if index < len(self.smiles):
            return bumped_shape_vols(self.coefficients[index], shape_terms(x, self.widths[index]))
        variances = np.array([self.bumped_vols(i, x) ** 2 for i in range(len(self.smiles))])
        changes = (variances[:, 1:] - variances[:, :1]) * self._fractions[:, None, None]
        rows = np.vstack([np.zeros(len(x)), *changes]) + self._fractions @ variances[:, 0]
        return np.asarray(np.sqrt(rows))

    def selector(self, years: float) -> Array:
        """Ones and zeros that say which coefficient (row) each bump (column) at that time moves."""
        index = self.index_at(years)
        if index < len(self.smiles):
            return np.eye(self.coefficients.size, TERMS, -index * TERMS)
        return np.eye(self.coefficients.size)

    @property
    def _fractions(self) -> Array:
        """The fraction of the time to the last expiry for which each local vol holds."""
        times = np.array([0.0, *(smile.years for smile in self.smiles)])
        return np.asarray(np.diff(times) / self.smiles[-1].years)

    @property
    def at_the_money(self) -> Array:
        """The local vol at x = 0: up to each expiry, and then past the last."""
        vols = np.exp(log_at_the_money(self.coefficients))
        return np.append(vols, math.sqrt(self._fractions @ vols**2))

    def index_at(self, years: float) -> int:
        """The number of the local vol that holds just before that time."""
        return bisect.bisect_left([smile.years for smile in self.smiles], years)

    @functools.cached_property
    def quality(self) -> Quality:
        return quality_of(self.smiles, self.prices)


class _Candidate(NamedTuple):
    """Some coefficients, and what they give."""

    coefficients: Array  # c
    solutions: list[Array]  # of the forward equation, on its grid, at each expiry
    prices: list[Array]  # the time values at each expiry's strikes
    misses: Array  # m

    def cost(self, penalty: Array) -> float:
        return float(self.misses @ self.misses + self.coefficients @ penalty @ self.coefficients)


class _Problem:
    """The misses of one surface's quotes as a function of the coefficients, and their slopes."""

    def __init__(self, smiles: Sequence[Smile], widths: Array) -> None:
        self.smiles = smiles
        deviations = [smile.deviation for smile in smiles]
        furthest = max(float(abs(smile.log_strikes).max()) for smile in smiles)
        widest = min(_REACH * max(deviations), MOST_REACH) + furthest
        self.equation = ForwardEquation(min(deviations), widest)
        self.terms = [shape_terms(self.equation.x, width) for width in widths]
        self.readers = [self.equation.reader(smile.log_strikes) for smile in smiles]
        self.lengths = np.diff([0.0, *(smile.years for smile in smiles)])

    def candidate(self, coefficients: Array) -> _Candidate:
        solutions, prices, misses = [], [], []
        solution = None
        for index, row in enumerate(coefficients.reshape(-1, TERMS)):
            vols = shape_vols(row, self.terms[index])
            solution = self.equation.advance(solution, vols, self.lengths[index])
            matrix, offsets = self.readers[index]
            solutions.append(solution)
            prices.append(matrix @ solution + offsets)
            misses.append(self.smiles[index].misses(prices[index]))
        return _Candidate(coefficients, solutions, prices, np.concatenate(misses))

    def improved(self, current: _Candidate, step: Array, penalty: Array) -> _Candidate | None:
        """Takes the step, or the first of its halves that lowers the cost. None if none does."""
        cost = current.cost(penalty)
        too_long = max(1.0, abs(step).max() / _LONGEST_STEP)
        for fraction in 0.5 ** np.arange(_HALVINGS) / too_long:
            trial = self.candidate(current.coefficients + fraction * step)
            if trial.cost(penalty) < cost:
                return trial
        return None

    def jacobian(self, current: _Candidate) -> Array:
        """J. An expiry's prices move with its own coefficients, and with all earlier ones."""
        blocks = []
        changes = np.empty((0, len(self.equation.x)))  # of the solution, by each coefficient so far
        for index, row in enumerate(current.coefficients.reshape(-1, TERMS)):
            vols = bumped_shape_vols(row, self.terms[index])
            of_vols = (vols[1:] - vols[0]) / BUMP
            start = current.solutions[index - 1] if index else None
            changes = np.concatenate(
                self.equation.changes(start, vols[0], self.lengths[index], changes, of_vols)
            )
            prices = current.prices[index]
            matrix, _ = self.readers[index]
            block = np.zeros((len(prices), len(current.coefficients)))
            block[:, : len(changes)] = matrix @ changes.T
            blocks.append(block * self.smiles[index].miss_slopes(prices)[:, None])
        return np.concatenate(blocks)

    def gradient_slopes(self, current: _Candidate, jacobian: Array) -> Array:
        """Jᵀ·∂m/∂θ, with a column for each expiry's vols, then its forward, then its floor."""
        columns = []
        first = 0
        for smile, solution, prices in zip(
            self.smiles, current.solutions, current.prices, strict=True
        ):
            transposed = jacobian[first : first + len(prices)].T
            first += len(prices)
            usual = smile.misses(prices)
            # A miss is taken to move with its own quote alone, so one bump serves them all.
            raised = replace(smile, vols=tuple(vol + BUMP for vol in smile.vols))
            columns.append(transposed * (raised.misses(prices) - usual) / BUMP)
            size = BUMP * smile.forward
            for moved in (
                replace(smile, forward=smile.forward + size),
                replace(smile, floor=smile.floor + size),
            ):
                matrix, offsets = self.equation.reader(moved.log_strikes)
                changes = moved.misses(matrix @ solution + offsets) - usual
                columns.append(transposed @ changes / size)
        return np.column_stack(columns)

    def put_at_zero(self, current: _Candidate) -> float:
        """A put struck at zero on the last expiry, over the forward.

        It has a value only if the floor is below zero, so that the level can be too.
        """
        last = self.smiles[-1]
        if last.floor >= -_LEAST_DEBT * last.forward:
            return 0.0
        log_strike = max(math.log(-last.floor / (last.forward - last.floor)), self.equation.x[0])
        matrix, offsets = self.equation.reader(np.array([log_strike]))
        return float((matrix @ current.solutions[-1] + offsets)[0]) / last.gearing


def _estimated_noise(current: _Candidate, jacobian: Array, form: Array, noise: float) -> float:
    """The next estimate, from the step that the last one, `noise`, would give. `form` is Ω."""
    normal = jacobian.T @ jacobian
    factor = cho_factor(normal + noise**2 * form)
    gradient = jacobian.T @ current.misses + noise**2 * form @ current.coefficients
    left = (current.misses - jacobian @ cho_solve(factor, gradient)).clip(-_SLIP, _SLIP)
    freedom = len(left) - np.trace(cho_solve(factor, normal))
    return math.sqrt(left @ left / max(freedom, _LEAST_FREEDOM) + _LEAST_NOISE**2)


def _level_coefficients(smiles: Sequence[Smile]) -> Array:
    """A first guess: at each expiry, a local vol that is the same at every strike."""
    coefficients = np.zeros((len(smiles), TERMS))
    coefficients[:, 0] = [math.log(smile.usual_vol * smile.gearing) for smile in smiles]
    return coefficients


# Enough for a large book's underlyings and their bumps; each one kept costs memory.
FITS = RecentFits[LocalVolFit](256, shared_as="local vol")


def fitted(
    smiles: tuple[Smile, ...], start: LocalVolFit | None = None, is_bumped: bool = False
) -> LocalVolFit:
    """The fit to a surface, which is made once and kept in `FITS`.

    `start` is the fit to the same market before it moved. If the move `is_bumped` for a Greek, that
    fit's noise and widths are kept, as `sensitivities` keep them.
    """
    key = digest(repr(smiles), start.key if start else "", str(is_bumped))
    return FITS.get(key, lambda: _fitted(key, smiles, start, is_bumped))


def _fitted(
    key: str, smiles: tuple[Smile, ...], start: LocalVolFit | None, is_bumped: bool
) -> LocalVolFit:
    if start and is_bumped:
        widths = start.widths
    else:
        widths = np.array([_WIDTH * smile.deviation for smile in smiles])
    noise = start.noise if start else _FIRST_NOISE
    guess = start.coefficients if start else _level_coefficients(smiles)
    problem = _Problem(smiles, widths)
    form = penalty_form([smile.years for smile in smiles])
    current = problem.candidate(guess.ravel())
    # SciPy's `least_squares` cannot change its objective between steps, as the noise does here.
    # Even with the noise given it is slower, and loading it takes over twice as long as a fit.
    for _ in range(_MOST_ROUNDS):
        jacobian = problem.jacobian(current)
        earlier_noise = noise
        if not is_bumped:
            noise = max(_estimated_noise(current, jacobian, form, noise), noise / _NOISE_FALL)
        penalty = noise**2 * form
        factor = cho_factor(jacobian.T @ jacobian + penalty)
        gradient = jacobian.T @ current.misses + penalty @ current.coefficients
        step = -cho_solve(factor, gradient)
        if -gradient @ step < _SETTLED_COST and abs(noise / earlier_noise - 1) < _SETTLED_NOISE:
            break
        better = problem.improved(current, step, penalty)
        if better is None:
            break
        current = better
    return LocalVolFit(
        key=key,
        smiles=smiles,
        widths=widths,
        coefficients=current.coefficients.reshape(-1, TERMS),
        noise=noise,
        prices=tuple(current.prices),
        worth_below_zero=problem.put_at_zero(current),
        sensitivities=-cho_solve(factor, problem.gradient_slopes(current, jacobian)),
    )
