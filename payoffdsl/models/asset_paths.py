"""One underlying's coordinates over the time grid, on the path itself and along the ray.

Within long step k, with the path moved by a distance d along the ray, the coordinate is

    start_k(d) + offset + slope × d
    start_k+1(d) = step_map_k(the coordinate at the end of long step k)

`motion` sums the offset and the slope. Until the first step map that the ray reaches, start_k does
not depend on d, so the coordinate is affine in d. After that the step maps are applied again at a
few replay points, and an interpolant joins the results. Days that the ray moves alike share the
interpolant of one of them, their anchor.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.subroutines import Vector, in_runs, subroutine, vector_of
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.levels import AnchorLink, Level, Track
from payoffdsl.models.motion import Motion
from payoffdsl.models.ray import Ray
from payoffdsl.models.replay_points import FIRST_POINTS, Points
from payoffdsl.models.transforms import AssetTransform, Moment, StepMap

# Days in a group. Sharing an interpolant among so few would save little, and adds an error.
_MOST_WITH_OWN_INTERPOLANTS = 3
# Long steps on which replay points are tried. More would cost time, and choose alike.
_MOST_TRIAL_STEPS = 8
# An interpolant's usual slope is that of its chord between about this far either side of 0,
# which spans three quarters of all paths.
_CHORD_ENDS = 1.2
# That slope is taken to exceed the anchor's own by this factor at least, so that the days linked
# to it still rise along the ray where a step map has flattened the path.
_LEAST_CHORD_RATIO = 1.05
# Keeps its inverse finite for an underlying that the ray does not move at all.
_LEAST_CHORD = 1e-9


class _Point(NamedTuple):
    """One time of the grid. `offset` and `slope` are summed since the start of its long step.

    In the first long step, `offset` is the coordinate itself.
    """

    long_step: int
    time: float
    offset: Node
    slope: Node


def _identity(coordinate: Node) -> Node:
    return coordinate


@subroutine
def _replayed(
    points: Sequence[Node],
    starts: Sequence[Node],
    offset: Node,
    slope: Node,
    position: Node,
    step_map: Callable[..., Node],
    *arguments: object,
) -> Sequence[Node]:
    """At each point u of the ray: the step map of start + offset + slope × (u − position)."""
    middle = offset - slope * position
    pairs = zip(starts, points, strict=True)
    return [step_map(start + (middle + slope * u), *arguments) for start, u in pairs]


@subroutine
def _link(
    points: Points, coordinates: Sequence[Node], offset: Node, slope: Node, position: Node
) -> Sequence[Node]:
    """The `AnchorLink` to an anchor that has these coordinates at the replay points.

    The ray moves a linked day a little more or less than its anchor. That difference is linear in
    the distance, but is taken to follow the interpolant. The error is the difference times the
    interpolant's bend, and has opposite signs on days before and after the anchor.
    """
    low, middle, high = (
        min(range(len(points)), key=lambda k: abs(points[k] - u))
        for u in (-_CHORD_ENDS, 0, _CHORD_ENDS)
    )
    chord = (coordinates[high] - coordinates[low]) / (points[high] - points[low])
    flatness = 1 / chord.max(slope * _LEAST_CHORD_RATIO).max(_LEAST_CHORD)
    lever = points[middle] - position - flatness * coordinates[middle]
    return AnchorLink(lever, flatness, offset + slope * lever, 1 - slope * flatness)


class AssetPath:
    """Gives an underlying's `Level` at each time of the grid.

    Point 0 is today, and point i is the end of step i − 1.
    """

    def __init__(
        self,
        transform: AssetTransform,
        ray: Ray,
        motion: Motion,
        decisions: Collection[float],
        choose: Callable[[Callable[[], Sequence[Node]]], Points],
    ) -> None:
        """`choose` picks the replay points. It is handed a function that builds the coordinates to
        be interpolated, and need not call it."""
        self.transform = transform
        self.ray = ray
        self._choose = choose
        self.zero = transform.curves.graph.zero
        # The variance of the coordinate over each step.
        self.variances = [increment.variance for increment in motion.increments]
        self._points = [_Point(0, 0.0, transform.start(), self.zero)]
        self._long_step_ends: list[_Point] = []
        self._sum(motion, decisions)
        # The coordinate at the start of each long step: on the path, and at each replay point.
        self._starts = [self.zero]
        self._replayed_starts: list[Sequence[Node]] = []
        self._interpolant = functools.cache(self._interpolant_of)
        self._link = functools.cache(self._link_to)

    def _sum(self, motion: Motion, decisions: Collection[float]) -> None:
        """Fills in the points, a run of steps at a time.

        No run passes a decision, which would then seem to depend on later normals.
        """
        stops = {*self.transform.edges, *decisions, self.ray.start, motion.increments[-1].step.end}
        counts = [
            count
            for count, increment in enumerate(motion.increments, 1)
            if increment.step.end in stops
        ]
        between_stops = itertools.starmap(range, itertools.pairwise([0, *counts]))
        for steps in itertools.chain.from_iterable(map(in_runs, between_stops)):
            long_step, _, offset, slope = self._opening(steps.start)
            if long_step > len(self._long_step_ends):
                self._long_step_ends.append(self._points[-1])
            offsets = motion.offsets(steps, offset)
            slopes = motion.slopes(steps, slope, self.ray.weights)
            for index, *sums in zip(steps, offsets, slopes, strict=True):
                self._points.append(_Point(long_step, motion.increments[index].step.end, *sums))

    def _opening(self, step: int) -> _Point:
        """A step's start, seen from within the step's own long step."""
        point = self._points[step]
        if point.time == self.transform.edges[point.long_step + 1]:
            return _Point(point.long_step + 1, point.time, self.zero, self.zero)
        return point

    def close(self, index: int) -> Level:
        """The level at a point, after any cash that falls due there."""
        return self._level(self._points[index], index)

    def ends(self, step: int) -> tuple[Level, Level]:
        """A step's first and last levels, on one interpolant, before any cash due at its end."""
        start, end = self._opening(step), self._points[step + 1]
        return self._level(start, step + 1), self._level(end, step + 1, before_cash=True)

    def central_move(self, step: int, position: Node) -> Node:
        """The step's change of coordinate, were the path in the middle of the ray."""
        start, end = self._opening(step), self._points[step + 1]
        return end.offset - start.offset - (end.slope - start.slope) * position

    def _level(self, point: _Point, index: int, before_cash: bool = False) -> Level:
        return Level(
            self.transform,
            Moment(point.long_step, point.time, before_cash),
            functools.partial(self._coordinate, point),
            point.time > self.ray.start,
            functools.partial(self._track, point, index),
        )

    def _is_interpolated(self, long_step: int) -> bool:
        return self.transform.edges[long_step] > self.ray.start

    def _coordinate(self, point: _Point) -> Node:
        """The point's coordinate on the path itself."""
        starts = self._starts
        for end in self._long_step_ends[len(starts) - 1 : point.long_step]:
            starts.append(self.transform.step_map(end.long_step)(starts[-1] + end.offset))
        return starts[point.long_step] + point.offset

    def _replay(self, point: _Point, step_map: StepMap) -> Sequence[Node]:
        """The step map of the point's coordinate at each replay point. The long steps before its
        own must have been replayed."""
        starts = self._replayed_starts[point.long_step]
        moves = point.offset, point.slope, self.ray.position
        return _replayed(self._point_nodes, starts, *moves, step_map.function, *step_map.arguments)

    @functools.cached_property
    def _point_nodes(self) -> Vector:
        """As arguments, so that notes with other replay points share the subroutine's body."""
        return vector_of([*map(self.zero.graph.const, self.replay_points)])

    def _coordinates(self, point: _Point) -> Sequence[Node]:
        """The point's coordinate at each replay point."""
        starts = self._replayed_starts
        if not starts:
            starts.append([self.zero] * len(self.replay_points))
        for end in self._long_step_ends[len(starts) - 1 : point.long_step]:
            starts.append(self._replay(end, self.transform.step_map(end.long_step)))
        return self._replay(point, StepMap(_identity, ()))

    @functools.cached_property
    def replay_points(self) -> Points:
        ends = [
            end
            for end in (*self._long_step_ends, self._points[-1])
            if self._is_interpolated(end.long_step)
        ]
        if not ends:
            return FIRST_POINTS
        stride = math.ceil(len(ends) / _MOST_TRIAL_STEPS)
        trial_ends = ends[::-stride]  # from the last, which is bent most
        return self._choose(functools.partial(self._straightened_coordinates, trial_ends))

    def _straightened_coordinates(self, points: Sequence[_Point]) -> list[Node]:
        return [
            self.transform.straightened(point.long_step, self._coordinate(point))
            for point in points
        ]

    @functools.cached_property
    def _anchors(self) -> list[int]:
        """For each point, the index of the one whose interpolant it uses.

        Days inside a long step are grouped by the log of their time, and use the middle one.
        """
        groups: dict[object, list[int]] = defaultdict(list)
        for index, point in enumerate(self._points):
            is_inside = point.time < self.transform.edges[point.long_step + 1]
            if (
                is_inside
                and point.time in self.ray.knots
                and self._is_interpolated(point.long_step)
            ):
                band = math.log(point.time - self.ray.start) // self.ray.sharing
                groups[point.long_step, band].append(index)
        anchors = list(range(len(self._points)))
        for members in groups.values():
            if len(members) > _MOST_WITH_OWN_INTERPOLANTS:
                for index in members:
                    anchors[index] = members[len(members) // 2]
        return anchors

    def _interpolant_of(self, index: int) -> Interpolant:
        point = self._points[index]
        transform = self.transform
        straightened = (
            functools.partial(transform.straightened, point.long_step)
            if transform.straightens
            else None
        )
        unstraightened = functools.partial(transform.unstraightened, point.long_step)
        return Interpolant(
            self.replay_points,
            self._coordinates(point),
            self.ray.position,
            straightened,
            unstraightened,
        )

    def _link_to(self, index: int) -> AnchorLink:
        anchor = self._points[index]
        moves = anchor.offset, anchor.slope, self.ray.position
        return AnchorLink(*_link(self.replay_points, self._coordinates(anchor), *moves))

    def _track(self, point: _Point, index: int) -> Track:
        if not self._is_interpolated(point.long_step):
            return Track(self._coordinate(point), point.slope, None)
        anchor = self._anchors[index]
        if point == self._points[anchor]:
            return Track(self.zero, self.zero + 1, self._interpolant(anchor))
        return Track(point.offset, point.slope, self._interpolant(anchor), self._link(anchor))
