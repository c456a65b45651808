"""Steps all the models over one time grid. To add a model, list it in `MODELS`."""

from __future__ import annotations

import datetime
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from payoffdsl.base import limits
from payoffdsl.graph import normal
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import LEVEL, PLACEHOLDER, RANDOM, Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, postorder, rewrite, substitute
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Curve, Heston, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.models import grid, replay_points
from payoffdsl.models.charts import Chart, Resolution
from payoffdsl.models.diffusion import BlackScholes, Diffusion
from payoffdsl.models.drivers import Drivers
from payoffdsl.models.grid import Demand
from payoffdsl.models.heston import HestonModel
from payoffdsl.models.hull_white import HullWhite
from payoffdsl.models.levels import Extreme, Level, unmoved_level
from payoffdsl.models.line import Line, strike_time, time_weights
from payoffdsl.models.local_vol import LocalVol
from payoffdsl.models.replay_points import Points, Sampler
from payoffdsl.models.walks import Walk

MODELS: dict[type, type[Diffusion]] = {Curve: BlackScholes, Heston: HestonModel, Surface: LocalVol}
_SHARING = 0.3
_LEAST_REACH = 0.05  # an underlying that the line moves less than this is not solved along it


class Simulation:
    """Normal number `step × width + column` drives that column in that step.

    One more number, `position`, says where on the line the path lies: the sum of the normals,
    weighted by the line's weights in time and by the drivers' direction.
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
        self.models = {a.name: MODELS[type(a.vol)](a, curves) for a in setting.assets}
        self.short_rates = {code: HullWhite(code, curves) for code in setting.hull_white}
        drivers = [driver for model in self.models.values() for driver in model.drivers()]
        drivers += [rate.driver for rate in self.short_rates.values()]
        self.drivers = Drivers(drivers, curves, facts)
        needed = postorder(roots, lambda node: node.flags & RANDOM)
        self.watches = [node for node in needed if node.op == Op.EXTREME]
        self.width = len(drivers) * (2 if self.watches else 1)
        times = self._times_read(needed)
        limits.PATH_NUMBERS.check(len(times) * self.width)
        decided = tuple(sorted({curves.time(day) for day in decisions}))
        self.resolution = Resolution(max(times), decided, steps, coarser is not None)
        self._check_steps()
        self.charts = {name: x.chart(self.resolution, facts) for name, x in self.models.items()}
        self.steps = self._grid(times, coarser)
        self.position = graph.leaf(Op.NORMAL, len(self.steps) * self.width)
        self.line = self._line(times, strike_time(needed, curves), coarser)
        self.levels: dict[Node, Level | Extreme] = {}
        choose = functools.partial(self._replay_points, facts, sampler, coarser)
        self.walks = {
            name: Walk(chart, self.line, functools.partial(choose, name))
            for name, chart in self.charts.items()
        }
        self._earned: dict[float, Node] = {}
        self._states: dict[float, dict[str, Node | None]] = {}
        self._run()
        # Underlyings that rise along the line, and those of them that never stand still on it.
        self.rising, self.solvable = facts.ask("line", self._assets_on_line)

    @property
    def is_stepped(self) -> bool:
        """Whether a model, or a watch, has an error of the first order in the step."""
        models = any(model.steps_per_year for model in self.models.values())
        return models or bool(self.short_rates) or not self._are_watches_exact()

    @property
    def is_exact(self) -> bool:
        """Whether a finer simulation would give the same."""
        return not self.is_stepped and all(type(x) is Chart for x in self.charts.values())

    @property
    def steps_taken(self) -> int:
        legs = max(len(chart.edges) - 1 for chart in self.charts.values())
        return len(self.steps) if self.is_stepped else legs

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
            elif node.op == Op.DISCOUNT and self.setting.currency in self.short_rates:
                days.add(node.value)
        return {self.curves.time(day) for day in days} - {0.0} or {1.0}

    def _check_steps(self) -> None:
        """Before a chart sets about making them."""
        if any(isinstance(x.vol, Surface) or x.decrement_points for x in self.setting.assets):
            years = self.resolution.horizon / YEAR
            limits.PATH_NUMBERS.check((self.resolution.steps or 0) * years * self.width)

    def _grid(self, read: set[float], coarser: Simulation | None) -> list[Step]:
        models, steps, horizon = self.models.values(), self.resolution.steps, max(read)
        extra = [time for chart in self.charts.values() for time in chart.edges]
        if self.width > 1 or self.setting.quantos:
            extra += [time for model in models for time in model.key_times()]
        extra += [time for _, x in self.setting.quantos for time in self.curves.times(x.vol)]
        if self.watches:
            extra += [time for model in models for time in model.cash.dividends]
        times = read | {time for time in extra if time < horizon}
        if coarser:
            parts = 2 if self.is_stepped else 1
            return grid.between([*times, *(x for step in coarser.steps for x in step.cut(parts))])
        early = max(model.steps_per_year for model in models)
        demands = [Demand(0, horizon, steps or HullWhite.steps_per_year) for _ in self.short_rates]
        if self.watches:
            is_exact = self._are_watches_exact()
            demands += grid.watch_demands(self.watches, self.curves, is_exact, early > 0, steps)
        return grid.cut(times, demands, early and (steps or early), self.width)

    def _line(self, read: set[float], start: float, coarser: Simulation | None) -> Line:
        knots = frozenset(step.end for step in self.steps) if self.watches else frozenset(read)
        weights = time_weights(self.steps, coarser.line.knots if coarser else knots, start)
        fineness = max(1, *(chart.fineness for chart in self.charts.values()))
        return Line(
            start, knots, weights, self.position, _SHARING / fineness / (2 if coarser else 1)
        )

    def _replay_points(
        self,
        facts: Facts,
        sampler: Sampler,
        coarser: Simulation | None,
        name: str,
        places: Sequence[Node],
    ) -> Points:
        if coarser:
            return replay_points.finer_points(coarser.walks[name].replay_points)
        sample = sampler(places)

        def choose(known: Known) -> Points:
            direction = np.zeros(self.width)
            direction[: len(self.drivers.all)] = self.drivers.line(known)[0]
            normals = replay_points.trial_normals(np.outer(self.line.weights, direction).ravel())
            return replay_points.chosen_points(sample(known, normals), self.charts[name].fineness)

        # A ladder or a bump keeps its market's points, and so its kernel.
        return facts.ask(("points", name), lambda known: choose(known.root))

    def _assets_on_line(self, known: Known) -> tuple[frozenset[str], frozenset[str]]:
        reaches = self.drivers.line(known)[1]
        rising = frozenset(name for name, reach in reaches.items() if reach > _LEAST_REACH)
        return rising, frozenset(name for name in rising if not self.models[name].is_still(known))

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
            for index, weight in enumerate(self.line.weights)
        )

    def _run(self) -> None:
        graph = self.graph
        reaches = self.drivers.mixed(self.drivers.direction)
        total = self._earned[0.0] = graph.zero
        for index, step in enumerate(self.steps):
            shocks = self.drivers.shocks(step, self._normals(index, 0))
            earned = {
                c: rate.advance(step, shocks[rate.driver]) for c, rate in self.short_rates.items()
            }
            total = self._earned[step.end] = total + earned.get(self.setting.currency, graph.zero)
            push = self.line.weights[index] * math.sqrt(step.years)
            for name, model in self.models.items():
                move = model.advance(step, shocks)
                rates = earned.get(model.asset.currency or self.setting.currency, graph.zero)
                change = move.change + self.charts[name].drift(step, rates)
                slope = move.vol * reaches[model.spot_driver] * push
                self.walks[name].advance(step, change, move.variance, slope)
            self._states[step.end] = {
                **{f"vol of {name}": x.hidden_state() for name, x in self.models.items()},
                **{f"{code} rate": x.rate for code, x in self.short_rates.items()},
            }
        self._index = {step.end: count for count, step in enumerate(self.steps, 1)} | {0.0: 0}

    def steps_until(self, day: datetime.date) -> int:
        return self._index[self.curves.time(day)]

    def level(self, leaf: Node) -> Level | Extreme:
        if leaf not in self.levels:
            name, day = leaf.value
            self.levels[leaf] = self.walks[name].close(self.steps_until(day))
        return self.levels[leaf]

    def moved(self, formula: Node, distance: Node) -> Node:
        """As it would be, were the path that much further along the line."""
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
        found = [unmoved_level(k, time, x) for k, x in self._states.get(time, {}).items() if x]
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

    def _discount(self, day: datetime.date) -> Node:
        time = self.curves.time(day)
        exponent = self.curves.accrued(self.curves.rates[self.setting.currency], 0, time)
        if self.setting.has_spread:
            exponent += self.curves.quote("funding_spread") * (time / YEAR)
        return (-(exponent + self._earned.get(time, self.graph.zero))).exp()

    def realised(self, roots: Sequence[Node]) -> list[Node]:
        """With every level and discount factor replaced by its formula."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == Op.LEVEL:
                return self.level(node).log.exp()
            return self._discount(node.value) if node.op == Op.DISCOUNT else None

        return rewrite(roots, rule, lambda node: node.flags & PLACEHOLDER)
