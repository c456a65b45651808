"""Discount factors in the product's currency, on a path and along the ray.

    log D(t) = −(zero rate + funding spread) × t − earned(t)

where `earned` is what the currency's model of rates, if it has one, adds to today's curve.
"""

from __future__ import annotations

from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import YEAR, Curves
from payoffdsl.models.levels import Level, Track
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.transforms import Moment, Transform


def _log_on_curve(curves: Curves, time: float) -> Node:
    exponent = curves.accrued(curves.rates[curves.setting.currency], 0, time)
    if curves.setting.has_spread:
        exponent += curves.quote("funding_spread") * (time / YEAR)
    return -exponent


def discount_on_path(curves: Curves, model: RateModel | None, time: float) -> Node:
    return (_log_on_curve(curves, time) - (model.earned(time) if model else 0)).exp()


def discount_on_ray(curves: Curves, model: RateModel, time: float) -> Level:
    """The discount factor as a level, for a model of rates that the ray moves."""

    def track() -> Track:
        earned = model.earned_track(time)
        return Track(_log_on_curve(curves, time) - earned.base, -earned.slope, earned.interpolant)

    log = discount_on_path(curves, model, time).log()
    return Level(Transform(f"{model.currency} discount"), Moment(0, time), lambda: log, True, track)
