"""The leverage under which a random variance reprices a local volatility's options.

Particles take the very steps that pricing will. Step by step, the leverage is solved for so that
their smoothed calls are worth what the forward equation says. So a long step's error in the
marginals is fitted away, and the level stays a martingale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.coordinate import LEVERS, Coordinate, Levers
from payoffdsl.fitting.leverage_targets import Calls, Targets, Trades
from payoffdsl.fitting.local_vol import BUMP, LocalVolFit
from payoffdsl.fitting.long_steps import LongSteps, Stretch, levered_steps
from payoffdsl.fitting.tabulated import Grid, Tabulated

PARTICLES = 2**15
_CHANGE, _FIRST_CHANGE = 0.12, 1.5  # of the log leverage, in one step
_MOST_ROUNDS, _SETTLED, _FEW = 10, 0.03, 4096
_OF_LEVERS = slice(-LEVERS - 1, -1)  # among a coordinate's bumps
_BENDS = np.diff(np.eye(LEVERS), 2, axis=0)
_STIFFNESS = np.eye(LEVERS) / 4 + _BENDS.T @ _BENDS


class Noise(NamedTuple):
    """Shaped (1 + parameters, steps, particles): the values, and then their slopes."""

    moves: NDArray[np.float32]  # of w
    clocks: NDArray[np.float32]  # their variances


@dataclass(frozen=True)
class Leverage:
    steps: LongSteps  # its parameters are the fit's coefficients, and then the variance's
    miss: float  # in vol: the root mean square, at the worst date


def particle_normals(years: Sequence[float]) -> Array:
    """Two rows for each step, with the best Sobol coordinates on the principal components."""
    from scipy.stats import qmc

    paths = np.tril(np.ones((len(years),) * 2)) * np.sqrt(years)
    shapes = np.linalg.eigh(paths.T @ (paths / np.cumsum(years)[:, None]))[1][:, ::-1]
    points = qmc.Sobol(2 * len(years), rng=0).random(PARTICLES).T.clip(1e-9)
    return np.asarray(shapes @ ndtri(points).reshape(len(years), -1)).reshape(len(points), -1)


def _bumps_at(table: Tabulated, points: Array) -> Array:
    """The slope by each bump, at each point."""
    place = np.interp(points, table.grid, np.arange(len(table.grid))).clip(
        0, len(table.grid) - 1.01
    )
    below, slopes = (
        place.astype(np.intp),
        ((table.rows[1:] - table.rows[0]) / BUMP).astype(np.float32),
    )
    shares = (place - below).astype(np.float32)
    return np.asarray(slopes.take(below, axis=1) + np.diff(slopes).take(below, axis=1) * shares)


class _Step:
    """Of all particles, under one trial leverage."""

    def __init__(
        self, coordinate: Coordinate, years: float, x: Array, move: Array, over: Array
    ) -> None:
        self.start, self.end, self.per_clock = coordinate.levered_step(years)
        self.coordinate, self.before, self.move = coordinate, x, move
        rising = np.maximum.accumulate(self.start.rows[0]) + 1e-9 * self.start.grid
        self.over, self.first = over, Tabulated(Grid(rising), self.start.grid[None]).first(x)
        self.lean = self.per_clock.first(self.first)
        self.w = self.first + self.lean * self.over + move
        self.x = self.end.first(self.w)
        self.cells = np.searchsorted((self.end.grid[1:] + self.end.grid[:-1]) / 2, self.first)

    def growths(self) -> Array:
        """What the levels still gain on average, which a clock with long tails makes them do."""
        splines = self.coordinate.splines
        excess = np.expm1(self.x - self.before) - self.end.slope(self.first) * self.move
        counts, sums = (np.bincount(self.cells, w, len(splines)) for w in (None, excess))
        normal = (splines.T * counts) @ splines + 100 * _STIFFNESS
        return np.asarray(np.linalg.solve(normal, splines.T @ sums))

    def growth_weights(self) -> NDArray[np.float32]:
        """A column for each growth: its slope by where each particle ends, less where it starts.

        The regression also takes out what goes with the move, whose mean is zero.
        """
        splines = self.coordinate.splines
        counts, moves, squares = (
            (splines.T * np.bincount(self.cells, self.move**k, len(splines))) @ splines
            for k in range(3)
        )
        ridge = 100 * _STIFFNESS
        normal = np.block([[counts + ridge, moves], [moves, squares + ridge * self.move.var()]])
        plain, by_move = (
            (splines @ x).astype(np.float32)[self.cells]
            for x in np.split(np.linalg.inv(normal)[:, :LEVERS], 2)
        )
        gains, move = (
            x[:, None].astype(np.float32) for x in (np.exp(self.x - self.before), self.move)
        )
        return np.asarray((plain + by_move * move) * gains)

    def slopes(self, count: int | None = None) -> tuple[Array, Array, Array]:
        """Of where the first particles end: by the coordinate's bumps, by their start, and by w."""
        first, w, over = self.first[:count], self.w[:count], self.over[:count]
        by_w = self.end.slope(w)
        by_start = (
            by_w * (1 + self.per_clock.slope(first) * over) / self.start.slope(first).clip(1e-4)
        )
        by_bumps = _bumps_at(self.end, w) - _bumps_at(self.start, first) * np.float32(by_start)
        return by_bumps + _bumps_at(self.per_clock, first) * np.float32(by_w * over), by_start, by_w


