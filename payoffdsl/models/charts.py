"""A chart ties a level to its place: a number to which the model only ever adds its moves.

Time is cut into legs. Within a leg the place is a straight function of the line of integration.
At the end of a leg it takes a turn, which may be any rising function. So a model says how its
place moves, its chart says the rest, and `walks` puts the two on the line.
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

_LEGS_A_YEAR = 6  # for points of decrement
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
    """The end of a leg belongs to it."""

    leg: int
    time: float
    before_cash: bool = False


class Turn(NamedTuple):
    """From the place at the end of a leg to that at the start of the next. It is a function and its
    further arguments, so that one subroutine can apply it at every point of the line."""

    function: Callable[..., Node]
    arguments: tuple[object, ...]

    def __call__(self, place: Node) -> Node:
        return self.function(place, *self.arguments)


class Blend(NamedTuple):
    """A number that is linear in time over a leg."""

    first: Node
    last: Node
    elapsed: Node  # the share of the leg that has passed

    @staticmethod
    def constant(value: Node) -> Blend:
        return Blend(value, value.graph.zero, value.graph.zero)

    @property
    def value(self) -> Node:
        if self.elapsed is self.first.graph.zero:
            return self.first
        return self.first + (self.last - self.first) * self.elapsed


class Ruler:
    """What a `Level` needs of a chart. On this plainest one, the place is the log of the level."""

    def __init__(self, name: str) -> None:
        self.name = name

    def is_plain(self, moment: Moment) -> bool:
        """Whether the place is the log of the level."""
        return True

    def log(self, moment: Moment, place: Node) -> Node:
        return place

    def place(self, moment: Moment, log: Node) -> Node:
        return log

    def blended_place(self, moment: Moment, log: Node) -> Blend:
        """The same place, in parts of which the days of a leg may share two."""
        return Blend.constant(self.place(moment, log))


def _log_of(level: Node, spot: Node) -> Node:
    return level.max(spot * _NOTHING).log()


def _after_cash(place: Node, change: Node, spot: Node) -> Node:
    return _log_of(place.exp() + change, spot)


class Chart(Ruler):
    """Of one leg."""

    slack = 1.0  # how many times the usual miss along the line is allowed
    is_eased = False  # whether `eased` does anything

    def __init__(self, cash: Cash, resolution: Resolution) -> None:
        super().__init__(cash.asset.name)
        self.cash, self.curves, self.asset = cash, cash.curves, cash.asset
        self.spot = self.curves.quote(self.asset.spot)
        self.edges = [0.0, resolution.horizon]  # of the legs
        self.fineness = 1.0  # how much finer than usual the user has asked for

    def start(self) -> Node:
        return self.spot.log()

    def drift(self, step: Step, earned: Node) -> Node:
        """What a step adds to the place, given what a random rate `earned` beyond its curve."""
        return self.curves.carry(self.asset, *step) + earned

    def turn(self, leg: int) -> Turn:
        raise NotImplementedError

    def eased(self, leg: int, place: Node) -> Node:
        """A rising function of the place that bends less along the line than the place does."""
        return place

    def uneased(self, leg: int, eased: Node) -> Node:
        return eased

    def _log_of(self, level: Node) -> Node:
        return _log_of(level, self.spot)


class CashChart(Chart):
    """Cash comes off the level itself, at the ends of legs.

    A leg's points of decrement are taken half at each end, and put right on the days between.
    """

    is_eased = True

    def __init__(self, cash: Cash, resolution: Resolution) -> None:
        super().__init__(cash, resolution)
        horizon = resolution.horizon
        self.edges = [0.0, *(time for time in cash.dividends if time < horizon), horizon]
        per_year = resolution.steps or _LEGS_A_YEAR
        self.fineness = per_year / _LEGS_A_YEAR
        if self.asset.decrement_points:
            self.edges = [0.0] + [
                time
                for step in itertools.starmap(Step, itertools.pairwise(self.edges))
                for time in step.cut(math.ceil(step.years * per_year) * (1 + resolution.is_finer))
            ]

    def _excess(self, moment: Moment) -> Node:
        """Of the level over exp(place)."""
        start, end = self.edges[moment.leg : moment.leg + 2]
        excess = self.cash.points * (((start + end) / 2 - moment.time) / YEAR)
        is_ex = moment.time == end and not moment.before_cash
        return excess - self.cash.dividends.get(end, 0) if is_ex else excess

    def start(self) -> Node:
        return self.place(Moment(0, 0.0), self.spot.log())

    def turn(self, leg: int) -> Turn:
        time = self.edges[leg + 1]
        change = self._excess(Moment(leg, time)) - self._excess(Moment(leg + 1, time))
        return Turn(_after_cash, (change, self.spot))

    def is_plain(self, moment: Moment) -> bool:
        return self._excess(moment).equals(0)

    def log(self, moment: Moment, place: Node) -> Node:
        return place if self.is_plain(moment) else self._log_of(place.exp() + self._excess(moment))

    def place(self, moment: Moment, log: Node) -> Node:
        return log if self.is_plain(moment) else self._log_of(log.exp() - self._excess(moment))

    def _cushion(self, leg: int) -> Node:
        """The log of a level plunges as it runs out, but not with its cash added back."""
        return (self.cash.paid(self.edges[leg]) * 0.5).held()

    def eased(self, leg: int, place: Node) -> Node:
        return (place.exp() + self._cushion(leg)).log()

    def uneased(self, leg: int, eased: Node) -> Node:
        return self._log_of(eased.exp() - self._cushion(leg))
