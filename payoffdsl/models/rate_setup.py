"""Chooses each currency's model of rates, its anchor dates, and whether the ray moves it."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import Curves
from payoffdsl.market.records import Surface
from payoffdsl.models.grid import between
from payoffdsl.models.hull_white import HullWhite
from payoffdsl.models.market_model import MarketModel, reset_times
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.transforms import Resolution

_ANCHORS_A_YEAR = 3
_STATE_RATE_DAYS = 1100


def _anchors(
    edges: Sequence[float], wishes: Sequence[set[float]], resolution: Resolution
) -> list[float]:
    """Whole days between the edges, and each set of times that is not much denser than those."""
    per_year = max(_ANCHORS_A_YEAR, (resolution.steps or 0) / 4)
    counts = [math.ceil(step.years * per_year - 0.05) or 1 for step in between(edges)]
    times = set(edges).union(*(x for x in wishes if len(x) <= 2 * sum(counts) + 12))
    gaps = between(times)
    halves = 1 + resolution.is_finer
    cuts = (
        x for gap in gaps for x in gap.cut((math.ceil(gap.years * per_year - 0.05) or 1) * halves)
    )
    return sorted({0.0, *(float(round(x)) for x in cuts)})


def rate_models(
    needed: Sequence[Node], curves: Curves, resolution: Resolution, facts: Facts
) -> dict[str, RateModel]:
    setting, horizon, models = curves.setting, resolution.horizon, dict[str, RateModel]()
    records, levels = dict(setting.lmm), [x.value for x in needed if x.op == Op.LEVEL]
    choices = {curves.time(x.args[0].value[1]) for x in needed if x.op == Op.CHOICE and x.args}
    for code in dict.fromkeys(
        [*setting.hull_white, *records, *(x.currency for x in setting.floating)]
    ):
        own = {rate.name: rate for rate in setting.floating if rate.currency == code}
        read = {curves.time(day) for name, day in levels if name in own}
        shares = [x for x in setting.assets if (x.currency or setting.currency) == code]
        wishes = [read, choices]
        if code in records:
            edges = [
                *(x for x in reset_times(records[code].months, curves, horizon) if x < horizon),
                horizon,
            ]
            anchors = _anchors(edges, wishes, resolution)
            last = setting.date + datetime.timedelta(
                next(x for x in anchors if x >= max(read, default=0))
            )
            ends = [curves.time(rate.periods(last)[0][-1]) for rate in own.values()]
            resets = reset_times(
                records[code].months,
                curves,
                max(horizon, *ends, *(x + _STATE_RATE_DAYS for x in choices), 0),
            )
            # What a share earns would bend its level along the ray.
            models[code] = MarketModel(
                code, curves, anchors, facts, bool(read) and not shares, resets
            )
        elif code in setting.hull_white:
            anchors = _anchors([0.0, max(read)], wishes, resolution) if read else [0.0]
            on_ray = bool(read) and not any(isinstance(x.vol, Surface) for x in shares)
            models[code] = HullWhite(code, curves, anchors, facts, on_ray)
        else:
            models[code] = RateModel(code, curves, [0.0])
    return models
