"""Black's formula on a forward of 1. A strike is given by its log."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from payoffdsl.base.arrays import Array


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
    from scipy.optimize.elementwise import find_root

    found = find_root(lambda x, k, p: time_value(k, x) - p, (1e-9, 50.0), args=(strike, price))
    return np.where(found.success, found.x, np.nan)
