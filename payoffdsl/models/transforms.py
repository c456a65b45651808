"""A transform ties a level to its coordinate: a number to which the model only ever adds its moves.

Time is cut into long steps. Within a long step the coordinate is a straight function of the ray.
At the end of a long step it takes a turn, which may be any rising function. So a model says how its
coordinate moves, its transform says the rest, and `walks` puts the two on the ray.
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

_LONG_STEPS_A_YEAR = 6  # for points of decrement
_NOTHING = 1e-9  # of spot: a level that has paid out all that it had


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
    """The end of a long step belongs to it."""

    long_step: int
    time: float
    before_cash: bool = False


class StepMap(NamedTuple):
    """From the coordinate at the end of a long step to that at the start of the next. It is a function and its
    further arguments, so that one subroutine can apply it at every point of the ray."""

    function: Callable[..., Node]
    arguments: tuple[object, ...]

    def __call__(self, coordinate: Node) -> Node:
        return self.function(coordinate, *self.arguments)


class Blend(NamedTuple):
    """A number that is linear in time over a long step."""

    first: Node
    last: Node
    elapsed: Node  # the share of the long step that has passed

    @staticmethod
    def constant(value: Node) -> Blend:
        return Blend(value, value.graph.zero, value.graph.zero)

    @property
    def value(self) -> Node:
        if self.elapsed is self.first.graph.zero:
            return self.first
        return self.first + (self.last - self.first) * self.elapsed


class Transform:
    """What a `Level` needs of a transform. On this plainest one, the coordinate is the log of the level."""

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
        """The same coordinate, in parts of which the days of a long step may share two."""
        return Blend.constant(self.coordinate(moment, log))


def _log_of(level: Node, spot: Node) -> Node:
    return level.max(spot * _NOTHING).log()


def _after_cash(coordinate: Node, change: Node, spot: Node) -> Node:
    return _log_of(coordinate.exp() + change, spot)


class AssetTransform(Transform):
    """Of one long step."""

    slack = 1.0  # how many times the usual miss along the ray is allowed
    straightens = False  # whether `straightened` does anything

    def __init__(self, cash: Cash, resolution: Resolution) -> None:
        super().__init__(cash.asset.name)
        self.cash, self.curves, self.asset = cash, cash.curves, cash.asset
        self.spot = self.curves.quote(self.asset.spot)
        self.edges = [0.0, resolution.horizon]  # of the long steps
        self.fineness = 1.0  # how much finer than usual the user has asked for

    def start(self) -> Node:
        return self.spot.log()

    def drift(self, step: Step, earned: Node) -> Node:
        """What a step adds to the coordinate, given what a random rate `earned` beyond its curve."""
        return self.curves.carry(self.asset, *step) + earned

    def step_map(self, long_step: int) -> StepMap:
        raise NotImplementedError

    def straightened(self, long_step: int, coordinate: Node) -> Node:
        """A rising function of the coordinate that bends less along the ray than the coordinate does."""
        return coordinate

    def unstraightened(self, long_step: int, straightened: Node) -> Node:
        return straightened

    def _log_of(self, level: Node) -> Node:
        return _log_of(level, self.spot)


class CashTransform(AssetTransform):
    """Cash comes off the level itself, at the ends of long steps.

    A long step's points of decrement are taken half at each end, and put right on the days between.
    """

    straightens = True

    def __init__(self, cash: Cash, resolution: Resolution) -> None:
        super().__init__(cash, resolution)
        horizon = resolution.horizon
        self.edges = [0.0, *(time for time in cash.dividends if time < horizon), horizon]
        per_year = resolution.steps or _LONG_STEPS_A_YEAR
        self.fineness = per_year / _LONG_STEPS_A_YEAR
        if self.asset.decrement_points:
            self.edges = [0.0] + [
                time
                for step in itertools.starmap(Step, itertools.pairwise(self.edges))
                for time in step.cut(math.ceil(step.years * per_year) * (1 + resolution.is_finer))
            ]

    def _excess(self, moment: Moment) -> Node:
        """Of the level over exp(coordinate)."""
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
        """The log of a level plunges as it runs out, but not with its cash added back."""
        return (self.cash.paid(self.edges[long_step]) * 0.5).held()

    def straightened(self, long_step: int, coordinate: Node) -> Node:
        return (coordinate.exp() + self._cushion(long_step)).log()

    def unstraightened(self, long_step: int, straightened: Node) -> Node:
        return self._log_of(straightened.exp() - self._cushion(long_step))
