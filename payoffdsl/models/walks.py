"""One underlying's places over the time grid, on the path itself and along the line.

Until its first turn a place is affine along the line. After that it is known at a few points of
the line, where the turns are replayed, and a warp joins those.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.subroutines import in_runs, subroutine
from payoffdsl.models.charts import Chart, Moment, Turn
from payoffdsl.models.levels import Lean, Level, Track
from payoffdsl.models.line import Line
from payoffdsl.models.motion import Motion
from payoffdsl.models.replay_points import FIRST_POINTS, Points
from payoffdsl.models.warps import Warp

_MOST_WITH_OWN_WARPS = 3  # days; sharing a warp among so few would save little, and adds an error
_MOST_TRIAL_LEGS = 8  # on which replay points are tried; more would cost time and choose alike
_CHORD_ENDS = 1.2  # a warp's usual slope is that of its chord from this far below 0 to above it


class _Point(NamedTuple):
    """Both are summed since the leg's start. In the first leg, `offset` is the place itself."""

    leg: int
    time: float
    offset: Node
    slope: Node


def _unturned(place: Node) -> Node:
    return place


@subroutine
def _replayed(
    points: Points,
    starts: Sequence[Node],
    offset: Node,
    slope: Node,
    position: Node,
    turn: Callable[..., Node],
    *arguments: object,
) -> Sequence[Node]:
    """At each point u of the line: the turn of start + offset + slope × (u − position)."""
    middle = offset - slope * position
    pairs = zip(starts, points, strict=True)
    return [turn(start + (middle + slope * u), *arguments) for start, u in pairs]


@subroutine
def _lean(
    points: Points, places: Sequence[Node], offset: Node, slope: Node, position: Node
) -> Sequence[Node]:
    """The line moves a day a little more or less than its anchor, whose these are. That little is
    taken to follow the warp: an error of the two's product, with opposite signs on either side."""
    low, middle, high = (
        min(range(len(points)), key=lambda k: abs(points[k] - u))
        for u in (-_CHORD_ENDS, 0, _CHORD_ENDS)
    )
    chord = (places[high] - places[low]) / (points[high] - points[low])
    flatness = 1 / chord.max(slope * 1.05).max(1e-9)
    lever = points[middle] - position - flatness * places[middle]
    return Lean(lever, flatness, offset + slope * lever, 1 - slope * flatness)


