"""Steps all the models over one time grid. A new model is chosen in `_model_of`."""

from __future__ import annotations

import datetime
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from payoffdsl.base import limits
from payoffdsl.graph import normal
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import LEVEL, PLACEHOLDER, RANDOM, Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, postorder, rewrite, substitute
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Asset, Heston, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.models import grid, replay_points
from payoffdsl.models.asset_paths import AssetPath
from payoffdsl.models.diffusion import BlackScholes, Diffusion, Driver
from payoffdsl.models.drivers import Drivers, Shocks
from payoffdsl.models.grid import Demand
from payoffdsl.models.heston import HestonModel
from payoffdsl.models.levels import Extreme, Level, Track, unmoved_level
from payoffdsl.models.motion import Increment, Motion
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.rate_paths import RatePath
from payoffdsl.models.rate_setup import rate_models
from payoffdsl.models.ray import Ray, strike_time, time_weights
from payoffdsl.models.replay_points import Points, Sampler
from payoffdsl.models.transforms import AssetTransform, Moment, Resolution, Transform

_SHARING = 0.3
_RATE_POINTS, _FINER_RATE_POINTS = (
    (-3.0, -1.4, 0.0, 1.4, 3.0),
    (-4.0, -2.4, -1.1, 0.0, 1.1, 2.4, 4.0),
)
_LEAST_REACH = 0.05  # an underlying that the ray moves less than this is not solved along it


def _model_of(asset: Asset) -> type[Diffusion]:
    if not isinstance(asset.vol, Surface):
        return HestonModel if isinstance(asset.vol, Heston) else BlackScholes
    # The fits need parts of SciPy that are slow to load.
    if asset.stochastic:
        from payoffdsl.models.local_stochastic import LocalStochasticVol

        return LocalStochasticVol
    from payoffdsl.models.local_vol import LocalVol

    return LocalVol


