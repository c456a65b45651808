"""A smooth local volatility whose prices come close to the quotes.

Between two expiries the log of the local vol is a Chebyshev series in a squashed log-moneyness, so
it is positive, and level in both wings. Any such model is free of arbitrage, whatever the quotes
hold. Its coefficients minimise the squared misses plus a penalty on bends and on changes from one
expiry to the next. The penalty grows with the quotes' noise, which the fit itself estimates.

    squashed = x / (width + √(x² + width²)),    series = Σ coefficients[k]·T_k(squashed),
    log σ = middle + R·tanh((series − middle) / R),

where `middle` is the series at x = 0, and R is the most that a wing may stray from it.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import cho_factor, cho_solve

from payoffdsl.base.arrays import Array
from payoffdsl.base.identity import digest
from payoffdsl.base.recent import RecentFits
from payoffdsl.fitting.approximation import to_powers
from payoffdsl.fitting.forward_equation import ForwardEquation
from payoffdsl.fitting.quotes import Quality, Smile, quality_of

TERMS = 12  # for each expiry: more follow sharper smiles, and slow the fit and every note's Greeks
_WIDTH = 1.1  # in deviations
# Noise is a share of the usual vol. The rest are what real surfaces' log local vols do.
_FIRST_NOISE, _LEAST_NOISE = 0.03, 3e-4
_SLIP = 0.1  # a larger miss says no more about the other quotes
_USUAL_SLOPE, _USUAL_BEND, _USUAL_DRIFT = 3.0, 3.0, 1.0
_LOG_RANGE = 2.5  # of a wing over the vol at the money
BUMP = 1e-6  # for slopes by differences: more would show curvature, and less would show rounding
_BUMPS = BUMP * np.eye(TERMS + 1, TERMS, -1)
_TERMS_AT_ZERO = chebyshev.chebvander(0.0, TERMS - 1)[0]
_MOST_ROUNDS = 60  # about ten are usual; quotes that cannot be met take more


@dataclass(frozen=True, eq=False)
class LocalVolFit:
    key: str  # a hash of all that it was fitted from, the same in every process
    smiles: tuple[Smile, ...]
    widths: Array
    coefficients: Array  # a row for each expiry
    noise: float
    prices: tuple[Array, ...]  # the martingale's time value at each quote
    worth_below_zero: float  # of a put struck at zero on the last expiry, over the forward
    # Of the flattened coefficients, by each expiry's vols, then its forward, then its floor.
    sensitivities: Array

    def vols(self, index: int, x: Array) -> Array:
        """Up to expiry `index`, at logs `x` of the martingale.

        Past the last expiry it is the root mean square of all before, so implied vols stay level.
        """
        if index < len(self.smiles):
            return _vols(self.coefficients[index], _terms(x, self.widths[index]))
        variances = [self.vols(i, x) ** 2 for i in range(len(self.smiles))]
        return np.asarray(np.sqrt(self._shares @ variances))

    def bumped_vols(self, index: int, x: Array) -> Array:
        """A row of `vols`, and then one with each of its `own` coefficients raised by `BUMP`."""
        if index < len(self.smiles):
            return _vols(self.coefficients[index] + _BUMPS, _terms(x, self.widths[index]))
        variances = np.array([self.bumped_vols(i, x) ** 2 for i in range(len(self.smiles))])
        changes = (variances[:, 1:] - variances[:, :1]) * self._shares[:, None, None]
        rows = np.vstack([np.zeros(len(x)), *changes]) + self._shares @ variances[:, 0]
        return np.asarray(np.sqrt(rows))

    @property
    def _shares(self) -> Array:
        """Of the time to the last expiry, that each expiry's local vol holds for."""
        times = np.array([0.0, *(smile.years for smile in self.smiles)])
        return np.asarray(np.diff(times) / self.smiles[-1].years)

    @property
    def at_the_money(self) -> Array:
        """The local vol up to each expiry, and then past the last."""
        vols = np.exp(self.coefficients @ _TERMS_AT_ZERO)
        return np.append(vols, math.sqrt(self._shares @ vols**2))

    def index_at(self, years: float) -> int:
        return bisect.bisect_left([smile.years for smile in self.smiles], years)

    def own(self, years: float) -> Array:
        """A column for each coefficient that the local vol then depends on, which picks it out."""
        index = self.index_at(years)
        if index < len(self.smiles):
            return np.eye(self.coefficients.size, TERMS, -index * TERMS)
        return np.eye(self.coefficients.size)

    @functools.cached_property
    def quality(self) -> Quality:
        return quality_of(self.smiles, self.prices)


