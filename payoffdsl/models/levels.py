"""What a model says about each future level: its log, and how that moves along the ray.

At a distance d along the ray, with W an interpolant, or W(d) = d where there is none,

    coordinate = base + slope × W(d)
    log of the level = transform.log(coordinate)

The extreme within a step is that of a Brownian bridge between the coordinates at its two ends
(Glasserman, "Monte Carlo Methods in Financial Engineering", 2004, section 6.4).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.transforms import Moment, Transform

# Keeps a bridge's square root differentiable when it has no variance, and moves it by under 1e-10.
_LEAST_SQUARE = 1e-20


class AnchorLink(NamedTuple):
    """How a day follows the interpolant W of a nearby day, its anchor.

    With the day's own offset b and slope s since the long step's start, its coordinate is

        b + s × lever − anchor_base + (s × flatness + anchor_slope) × W.
    """

    lever: Node  # the distance at which W would be 0, were it linear with its usual slope
    flatness: Node  # one over the interpolant's usual slope
    anchor_base: Node
    anchor_slope: Node

    def applied(self, offset: Node, slope: Node) -> tuple[Node, Node]:
        """The base and the slope in W."""
        base = offset + slope * self.lever - self.anchor_base
        return base, slope * self.flatness + self.anchor_slope


class Track(NamedTuple):
    """A coordinate as a function of the distance along the ray: base + slope × W(distance)."""

    base: Node
    slope: Node
    interpolant: Interpolant | None
    link: AnchorLink | None = None  # still to be applied, so that a run of days can take one call

    @property
    def unlinked(self) -> Track:
        """The same track, with any link worked into its base and its slope."""
        if self.link is None:
            return self
        return Track(*self.link.applied(self.base, self.slope), self.interpolant)

    def at(self, distance: Node) -> Node:
        base, slope, interpolant, _ = self.unlinked
        return base + slope * (interpolant.at(distance) if interpolant else distance)


@dataclass(frozen=True)
class Level:
    """One underlying at one time, on the path itself and along the ray."""

    transform: Transform
    moment: Moment
    find_coordinate: Callable[[], Node]  # on the path itself, which many products never need
    is_moved: bool  # by the ray
    find_track: Callable[[], Track]  # which may replay the path, so it waits until it is wanted

    @property
    def asset(self) -> str:
        return self.transform.name

    @property
    def time(self) -> float:
        return self.moment.time

    @cached_property
    def coordinate(self) -> Node:
        return self.find_coordinate()

    @cached_property
    def track(self) -> Track:
        return self.find_track()

    @property
    def is_affine(self) -> bool:
        """Whether its log is affine along the ray."""
        return self.transform.is_plain(self.moment) and self.track.interpolant is None

    @property
    def log(self) -> Node:
        return self.log_at(self.coordinate)

    def log_at(self, coordinate: Node) -> Node:
        return self.transform.log(self.moment, coordinate)

    def coordinate_of(self, log: Node) -> Node:
        return self.transform.coordinate(self.moment, log)

    def moved(self, distance: Node) -> Node:
        """Its log, were the path that much further along the ray."""
        return self.log_at(self.track.at(distance))


def unmoved_level(name: str, time: float, log: Node) -> Level:
    """A level that is the same all along the ray."""
    track = Track(log, log.graph.zero, None)
    return Level(Transform(name), Moment(0, time), lambda: log, False, lambda: track)


@dataclass(frozen=True)
class Extreme:
    """The low (side −1) or the high (side 1) of a Brownian bridge between two levels."""

    start: Level
    end: Level
    depth: Node  # see `bridge_extreme`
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
    def is_affine(self) -> bool:
        return self.start.is_affine and self.end.is_affine

    @property
    def log(self) -> Node:
        return self._between(self.start.coordinate, self.end.coordinate)

    def moved(self, distance: Node) -> Node:
        return self._between(self.start.track.at(distance), self.end.track.at(distance))

    def _between(self, start: Node, end: Node) -> Node:
        """The extreme's log. The transform changes over the step, so it is read at about the time
        of the extreme, which is nearer to the end that is nearer in value."""
        coordinate = bridge_extreme(start, end, self.depth, self.side)
        early, late = self.start.log_at(coordinate), self.end.log_at(coordinate)
        change = late - early
        elapsed = (start - coordinate) / (start + end - coordinate * 2)
        return early + change * elapsed


def bridge_extreme(start: Node, end: Node, depth: Node, side: int) -> Node:
    """The m with (start − m)(end − m) = depth.

    A bridge of variance v passes m with chance exp(−2(start − m)(end − m)/v), so a depth of
    −v·log(U)/2, with U uniform, samples its extreme exactly.
    """
    gap = end - start
    return (start + end + (gap * gap + depth * 4 + _LEAST_SQUARE).sqrt() * side) * 0.5
