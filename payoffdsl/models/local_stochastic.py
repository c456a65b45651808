"""Local-stochastic volatility: the local volatility's long steps, on a random clock.

With v the variance of Heston's model (1993), and v̄ its mean over a time step as seen today,

    dw = √(v / v̄)·dW.

So the coordinate w has a variance of 1 a year on average. Its actual variance, ∫ v / v̄ dt, is the
clock. The transform holds the local vol times the leverage, and its drift is right for a clock that
keeps time. If the clock overruns a long step's length, w is put right at that step's start:

    w → w + per_clock(w)·overrun.

The ray leaves variances alone, so the overrun is the same all along it. See `fitting.coordinate`
for per_clock, and `fitting.leverage` for the leverage.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.base.recent import RecentFits
from payoffdsl.fitting.leverage import Leverage, Noise, fitted_leverage, particle_normals
from payoffdsl.fitting.long_steps import Stretch
from payoffdsl.fitting.step_maps import Map
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Derivation, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Asset
from payoffdsl.models.diffusion import Driver, Move
from payoffdsl.models.heston import Variance
from payoffdsl.models.local_vol import LocalVol, LocalVolTransform, mapped
from payoffdsl.models.transforms import AssetTransform, Resolution, StepMap


class _Needs(NamedTuple):
    """The least that a leverage needs. More would slow both its fit and every path."""

    first_steps: int  # long steps in the first stretch
    steps_a_year: int
    steps_by_then: int  # from today to a stretch's end: later on, the leverage changes slowly
    degree: int  # of the step maps


# A variance that spends long near zero needs a leverage with a sharp peak. That goes by how many
# times over the Feller condition is broken, xi² / (2·kappa·theta).
_MILD_BELOW = 3.0
_ROUGH_BELOW = 7.0
_MILD = _Needs(first_steps=4, steps_a_year=8, steps_by_then=24, degree=10)
_ROUGH = _Needs(first_steps=5, steps_a_year=24, steps_by_then=36, degree=14)
_VERY_ROUGH = _Needs(first_steps=5, steps_a_year=32, steps_by_then=48, degree=17)
_LEAST_KAPPA = 0.5  # in that ratio: slower reversion hardly shows within a note's life
_MOST_TIME_STEPS = 4  # of the particles, in one long step; more would slow the fit
_BUMP = 1e-5  # of a variance's parameter: more would show curvature, and less would show rounding
_POOR_FIT = 0.0015  # in vol; a leverage that can meet its surface misses by less than 0.001
_RECENT = RecentFits[Leverage](48)  # for a note's underlyings and their bumps; each takes seconds


class _Clock(NamedTuple):
    """How far the random clock ran in one time step."""

    step: Step
    variance: Node


class _ParticleNoise(NamedTuple):
    """The particles' time steps, and what draws their moves and clocks."""

    years: tuple[float, ...]  # the length of each time step
    sample: Callable[[Known, Array], Array]  # a row for each long step's move, then for each clock


def _needs(kappa: float, theta: float, xi: float) -> _Needs:
    roughness = xi**2 / (2 * max(kappa, _LEAST_KAPPA) * theta)
    if roughness < _MILD_BELOW:
        return _MILD
    return _ROUGH if roughness < _ROUGH_BELOW else _VERY_ROUGH


def _fine_enough(stretch: Stretch, needs: _Needs) -> Stretch:
    """The local vol's stretch, with at least the steps and the degree that a leverage needs."""
    stretch = stretch.at_least(needs.steps_a_year, needs.steps_by_then)
    steps = max(stretch.steps, needs.first_steps) if stretch.start == 0 else stretch.steps
    return stretch._replace(steps=steps, degree=max(stretch.degree, needs.degree))


def _thinned(ends: Sequence[float]) -> list[float]:
    """A few of these ends of time steps, evenly picked. The last is always among them."""
    stride = math.ceil(len(ends) / _MOST_TIME_STEPS)
    return list(reversed(ends[::-stride]))