class _Particles:
    """Where they are, and the last step's leverage, each with its slopes by every parameter."""

    def __init__(self, fit: LocalVolFit, stretches: Sequence[Stretch], extra: int) -> None:
        """`extra` counts the variance's parameters."""
        self.fit, self.extra, self.targets = fit, extra, Targets(fit, stretches)
        self.x, self.levers = np.zeros(PARTICLES), Levers(np.zeros(LEVERS), 0.0, np.zeros(LEVERS))
        self.x_slopes = np.zeros((fit.coefficients.size + extra, PARTICLES), np.float32)
        self.lever_slopes: Any = np.zeros((len(self.x_slopes), LEVERS))
        self.past: list[Trades] = []
        self.miss = 0.0

    def _solved(self, stretch: Stretch, options: Calls, move: Array, over: Array) -> _Step:
        """By Gauss-Newton, from the last step's leverage."""
        years, earlier, is_settled = stretch.end - stretch.start, self.levers.logs, False
        self.levers = self.levers._replace(skew=float(move @ over) / PARTICLES / years)
        hedged = sum(map(options.hedge_gains, self.past))
        for left in reversed(range(_MOST_ROUNDS)):
            step = _Step(
                Coordinate(self.fit, stretch.end, 1, True, self.levers), years, self.x, move, over
            )
            own = options.hedge_gains(Trades.of(self.x, step.x, stretch.start))
            misses = options.prices(step.x) - hedged - own - options.wanted
            if is_settled or not left:
                break
            jacobian = step.slopes(_FEW)[0][_OF_LEVERS] @ options.slopes(step.x[:_FEW])
            stiffness, logs = self._stiffness, self.levers.logs
            gradient = jacobian @ (misses * options.weights) + stiffness @ (logs - earlier)
            change = -np.linalg.solve(jacobian @ jacobian.T + stiffness, gradient)
            is_settled, logs = (
                abs(change).max() < _SETTLED,
                logs + change / max(1, 2 * abs(change).max()),
            )
            self.levers = Levers(logs, self.levers.skew, self.levers.growths + step.growths())
        self.miss = max(self.miss, options.in_vol(misses) * (len(self.past) > 1))
        return step

    @property
    def _stiffness(self) -> Array:
        return np.asarray(_STIFFNESS / (_CHANGE if self.past else _FIRST_CHANGE) ** 2)

    def advance(self, stretch: Stretch, moves: Array, clocks: Array) -> tuple[Coordinate, Array]:
        """The step's coordinate, and how each parameter moves each of its bumps."""
        years, beside = stretch.end - stretch.start, [(0, self.extra), (0, 0)]
        options, over = self.targets.advance(stretch), clocks[0] - years
        step = self._solved(stretch, options, moves[0], over)
        (by_bumps, by_start, by_w), by_x = step.slopes(), options.slopes(step.x)
        own = np.pad(self.fit.own(stretch.end), beside)
        skews = (moves[1:] @ over + clocks[1:] @ moves[0]) / PARTICLES / years
        weights = step.growth_weights()
        # A move's own slopes have a mean of zero, and would only add noise.
        unmoved = self.x_slopes @ weights
        unmoved[-self.extra :] += (
            moves[1:] * step.end.slope(step.first) / np.exp(step.x - self.x)
        ) @ weights
        self.x_slopes *= np.float32(by_start)
        self.x_slopes += np.float32(own) @ by_bumps[: _OF_LEVERS.start]
        self.x_slopes[-self.extra :] += (moves[1:] + step.lean * clocks[1:]) * by_w
        self.x_slopes[-self.extra :] += np.outer(skews, by_bumps[-1])
        # As any parameter moves, the level stays a martingale and the normal equations hold.
        by_growths = np.float32(step.coordinate.splines[step.cells].T) * np.float32(-by_start)
        growths, lever_growths = self.x_slopes @ weights - unmoved, by_bumps[_OF_LEVERS] @ weights
        on_calls, stiffness = by_growths @ by_x, self._stiffness
        jacobian = by_bumps[_OF_LEVERS] @ by_x + lever_growths @ on_calls
        wanted = np.pad(options.wanted_slopes, beside) * options.weights
        unmet = self.x_slopes @ by_x + growths @ on_calls - wanted
        sides = stiffness @ self.lever_slopes.T - jacobian @ unmet.T
        self.lever_slopes = np.linalg.solve(jacobian @ jacobian.T + stiffness, sides).T
        growths = growths + self.lever_slopes @ lever_growths
        self.x_slopes += np.float32(np.hstack([self.lever_slopes, growths])) @ np.vstack(
            [by_bumps[_OF_LEVERS], by_growths]
        )
        self.past.append(Trades.of(self.x, step.x, stretch.start))
        self.x, coordinate = step.x, step.coordinate
        if stretch.measure < 0:
            levers, growths = self.levers._replace(growths=np.zeros(LEVERS)), 0 * growths
            coordinate = Coordinate(self.fit, stretch.end, -1, True, levers)
        return coordinate, np.column_stack(
            [own, self.lever_slopes, np.pad(skews, (len(own) - self.extra, 0)), growths]
        )


def fitted_leverage(fit: LocalVolFit, stretches: Sequence[Stretch], noise: Noise) -> Leverage:
    """Each stretch is one step."""
    particles = _Particles(fit, stretches, len(noise.moves) - 1)
    steps = map(particles.advance, stretches, *(x.swapaxes(0, 1) for x in noise))
    coordinates, pulls = zip(*steps, strict=True)
    return Leverage(levered_steps(stretches, coordinates, pulls), particles.miss)
