"""A rate underlying's levels. A rate is the log of its `level` leaf, so it may be negative.

It is worked out from the model's bonds on anchor dates. A day between two of them is a Brownian
bridge from one to the other, which keeps a daily range on a long swap rate cheap:

    coordinate(time) = joined(coordinate) + loadings · (motions(time) − joined(motions))

`joined` is linear in time between the values on the two anchors. `motions` are the model's Brownian
motions, and `loadings` the coordinate's vol by each. The coordinate is the rate itself, or under a
lognormal model the log of the rate's excess over its floor.
"""

from __future__ import annotations

import bisect
import datetime
import functools
from collections.abc import Callable
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR
from payoffdsl.market.rate_indices import Rate
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.levels import Level, Track
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.transforms import Moment, Transform

# A barrier at or below a lognormal rate's floor is taken to lie this far above it, to have a log.
_LEAST_EXCESS = 1e-9
# Keeps a ratio of slopes finite where the ray does not move the later anchor.
_LEAST_SLOPE = 1e-12
# A day moves along the ray by at least this fraction of its later anchor, so that it has a root.
_LEAST_SCALE = 1e-3


class _Lognormal(Transform):
    """For a rate that stays above a floor: rate = floor + exp(coordinate)."""

    def __init__(self, name: str, floor: Node) -> None:
        super().__init__(name)
        self.floor = floor

    def is_plain(self, moment: Moment) -> bool:
        return False

    def log(self, moment: Moment, coordinate: Node) -> Node:
        return coordinate.exp() + self.floor

    def coordinate(self, moment: Moment, log: Node) -> Node:
        return (log - self.floor).max(_LEAST_EXCESS).log()


class _Replayed(NamedTuple):
    """The coordinate on one anchor date, along the ray."""

    interpolant: Interpolant
    middle: Node  # its value in the middle of the ray
    slope: Node  # of a chord through the middle


class RatePath:
    """Gives a rate's `Level` at any time of the grid."""

    def __init__(self, rate: Rate, model: RateModel) -> None:
        self.rate = rate
        self.model = model
        self.curves = model.curves
        spread = self.curves.quote(rate.spread) if rate.spread else 0
        self.transform = (
            _Lognormal(rate.name, spread - model.shift) if model.shift else Transform(rate.name)
        )
        self._replayed = functools.cache(self._replay)
        self._coordinate = functools.cache(self._coordinate_at)
        self._loadings = functools.cache(self._loadings_after)

    def _day(self, time: float) -> datetime.date:
        return self.curves.setting.date + datetime.timedelta(time)

    def _coordinate_at(self, anchor: float, u: float | None = None, is_random: bool = True) -> Node:
        """On the path itself, or at position `u` on the ray; on today's curve if not random."""
        beyond = functools.partial(self.model.bonds, anchor, u) if is_random and anchor else None
        return self.transform.coordinate(
            Moment(0, anchor), self.curves.par_rate(self.rate, self._day(anchor), beyond)
        )

    def _replay(self, anchor: float) -> _Replayed:
        ray = self.model.ray
        points = ray.rate_points
        middle = len(points) // 2
        values = [self._coordinate(anchor, u) for u in points]
        slope = (values[middle + 1] - values[middle - 1]) / (
            points[middle + 1] - points[middle - 1]
        )
        return _Replayed(Interpolant(points, values, ray.position), values[middle], slope)

    def _loadings_after(self, anchor: float) -> list[Node]:
        """The coordinate's vol by each driver, from this anchor to the next."""
        dates, fractions = self.rate.periods(self._day(anchor))
        start, end = self.curves.time(dates[0]), self.curves.time(dates[-1])
        loadings = self.model.loadings(start, end)
        if self.model.shift:
            return loadings
        # From a continuous rate to one that compounds by its own periods and day count.
        growth = self._coordinate(anchor, is_random=False) * fractions[0] + 1
        years = (end - start) / YEAR
        return [loading * growth * (years / sum(fractions)) for loading in loadings]

    def _bridged(self, start: float, end: float, time: float) -> tuple[Node, Callable[[], Track]]:
        """The coordinate at a time between two anchors, and a function that builds its track."""
        model = self.model
        elapsed = (time - start) / (end - start)

        def joined(early: Node, late: Node) -> Node:
            return early * (1 - elapsed) + late * elapsed

        loadings = self._loadings(start)
        motions = zip(model.motions[start], model.motions[end], model.motions[time], strict=True)
        departures = [now - joined(early, late) for early, late, now in motions]
        away = self.curves.graph.dot(loadings, departures)
        if not self.rate.frequency:  # a short rate shows every corner of today's curve
            early, late, now = (
                self._coordinate(when, is_random=False) for when in (start, end, time)
            )
            away += now - joined(early, late)

        def track() -> Track:
            """Whatever else moves along the ray is taken to follow the later anchor."""
            early, late = self._replayed(start), self._replayed(end)
            push = loadings[0] * (
                model.pushes[time] - joined(model.pushes[start], model.pushes[end])
            )
            other_slope = early.slope * (1 - elapsed) + push
            scale = (other_slope / late.slope.max(_LEAST_SLOPE) + elapsed).max(_LEAST_SCALE)
            middle = joined(early.middle, late.middle) + away - push * model.ray.position
            return Track(middle - scale * late.middle, scale, late.interpolant)

        return joined(self._coordinate(start), self._coordinate(end)) + away, track

    def level(self, time: float) -> Level:
        model = self.model
        zero = self.curves.graph.zero
        after = bisect.bisect_left(model.anchors, time)
        if model.drivers and model.anchors[after] != time:
            coordinate, track = self._bridged(model.anchors[after - 1], model.anchors[after], time)
        else:
            coordinate = self._coordinate(time)

            def track() -> Track:
                return Track(zero, zero + 1, self._replayed(time).interpolant)

        is_moved = model.on_ray and time > model.ray.start
        unmoved = functools.partial(Track, coordinate, zero, None)
        find_track = track if is_moved else unmoved
        return Level(self.transform, Moment(0, time), lambda: coordinate, is_moved, find_track)
