"""Steps all of a product's models over one time grid, and gives each level as a formula of normals.

Step k has one normal z[k, c] for each driver c. The ray is the direction with a weight w[k] for
each step and a component d[c] for each driver, both of length 1. A path's position on it is

    position = Σ w[k] d[c] z[k, c],

which is standard normal. Each level is given on the path itself, and as a function of the distance
by which the path is moved along the ray.
"""

from __future__ import annotations

import datetime
import functools
import pkgutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from payoffdsl.base import limits
from payoffdsl.graph import normal
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import LEVEL, PLACEHOLDER, RANDOM, Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, postorder, rewrite, substitute
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.setting import Setting
from payoffdsl.models import replay_points
from payoffdsl.models.asset_paths import AssetPath
from payoffdsl.models.diffusion import Diffusion, Driver
from payoffdsl.models.discounts import discount_on_path, discount_on_ray
from payoffdsl.models.drivers import Drivers, Shocks
from payoffdsl.models.levels import Extreme, Level, unmoved_level
from payoffdsl.models.motion import Increment, Motion
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.rate_paths import RatePath
from payoffdsl.models.rate_setup import rate_models
from payoffdsl.models.ray import Ray, strike_time, time_weights
from payoffdsl.models.replay_points import Points, Sampler
from payoffdsl.models.time_steps import StepPlanner, last_times_read, times_read
from payoffdsl.models.transforms import AssetTransform, Resolution

# A day may use the interpolant of an anchor whose time is within this fraction of its own. A
# larger one makes a smaller kernel, and a larger miss along the ray.
_SHARING = 0.3
# The replay points of models of rates. Each costs a run of the model, and few paths lie beyond.
_RATE_POINTS = (-3.0, -1.4, 0.0, 1.4, 3.0)
_FINER_RATE_POINTS = (-4.0, -2.4, -1.1, 0.0, 1.1, 2.4, 4.0)
_LEAST_REACH = 0.05  # an underlying that the ray moves less than this is not solved along it
_LEAST_UNIFORM = 1e-15  # keeps the log finite where the normal distribution rounds to 0