def _terms(x: Array, width: float) -> Array:
    """A row for each Chebyshev polynomial, less its value at the money."""
    squashed = x / (width + np.hypot(x, width))
    powers = np.vander(squashed, TERMS, increasing=True)
    return np.asarray(to_powers(TERMS - 1)[:, 1:] @ powers.T[1:])


def _vols(coefficients: Array, terms: Array) -> Array:
    middle = (coefficients @ _TERMS_AT_ZERO)[..., None]
    away = coefficients @ terms
    return np.asarray(np.exp(middle + _LOG_RANGE * np.tanh(away / _LOG_RANGE)))


@functools.cache
def _mean_square(order: int) -> Array:
    """The quadratic form that gives it, for a series' derivative of this order."""
    points, weights = np.polynomial.legendre.leggauss(TERMS)
    values = chebyshev.chebval(points, chebyshev.chebder(np.eye(TERMS), order))
    return np.asarray((values * weights / 2) @ values.T)


def _penalty(smiles: Sequence[Smile]) -> Array:
    """The quadratic form that measures how unusual a local vol is."""
    own = _mean_square(1) / _USUAL_SLOPE**2 + _mean_square(2) / _USUAL_BEND**2
    # Shapes wander with the log of time.
    gaps = np.diff(np.log([smile.years for smile in smiles]))
    changes = np.diff(np.eye(len(smiles)), axis=0) / np.sqrt(gaps)[:, None]
    between = (_mean_square(0) + _mean_square(1)) / _USUAL_DRIFT**2
    return np.asarray(np.kron(np.eye(len(smiles)), own) + np.kron(changes.T @ changes, between))


class _Problem:
    def __init__(self, smiles: Sequence[Smile], widths: Array) -> None:
        self.smiles = smiles
        deviations = [smile.deviation for smile in smiles]
        furthest = max(float(abs(smile.places).max()) for smile in smiles)
        self.equation = ForwardEquation(min(deviations), min(16 * max(deviations), 40) + furthest)
        self.terms = [_terms(self.equation.x, width) for width in widths]
        self.readers = [self.equation.reader(smile.places) for smile in smiles]
        self.lengths = np.diff([0.0, *(smile.years for smile in smiles)])

    def prices(self, flat: Array) -> tuple[list[Array], list[Array]]:
        """At each expiry: the values on the grid, and at the quotes."""
        grids: list[Array] = []
        for index, row in enumerate(flat.reshape(-1, TERMS)):
            vols = _vols(row, self.terms[index])
            start = grids[-1] if grids else None
            grids.append(self.equation.advance(start, vols, self.lengths[index]))
        return grids, [a @ grid + b for (a, b), grid in zip(self.readers, grids, strict=True)]

    def put_at_zero(self, grid: Array) -> float:
        """At the last expiry, over the forward. It has a value only if the floor is below zero."""
        last = self.smiles[-1]
        if last.floor >= -1e-6 * last.forward:
            return 0.0
        place = max(math.log(-last.floor / (last.forward - last.floor)), self.equation.x[0])
        matrix, offsets = self.equation.reader(np.array([place]))
        return float((matrix @ grid + offsets)[0]) / last.gearing

    def misses(self, prices: Sequence[Array]) -> Array:
        return np.concatenate([x.misses(y) for x, y in zip(self.smiles, prices, strict=True)])

    def jacobian(self, flat: Array, grids: Sequence[Array], prices: Sequence[Array]) -> Array:
        """Each expiry's own changes, and the earlier ones carried through it."""
        blocks = []
        changes = np.empty((0, len(self.equation.x)))
        for index, row in enumerate(flat.reshape(-1, TERMS)):
            vols = _vols(row + _BUMPS, self.terms[index])
            start = grids[index - 1] if index else None
            by_own = (vols[1:] - vols[0]) / BUMP
            changes = np.concatenate(
                self.equation.changes(start, vols[0], self.lengths[index], changes, by_own)
            )
            block = np.zeros((len(prices[index]), len(flat)))
            block[:, : len(changes)] = self.readers[index][0] @ changes.T
            blocks.append(block * self.smiles[index].miss_slopes(prices[index])[:, None])
        return np.concatenate(blocks)

    def pulls(self, grids: Sequence[Array], prices: Sequence[Array], jacobian: Array) -> Array:
        """How each quote, forward and floor changes the gradient of the squared misses."""
        columns = []
        first = 0
        for smile, grid, own in zip(self.smiles, grids, prices, strict=True):
            rows = jacobian[first : first + len(own)].T
            first += len(own)
            usual = smile.misses(own)
            raised = replace(smile, vols=tuple(x + BUMP for x in smile.vols))
            columns.append(rows * (raised.misses(own) - usual) / BUMP)
            size = BUMP * smile.forward
            for moved in (
                replace(smile, forward=smile.forward + size),
                replace(smile, floor=smile.floor + size),
            ):
                matrix, offsets = self.equation.reader(moved.places)
                columns.append(rows @ (moved.misses(matrix @ grid + offsets) - usual) / size)
        return np.column_stack(columns)


