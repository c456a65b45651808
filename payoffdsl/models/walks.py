"""One underlying's places over the time grid, on the path itself and along the line.

Until its first turn a place is affine along the line. After that it is known at a few points of
the line, where the turns are replayed, and a warp joins those.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import Step
from payoffdsl.models.charts import Chart, Moment
from payoffdsl.models.levels import Level, Track
from payoffdsl.models.line import Line
from payoffdsl.models.replay_points import FIRST_POINTS, Points
from payoffdsl.models.warps import Warp

_MOST_WITH_OWN_WARPS = 3
_MOST_TRIAL_LEGS = 8


class _Point(NamedTuple):
    """Both are summed since the leg's start. In the first leg, `offset` is the place itself."""

    leg: int
    time: float
    offset: Node
    slope: Node


class Walk:
    """Point 0 is today, and point i is the end of step i − 1."""

    def __init__(
        self, chart: Chart, line: Line, choose: Callable[[Sequence[Node]], Points]
    ) -> None:
        """`choose` gives the points of the line that would do to interpolate some nodes."""
        self.chart, self.line, self._choose = chart, line, choose
        self.zero = chart.curves.graph.zero
        self.variances: list[Node] = []  # of the place, over each step
        self._points = [_Point(0, 0.0, chart.start(), self.zero)]
        self._leg_ends: list[_Point] = []
        self._starts: dict[float | None, list[Node]] = defaultdict(lambda: [self.zero])
        self._warps: dict[int, tuple[Warp, float, Node, Node]] = {}

    def advance(self, step: Step, change: Node, variance: Node, slope: Node) -> None:
        last = self._opening(len(self.variances))
        if last.leg > len(self._leg_ends):
            self._leg_ends.append(self._points[-1])
        self._points.append(_Point(last.leg, step.end, last.offset + change, last.slope + slope))
        self.variances.append(variance)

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
            self._place(point, None),
            point.time > self.line.start,
            functools.partial(self._track, point, index),
        )

    def _is_warped(self, leg: int) -> bool:
        return self.chart.edges[leg] > self.line.start

    def _place(self, point: _Point, u: float | None) -> Node:
        """At position `u` on the line, or on the path itself."""
        starts = self._starts[u]
        for end in self._leg_ends[len(starts) - 1 : point.leg]:
            starts.append(self.chart.turn(end.leg, starts[-1] + self._offset(end, u)))
        return starts[point.leg] + self._offset(point, u)

    def _offset(self, point: _Point, u: float | None) -> Node:
        if u is None:
            return point.offset
        return (point.offset - point.slope * self.line.position) + point.slope * u

    @functools.cached_property
    def replay_points(self) -> Points:
        ends = [end for end in (*self._leg_ends, self._points[-1]) if self._is_warped(end.leg)]
        ends = ends[:: -math.ceil(len(ends) / _MOST_TRIAL_LEGS) or 1]
        places = [self.chart.eased(end.leg, self._place(end, None)) for end in ends]
        return self._choose(places) if places else FIRST_POINTS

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

    def _warp(self, index: int) -> tuple[Warp, float, Node, Node]:
        """With a point in the line's middle, the value there, and one over the slope near there."""
        if index not in self._warps:
            point, us = self._points[index], self.replay_points
            values = [self._place(point, u) for u in us]
            eased, uneased = (
                functools.partial(f, point.leg) for f in (self.chart.eased, self.chart.uneased)
            )
            low, middle, high = (
                min(range(len(us)), key=lambda k: abs(us[k] - u)) for u in (-1.2, 0, 1.2)
            )
            chord = (values[high] - values[low]) / (us[high] - us[low])
            slope = chord.max(point.slope * 1.05)
            warp = Warp(us, values, self.line.position, eased, uneased)
            self._warps[index] = warp, us[middle], values[middle], 1 / slope.max(1e-9)
        return self._warps[index]

    def _track(self, point: _Point, index: int) -> Track:
        if not self._is_warped(point.leg):
            return Track(self._place(point, None), point.slope, None)
        anchor = self._points[self._anchors[index]]
        warp, u, middle, flatness = self._warp(self._anchors[index])
        if point == anchor:
            return Track(self.zero, self.zero + 1, warp)
        # The line moves this day a little more or less than its anchor. That little is taken to
        # follow the warp: an error of the two's product, with opposite signs on either side.
        # Grouped so that the days of one anchor share all that they can.
        lever = u - self.line.position - flatness * middle
        base = point.offset + point.slope * lever - (anchor.offset + anchor.slope * lever)
        return Track(base, point.slope * flatness + (1 - anchor.slope * flatness), warp)
