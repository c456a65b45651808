"""A transform ties a level to its coordinate: the variable in which a model's noise is additive.

Time is cut into long steps. Within one, a model only adds its moves to the coordinate. At its end
a step map, which may be any rising function, gives the coordinate at the start of the next. So a
model says how its coordinate moves, its transform says the rest, and `asset_paths` joins the two.

With no cash, the coordinate is the log of the level. With cash, in a long step from start to end,

    level = exp(coordinate) + excess
    excess = points × ((start + end) / 2 − time) − the dividend, once it has gone ex at the end

where `points` is the decrement a year. The step map keeps the level the same across the join.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.market.cash import Cash
from payoffdsl.market.curves import YEAR, Step
from payoffdsl.models.replay_points import Sampler

# For points of decrement. The error falls as the square of a long step, and each costs a step map.
_LONG_STEPS_A_YEAR = 6
# A level that has paid out all that it had stays at this fraction of spot, so that it has a log.
_NOTHING = 1e-9


@dataclass(frozen=True)
class Resolution:
    """What the models are told about how finely to work. Times are in days."""

    horizon: float
    decisions: tuple[float, ...]  # when payments are decided
    steps: int | None  # a year, if the user chose
    sampler: Sampler  # for a model that is fitted on paths
    is_watched: bool  # a level is watched between closes
    is_finer: bool = False  # twice as fine, to measure the error of the usual one


class Moment(NamedTuple):
    """A time, and the long step that it is seen from, since a join belongs to two of them."""

    long_step: int
    time: float
    before_cash: bool = False


class StepMap(NamedTuple):
    """Takes the coordinate at the end of a long step to that at the start of the next.

    It is kept as a function and its further arguments, so that one subroutine can apply it at
    every replay point.
    """

    function: Callable[..., Node]
    arguments: tuple[object, ...]

    def __call__(self, coordinate: Node) -> Node:
        return self.function(coordinate, *self.arguments)


class Blend(NamedTuple):
    """A number that is linear in time over a long step."""

    first: Node
    last: Node
    elapsed: Node  # the fraction of the long step that has passed

    @staticmethod
    def constant(value: Node) -> Blend:
        return Blend(value, value.graph.zero, value.graph.zero)

    @property
    def value(self) -> Node:
        if self.elapsed is self.first.graph.zero:
            return self.first
        return self.first + (self.last - self.first) * self.elapsed


class Transform:
    """What a `Level` needs of a transform. Here, the coordinate is the log of the level."""

    def __init__(self, name: str) -> None:
        self.name = name

    def is_plain(self, moment: Moment) -> bool:
        """Whether the coordinate is the log of the level."""
        return True

    def log(self, moment: Moment, coordinate: Node) -> Node:
        return coordinate

    def coordinate(self, moment: Moment, log: Node) -> Node:
        return log

    def blended_coordinate(self, moment: Moment, log: Node) -> Blend:
        """The same coordinate, as a blend whose two ends serve every day of the long step."""
        return Blend.constant(self.coordinate(moment, log))


def _log_of(level: Node, spot: Node) -> Node:
    return level.max(spot * _NOTHING).log()


def _after_cash(coordinate: Node, change: Node, spot: Node) -> Node:
    return _log_of(coordinate.exp() + change, spot)


class AssetTransform(Transform):
    """An underlying's transform. This one has a single long step, and the log as coordinate."""

    slack = 1.0  # how many times the usual error is allowed when replay points are chosen
    straightens = False  # whether `straightened` does anything

    def __init__(self, cash: Cash, resolution: Resolution) -> None:
        super().__init__(cash.asset.name)
        self.cash = cash
        self.curves = cash.curves
        self.asset = cash.asset
        self.spot = self.curves.quote(self.asset.spot)
        self.edges = [0.0, resolution.horizon]  # of the long steps
        self.fineness = 1.0  # how much finer than usual the user has asked for

    def start(self) -> Node:
        """Today's coordinate."""
        return self.spot.log()

    def drift(self, step: Step, earned: Node) -> Node:
        """What a step adds to the coordinate. A random rate `earned` that much beyond its curve."""
        return self.curves.carry(self.asset, *step) + earned

    def step_map(self, long_step: int) -> StepMap:
        raise NotImplementedError

    def straightened(self, long_step: int, coordinate: Node) -> Node:
        """What is interpolated: a rising function of the coordinate that bends less on the ray."""
        return coordinate

    def unstraightened(self, long_step: int, straightened: Node) -> Node:
        return straightened

    def _log_of(self, level: Node) -> Node:
        return _log_of(level, self.spot)


class CashTransform(AssetTransform):
    """Cash comes off the level itself, at the ends of long steps.

    Half of a long step's decrement comes off at each end. `_excess` corrects the days between.
    """

    straightens = True

    def __init__(self, cash: Cash, resolution: Resolution) -> None:
        super().__init__(cash, resolution)
        horizon = resolution.horizon
        self.edges = [0.0, *(time for time in cash.dividends if time < horizon), horizon]
        per_year = resolution.steps or _LONG_STEPS_A_YEAR
        self.fineness = per_year / _LONG_STEPS_A_YEAR
        if self.asset.decrement_points:
            between_dividends = [Step(*pair) for pair in itertools.pairwise(self.edges)]
            parts = 2 if resolution.is_finer else 1
            self.edges = [0.0]
            for step in between_dividends:
                self.edges += step.cut(math.ceil(step.years * per_year) * parts)

    def _excess(self, moment: Moment) -> Node:
        """The level less exp(coordinate)."""
        start, end = self.edges[moment.long_step : moment.long_step + 2]
        excess = self.cash.points * (((start + end) / 2 - moment.time) / YEAR)
        is_ex = moment.time == end and not moment.before_cash
        return excess - self.cash.dividends.get(end, 0) if is_ex else excess

    def start(self) -> Node:
        return self.coordinate(Moment(0, 0.0), self.spot.log())

    def step_map(self, long_step: int) -> StepMap:
        time = self.edges[long_step + 1]
        change = self._excess(Moment(long_step, time)) - self._excess(Moment(long_step + 1, time))
        return StepMap(_after_cash, (change, self.spot))

    def is_plain(self, moment: Moment) -> bool:
        return self._excess(moment).equals(0)

    def log(self, moment: Moment, coordinate: Node) -> Node:
        return (
            coordinate
            if self.is_plain(moment)
            else self._log_of(coordinate.exp() + self._excess(moment))
        )

    def coordinate(self, moment: Moment, log: Node) -> Node:
        return log if self.is_plain(moment) else self._log_of(log.exp() - self._excess(moment))

    def _cushion(self, long_step: int) -> Node:
        """Half the cash paid so far. A level's log plunges as it runs out, unless this is added."""
        return (self.cash.paid(self.edges[long_step]) * 0.5).held()

    def straightened(self, long_step: int, coordinate: Node) -> Node:
        return (coordinate.exp() + self._cushion(long_step)).log()

    def unstraightened(self, long_step: int, straightened: Node) -> Node:
        return self._log_of(straightened.exp() - self._cushion(long_step))
