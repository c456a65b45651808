"""Local-stochastic volatility: the local volatility's long steps, on a random clock.

The coordinate moves as Heston's martingale does, scaled to a variance of 1 a year on average. The transform
holds the local vol times the leverage. Its drift is right for the usual clock, and a step that runs
longer or shorter gets the difference at its start.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.base.recent import RecentFits
from payoffdsl.fitting.leverage import Leverage, Noise, fitted_leverage, particle_normals
from payoffdsl.fitting.long_steps import Map, Stretch
from payoffdsl.graph.derived import Derivation
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Asset
from payoffdsl.models.diffusion import Driver, Move
from payoffdsl.models.heston import Variance
from payoffdsl.models.local_vol import LocalVol, LocalVolTransform, mapped
from payoffdsl.models.transforms import AssetTransform, Resolution, StepMap

_MOST_STEPS = 4  # of particles, in one long step
_ROUGH = (3.0, 7.0)  # how many times over the Feller condition is broken
# By roughness. Past the first years, the leverage changes slowly and needs fewer long steps a year.
_FIRST_LONG_STEPS, _LONG_STEPS_A_YEAR, _LONG_STEPS_BY_THEN = (4, 5, 5), (8, 24, 32), (24, 36, 48)
_LONG_STEPS_IF_WATCHED = (
    16  # a year: a barrier between closes feels the leverage within a long step
)
_DEGREES = (10, 14, 17)
_BUMP = 1e-5
_POOR_FIT = 0.0015
_RECENT = RecentFits[Leverage](48)


def _scaled_move(variance: Variance, step: Step, shock: Node) -> Move:
    move, scale = variance.advance(step, shock), 1 / variance.usual(step).sqrt()
    return Move(move.drift * scale, move.variance * (scale * scale), move.vol * scale)


def _with_clock(coordinate: Node, per_clock: Sequence[Node], time_over: Node) -> Node:
    return coordinate + mapped(coordinate, per_clock) * time_over


def _leveraged_step_map(
    coordinate: Node, terms: Sequence[Node], per_clock: Sequence[Node], time_over: Node
) -> Node:
    return _with_clock(mapped(coordinate, terms), per_clock, time_over)


class LocalStochasticVol(LocalVol):
    title = "local-stochastic volatility"
    steps_per_year = 8

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        self.variance = self.fresh_variance(self.measure)
        self.spot_driver = self.variance.drivers[1]
        self.clocks: list[tuple[Step, Node]] = []
        self._transform: _LeveragedTransform | None = None

    def fresh_variance(self, measure: int) -> Variance:
        mixing = self.curves.quote(f"mixing.{self.asset.name}")
        return Variance(self.asset.name, self.curves, measure, mixing)

    def drivers(self) -> list[Driver]:
        return self.variance.drivers

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return self.variance.undefined_greeks(known)

    def hidden_state(self) -> Node:
        return self.variance.state()

    def skewed(self, depth: Node, variance: Node, move: Node, side: int, index: int) -> Node:
        step = self.clocks[index][0]
        return self.variance.skewed(
            depth, variance, move, side, step.years / self.variance.usual(step).sqrt()
        )

    def review(self, known: Known) -> Iterable[Diagnostic]:
        yield from super().review(known)
        if self._transform and not (miss := self._transform.leverage(known).miss) < _POOR_FIT:
            message = f"no leverage makes {self.asset.name} reprice its surface"
            hint = (
                "lower `mixing` or `xi`: the variance alone gives more smile than the quotes have"
            )
            yield warning(
                f"{message}: it misses by {100 * miss:.2f} vol points", self.surface.span, hint
            )

    def transform(self, resolution: Resolution, facts: Facts) -> AssetTransform:
        self._transform = _LeveragedTransform(self, resolution, facts)
        return self._transform

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        move = _scaled_move(self.variance, step, shocks[self.variance.drivers[0]])
        self.clocks.append((step, move.variance))
        return move


class _LeveragedTransform(LocalVolTransform):
    model: LocalStochasticVol
    slack = 4.0  # its paths bend in different coordinates, so their misses average out

    def __init__(self, model: LocalStochasticVol, resolution: Resolution, facts: Facts) -> None:
        self._is_watched = resolution.is_watched
        super().__init__(model, resolution, facts)
        self._over = functools.cache(self._time_over)
        self._sampler = resolution.sampler

    def _steps_in(self, long_step: int) -> list[tuple[Step, Node]]:
        clocks, edges = self.model.clocks, self.edges[long_step : long_step + 2]
        return clocks[
            slice(*(bisect.bisect_left(clocks, x, key=lambda item: item[0].start) for x in edges))
        ]

    @functools.cached_property
    def _particles(self) -> tuple[tuple[float, ...], Callable[[Known, Array], Array]]:
        """Their steps are pricing's own, but only a few in a long step. It gives moves, then clocks."""
        graph, variance = self.curves.graph, self.model.fresh_variance(1)
        years: list[float] = []
        moves, clocks = [], []
        for long_step, start in enumerate(self.edges[:-1]):
            ends = [step.end for step, _ in self._steps_in(long_step)]
            change = clock = graph.zero
            for times in itertools.pairwise(
                [start, *ends[:: -math.ceil(len(ends) / _MOST_STEPS)][::-1]]
            ):
                step = Step(*times)
                shock, spot_shock = (graph.leaf(Op.NORMAL, 2 * len(years) + k) for k in (0, 1))
                move = _scaled_move(variance, step, shock)
                change += move.change(step, spot_shock)
                clock += move.variance
                years.append(step.years)
            moves.append(change)
            clocks.append(clock)
        return tuple(years), self._sampler([*moves, *clocks])

    def _plan(self, known: Known) -> tuple[Stretch, ...]:
        """A variance that spends long near zero needs a leverage with a sharp peak."""
        _, kappa, theta, xi, _, mixing = (
            float(known.root.inputs[x]) for x in self.asset.stochastic
        )
        roughness = bisect.bisect(_ROUGH, (xi * mixing) ** 2 / (2 * max(kappa, 0.5) * theta))

        def finer(x: Stretch) -> Stretch:
            early = max(_LONG_STEPS_A_YEAR[roughness], _LONG_STEPS_IF_WATCHED * self._is_watched)
            per_year = min(early, _LONG_STEPS_BY_THEN[roughness] / x.end)
            least = math.ceil((x.end - x.start) * per_year - 0.05)
            least = least if x.start else max(least, _FIRST_LONG_STEPS[roughness])
            return x._replace(steps=max(x.steps, least), degree=max(x.degree, _DEGREES[roughness]))

        return tuple(map(finer, super()._plan(known)))

    def _with_own_maps(self, stretches: tuple[Stretch, ...]) -> tuple[Stretch, ...]:
        """Each step has a leverage of its own."""
        each = (x for x in stretches for _ in range(x.steps))
        return tuple(
            x._replace(start=start / YEAR, end=end / YEAR, steps=1)
            for x, (start, end) in zip(each, itertools.pairwise(self.edges), strict=True)
        )

    def _noise(self, known: Known) -> Noise:
        years, sample = self._particles
        usual = sample(known, normals := particle_normals(years))
        found = np.empty((1 + len(self.asset.stochastic), *usual.shape), np.float32)
        found[0] = usual
        for row, key in zip(found[1:], self.asset.stochastic, strict=True):
            size = -_BUMP if known.inputs[key] == 1 else _BUMP
            row[:] = (sample(known.bumped({key: known.inputs[key] + size}), normals) - usual) / size
        return Noise(*np.split(found, 2, axis=1))

    def leverage(self, known: Known) -> Leverage:
        fit, parameters = self.model.fit(known), (known.inputs[x] for x in self.asset.stochastic)
        key = fit, self.stretches, self._particles[0], *parameters
        return _RECENT.get(key, lambda: fitted_leverage(fit, self.stretches, self._noise(known)))

    def derive(self, known: Known) -> Derivation:
        from scipy.linalg import block_diag

        steps, own = self.leverage(known).steps, [*map(self.curves.quote, self.asset.stochastic)]
        by_causes = block_diag(self.model.fit(known).sensitivities, np.eye(len(own)))
        return Derivation(steps.values, lambda: steps.slopes, by_causes, [*self.model.causes, *own])

    def _time_over(self, long_step: int) -> Node:
        return self.curves.graph.total(
            clock - step.years for step, clock in self._steps_in(long_step)
        )

    def _at_start(self, long_step: int, coordinate: Node, sign: int) -> Node:
        if not long_step:
            return coordinate
        return _with_clock(
            coordinate, self._terms(long_step, Map.PER_CLOCK), self._over(long_step) * sign
        )

    def step_map(self, long_step: int) -> StepMap:
        (terms,) = super().step_map(long_step).arguments
        per_clock = self._terms(long_step + 1, Map.PER_CLOCK)
        return StepMap(_leveraged_step_map, (terms, per_clock, self._over(long_step + 1)))

    def drift(self, step: Step, earned: Node) -> Node:
        """The first long step starts from a known coordinate, and gets its difference as it goes."""
        usual = super().drift(step, earned)
        if step.end > self.edges[1]:
            return usual
        per_clock = mapped(self.start(), self._terms(0, Map.PER_CLOCK))
        return usual + per_clock * (self.model.clocks[-1][1] - step.years)