class Walk:
    """Point 0 is today, and point i is the end of step i − 1."""

    def __init__(
        self,
        chart: Chart,
        line: Line,
        motion: Motion,
        decisions: Collection[float],
        choose: Callable[[Callable[[], Sequence[Node]]], Points],
    ) -> None:
        """`choose` gives the points of the line that would do to interpolate the nodes that it is
        offered, which it need not ask for."""
        self.chart = chart
        self.line = line
        self._choose = choose
        self.zero = chart.curves.graph.zero
        self.variances = [x.variance for x in motion.increments]  # of the place, over each step
        self._points = [_Point(0, 0.0, chart.start(), self.zero)]
        self._leg_ends: list[_Point] = []
        self._sum(motion, decisions)
        # The place at the start of each leg: on the path itself, and at each replay point.
        self._starts = [self.zero]
        self._replayed_starts: list[Sequence[Node]] = []
        self._warp = functools.cache(self._warp_of)
        self._lean = functools.cache(self._lean_on)

    def _sum(self, motion: Motion, decisions: Collection[float]) -> None:
        """In runs of steps. None passes a decision, which must not seem to read later normals."""
        stops = {*self.chart.edges, *decisions, self.line.start, motion.increments[-1].step.end}
        counts = [k for k, x in enumerate(motion.increments, 1) if x.step.end in stops]
        between_stops = itertools.starmap(range, itertools.pairwise([0, *counts]))
        for steps in itertools.chain.from_iterable(map(in_runs, between_stops)):
            leg, _, offset, slope = self._opening(steps.start)
            if leg > len(self._leg_ends):
                self._leg_ends.append(self._points[-1])
            offsets = motion.offsets(steps, offset)
            slopes = motion.slopes(steps, slope, self.line.weights)
            for index, *sums in zip(steps, offsets, slopes, strict=True):
                self._points.append(_Point(leg, motion.increments[index].step.end, *sums))

    def _opening(self, step: int) -> _Point:
        """A step's start, seen from within the step's own leg."""
        point = self._points[step]
        has_turned = point.time == self.chart.edges[point.leg + 1]
        return _Point(point.leg + 1, point.time, self.zero, self.zero) if has_turned else point

    def close(self, index: int) -> Level:
        return self._level(self._points[index], index)

    def ends(self, step: int) -> tuple[Level, Level]:
        """Of a step, on one warp, and before any cash that falls due at its end."""
        start, end = self._opening(step), self._points[step + 1]
        return self._level(start, step + 1), self._level(end, step + 1, before_cash=True)

    def central_move(self, step: int, position: Node) -> Node:
        """The step's change of place, were the path in the middle of the line."""
        start, end = self._opening(step), self._points[step + 1]
        return end.offset - start.offset - (end.slope - start.slope) * position

    def _level(self, point: _Point, index: int, before_cash: bool = False) -> Level:
        return Level(
            self.chart,
            Moment(point.leg, point.time, before_cash),
            functools.partial(self._place, point),
            point.time > self.line.start,
            functools.partial(self._track, point, index),
        )

    def _is_warped(self, leg: int) -> bool:
        return self.chart.edges[leg] > self.line.start

    def _place(self, point: _Point) -> Node:
        """On the path itself."""
        starts = self._starts
        for end in self._leg_ends[len(starts) - 1 : point.leg]:
            starts.append(self.chart.turn(end.leg)(starts[-1] + end.offset))
        return starts[point.leg] + point.offset

    def _replay(self, point: _Point, turn: Turn) -> Sequence[Node]:
        """At each replay point, once the legs before its own have been replayed."""
        starts = self._replayed_starts[point.leg]
        moves = point.offset, point.slope, self.line.position
        return _replayed(self.replay_points, starts, *moves, turn.function, *turn.arguments)

    def _places(self, point: _Point) -> Sequence[Node]:
        """At each replay point."""
        starts = self._replayed_starts
        if not starts:
            starts.append([self.zero] * len(self.replay_points))
        for end in self._leg_ends[len(starts) - 1 : point.leg]:
            starts.append(self._replay(end, self.chart.turn(end.leg)))
        return self._replay(point, Turn(_unturned, ()))

    @functools.cached_property
    def replay_points(self) -> Points:
        ends = [end for end in (*self._leg_ends, self._points[-1]) if self._is_warped(end.leg)]
        ends = ends[:: -math.ceil(len(ends) / _MOST_TRIAL_LEGS) or 1]
        return self._choose(functools.partial(self._eased_places, ends)) if ends else FIRST_POINTS

    def _eased_places(self, points: Sequence[_Point]) -> list[Node]:
        return [self.chart.eased(point.leg, self._place(point)) for point in points]

    @functools.cached_property
    def _anchors(self) -> list[int]:
        """For each point, the one whose warp it uses. Days that the line moves alike share one."""
        groups: dict[object, list[int]] = defaultdict(list)
        for index, point in enumerate(self._points):
            is_inside = point.time < self.chart.edges[point.leg + 1]
            if is_inside and point.time in self.line.knots and self._is_warped(point.leg):
                band = math.log(point.time - self.line.start) // self.line.sharing
                groups[point.leg, band].append(index)
        anchors = list(range(len(self._points)))
        for members in groups.values():
            for index in members if len(members) > _MOST_WITH_OWN_WARPS else ():
                anchors[index] = members[len(members) // 2]
        return anchors

    def _warp_of(self, index: int) -> Warp:
        point, chart = self._points[index], self.chart
        eased = functools.partial(chart.eased, point.leg) if chart.is_eased else None
        uneased = functools.partial(chart.uneased, point.leg)
        return Warp(self.replay_points, self._places(point), self.line.position, eased, uneased)

    def _lean_on(self, index: int) -> Lean:
        anchor = self._points[index]
        moves = anchor.offset, anchor.slope, self.line.position
        return Lean(*_lean(self.replay_points, self._places(anchor), *moves))

    def _track(self, point: _Point, index: int) -> Track:
        if not self._is_warped(point.leg):
            return Track(self._place(point), point.slope, None)
        anchor = self._anchors[index]
        if point == self._points[anchor]:
            return Track(self.zero, self.zero + 1, self._warp(anchor))
        return Track(point.offset, point.slope, self._warp(anchor), self._lean(anchor))