def _scaled_move(variance: Variance, step: Step, shock: Node) -> Move:
    """The move of w: that of Heston's martingale, over √v̄."""
    move = variance.advance(step, shock)
    scale = 1 / variance.usual(step).sqrt()
    return Move(move.drift * scale, move.variance * (scale * scale), move.vol * scale)


def _with_overrun(coordinate: Node, per_clock: Sequence[Node], overrun: Node) -> Node:
    return coordinate + mapped(coordinate, per_clock) * overrun


def _leveraged_step_map(
    coordinate: Node, numbers: Sequence[Node], per_clock: Sequence[Node], overrun: Node
) -> Node:
    return _with_overrun(mapped(coordinate, numbers), per_clock, overrun)


class LocalStochasticVol(LocalVol):
    """An underlying that has `heston` beside its surface."""

    title = "local-stochastic volatility"
    steps_per_year = 8  # fewer than Heston's own, since the leverage is fitted on these steps

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        self.variance = self.fresh_variance(self.measure)
        self.spot_driver = self.variance.drivers[1]
        self.clocks: list[_Clock] = []
        self._transform: _LeveragedTransform | None = None

    def fresh_variance(self, measure: int) -> Variance:
        """The variance as it is today, before any step."""
        mixing = self.curves.quote(f"mixing.{self.asset.name}")
        return Variance(self.asset.name, self.curves, measure, mixing)

    def drivers(self) -> list[Driver]:
        return self.variance.drivers

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return self.variance.undefined_greeks(known)

    def hidden_state(self) -> Node:
        return self.variance.state()

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        step = self.clocks[index].step
        scale = step.years / self.variance.usual(step).sqrt()
        return self.variance.skewed(depth, variance, move, side, scale)

    def review(self, known: Known) -> Iterable[Diagnostic]:
        yield from super().review(known)
        if self._transform is None:
            return
        miss = self._transform.leverage(known).miss
        if not miss < _POOR_FIT:
            yield warning(
                f"no leverage makes {self.asset.name} reprice its surface: "
                f"it misses by {100 * miss:.2f} vol points",
                self.surface.span,
                "lower `mixing` or `xi`: the variance alone gives more smile than the quotes have",
            )

    def transform(self, resolution: Resolution, facts: Facts) -> AssetTransform:
        self._transform = _LeveragedTransform(self, resolution, facts)
        return self._transform

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        move = _scaled_move(self.variance, step, shocks[self.variance.drivers[0]])
        self.clocks.append(_Clock(step, move.variance))
        return move


