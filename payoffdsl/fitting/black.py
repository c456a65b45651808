"""Black's formula (Black, 1976), undiscounted, on a forward of 1.

With k the log of the strike, s the deviation, and the side 1 for a call and −1 for a put,

    d = s / 2 − k / s,    price = side·(Φ(side·d) − exp(k)·Φ(side·(d − s))),    ∂price/∂s = φ(d).
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from payoffdsl.base.arrays import Array

# An implied deviation is looked for between these. No quote comes near either.
_LOWEST = 1e-9
_HIGHEST = 50.0
_HALVINGS = 12  # leave it within 0.6%, from where Newton's method is safe even far out of the money
_NEWTON_ROUNDS = 4  # then give ten digits or more
_LEAST_VEGA = 1e-300  # only keeps Newton's method from dividing by zero


def time_value(log_strike: Array, deviation: Array) -> Array:
    """The price of the call or the put, whichever is out of the money."""
    side = np.where(log_strike >= 0, 1.0, -1.0)
    d = deviation / 2 - log_strike / deviation
    price: Array = side * (ndtr(side * d) - np.exp(log_strike) * ndtr(side * (d - deviation)))
    return price


def vega(log_strike: Array, deviation: Array) -> Array:
    """The slope of the price by the deviation."""
    d = deviation / 2 - log_strike / deviation
    slope: Array = np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
    return slope


def implied_deviation(log_strike: Array, price: Array) -> Array:
    """The deviation at which `time_value` gives the price, or NaN where there is none."""
    # Every price on a surface checks its fit through here. SciPy's `find_root` is slower than this
    # search, and loading `scipy.optimize` takes over twice as long as the whole fit.
    low = np.full(price.shape, _LOWEST)
    ratio = _HIGHEST / _LOWEST  # the root is between low and low × ratio
    has_root = time_value(log_strike, low) <= price
    has_root &= price <= time_value(log_strike, low * ratio)
    for _ in range(_HALVINGS):
        ratio **= 0.5
        low = np.where(time_value(log_strike, low * ratio) < price, low * ratio, low)
    deviation = low * ratio
    for _ in range(_NEWTON_ROUNDS):
        slope = np.maximum(vega(log_strike, deviation), _LEAST_VEGA)
        step = (price - time_value(log_strike, deviation)) / slope
        deviation = np.clip(deviation + step, low, low * ratio)
    return np.where(has_root, deviation, np.nan)
