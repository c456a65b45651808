"""Fits the LIBOR market model's `decay` and vols, with prices from Rebonato's frozen weights.

The parameters are the decay, and then a vol for each pillar. The tenor and the shift are not
fitted: they are the market's own, if it has this model already.
"""

from __future__ import annotations

import datetime

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error
from payoffdsl.desk.rate_fits.quoted_options import QuotedOptions, RateFit
from payoffdsl.fitting.swaptions import Swaption
from payoffdsl.market.curves import YEAR
from payoffdsl.market.specs.market_model import MarketModelSpec
from payoffdsl.models.market_model import reset_times

_LONG_PILLARS = (2, 5, 10, 15, 20, 30, 40)  # years, for forwards past the last expiry
_CALENDAR_YEAR = 365.25  # days
_ROUNDING = 1e-6  # days: a swap that ends on a reset needs no period after it
# Forwards below this are too near zero to be lognormal, and get the usual shift.
_LOW_FORWARD = 0.01
_USUAL_SHIFT = 0.03
# Where the search starts. It scales each parameter by its start, so none may be 0.
_USUAL_DECAY = 0.1
_LEAST_FIRST_DECAY = 1e-3
_USUAL_VOL = 0.25
_BOUNDS = (1e-4, 1.4)  # of every parameter; a higher vol would draw a warning when it is read
_SMOOTHING = 0.02  # a step of 1 in log vol between pillars costs as much as this relative miss
_DECAY_LEEWAY = 4  # a move of the decay by this much costs the same


def fit(quoted: QuotedOptions) -> RateFit:
    market = quoted.market
    spec = market.rate_specs.get(quoted.currency)
    given = spec if isinstance(spec, MarketModelSpec) else None
    months = given.months if given else _shortest_period(quoted)
    last_end = max(swaption.times[-1] for swaption in quoted.swaptions)
    reset_days = reset_times(months, quoted.curves, last_end * YEAR - _ROUNDING)
    resets = np.array(reset_days) / YEAR
    discounts = quoted.discounts(reset_days)
    forwards = (discounts[:-1] / discounts[1:] - 1) / np.diff(resets)

    shift = market.quotes[given.shift] if given else _usual_shift(quoted, forwards)
    decay = market.quotes[given.decay] if given else _USUAL_DECAY
    if min(forwards) + shift <= 0:
        hint = f"give [lmm.{quoted.currency}] a larger `shift`"
        raise error(f"a forward is {min(forwards):.2%}", hint=hint)
    # How far the log of each period's growth moves with the log of its shifted forward.
    sizes = (forwards + shift) / (forwards + 1 / np.diff(resets))
    pillar_days = _pillar_days(quoted, last_end)
    pillars = np.array(pillar_days) / YEAR

    def price(swaption: Swaption, x: Array) -> float:
        forward_vols = np.interp(resets[:-1], pillars, x[1:])
        return swaption.under_market_model(resets, sizes, forward_vols, x[0], shift)

    def penalties(x: Array) -> Array:
        departures: Array = np.append(np.diff(np.log(x[1:])), (x[0] - decay) / _DECAY_LEEWAY)
        return departures * _SMOOTHING

    start = np.array([max(decay, _LEAST_FIRST_DECAY), *(_USUAL_VOL for _ in pillars)])
    best, vols = quoted.solved(price, start, _BOUNDS, penalties)
    dates = (str(market.date + datetime.timedelta(days)) for days in pillar_days)
    parameters = {
        "tenor": f"{months}m",
        "shift": shift,
        "decay": float(best[0]),
        "vol": dict(zip(dates, best[1:].tolist(), strict=True)),
    }
    return RateFit(parameters, vols)


def _shortest_period(quoted: QuotedOptions) -> int:
    """In months, of any quoted option's rate, and at least one."""
    periods = (option.rate.frequency or option.rate.tenor for option in quoted.options)
    return max(min(months for months, _ in periods), 1)


def _usual_shift(quoted: QuotedOptions, forwards: Array) -> float:
    """The largest that the vols are quoted with, or more if the forwards are low."""
    for_forwards = _USUAL_SHIFT if min(forwards) < _LOW_FORWARD else 0.0
    return max(for_forwards, *(option.shift or 0 for option in quoted.options))


def _pillar_days(quoted: QuotedOptions, last_end: float) -> list[int]:
    """Each expiry; and from a year after the last, some for the forwards that the swaps reach."""
    days = {(option.expiry - quoted.market.date).days for option in quoted.options}
    beyond = max(days) / YEAR + 1
    days |= {round(years * _CALENDAR_YEAR) for years in _LONG_PILLARS if beyond < years < last_end}
    return sorted(days)
