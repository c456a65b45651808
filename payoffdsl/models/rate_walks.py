"""A rate underlying's levels. A rate is the log of its `level` leaf, so it may be negative.

It is worked out from the model's bonds on anchor dates. A day between two of them is a Brownian
bridge from one to the other, which keeps a daily range on a long swap rate cheap.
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
from payoffdsl.models.charts import Moment, Ruler
from payoffdsl.models.levels import Level, Track
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.warps import Warp


class _Lognormal(Ruler):
    def __init__(self, name: str, floor: Node) -> None:
        super().__init__(name)
        self.floor = floor

    def is_plain(self, moment: Moment) -> bool:
        return False

    def log(self, moment: Moment, place: Node) -> Node:
        return place.exp() + self.floor

    def place(self, moment: Moment, log: Node) -> Node:
        return (log - self.floor).max(1e-9).log()


class _Replayed(NamedTuple):
    warp: Warp
    middle: Node
    slope: Node  # of a chord through the middle


class RateWalk:
    def __init__(self, rate: Rate, model: RateModel) -> None:
        self.rate, self.model, self.curves = rate, model, model.curves
        spread = self.curves.quote(rate.spread) if rate.spread else 0
        self.ruler = (
            _Lognormal(rate.name, spread - model.shift) if model.shift else Ruler(rate.name)
        )
        self._replayed = functools.cache(self._replay)
        self._place = functools.cache(self._place_at)
        self._loadings = functools.cache(self._between)

    def _day(self, time: float) -> datetime.date:
        return self.curves.setting.date + datetime.timedelta(time)

    def _place_at(self, anchor: float, u: float | None = None, is_random: bool = True) -> Node:
        beyond = functools.partial(self.model.bonds, anchor, u) if is_random and anchor else None
        return self.ruler.place(
            Moment(0, anchor), self.curves.par_rate(self.rate, self._day(anchor), beyond)
        )

    def _replay(self, anchor: float) -> _Replayed:
        line = self.model.line
        points, middle = line.rate_points, len(line.rate_points) // 2
        values = [self._place(anchor, u) for u in points]
        slope = (values[middle + 1] - values[middle - 1]) / (
            points[middle + 1] - points[middle - 1]
        )
        return _Replayed(Warp(points, values, line.position), values[middle], slope)

    def _between(self, anchor: float) -> list[Node]:
        dates, fractions = self.rate.periods(self._day(anchor))
        start, end = self.curves.time(dates[0]), self.curves.time(dates[-1])
        loadings = self.model.loadings(start, end)
        if self.model.shift:
            return loadings
        # From a continuous rate to one that compounds by its own periods and day count.
        growth = self._place(anchor, is_random=False) * fractions[0] + 1
        return [x * growth * ((end - start) / YEAR / sum(fractions)) for x in loadings]

    def _bridged(self, start: float, end: float, time: float) -> tuple[Node, Callable[[], Track]]:
        model, graph, share = self.model, self.curves.graph, (time - start) / (end - start)

        def joined(early: Node, late: Node) -> Node:
            return early * (1 - share) + late * share

        loadings, motions = (
            self._loadings(start),
            zip(*(model.motions[x] for x in (start, end, time)), strict=True),
        )
        away = graph.dot(loadings, [now - joined(early, late) for early, late, now in motions])
        if not self.rate.frequency:  # a short rate shows every corner of today's curve
            early, late, now = (self._place(x, is_random=False) for x in (start, end, time))
            away += now - joined(early, late)

        def track() -> Track:
            """Whatever else moves along the line is taken to follow the later anchor."""
            early, late = self._replayed(start), self._replayed(end)
            push = loadings[0] * (
                model.pushes[time] - joined(model.pushes[start], model.pushes[end])
            )
            scale = ((early.slope * (1 - share) + push) / late.slope.max(1e-12) + share).max(1e-3)
            middle = joined(early.middle, late.middle) + away - push * model.line.position
            return Track(middle - scale * late.middle, scale, late.warp)

        return joined(self._place(start), self._place(end)) + away, track

    def level(self, time: float) -> Level:
        model, zero = self.model, self.curves.graph.zero
        after = bisect.bisect_left(model.anchors, time)
        if model.drivers and model.anchors[after] != time:
            place, track = self._bridged(model.anchors[after - 1], model.anchors[after], time)
        else:
            place, track = (
                self._place(time),
                lambda: Track(zero, zero + 1, self._replayed(time).warp),
            )
        is_moved = model.on_line and time > model.line.start
        unmoved = functools.partial(Track, place, zero, None)
        find_track = track if is_moved else unmoved
        return Level(self.ruler, Moment(0, time), lambda: place, is_moved, find_track)
