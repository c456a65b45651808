"""What a model says about each future level: its log, and how that moves along the line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.models.charts import Moment, Ruler
from payoffdsl.models.warps import Warp


class Lean(NamedTuple):
    """How a day follows the warp W of another, its anchor, which the line moves a little more or
    less. With the day's own offset b and slope s since the leg's start, its place is

        b + s × lever − anchor_base + (s × flatness + anchor_slope) × W.
    """

    lever: Node
    flatness: Node  # one over the warp's usual slope
    anchor_base: Node
    anchor_slope: Node

    def applied(self, offset: Node, slope: Node) -> tuple[Node, Node]:
        """The base and the slope in W."""
        base = offset + slope * self.lever - self.anchor_base
        return base, slope * self.flatness + self.anchor_slope


class Track(NamedTuple):
    """Along the line a place is base + slope × the distance, or × the warp at that distance."""

    base: Node
    slope: Node
    warp: Warp | None
    lean: Lean | None = None  # still to be applied, so that a run of days can take one call

    @property
    def upright(self) -> Track:
        """With any lean applied."""
        return Track(*self.lean.applied(self.base, self.slope), self.warp) if self.lean else self

    def at(self, distance: Node) -> Node:
        base, slope, warp, _ = self.upright
        return base + slope * (warp.at(distance) if warp else distance)


@dataclass(frozen=True)
class Level:
    chart: Ruler
    moment: Moment
    find_place: Callable[[], Node]  # on the path itself, which many products never need
    is_moved: bool  # by the line
    find_track: Callable[[], Track]  # which may replay the path, so it waits until it is wanted

    @property
    def asset(self) -> str:
        return self.chart.name

    @property
    def time(self) -> float:
        return self.moment.time

    @cached_property
    def place(self) -> Node:
        return self.find_place()

    @cached_property
    def track(self) -> Track:
        return self.find_track()

    @property
    def is_straight(self) -> bool:
        """Whether its log is affine along the line."""
        return self.chart.is_plain(self.moment) and self.track.warp is None

    @property
    def log(self) -> Node:
        return self.log_at(self.place)

    def log_at(self, place: Node) -> Node:
        return self.chart.log(self.moment, place)

    def place_of(self, log: Node) -> Node:
        return self.chart.place(self.moment, log)

    def moved(self, distance: Node) -> Node:
        return self.log_at(self.track.at(distance))


def unmoved_level(name: str, time: float, log: Node) -> Level:
    track = Track(log, log.graph.zero, None)
    return Level(Ruler(name), Moment(0, time), lambda: log, False, lambda: track)


@dataclass(frozen=True)
class Extreme:
    """The low (side −1) or the high (side 1) of a Brownian bridge between two levels' places."""

    start: Level
    end: Level
    depth: Node
    side: int

    @property
    def asset(self) -> str:
        return self.end.asset

    @property
    def time(self) -> float:
        return self.end.time

    @property
    def is_moved(self) -> bool:
        return self.end.is_moved

    @property
    def is_straight(self) -> bool:
        return self.start.is_straight and self.end.is_straight

    @property
    def log(self) -> Node:
        return self._between(self.start.place, self.end.place)

    def moved(self, distance: Node) -> Node:
        return self._between(self.start.track.at(distance), self.end.track.at(distance))

    def _between(self, start: Node, end: Node) -> Node:
        """The chart changes over the step. It is read at about the time of the extreme."""
        place = bridge_extreme(start, end, self.depth, self.side)
        early, late = self.start.log_at(place), self.end.log_at(place)
        return early + (late - early) * ((start - place) / (start + end - place * 2))


def bridge_extreme(start: Node, end: Node, depth: Node, side: int) -> Node:
    """The m with (start − m)(end − m) = depth.

    A bridge of variance v passes m with chance exp(−2(start − m)(end − m)/v), so a depth of
    −v·log(U)/2, with U uniform, samples its extreme exactly.
    """
    gap = end - start
    return (start + end + (gap * gap + depth * 4 + 1e-20).sqrt() * side) * 0.5