class _LeveragedTransform(LocalVolTransform):
    """Each long step has its own leverage, and so its own maps."""

    model: LocalStochasticVol
    slack = 4.0  # its tracks bend at different positions, so their misses average out

    def __init__(self, model: LocalStochasticVol, resolution: Resolution, facts: Facts) -> None:
        super().__init__(model, resolution, facts)
        self._overrun = functools.cache(self._overrun_of)
        self._sampler = resolution.sampler

    def plan(self, known: Known) -> tuple[Stretch, ...]:
        inputs = known.root.inputs
        _, kappa, theta, xi, _, mixing = (float(inputs[key]) for key in self.asset.stochastic)
        needs = _needs(kappa, theta, xi * mixing)
        stretches = super().plan(known)
        return tuple(_fine_enough(stretch, needs) for stretch in stretches)

    def sharing_maps(self, stretches: tuple[Stretch, ...]) -> tuple[Stretch, ...]:
        by_long_step = [stretch for stretch in stretches for _ in range(stretch.steps)]
        days = itertools.pairwise(self.edges)
        return tuple(
            stretch._replace(start=start / YEAR, end=end / YEAR, steps=1)
            for stretch, (start, end) in zip(by_long_step, days, strict=True)
        )

    def _clocks_in(self, long_step: int) -> list[_Clock]:
        clocks = self.model.clocks
        first, after_last = (
            bisect.bisect_left(clocks, edge, key=lambda clock: clock.step.start)
            for edge in self.edges[long_step : long_step + 2]
        )
        return clocks[first:after_last]

    @functools.cached_property
    def _particle_noise(self) -> _ParticleNoise:
        """Particles take pricing's own time steps, joined up where a long step has many."""
        graph = self.curves.graph
        variance = self.model.fresh_variance(1)
        years: list[float] = []
        moves, clocks = [], []
        for long_step, start in enumerate(self.edges[:-1]):
            ends = _thinned([step.end for step, _ in self._clocks_in(long_step)])
            change = clock = graph.zero
            for step in itertools.starmap(Step, itertools.pairwise([start, *ends])):
                variance_shock = graph.leaf(Op.NORMAL, 2 * len(years))
                spot_shock = graph.leaf(Op.NORMAL, 2 * len(years) + 1)
                move = _scaled_move(variance, step, variance_shock)
                change += move.change(step, spot_shock)
                clock += move.variance
                years.append(step.years)
            moves.append(change)
            clocks.append(clock)
        return _ParticleNoise(tuple(years), self._sampler([*moves, *clocks]))

    def _noise(self, known: Known) -> Noise:
        """The particles' moves and clocks, with slopes by differences on the same normals."""
        years, sample = self._particle_noise
        normals = particle_normals(years)
        usual = sample(known, normals)
        rows = np.empty((1 + len(self.asset.stochastic), *usual.shape), np.float32)
        rows[0] = usual
        for row, key in zip(rows[1:], self.asset.stochastic, strict=True):
            size = -_BUMP if known.inputs[key] == 1 else _BUMP  # rho and mixing stop at 1
            bumped = sample(known.bumped({key: known.inputs[key] + size}), normals)
            row[:] = (bumped - usual) / size
        return Noise(*np.split(rows, 2, axis=1))

    def leverage(self, known: Known) -> Leverage:
        """The leverage for these inputs, which a process fits once."""
        fit = self.model.fit(known)
        parameters = [known.inputs[key] for key in self.asset.stochastic]
        key = (fit, self.stretches, self._particle_noise.years, *parameters)
        return _RECENT.get(key, lambda: fitted_leverage(fit, self.stretches, self._noise(known)))

    def derive(self, known: Known) -> Derivation:
        steps = self.leverage(known).steps
        parameters = [self.curves.quote(key) for key in self.asset.stochastic]
        by_causes = block_diag(self.model.fit(known).sensitivities, np.eye(len(parameters)))
        causes = [*self.model.causes, *parameters]
        return Derivation(steps.values, lambda: steps.slopes, by_causes, causes)

    def _overrun_of(self, long_step: int) -> Node:
        """How much further than the long step's length the clock ran, in years."""
        return self.curves.graph.total(
            variance - step.years for step, variance in self._clocks_in(long_step)
        )

    def with_clock(self, long_step: int, coordinate: Node, sign: int) -> Node:
        if long_step == 0:
            return coordinate  # see `drift`
        per_clock = self.map_numbers(long_step, Map.PER_CLOCK)
        return _with_overrun(coordinate, per_clock, self._overrun(long_step) * sign)

    def step_map(self, long_step: int) -> StepMap:
        (numbers,) = super().step_map(long_step).arguments
        per_clock = self.map_numbers(long_step + 1, Map.PER_CLOCK)
        return StepMap(_leveraged_step_map, (numbers, per_clock, self._overrun(long_step + 1)))

    def drift(self, step: Step, earned: Node) -> Node:
        """No step map comes before the first long step, so it gets its overrun as it goes."""
        usual = super().drift(step, earned)
        if step.end > self.edges[1]:
            return usual
        per_clock = mapped(self.start(), self.map_numbers(0, Map.PER_CLOCK))
        return usual + per_clock * (self.model.clocks[-1].variance - step.years)