class Simulation:
    """Normal number `step × width + column` drives that column in that step.

    The drivers take the first columns. If a level is watched between closes, as many columns again
    draw the bridges. One more number, after the last step's, is the `position`.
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
        """It serves the levels that the `roots` read. `steps` a year are the user's, if any.

        Beside a `coarser` one it is twice as fine, and splits each of that one's steps.
        """
        self.graph = graph
        self.setting = setting
        self.curves = curves = Curves(graph, setting)

        # What the product reads.
        needed = postorder(roots, lambda node: node.flags & RANDOM)
        self.watches = [node for node in needed if node.op == Op.EXTREME]
        read = times_read(needed, curves)
        self.last_read = last_times_read(needed, curves)
        decided = tuple(sorted({curves.time(day) for day in decisions}))
        self.resolution = Resolution(
            max(read), decided, steps, sampler, bool(self.watches), coarser is not None
        )

        # The models and their drivers.
        self.models: dict[str, Diffusion] = {
            asset.name: pkgutil.resolve_name(asset.spec.dynamics)(asset, curves)
            for asset in setting.assets
        }
        self.rates = rate_models(needed, curves, self.resolution, facts)
        self.rate_paths = {
            rate.name: RatePath(rate, self.rates[rate.currency]) for rate in setting.floating
        }
        self.drivers = Drivers(self._all_drivers(), curves, facts)
        self.width = len(self.drivers.all) * (2 if self.watches else 1)
        limits.PATH_NUMBERS.check(len(read) * self.width)

        # The time steps and the ray.
        self._planner = StepPlanner(
            curves,
            self.resolution,
            self.models,
            [*self.rates.values()],
            self.watches,
            self.width,
            self.drivers.fx_vols.key_times(),
        )
        self._planner.check_long_steps()
        self.transforms = {
            name: model.transform(self.resolution, facts) for name, model in self.models.items()
        }
        self.steps: list[Step]
        if coarser:
            self.steps = self._planner.finer_steps(read, self.transforms.values(), coarser.steps)
        else:
            self.steps = self._planner.steps(read, self.transforms.values(), facts)
        self._steps_until = {step.end: count for count, step in enumerate(self.steps, 1)} | {0.0: 0}
        self.position = graph.leaf(Op.NORMAL, len(self.steps) * self.width)
        self.ray: Ray = self._ray(read, needed, coarser)

        # The paths.
        self.levels: dict[Node, Level | Extreme] = {}
        self.asset_paths: dict[str, AssetPath] = {}
        self._states: dict[float, dict[str, Node | None]] = defaultdict(dict)
        self._choose_points = functools.partial(self._replay_points, facts, sampler, coarser)
        self._run()
        # Underlyings that rise along the ray, and those of them that never stand still on it.
        self.rising, self.solvable = facts.ask("ray", self._underlyings_on_ray)

    @property
    def is_stepped(self) -> bool:
        """Whether a model, or a watch, has an error of the first order in the step."""
        return self._planner.is_stepped

    @property
    def is_exact(self) -> bool:
        """Whether a finer simulation would give the same."""
        are_plain = all(type(transform) is AssetTransform for transform in self.transforms.values())
        return are_plain and not self.is_stepped

    @property
    def steps_taken(self) -> int:
        """The steps that its error depends on: the time steps, or else the most long steps."""
        if self.is_stepped:
            return len(self.steps)
        return max((len(transform.edges) - 1 for transform in self.transforms.values()), default=1)

    def _all_drivers(self) -> list[Driver]:
        drivers = [driver for model in self.models.values() for driver in model.drivers()]
        drivers += [driver for model in self.rates.values() for driver in model.drivers]
        if not any(driver.on_ray for driver in drivers):  # the ray needs something to move
            drivers.append(Driver("", self.graph.zero, on_ray=True, weight=0.0))
        return drivers

    def _ray(self, read: set[float], needed: Sequence[Node], coarser: Simulation | None) -> Ray:
        """A finer simulation keeps the coarser one's direction, so that their paths are alike."""
        knots = frozenset(step.end for step in self.steps) if self.watches else frozenset(read)
        fineness = max([1, *(transform.fineness for transform in self.transforms.values())])
        sharing = _SHARING / fineness
        if coarser:
            start = coarser.ray.start
            weights = time_weights(self.steps, coarser.ray.knots, start)
            return Ray(start, knots, weights, self.position, sharing / 2, _FINER_RATE_POINTS)
        start = strike_time(needed, self.curves)
        weights = time_weights(self.steps, knots, start)
        return Ray(start, knots, weights, self.position, sharing, _RATE_POINTS)

    def _replay_points(
        self,
        facts: Facts,
        sampler: Sampler,
        coarser: Simulation | None,
        name: str,
        coordinates: Callable[[], Sequence[Node]],
    ) -> Points:
        """Chooses one asset's replay points, by trying its `coordinates` along the ray."""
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

    def _underlyings_on_ray(self, known: Known) -> tuple[frozenset[str], frozenset[str]]:
        models: dict[str, Diffusion | RateModel] = dict(self.models)
        reaches = self.drivers.ray(known)[1]
        for name, path in self.rate_paths.items():
            models[name] = path.model
            reaches[name] = reaches.get(path.model.currency, 0.0)
        rising = frozenset(name for name in models if reaches.get(name, 0.0) > _LEAST_REACH)
        return rising, frozenset(name for name in rising if not models[name].is_still(known))

    def _normals(self, index: int, first_column: int = 0) -> list[Node]:
        """One for each driver, in step `index`."""
        start = index * self.width + first_column
        columns = range(len(self.drivers.all))
        return [self.graph.leaf(Op.NORMAL, start + column) for column in columns]

    @functools.cached_property
    def summed_position(self) -> Node:
        """`position` as a formula of the normals, since the search moves those alone."""
        return self.graph.total(
            self.graph.dot(self.drivers.direction, self._normals(index)) * weight
            for index, weight in enumerate(self.ray.weights)
        )

    def _run(self) -> None:
        """Rates go first, since an asset earns them. Then the exchange rates of quantos."""
        reaches = self.drivers.mixed(self.drivers.direction)
        normals = [self._normals(index) for index in range(len(self.steps))]
        shocks = [Shocks(self.drivers, *pair) for pair in zip(self.steps, normals, strict=True)]
        for rates in self.rates.values():
            reach = reaches[rates.drivers[0]] if rates.on_ray else self.graph.zero
            rates.run(self.steps, shocks, self.ray, reach)
        pairs = {quanto.pair for _, quanto in self.setting.quantos}
        for name, model in sorted(self.models.items(), key=lambda item: item[0] not in pairs):
            increments = []
            for step, step_shocks in zip(self.steps, shocks, strict=True):
                increments.append(self._increment(model, step, step_shocks))
                if state := model.hidden_state():
                    self._states[step.end][f"vol of {name}"] = state
            driver = model.spot_driver
            motion = Motion(increments, normals, self.drivers.loadings(driver), reaches[driver])
            choose = functools.partial(self._choose_points, name)
            decisions = self.resolution.decisions
            self.asset_paths[name] = AssetPath(
                self.transforms[name], self.ray, motion, decisions, choose
            )
            self.drivers.fx_vols.follow(model.asset, self.asset_paths[name], self.steps)

    def _increment(self, model: Diffusion, step: Step, shocks: Shocks) -> Increment:
        """The model's own move, with the drifts from a quanto, the carry and random rates."""
        move = model.advance(step, shocks)
        earned = self.graph.zero
        rate_slope = self.graph.zero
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
        return self._steps_until[self.curves.time(day)]

    def level(self, leaf: Node) -> Level | Extreme:
        """What the models say of a `level` leaf."""
        if leaf not in self.levels:
            name, day = leaf.value
            if name in self.asset_paths:
                self.levels[leaf] = self.asset_paths[name].close(self.steps_until(day))
            else:
                self.levels[leaf] = self.rate_paths[name].level(self.curves.time(day))
        return self.levels[leaf]

    def moved(self, formula: Node, distance: Node) -> Node:
        """The formula as it would be, were the path that much further along the ray."""
        levels = {
            leaf: self.level(leaf).moved(distance).exp()
            for leaf in leaves([formula], Op.LEVEL, LEVEL)
        }
        return substitute([formula], levels, LEVEL)[0]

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
        if not time:
            return []
        states = dict(self._states.get(time, {}))
        with_underlyings = {rate.currency for rate in self.setting.floating}
        for currency, model in self.rates.items():
            if currency not in with_underlyings:
                states[f"{currency} rate"] = model.hidden_state(time)
        levels = [unmoved_level(name, time, state) for name, state in states.items() if state]
        for model in self.rates.values():
            levels += [RatePath(rate, model).level(time) for rate in model.state_rates()]
        return [self.leaf(level, "state").log() for level in levels]

    def time_of(self, leaf: Node) -> float:
        """When a level or a normal becomes known."""
        if leaf.op == Op.NORMAL:
            end: float = self.steps[leaf.value // self.width].end
            return end
        return self.level(leaf).time

    def bridge_draw(self, name: str, index: int, side: int) -> Node:
        """An exponential number, for the extreme of an asset's bridge in step `index`.

        Assets' draws are correlated as their spots are, and the two sides' draws are opposed.
        """
        shocks = self.drivers.mixed(self._normals(index, first_column=len(self.drivers.all)))
        drivers = self.models[name].drivers()
        shock = self.graph.total(shocks[driver] * driver.exposure for driver in drivers)
        return -normal.cdf(shock * -side).max(_LEAST_UNIFORM).log()

    @property
    def moves_discounts(self) -> bool:
        """Whether the ray moves the rates of the product's currency."""
        return self.setting.currency in self.rates and self.rates[self.setting.currency].on_ray

    def discount_level(self, day: datetime.date) -> Node:
        """The discount factor, as a level that the ray moves."""
        time = self.curves.time(day)
        if not time:
            return self.graph.one
        level = discount_on_ray(self.curves, self.rates[self.setting.currency], time)
        return self.leaf(level, "discount")

    def realised(self, roots: Sequence[Node]) -> list[Node]:
        """These formulas, with every level and discount factor replaced by its own."""
        rates = self.rates.get(self.setting.currency)

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == Op.LEVEL:
                return self.level(node).log.exp()
            if node.op == Op.DISCOUNT:
                return discount_on_path(self.curves, rates, self.curves.time(node.value))
            return None

        return rewrite(roots, rule, lambda node: node.flags & PLACEHOLDER)
