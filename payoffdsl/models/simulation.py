"""Steps all the models over one time grid. To add a model, list it in `MODELS`."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from payoffdsl.base import limits
from payoffdsl.graph import normal
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import PLACEHOLDER, RANDOM, Graph, Node
from payoffdsl.graph.walk import postorder, rewrite
from payoffdsl.market.records import Curve, Heston, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.models.curves import YEAR, Curves
from payoffdsl.models.diffusion import BlackScholes, Diffusion, Step
from payoffdsl.models.drivers import Drivers
from payoffdsl.models.heston import HestonModel
from payoffdsl.models.hull_white import HullWhite
from payoffdsl.models.levels import Extreme, Level
from payoffdsl.models.local_vol import LocalVol

MODELS: dict[type, type[Diffusion]] = {Curve: BlackScholes, Heston: HestonModel, Surface: LocalVol}
_WEEKLY = 52
_LEAST_REACH = 0.05  # an underlying that the line moves less than this is not solved along it


class Simulation:
    """Normal number `step × width + column` drives that column in that step.

    One more number, `position`, says where on the line the path lies: the sum of the normals,
    weighted by `time_weights` and by the drivers' direction.
    """

    def __init__(
        self, graph: Graph, facts: Facts, setting: Setting, roots: Sequence[Node], steps: int | None
    ) -> None:
        self.graph = graph
        self.setting = setting
        self.curves = curves = Curves(graph, setting)
        self.models = {a.name: MODELS[type(a.vol)](a, curves) for a in setting.assets}
        self.short_rates = {code: HullWhite(code, curves) for code in setting.hull_white}
        drivers = [driver for model in self.models.values() for driver in model.drivers()]
        drivers += [rate.driver for rate in self.short_rates.values()]
        self.drivers = Drivers(drivers, curves, facts)
        needed = postorder(roots, lambda node: node.flags & RANDOM)
        self.is_watched = any(node.op == "lowest" for node in needed)
        self.width = len(drivers) * (2 if self.is_watched else 1)
        self.steps = self._grid(needed, steps)
        self.position = graph.leaf("normal", len(self.steps) * self.width)
        self.time_weights = _time_weights(self.steps)
        # Underlyings that rise along the line, and those of them that never stand still on it.
        self.rising, self.solvable = facts.ask("line", self._assets_on_line)
        self.levels: dict[Node, Level | Extreme] = {}
        self.closes: dict[str, list[Level]] = {}
        self.before_cash: dict[str, list[Level]] = {}
        self.variances: dict[str, list[Node]] = {}
        self._earned: dict[float, Node] = {}
        self._run()

    def _grid(self, needed: Iterable[Node], steps: int | None) -> list[Step]:
        days: set[datetime.date] = set()
        for node in needed:
            if node.op == "lowest":
                days.update(node.value)
            elif node.op == "level" and node.value[1]:
                days.add(node.value[1])
            elif node.op == "discount" and self.setting.currency in self.short_rates:
                days.add(node.value)
        times = {self.curves.time(day) for day in days} - {0.0} or {1.0}
        extra = [time for model in self.models.values() for time in model.key_times()]
        extra += [self.curves.time(day) for a in self.setting.assets for day, _ in a.cash_dividends]
        extra += [
            time for _, quanto in self.setting.quantos for time in self.curves.times(quanto.vol)
        ]
        last = max(times)
        times.update(time for time in extra if time < last)
        stepped = max(model.steps_per_year for model in self.models.values())
        weekly = self.is_watched or any(asset.decrement_points for asset in self.setting.assets)
        usual = max(stepped, _WEEKLY * weekly, HullWhite.steps_per_year * bool(self.short_rates))
        per_year = (steps or usual) if usual else 0
        limits.PATH_NUMBERS.check(max(per_year * last / YEAR, len(times)) * self.width)
        grid: list[Step] = []
        for start, end in itertools.pairwise([0.0, *sorted(times)]):
            # A skew needs several steps to build up, however near the date that observes it.
            span = min(YEAR, 4 * end) if stepped else YEAR
            count = max(1, math.ceil((end - start) * per_year / span - 0.05))
            edges = [start + (end - start) * part / count for part in range(count)] + [end]
            grid += itertools.starmap(Step, itertools.pairwise(edges))
        limits.PATH_NUMBERS.check(len(grid) * self.width)
        return grid

    def _assets_on_line(self, known: Known) -> tuple[frozenset[str], frozenset[str]]:
        reaches = self.drivers.line(known)[1]
        rising = frozenset(name for name, reach in reaches.items() if reach > _LEAST_REACH)
        return rising, frozenset(name for name in rising if not self.models[name].is_still(known))

    def _normals(self, index: int, first: int) -> list[Node]:
        start = index * self.width + first
        return [
            self.graph.leaf("normal", start + column) for column in range(len(self.drivers.all))
        ]

    def _run(self) -> None:
        graph, curves = self.graph, self.curves
        reaches = self.drivers.mixed(self.drivers.direction)
        for name, model in self.models.items():
            self.closes[name] = [Level(name, 0.0, curves.quote(model.asset.spot).log(), graph.zero)]
            self.before_cash[name], self.variances[name] = [], []
        total = self._earned[0.0] = graph.zero
        for index, step in enumerate(self.steps):
            shocks = self.drivers.shocks(step, self._normals(index, 0))
            earned = {
                c: rate.advance(step, shocks[rate.driver]) for c, rate in self.short_rates.items()
            }
            total = self._earned[step.end] = total + earned.get(self.setting.currency, graph.zero)
            push = self.time_weights[index] * math.sqrt(step.years)
            for name, model in self.models.items():
                asset, last = model.asset, self.closes[name][-1]
                move = model.advance(step, last.log, shocks)
                rates = earned.get(asset.currency or self.setting.currency, graph.zero)
                log = last.log + (move.change + (curves.carry(asset, *step) + rates))
                slope = None
                if move.vol is not None and last.slope is not None:
                    slope = last.slope + move.vol * reaches[model.spot_driver] * push
                level = Level(name, step.end, log, slope)
                cash = curves.cash_out(asset, *step)
                if cash is not graph.zero:
                    level = replace(level, slope=None)
                self.before_cash[name].append(level)
                if cash is not graph.zero:
                    floor = curves.quote(asset.spot) * 1e-9
                    level = replace(level, log=(log.exp() - cash).max(floor).log())
                self.closes[name].append(level)
                self.variances[name].append(move.variance)
        self._index = {step.end: count for count, step in enumerate(self.steps, 1)} | {0.0: 0}

    def steps_until(self, day: datetime.date) -> int:
        return self._index[self.curves.time(day)]

    def level(self, leaf: Node) -> Level | Extreme:
        if leaf not in self.levels:
            name, day = leaf.value
            self.levels[leaf] = self.closes[name][self.steps_until(day)]
        return self.levels[leaf]

    def leaf(self, level: Level | Extreme, kind: str) -> Node:
        """A leaf for a level that is not a close on one of the product's dates."""
        if level.log.static:
            return level.log.exp()
        leaf = self.graph.leaf("level", (level.asset, (kind, level.time)))
        self.levels[leaf] = level
        return leaf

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
            if node.op == "level":
                return self.level(node).log.exp()
            return self._discount(node.value) if node.op == "discount" else None

        return rewrite(roots, rule, lambda node: node.flags & PLACEHOLDER)


def _time_weights(steps: Sequence[Step]) -> list[float]:
    """Makes each level move with √t, so that a date tomorrow gets as good a share as any other."""
    weights = np.array([(s.end**0.5 - s.start**0.5) / (s.end - s.start) ** 0.5 for s in steps])
    return [float(weight) for weight in weights / np.linalg.norm(weights)]