def _noise(jacobian: Array, misses: Array, flat: Array, penalty: Array, noise: float) -> float:
    """What the linearised fit would leave, over the degrees of freedom that it would leave."""
    normal, count = jacobian.T @ jacobian, len(misses)
    factor = cho_factor(normal + noise**2 * penalty)
    left = misses - jacobian @ cho_solve(factor, jacobian.T @ misses + noise**2 * penalty @ flat)
    left = left.clip(-_SLIP, _SLIP)
    used = np.trace(cho_solve(factor, normal))
    return math.sqrt(left @ left / max(count - used, 0.5) + _LEAST_NOISE**2)


FITS = RecentFits[LocalVolFit](256, shared_as="local vol")


def fitted(
    smiles: tuple[Smile, ...], start: LocalVolFit | None = None, is_bumped: bool = False
) -> LocalVolFit:
    """A surface is fitted once, and kept in `FITS`."""
    key = digest(repr(smiles), start.key if start else "", str(is_bumped))
    return FITS.get(key, lambda: _fitted(key, smiles, start, is_bumped))


def _fitted(
    key: str, smiles: tuple[Smile, ...], start: LocalVolFit | None, is_bumped: bool
) -> LocalVolFit:
    """Gauss-Newton, perhaps from the fit to the same market before it moved.

    A bump for a Greek keeps that fit's smoothing and widths, as `sensitivities` do.
    """
    widths, noise = np.array([_WIDTH * smile.deviation for smile in smiles]), _FIRST_NOISE
    flat = np.outer([math.log(x.usual_vol * x.gearing) for x in smiles], np.eye(TERMS)[0]).ravel()
    if start:
        widths = start.widths if is_bumped else widths
        noise, flat = start.noise, start.coefficients.ravel()
    problem, penalty = _Problem(smiles, widths), _penalty(smiles)
    grids, prices = problem.prices(flat)
    for _ in range(_MOST_ROUNDS):
        misses, jacobian = problem.misses(prices), problem.jacobian(flat, grids, prices)
        earlier_noise = noise
        if not is_bumped:
            noise = max(_noise(jacobian, misses, flat, penalty, noise), noise / 4)
        weighted = noise**2 * penalty
        factor = cho_factor(jacobian.T @ jacobian + weighted)
        gradient = jacobian.T @ misses + weighted @ flat
        step = -cho_solve(factor, gradient)
        if -gradient @ step < 1e-12 and abs(noise / earlier_noise - 1) < 1e-3:
            break
        cost = misses @ misses + flat @ weighted @ flat
        for share in 0.5 ** np.arange(8) / max(1.0, abs(step).max()):
            trial = flat + share * step
            trial_grids, trial_prices = problem.prices(trial)
            left = problem.misses(trial_prices)
            if left @ left + trial @ weighted @ trial < cost:
                flat, grids, prices = trial, trial_grids, trial_prices
                break
        else:
            break
    sensitivities = -cho_solve(factor, problem.pulls(grids, prices, jacobian))
    below = problem.put_at_zero(grids[-1])
    coefficients = flat.reshape(-1, TERMS)
    return LocalVolFit(
        key, smiles, widths, coefficients, noise, tuple(prices), below, sensitivities
    )
