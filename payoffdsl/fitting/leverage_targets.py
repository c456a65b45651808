"""What a leverage is fitted to: smoothed calls, under the local vol and on particles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.fitting import black
from payoffdsl.fitting.coordinate import Coordinate
from payoffdsl.fitting.forward_equation import ForwardEquation
from payoffdsl.fitting.local_vol import BUMP, LocalVolFit
from payoffdsl.fitting.long_steps import Stretch

_STRIKES = np.linspace(-3.2, 2.8, 16)  # in deviations
_SMOOTHING = 0.2  # of a deviation
_NOISE = 0.02  # in the log leverage that one call at the money implies
_CELLS, _TRADE_CELLS = 1024, 160


class Trades(NamedTuple):
    """The levels from which particles start a step, in cells, and what the level gains in each."""

    levels: Array
    gains: Array
    years: float

    @staticmethod
    def of(before: Array, after: Array, years: float) -> Trades:
        low, width = before.min(), np.ptp(before) / (_TRADE_CELLS - 1) + 1e-12
        cells = ((before - low) / width + 0.5).astype(np.intp)
        gains = np.bincount(cells, np.exp(after) - np.exp(before), _TRADE_CELLS) / len(before)
        return Trades(low + width * np.arange(_TRADE_CELLS), gains, years)


class Calls:
    """At a step's end, after a further small lognormal move. Prices are time values."""

    wanted: Array
    wanted_slopes: Array  # by the local vol's coefficients

    def __init__(self, plain: Coordinate, stretch: Stretch) -> None:
        self.deviation = float(plain.deviation[0])
        self.years = stretch.end
        self.logs = plain.x.first(_STRIKES * plain.root_time)
        self.smoothing = smoothing = _SMOOTHING * self.deviation
        self._grid = np.linspace(
            self.logs[0] - 8 * smoothing, self.logs[-1] + 8 * smoothing, _CELLS
        )
        upper = (self._grid - self.logs[:, None]) / smoothing + smoothing / 2
        self._shares, self._cash = (
            ndtr(upper),
            -np.exp(self.logs)[:, None] * ndtr(upper - smoothing),
        )
        self._vegas = black.vega(_STRIKES * self.deviation, np.array(self.deviation))
        by_leverage = self._vegas * self.deviation * (1 - stretch.start / stretch.end)
        self.weights = np.exp(-(_STRIKES**2) / 4) / (by_leverage * _NOISE)

    def _cells(self, x: Array) -> Array:
        place = (x - self._grid[0]) / (self._grid[1] - self._grid[0]) + 0.5
        return np.asarray(place.clip(0, _CELLS - 1).astype(np.intp))

    def prices(self, x: Array) -> Array:
        """Within a cell, each call is taken as its tangent."""
        cells = self._cells(x)
        levels, counts = (np.bincount(cells, w, _CELLS) / len(x) for w in (np.exp(x), None))
        return np.asarray(
            self._shares @ levels + self._cash @ counts + np.expm1(self.logs).clip(max=0)
        )

    def hedge_gains(self, trades: Trades) -> Array:
        """Of a delta hedge over one step. Their mean is zero, and they hold most of the noise."""
        left = self.deviation * math.sqrt(1 + _SMOOTHING**2 - trades.years / self.years)
        return np.asarray(ndtr((trades.levels - self.logs[:, None]) / left + left) @ trades.gains)

    def slopes(self, x: Array) -> Array:
        """Of the weighted prices, less those of a fixed hedge: a row for each particle."""
        table = (self._shares.T - ndtr(-_STRIKES)) * self.weights
        return np.asarray(table[self._cells(x)] * (np.exp(x) / len(x))[:, None], np.float32)

    def in_vol(self, misses: Array) -> float:
        """The root mean square, within two deviations."""
        return math.sqrt(np.mean((misses / self._vegas)[abs(_STRIKES) < 2.1] ** 2) / self.years)


class Targets:
    """Steps the forward equation, with its slopes by the local vol's coefficients."""

    def __init__(self, fit: LocalVolFit, stretches: Sequence[Stretch]) -> None:
        self.fit, last = fit, fit.smiles[-1]
        first = fit.smiles[0].deviation * math.sqrt(stretches[0].end / fit.smiles[0].years)
        widest = last.deviation * math.sqrt(max(stretches[-1].end / last.years, 1))
        self.equation = ForwardEquation(first, min(20 * widest, 40))
        self.grid: Array | None = None
        self.slopes = np.zeros((fit.coefficients.size, len(self.equation.x)))

    def advance(self, stretch: Stretch) -> Calls:
        fit = self.fit
        years = stretch.end - stretch.start
        own = fit.own(stretch.end)
        vols = fit.bumped_vols(fit.index_at(stretch.end), self.equation.x)
        by_own = (vols[1:] - vols[0]) / BUMP
        carried, added = self.equation.changes(self.grid, vols[0], years, self.slopes, by_own)
        self.slopes = carried + own @ added
        self.grid = self.equation.advance(self.grid, vols[0], years)
        calls = Calls(Coordinate(fit, stretch.end, 1, False), stretch)
        smoothing = self.grid, np.ones(len(self.grid)), calls.smoothing**2
        matrix, offsets = self.equation.reader(calls.logs)
        calls.wanted = matrix @ self.equation.advance(*smoothing) + offsets
        carried, _ = self.equation.changes(*smoothing, self.slopes, by_own[:0])
        calls.wanted_slopes = carried @ matrix.T
        return calls
