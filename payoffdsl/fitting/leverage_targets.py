"""What a leverage is fitted to: smoothed calls, under the local vol and on particles.

A call's payoff has a corner, so its mean over particles is rough in the leverage. Each call is
therefore given a further small lognormal move, of deviation s. With k the log of its strike, a
particle at x then pays Black's price,

    exp(x)·Φ(d) − exp(k)·Φ(d − s),    d = (x − k) / s + s / 2.

The forward equation gives what that should be worth, by running on for a variance of s².

Most of the particles' noise is taken out by a control variate: the gains of a delta hedge over each
long step so far. The level is a martingale, so their true mean is zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.fitting import black
from payoffdsl.fitting.coordinate import Coordinate
from payoffdsl.fitting.forward_equation import MOST_REACH, ForwardEquation
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.local_vol_shape import BUMP
from payoffdsl.fitting.long_steps import Stretch

# In deviations: more of them than the leverage has terms, and as far out as particles are many.
_STRIKES = np.linspace(-3.2, 2.8, 16)
_JUDGED = abs(_STRIKES) < 2.1  # further out, a miss in vol is mostly the particles' noise
_TRUST = np.exp(-(_STRIKES**2) / 4)  # the root of the particles' density at each strike
_SMOOTHING = 0.2  # s, in deviations: half the gap between strikes, so it hides little of the smile
_NOISE = 0.02  # in the log leverage that one call at the money implies; more smooths the leverage
_MARGIN = 8  # times s, past the outer strikes: beyond it every call is linear in the level
_CELLS = 1024  # in which calls are tabulated: about twenty to each s
_TRADE_CELLS = 160  # for a hedge, which may be rough, since any hedge has a mean of zero
_LEAST_WIDTH = 1e-12  # of such a cell, as all particles start from one level
_REACH = 20  # deviations, of the forward equation's grid; steep wings carry value far out


class Trades(NamedTuple):
    """What a hedge needs to know of one long step. Particles are put in cells by their start."""

    logs: Array  # x in the middle of each cell
    gains: Array  # of the level, summed over a cell and divided by the number of all particles
    years: float  # from today to the step's start

    @staticmethod
    def of(x0: Array, x1: Array, years: float) -> Trades:
        lowest = x0.min()
        width = np.ptp(x0) / (_TRADE_CELLS - 1) + _LEAST_WIDTH
        cells = ((x0 - lowest) / width + 0.5).astype(np.intp)
        gains = np.bincount(cells, np.exp(x1) - np.exp(x0), _TRADE_CELLS) / len(x0)
        return Trades(lowest + width * np.arange(_TRADE_CELLS), gains, years)


class Calls:
    """The smoothed calls that expire at the end of one long step. Prices are time values."""

    wanted: Array  # their prices under the local vol, which `Targets` sets
    wanted_slopes: Array  # of those, by the local vol's coefficients

    def __init__(self, plain: Coordinate, stretch: Stretch) -> None:
        """`plain` is the local vol's own coordinate, with no leverage, which spaces the strikes."""
        self.deviation = float(plain.deviation[0])
        self.years = stretch.end
        self.log_strikes = plain.x.value(_STRIKES * plain.root_time)
        self.smoothing = _SMOOTHING * self.deviation
        margin = _MARGIN * self.smoothing
        self._grid = np.linspace(
            self.log_strikes[0] - margin, self.log_strikes[-1] + margin, _CELLS
        )
        d = (self._grid - self.log_strikes[:, None]) / self.smoothing + self.smoothing / 2
        self._deltas = ndtr(d)
        self._cash = -np.exp(self.log_strikes)[:, None] * ndtr(d - self.smoothing)
        self._vegas = black.vega(_STRIKES * self.deviation, np.array(self.deviation))
        # This step's leverage moves only this step's fraction of a call's variance.
        by_leverage = self._vegas * self.deviation * (1 - stretch.start / stretch.end)
        self.weights = _TRUST / (by_leverage * _NOISE)

    def _cells(self, x: Array) -> NDArray[np.intp]:
        """The index of the grid's point nearest to each x."""
        in_cells = (x - self._grid[0]) / (self._grid[1] - self._grid[0]) + 0.5
        return np.asarray(in_cells.clip(0, _CELLS - 1).astype(np.intp))

    def prices(self, x: Array) -> Array:
        """The mean over particles at `x`. Within a cell, each call is taken as its tangent."""
        cells = self._cells(x)
        levels = np.bincount(cells, np.exp(x), _CELLS) / len(x)
        counts = np.bincount(cells, None, _CELLS) / len(x)
        intrinsic = -np.expm1(self.log_strikes).clip(max=0)
        return np.asarray(self._deltas @ levels + self._cash @ counts - intrinsic)

    def hedge_gains(self, trades: Trades) -> Array:
        """What each call's hedge gained over one step, on average. Its delta is near Black's."""
        left = self.deviation * math.sqrt(1 + _SMOOTHING**2 - trades.years / self.years)
        deltas = ndtr((trades.logs - self.log_strikes[:, None]) / left + left)
        return np.asarray(deltas @ trades.gains)

    def slopes(self, x: Array) -> Array:
        """The slope of each weighted price (column) by each particle's x (row).

        A fixed hedge, of about today's delta, is taken off to lessen the noise.
        """
        table = (self._deltas.T - ndtr(-_STRIKES)) * self.weights
        return np.asarray(table[self._cells(x)] * (np.exp(x) / len(x))[:, None], np.float32)

    def in_vol(self, misses: Array) -> float:
        """The root mean square of these misses in price, as vols, within two deviations."""
        return math.sqrt(np.mean((misses / self._vegas)[_JUDGED] ** 2) / self.years)


class Targets:
    """Steps the forward equation, with its slopes by the local vol's coefficients."""

    def __init__(self, fit: LocalVolFit, stretches: Sequence[Stretch]) -> None:
        self.fit = fit
        first = fit.smiles[0]
        last = fit.smiles[-1]
        narrowest = first.deviation * math.sqrt(stretches[0].end / first.years)
        widest = last.deviation * math.sqrt(max(stretches[-1].end / last.years, 1))
        self.equation = ForwardEquation(narrowest, min(_REACH * widest, MOST_REACH))
        self.solution: Array | None = None
        self.slopes = np.zeros((fit.coefficients.size, len(self.equation.x)))

    def advance(self, stretch: Stretch) -> Calls:
        """Moves on to the end of the next long step, and gives the calls that expire there."""
        fit = self.fit
        equation = self.equation
        years = stretch.step_years
        vols = fit.bumped_vols(fit.index_at(stretch.end), equation.x)
        of_vols = (vols[1:] - vols[0]) / BUMP
        carried, added = equation.changes(self.solution, vols[0], years, self.slopes, of_vols)
        self.slopes = carried + fit.selector(stretch.end) @ added
        self.solution = equation.advance(self.solution, vols[0], years)

        # The smoothing is a vol of 1 for s² years, which no coefficient changes.
        calls = Calls(Coordinate(fit, stretch.end, 1, False), stretch)
        ones = np.ones(len(equation.x))
        variance = calls.smoothing**2
        smoothed = equation.advance(self.solution, ones, variance)
        slopes, _ = equation.changes(self.solution, ones, variance, self.slopes, of_vols[:0])
        matrix, offsets = equation.reader(calls.log_strikes)
        calls.wanted = matrix @ smoothed + offsets
        calls.wanted_slopes = slopes @ matrix.T
        return calls
