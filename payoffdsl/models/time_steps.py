"""Chooses the one grid of time steps that all of a product's models take. Times are in days.

Some times must end a step: those that the product reads, and those at which a model changes. Each
gap between them is then cut into equal steps, as many as the most demanding model or watch wants.
"""

from __future__ import annotations

import datetime
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from payoffdsl.base import limits
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import moving_levels
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.models import grid
from payoffdsl.models.diffusion import Diffusion
from payoffdsl.models.grid import Demand
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.transforms import AssetTransform, Resolution


def times_read(needed: Iterable[Node], curves: Curves) -> set[float]:
    """The future times at which these nodes read anything random, or tomorrow if there is none."""
    has_random_discounts = curves.setting.rate_spec(curves.setting.currency) is not None
    days: set[datetime.date] = set()
    for node in needed:
        if node.op == Op.EXTREME:
            days.update(node.value[:2])  # the start and the end of the watch
        elif node.op == Op.LEVEL and node.value[1]:
            days.add(node.value[1])
        elif node.op == Op.DISCOUNT and has_random_discounts:
            days.add(node.value)
    return {curves.time(day) for day in days} - {0.0} or {1.0}


def last_times_read(needed: Iterable[Node], curves: Curves) -> dict[str, float]:
    """The last time at which these nodes read each underlying."""
    reads = []
    for node in needed:
        if node.op == Op.EXTREME:
            reads += [(node.value.end, leaf.value[0]) for leaf in moving_levels(node.args[0])]
        elif node.op == Op.LEVEL and node.value[1]:
            reads.append((node.value[1], node.value[0]))
    return {name: curves.time(day) for day, name in sorted(reads)}


@dataclass(frozen=True)
class StepPlanner:
    """All that has a say in the time steps."""

    curves: Curves
    resolution: Resolution
    models: Mapping[str, Diffusion]
    rates: Collection[RateModel]
    watches: Sequence[Node]  # the extremes that are watched between closes
    width: int  # the normals in one step
    fx_times: Sequence[float]  # at which the vol of a quanto's exchange rate changes

    @property
    def is_stepped(self) -> bool:
        """Whether a model, or a watch, has an error of the first order in the step."""
        return (
            any(model.steps_per_year for model in self.models.values())
            or any(model.drivers for model in self.rates)
            or not self._are_watches_exact
        )

    @property
    def _are_watches_exact(self) -> bool:
        """A bridge is exact at any step for one extreme of one level, if the model is plain."""
        extremes = {(watch.args[0], watch.value.side) for watch in self.watches}
        return len(extremes) <= 1 and all(self._is_bridged(watched) for watched, _ in extremes)

    def _is_bridged(self, watched: Node) -> bool:
        if watched.op != Op.LEVEL:
            return False
        model = self.models[watched.value[0]]
        return model.has_exact_bridge and not model.asset.decrement_points

    def check_long_steps(self) -> None:
        """Refuses too large a `--steps` before a transform sets about making that many."""
        assets = self.curves.setting.assets
        if any(asset.spec.has_step_maps or asset.decrement_points for asset in assets):
            years = self.resolution.horizon / YEAR
            limits.PATH_NUMBERS.check((self.resolution.steps or 0) * years * self.width)

    def _steps_needed(self, known: Known) -> tuple[int, int]:
        """The steps a year that the assets need, and how many times the usual ones a watch does.

        A ladder or a bump keeps its market's, and so keeps its kernel.
        """
        models = self.models.values()
        for_assets = max((model.steps_needed(known.root) for model in models), default=0)
        if self._are_watches_exact:
            return for_assets, 1
        vol = max(model.asset.spec.lowest_vol(known.root.inputs) for model in models)
        return for_assets, grid.watch_fineness(vol, is_vol_random=for_assets > 0)

    def steps(
        self, read: set[float], transforms: Iterable[AssetTransform], facts: Facts
    ) -> list[Step]:
        """The usual grid. The user's steps a year replace those of whatever takes steps at all."""
        chosen = self.resolution.steps
        for_assets, fineness = facts.ask(("steps", self._are_watches_exact), self._steps_needed)
        demands = [
            Demand(0, self.resolution.horizon, chosen or model.steps_per_year)
            for model in self.rates
            if model.steps_per_year
        ]
        if self.watches:
            demands += grid.watch_demands(
                self.watches, self.curves, self._are_watches_exact, fineness, chosen
            )
        if for_assets and chosen:
            for_assets = chosen
        return grid.cut(self._fixed_times(read, transforms), demands, for_assets, self.width)

    def finer_steps(
        self, read: set[float], transforms: Iterable[AssetTransform], coarser: Sequence[Step]
    ) -> list[Step]:
        """A grid that holds the `coarser` one, with each step halved if that can matter."""
        # A model of rates with no steps a year of its own is made finer by its anchors.
        has_own_steps = bool(self.models) or any(model.steps_per_year for model in self.rates)
        parts = 2 if self.is_stepped and has_own_steps else 1
        cuts = [time for step in coarser for time in step.cut(parts)]
        return grid.between([*self._fixed_times(read, transforms), *cuts])

    def _fixed_times(self, read: set[float], transforms: Iterable[AssetTransform]) -> set[float]:
        """The times at which a step must end."""
        quantos = self.curves.setting.quantos
        times: list[float] = []
        for transform in transforms:
            times += transform.edges  # the ends of long steps
        for rates in self.rates:
            times += rates.anchors
        # A step may span a change of vol, unless that vol enters a covariance or a bridge.
        if self.width > 1 or quantos:
            for model in self.models.values():
                times += model.key_times()
        times += self.fx_times
        # A bridge cannot span the drop on an ex-date.
        if self.watches:
            for model in self.models.values():
                times += model.cash.dividends
        return read | {time for time in times if time < self.resolution.horizon}
