"""The quotes of one expiry, and how far a model's prices are from them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.fitting import black

_LEAST_VEGA = 0.01  # about 2.7 deviations out; past it a quote counts for less and less
_LEAST_PRICE = 1e-5  # in deviations
_BAD_MISS, _BAD_SHARE = 0.005, 0.05  # a bad miss is over both: in vol, and as a share of the vol
_OUTLIER = 0.04  # a miss beyond this share of the vol pulls no harder
_SLIP = 1.0  # and one beyond this pulls less
_BUMP = 1e-6  # of a price: more would show curvature, and less would show rounding


@dataclass(frozen=True)
class Smile:
    """The level is `floor` + (`forward` − `floor`) × a martingale that starts at 1.

    The floor is what cash dividends still to come are worth. Quoted vols are Black's on `forward`.
    """

    years: float
    strikes: tuple[float, ...]
    vols: tuple[float, ...]
    forward: float
    floor: float = 0.0

    @functools.cached_property
    def usual_vol(self) -> float:
        """A mean that leans to the lowest quotes, so that the wings hardly count."""
        lowest = float(np.median(self.vols)) / 3  # not to a slip of the decimal point
        return float(np.mean(np.maximum(self.vols, lowest) ** -2.0) ** -0.5)

    @property
    def deviation(self) -> float:
        """Of the martingale's log, roughly."""
        return self.usual_vol * math.sqrt(self.years) * self.gearing

    @property
    def gearing(self) -> float:
        return self.forward / (self.forward - self.floor)

    @functools.cached_property
    def places(self) -> Array:
        """The strikes, as logs of the martingale."""
        above = np.array(self.strikes) - self.floor
        return np.asarray(np.log(above / (self.forward - self.floor)))

    @functools.cached_property
    def _black(self) -> tuple[Array, Array]:
        return np.log(np.array(self.strikes) / self.forward), np.array(self.vols) * self.years**0.5

    @functools.cached_property
    def _targets(self) -> tuple[float, Array, Array]:
        deviation = self.usual_vol * math.sqrt(self.years)
        least, prices = _LEAST_PRICE * deviation, black.time_value(*self._black)
        scale = np.hypot(prices, least) / np.hypot(black.vega(*self._black), _LEAST_VEGA)
        return least, np.arcsinh(prices / least), scale / deviation

    def misses(self, prices: Array) -> Array:
        """From the martingale's time values: nearly each miss in vol, as a share of the usual vol.

        Prices are compared by their logs, which are far nearer to linear in the local vol.
        """
        least, targets, scale = self._targets
        misses = (np.arcsinh(prices / (self.gearing * least)) - targets) * scale
        misses = _SLIP * np.arcsinh(misses / _SLIP)
        tempered: Array = misses * np.sqrt(2 / (1 + np.hypot(1, misses / _OUTLIER)))
        return tempered

    def miss_slopes(self, prices: Array) -> Array:
        """Of each miss by its own price."""
        bumps = _BUMP * np.hypot(prices, self._targets[0])
        lower, higher = self.misses(np.array([prices - bumps, prices + bumps]))
        return np.asarray((higher - lower) / (2 * bumps))

    def judged(self, prices: Array) -> Array:
        """Rows of fitted vols, NaN where the price is too small to tell one by; of how much each
        quote counts; and of each miss, in vol, times that."""
        (strikes, quoted), root_time = self._black, math.sqrt(self.years)
        prices = prices / self.gearing
        fitted = black.implied_deviation(strikes, np.where(prices > self._targets[0], prices, -1))
        # A quote with a slipped decimal point has no vega of its own, and still counts.
        vega = np.fmax(black.vega(strikes, quoted), black.vega(strikes, fitted))
        weights = vega / np.hypot(vega, _LEAST_VEGA)
        by_price = abs(prices - black.time_value(strikes, quoted)) / np.hypot(vega, _LEAST_VEGA)
        sizes = np.where(np.isnan(fitted), by_price, abs(fitted - quoted) * weights)
        return np.array([fitted / root_time, weights, sizes / root_time])


@dataclass(frozen=True)
class Quality:
    """Each array runs over all the quotes, by expiry and then by strike."""

    quoted: Array
    fitted: Array
    weights: Array  # 1 near the money, and 0 where an option is worth too little to say anything
    sizes: Array  # of the weighted misses, as shares of the vol
    is_bad: NDArray[np.bool_]

    @property
    def _counted(self) -> Array:
        misses = (self.fitted - self.quoted)[(self.weights > 0.5) & ~np.isnan(self.fitted)]
        return np.asarray(abs(misses) if len(misses) else [0.0])

    @property
    def rms_miss(self) -> float:
        return math.sqrt(np.mean(self._counted**2))

    @property
    def largest_miss(self) -> float:
        return float(self._counted.max())


def quality_of(smiles: Sequence[Smile], prices: Sequence[Array]) -> Quality:
    fitted, weights, misses = np.hstack([x.judged(y) for x, y in zip(smiles, prices, strict=True)])
    quoted = np.concatenate([smile.vols for smile in smiles])
    sizes = misses / np.fmin(quoted, fitted)
    return Quality(quoted, fitted, weights, sizes, (misses > _BAD_MISS) & (sizes > _BAD_SHARE))
