"""Black's formula on a forward of 1. A strike is given by its log."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from payoffdsl.base.arrays import Array

_LOWEST, _HIGHEST = 1e-9, 50.0  # the deviations between which one is looked for
_HALVINGS = 12  # leave it within 0.6%, from where Newton's method is safe even far out of the money
_NEWTON_ROUNDS = 4  # then give ten digits or more


def time_value(strike: Array, deviation: Array) -> Array:
    """The price of the call or the put, whichever is out of the money."""
    side = np.where(strike >= 0, 1.0, -1.0)
    upper = deviation / 2 - strike / deviation
    price: Array = side * (ndtr(side * upper) - np.exp(strike) * ndtr(side * (upper - deviation)))
    return price


def vega(strike: Array, deviation: Array) -> Array:
    """Per unit of deviation."""
    slope: Array = np.exp(-((deviation / 2 - strike / deviation) ** 2) / 2) / np.sqrt(2 * np.pi)
    return slope


def implied_deviation(strike: Array, price: Array) -> Array:
    """NaN where no deviation gives the price."""
    low = np.full(price.shape, _LOWEST)
    ratio = _HIGHEST / _LOWEST
    has_root = (time_value(strike, low) <= price) & (price <= time_value(strike, low * ratio))
    for _ in range(_HALVINGS):
        ratio **= 0.5
        low = np.where(time_value(strike, low * ratio) < price, low * ratio, low)
    deviation = low * ratio
    for _ in range(_NEWTON_ROUNDS):
        step = (price - time_value(strike, deviation)) / np.maximum(vega(strike, deviation), 1e-300)
        deviation = np.clip(deviation + step, low, low * ratio)
    return np.where(has_root, deviation, np.nan)
