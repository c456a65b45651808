"""The quotes of one expiry, and how far a model's prices are from them.

Turning each model price into a vol would be slow, and fails where a price is next to nothing. So
the fit compares prices, scaled to read as vols. With p the model's price, q the quote's, ε the
least price that counts, and s the usual deviation,

    m = (asinh(p / ε) − asinh(q / ε))·√(q² + ε²) / (√(vega² + least vega²)·s).

Near the money this is the miss in vol, as a fraction of the usual vol. The asinh is a log that
allows zero, and logs of prices are far nearer to linear in the local vol than prices are.

Large misses are then tempered, so that one wrong quote cannot spoil its neighbours:

    n = slip·asinh(m / slip),    miss² = 2·outlier²·(√(1 + (n / outlier)²) − 1).

The last is the pseudo-Huber loss: n² for a small n, and linear in a large one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.fitting import black

_LEAST_VEGA = 0.01  # about 2.7 deviations out; past it a quote counts for less and less
_LEAST_PRICE = 1e-5  # ε, in deviations; the forward equation's own error is not far below it
_OUTLIER = 0.04  # a miss beyond this fraction of the vol pulls no harder
_SLIP = 1.0  # and one beyond this, such as a slipped decimal point, pulls less
_BUMP = 1e-6  # of a price: more would show curvature, and less would show rounding
_BELOW_MEDIAN = 3  # a vol more times below the median is a slip, and must not set the usual vol
# A miss is bad if it is over both of these. Less would warn of quotes that are merely noisy.
_BAD_MISS = 0.005  # in vol
_BAD_FRACTION = 0.05  # of the vol
_LEAST_WEIGHT = 0.5  # of a quote in the summary figures, which the far wings would swamp


class _Scaling(NamedTuple):
    """What the formula for m needs of the quotes."""

    least_price: float  # ε
    targets: Array  # asinh(q / ε)
    factors: Array  # all that multiplies the difference


@dataclass(frozen=True)
class Smile:
    """The quotes of one expiry.

    The level then is `floor` + (`forward` − `floor`) × a martingale that starts at 1. The floor is
    what cash dividends still to come are worth. Quoted vols are Black's on `forward`.
    """

    years: float
    strikes: tuple[float, ...]
    vols: tuple[float, ...]
    forward: float
    floor: float = 0.0

    @functools.cached_property
    def usual_vol(self) -> float:
        """The root of the harmonic mean of the variances, in which the high wings hardly count."""
        lowest = float(np.median(self.vols)) / _BELOW_MEDIAN
        return float(np.mean(np.maximum(self.vols, lowest) ** -2.0) ** -0.5)

    @property
    def deviation(self) -> float:
        """Roughly the standard deviation of the martingale's log."""
        return self.usual_vol * math.sqrt(self.years) * self.gearing

    @property
    def gearing(self) -> float:
        """How many times the level's vol the martingale has, since the floor does not move."""
        return self.forward / (self.forward - self.floor)

    @functools.cached_property
    def log_strikes(self) -> Array:
        """The strikes, as logs of the martingale."""
        above = np.array(self.strikes) - self.floor
        return np.asarray(np.log(above / (self.forward - self.floor)))

    @functools.cached_property
    def _black(self) -> tuple[Array, Array]:
        """The log strikes and the deviations that Black's formula takes for the quotes."""
        return np.log(np.array(self.strikes) / self.forward), np.array(self.vols) * self.years**0.5

    @functools.cached_property
    def _scaling(self) -> _Scaling:
        deviation = self.usual_vol * math.sqrt(self.years)
        least = _LEAST_PRICE * deviation
        prices = black.time_value(*self._black)
        factors = np.hypot(prices, least) / np.hypot(black.vega(*self._black), _LEAST_VEGA)
        return _Scaling(least, np.arcsinh(prices / least), factors / deviation)

    def misses(self, prices: Array) -> Array:
        """Each quote's tempered miss, given the martingale's time values at the strikes."""
        least, targets, factors = self._scaling
        m = (np.arcsinh(prices / (self.gearing * least)) - targets) * factors
        n = _SLIP * np.arcsinh(m / _SLIP)
        tempered: Array = n * np.sqrt(2 / (1 + np.hypot(1, n / _OUTLIER)))
        return tempered

    def miss_slopes(self, prices: Array) -> Array:
        """The slope of each miss by its own price."""
        bumps = _BUMP * np.hypot(prices, self._scaling.least_price)
        lower, higher = self.misses(np.array([prices - bumps, prices + bumps]))
        return np.asarray((higher - lower) / (2 * bumps))

    def judged(self, prices: Array) -> Array:
        """Three rows, for telling the user how well these time values meet the quotes:

        - the fitted vols, with NaN where a price is too small to tell one by;
        - each quote's weight, from 1 near the money to 0 far from it;
        - the size of each miss, in vol, times that weight.
        """
        log_strikes, quoted = self._black
        root_time = math.sqrt(self.years)
        prices = prices / self.gearing
        telling = np.where(prices > self._scaling.least_price, prices, np.nan)
        fitted = black.implied_deviation(log_strikes, telling)
        # A quote with a slipped decimal point has no vega of its own, and still counts.
        vega = np.fmax(black.vega(log_strikes, quoted), black.vega(log_strikes, fitted))
        floored_vega = np.hypot(vega, _LEAST_VEGA)
        weights = vega / floored_vega
        by_price = abs(prices - black.time_value(log_strikes, quoted)) / floored_vega
        sizes = np.where(np.isnan(fitted), by_price, abs(fitted - quoted) * weights)
        return np.array([fitted / root_time, weights, sizes / root_time])


@dataclass(frozen=True)
class Quality:
    """How well a fit meets its quotes. Each array runs over them, by expiry and then by strike."""

    quoted: Array
    fitted: Array
    weights: Array  # 1 near the money, and 0 where an option is worth too little to say anything
    sizes: Array  # of the weighted misses, as fractions of the lower of the two vols
    is_bad: NDArray[np.bool_]

    @property
    def _counted(self) -> Array:
        """The sizes of the misses in vol, without the far wings."""
        counts = (self.weights > _LEAST_WEIGHT) & ~np.isnan(self.fitted)
        misses = (self.fitted - self.quoted)[counts]
        return np.asarray(abs(misses) if len(misses) else [0.0])

    @property
    def rms_miss(self) -> float:
        return math.sqrt(np.mean(self._counted**2))

    @property
    def largest_miss(self) -> float:
        return float(self._counted.max())


def quality_of(smiles: Sequence[Smile], prices: Sequence[Array]) -> Quality:
    """`prices` has, for each smile, the martingale's time values at its strikes."""
    judged = [smile.judged(values) for smile, values in zip(smiles, prices, strict=True)]
    fitted, weights, misses = np.hstack(judged)
    quoted = np.concatenate([smile.vols for smile in smiles])
    sizes = misses / np.fmin(quoted, fitted)
    return Quality(quoted, fitted, weights, sizes, (misses > _BAD_MISS) & (sizes > _BAD_FRACTION))