class Simulation:
    """Normal number `step × width + column` drives that column in that step.

    One more number, `position`, says where on the ray the path lies: the sum of the normals,
    weighted by the ray's weights in time and by the drivers' direction.
    """

    def __init__(
        self,
        graph: Graph,
        facts: Facts,
        setting: Setting,
        roots: Sequence[Node],
        decisions: Iterable[datetime.date],
        steps: int | None,
        sampler: Sampler,
        coarser: Simulation | None = None,
    ) -> None:
        """Beside a `coarser` one it is twice as fine, and splits each of that one's steps."""
        self.graph = graph
        self.setting = setting
        self.curves = curves = Curves(graph, setting)
        self.models = {a.name: _model_of(a)(a, curves) for a in setting.assets}
        needed = postorder(roots, lambda node: node.flags & RANDOM)
        self.watches = [node for node in needed if node.op == Op.EXTREME]
        times = self._times_read(needed)
        decided = tuple(sorted({curves.time(day) for day in decisions}))
        self.resolution = Resolution(
            max(times), decided, steps, sampler, bool(self.watches), coarser is not None
        )
        self.rates = rate_models(needed, curves, self.resolution, facts)
        self.rate_paths = {x.name: RatePath(x, self.rates[x.currency]) for x in setting.floating}
        drivers = [driver for model in self.models.values() for driver in model.drivers()]
        drivers += [driver for model in self.rates.values() for driver in model.drivers]
        if not any(driver.on_ray for driver in drivers):  # the ray needs something to move
            drivers.append(Driver("", graph.zero, on_ray=True, weight=0.0))
        self.drivers = Drivers(drivers, curves, facts)
        self.width = len(drivers) * (2 if self.watches else 1)
        limits.PATH_NUMBERS.check(len(times) * self.width)
        self._check_steps()
        self.transforms = {
            name: x.transform(self.resolution, facts) for name, x in self.models.items()
        }
        self.steps = self._grid(times, coarser)
        self.position = graph.leaf(Op.NORMAL, len(self.steps) * self.width)
        start = coarser.ray.start if coarser else strike_time(needed, curves)
        self.ray: Ray = self._ray(times, start, coarser)
        self.levels: dict[Node, Level | Extreme] = {}
        self._choose_points = functools.partial(self._replay_points, facts, sampler, coarser)
        self.asset_paths: dict[str, AssetPath] = {}
        self._states: dict[float, dict[str, Node | None]] = defaultdict(dict)
        self._run()
        # Underlyings that rise along the ray, and those of them that never stand still on it.
        self.rising, self.solvable = facts.ask("ray", self._assets_on_ray)

    @property
    def is_stepped(self) -> bool:
        """Whether a model, or a watch, has an error of the first order in the step."""
        models = any(model.steps_per_year for model in self.models.values())
        return (
            models or any(x.drivers for x in self.rates.values()) or not self._are_watches_exact()
        )

    @property
    def is_exact(self) -> bool:
        """Whether a finer simulation would give the same."""
        return not self.is_stepped and all(
            type(x) is AssetTransform for x in self.transforms.values()
        )

    @property
    def steps_taken(self) -> int:
        long_steps = max(
            (len(transform.edges) - 1 for transform in self.transforms.values()), default=1
        )
        return len(self.steps) if self.is_stepped else long_steps

    def _are_watches_exact(self) -> bool:
        """At any step: one extreme of one level, under Black-Scholes."""
        kinds = {(node.args[0], node.value.side) for node in self.watches}
        return len(kinds) < 2 and all(
            x.op == Op.LEVEL
            and isinstance(model := self.models[x.value[0]], BlackScholes)
            and not model.asset.decrement_points
            for x, _ in kinds
        )

    def _times_read(self, needed: Iterable[Node]) -> set[float]:
        days: set[datetime.date] = set()
        for node in needed:
            if node.op == Op.EXTREME:
                days.update(node.value[:2])
            elif node.op == Op.LEVEL and node.value[1]:
                days.add(node.value[1])
            elif node.op == Op.DISCOUNT and self.setting.currency in (
                *self.setting.hull_white,
                *dict(self.setting.lmm),
            ):
                days.add(node.value)
        return {self.curves.time(day) for day in days} - {0.0} or {1.0}

    def _check_steps(self) -> None:
        """Before a transform sets about making them."""
        if any(isinstance(x.vol, Surface) or x.decrement_points for x in self.setting.assets):
            years = self.resolution.horizon / YEAR
            limits.PATH_NUMBERS.check((self.resolution.steps or 0) * years * self.width)

    def _grid(self, read: set[float], coarser: Simulation | None) -> list[Step]:
        models, steps, horizon = self.models.values(), self.resolution.steps, max(read)
        extra = [time for transform in self.transforms.values() for time in transform.edges]
        extra += [time for model in self.rates.values() for time in model.anchors]
        if self.width > 1 or self.setting.quantos:
            extra += [time for model in models for time in model.key_times()]
        extra += [time for _, x in self.setting.quantos for time in self.curves.times(x.vol)]
        if self.watches:
            extra += [time for model in models for time in model.cash.dividends]
        times = read | {time for time in extra if time < horizon}
        if coarser:
            parts = 2 if self.is_stepped else 1
            is_split = self.models or any(x.steps_per_year for x in self.rates.values())
            cuts = (x for step in coarser.steps for x in step.cut(parts if is_split else 1))
            return grid.between([*times, *cuts])
        early = max((model.steps_per_year for model in models), default=0)
        demands = [
            Demand(0, horizon, steps or x.steps_per_year)
            for x in self.rates.values()
            if x.steps_per_year
        ]
        if self.watches:
            is_exact = self._are_watches_exact()
            demands += grid.watch_demands(self.watches, self.curves, is_exact, early > 0, steps)
        return grid.cut(times, demands, early and (steps or early), self.width)

    def _ray(self, read: set[float], start: float, coarser: Simulation | None) -> Ray:
        knots = frozenset(step.end for step in self.steps) if self.watches else frozenset(read)
        weights = time_weights(self.steps, coarser.ray.knots if coarser else knots, start)
        fineness = max([1, *(transform.fineness for transform in self.transforms.values())])
        sharing = _SHARING / fineness / (2 if coarser else 1)
        points = _FINER_RATE_POINTS if coarser else _RATE_POINTS
        return Ray(start, knots, weights, self.position, sharing, points)

    def _replay_points(
        self,
        facts: Facts,
        sampler: Sampler,
        coarser: Simulation | None,
        name: str,
        coordinates: Callable[[], Sequence[Node]],
    ) -> Points:
        if coarser:
            return replay_points.finer_points(coarser.asset_paths[name].replay_points)
        sample = sampler(coordinates())

        def choose(known: Known) -> Points:
            direction = np.zeros(self.width)
            direction[: len(self.drivers.all)] = self.drivers.ray(known)[0]
            normals = replay_points.trial_normals(np.outer(self.ray.weights, direction).ravel())
            transform = self.transforms[name]
            slack = transform.slack / max(transform.fineness, 1) ** 2
            return replay_points.chosen_points(sample(known, normals), slack)

        # A ladder or a bump keeps its market's points, and so its kernel.
        return facts.ask(("points", name), lambda known: choose(known.root))

    def _assets_on_ray(self, known: Known) -> tuple[frozenset[str], frozenset[str]]:
        reaches = self.drivers.ray(known)[1]
        reaches |= {x.name: reaches.get(x.currency, 0.0) for x in self.setting.floating}
        rising = frozenset(x for x in (*self.models, *self.rate_paths) if reaches[x] > _LEAST_REACH)
        moving: dict[str, Diffusion | RateModel] = {**self.models}
        moving |= {name: x.model for name, x in self.rate_paths.items()}
        return rising, frozenset(name for name in rising if not moving[name].is_still(known))

    def _normals(self, index: int, first: int) -> list[Node]:
        start = index * self.width + first
        return [
            self.graph.leaf(Op.NORMAL, start + column) for column in range(len(self.drivers.all))
        ]

    @functools.cached_property
    def summed_position(self) -> Node:
        """`position` as a formula of the normals, since the search moves those alone."""
        return self.graph.total(
            self.graph.dot(self.drivers.direction, self._normals(index, 0)) * weight
            for index, weight in enumerate(self.ray.weights)
        )

    def _run(self) -> None:
        reaches = self.drivers.mixed(self.drivers.direction)
        normals = [self._normals(index, 0) for index in range(len(self.steps))]
        shocks = [Shocks(self.drivers, *pair) for pair in zip(self.steps, normals, strict=True)]
        for rates in self.rates.values():
            reach = reaches[rates.drivers[0]] if rates.on_ray else self.graph.zero
            rates.run(self.steps, shocks, self.ray, reach)
        for name, model in self.models.items():
            increments = []
            for step, each in zip(self.steps, shocks, strict=True):
                increments.append(self._increment(model, step, each))
                if state := model.hidden_state():
                    self._states[step.end][f"vol of {name}"] = state
            driver = model.spot_driver
            motion = Motion(increments, normals, self.drivers.loadings(driver), reaches[driver])
            choose = functools.partial(self._choose_points, name)
            decisions = self.resolution.decisions
            self.asset_paths[name] = AssetPath(
                self.transforms[name], self.ray, motion, decisions, choose
            )
        self._index = {step.end: count for count, step in enumerate(self.steps, 1)} | {0.0: 0}

    def _increment(self, model: Diffusion, step: Step, shocks: Shocks) -> Increment:
        move = model.advance(step, shocks)
        earned = rate_slope = self.graph.zero
        if rates := self.rates.get(model.asset.currency or self.setting.currency):
            earned = rates.earned(step.end) - rates.earned(step.start)
            if rates.on_ray:
                early, late = (rates.earned_track(time).slope for time in step)
                rate_slope = late - early
        drift = move.drift
        if self.setting.quantos:
            drift = move.change(step, self.drivers.quanto_shift(model.spot_driver, step))
        drift += self.transforms[model.asset.name].drift(step, earned)
        return Increment(step, drift, move.vol, move.variance, rate_slope)

    def steps_until(self, day: datetime.date) -> int:
        return self._index[self.curves.time(day)]

    def level(self, leaf: Node) -> Level | Extreme:
        if leaf not in self.levels:
            name, day = leaf.value
            if name in self.asset_paths:
                self.levels[leaf] = self.asset_paths[name].close(self.steps_until(day))
            else:
                self.levels[leaf] = self.rate_paths[name].level(self.curves.time(day))
        return self.levels[leaf]

    def moved(self, formula: Node, distance: Node) -> Node:
        """As it would be, were the path that much further along the ray."""
        found = leaves([formula], Op.LEVEL, LEVEL)
        return substitute(
            [formula], {x: self.level(x).moved(distance).exp() for x in found}, LEVEL
        )[0]

    def leaf(self, level: Level | Extreme, kind: str) -> Node:
        """A leaf for a level that is not a close on one of the product's dates."""
        if level.time == 0:
            return self.curves.quote(self.models[level.asset].asset.spot)
        leaf = self.graph.leaf(Op.LEVEL, (level.asset, (kind, level.time)))
        self.levels[leaf] = level
        return leaf

    def hidden_states(self, day: datetime.date) -> list[Node]:
        """All that the models' future depends on at that close, besides the levels."""
        time = self.curves.time(day)
        states = dict(self._states.get(time, {}))
        models = [model for model in self.rates.values() if time]
        read = {rate.currency for rate in self.setting.floating}
        states |= {
            f"{x.currency} rate": x.hidden_state(time) for x in models if x.currency not in read
        }
        found = [unmoved_level(name, time, x) for name, x in states.items() if x]
        found += [RatePath(rate, x).level(time) for x in models for rate in x.state_rates()]
        return [self.leaf(level, "state").log() for level in found]

    def time_of(self, leaf: Node) -> float:
        """When a level or a normal becomes known."""
        is_normal = leaf.op == Op.NORMAL
        return self.steps[leaf.value // self.width].end if is_normal else self.level(leaf).time

    def bridge_draw(self, name: str, index: int, side: int) -> Node:
        """An exponential number. Underlyings' draws are correlated as their spots are."""
        shocks = self.drivers.mixed(self._normals(index, len(self.drivers.all)))
        own = self.graph.total(shocks[d] * d.share for d in self.models[name].drivers())
        return -normal.cdf(own * -side).max(1e-15).log()

    def _log_discount(self, time: float) -> Node:
        """On today's curve."""
        exponent = self.curves.accrued(self.curves.rates[self.setting.currency], 0, time)
        if self.setting.has_spread:
            exponent += self.curves.quote("funding_spread") * (time / YEAR)
        return -exponent

    def _discount(self, day: datetime.date) -> Node:
        time, model = self.curves.time(day), self.rates.get(self.setting.currency)
        return (self._log_discount(time) - (model.earned(time) if model else 0)).exp()

    @property
    def moves_discounts(self) -> bool:
        return self.setting.currency in self.rates and self.rates[self.setting.currency].on_ray

    def discount_level(self, day: datetime.date) -> Node:
        """The discount factor, as a level that the ray moves."""
        time, model = self.curves.time(day), self.rates[self.setting.currency]
        if not time:
            return self.graph.one

        def track() -> Track:
            base, slope, interpolant, _ = model.earned_track(time)
            return Track(self._log_discount(time) - base, -slope, interpolant)

        log = self._discount(day).log()
        transform = Transform(f"{model.currency} discount")
        return self.leaf(Level(transform, Moment(0, time), lambda: log, True, track), "discount")

    def realised(self, roots: Sequence[Node]) -> list[Node]:
        """With every level and discount factor replaced by its formula."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == Op.LEVEL:
                return self.level(node).log.exp()
            return self._discount(node.value) if node.op == Op.DISCOUNT else None

        return rewrite(roots, rule, lambda node: node.flags & PLACEHOLDER)
