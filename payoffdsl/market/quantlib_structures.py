"""Samples QuantLib's term structures, on as many dates as it takes to reproduce them.

A curve is read as -log(discount factor), and a vol as its total variance at the money. Sampling
starts from the object's own dates and some usual tenors. Those are interpolated as `curves.py`
will interpolate them, and the date with the largest miss is added, until every miss is small.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.base.calendars import add_period, from_quantlib, to_quantlib
from payoffdsl.base.errors import error

# Tenors that are always sampled, so that the Greeks come in the usual buckets.
_MONTHS = (*range(1, 12), *range(12, 60, 3), *range(60, 361, 12))
_SURFACE_MONTHS = (1, 2, 3, 6, 9, 12, 18, 24, 36, 48, 60, 84, 120)
# Where misses are measured: daily for two years, every 5 days to ten, and every 30 to sixty.
_CHECKED_DAYS = (*range(1, 740), *range(740, 3700, 5), *range(3700, 22000, 30))

_FLAT = 1e-10  # figures that differ by less are one figure, with rounding error
_FLAT_DECIMALS = 13  # rounds that error away, so that 3% comes back as 0.03
_SHORTEST_VOL_DAYS = 7  # a miss in variance before this counts as over a week, not as a huge vol
_CLOCK_DAYS = 3652  # ten years, over which leap days and holidays average out
_CLOCK_DECIMALS = 12  # so that Act/365F gives exactly 1

# A surface has the same wide strikes at each expiry, evenly spaced in their log. More strikes or
# expiries would follow it more closely, but each adds a vega and slows the fit.
_LOWEST_MONEYNESS = 0.4  # below the usual barriers
_HIGHEST_MONEYNESS = 2  # above the usual caps
_WIDE_GAPS = 14  # about 12% from one strike to the next
_NARROW_VARIANCE = 0.015  # a smile with less total variance falls between the wide strikes
_NEAR_DEVIATIONS = (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2)  # where such a smile gets more strikes
_SMILE_TRIAL_DAYS = (30, 365, 1825, 3650)  # expiries at which a smile is looked for
_LAST_SURFACE_DAY = 3654  # ten years, with their leap days

Sampled = float | dict[str, float]  # one figure, or one for each ISO date


class _Accuracy(NamedTuple):
    months: Sequence[int]  # that are always sampled
    wanted: float  # dates are added until no miss is larger
    needed: float  # with a larger miss the object is refused
    most_dates: int  # each is an input of the kernel, and a Greek


# A curve's misses are in the log of a discount factor, and the others' are in vol.
_OF_CURVES = _Accuracy(_MONTHS, wanted=2e-7, needed=3e-4, most_dates=400)
_OF_VOLS = _Accuracy(_MONTHS, wanted=1e-5, needed=5e-3, most_dates=400)
_OF_SURFACES = _Accuracy(_SURFACE_MONTHS, wanted=5e-4, needed=1e-2, most_dates=26)


def _flat_or_table(table: dict[str, float]) -> Sampled:
    values = list(table.values())
    return round(values[-1], _FLAT_DECIMALS) if max(values) - min(values) < _FLAT else table


def _discount_misses(days: Array, logs: Array, chosen: NDArray[np.intp]) -> Array:
    """On each day, if the zero rate is linear between the chosen days."""
    zero_rates = np.interp(days, days[chosen], logs[chosen] / days[chosen])
    return np.asarray(abs(zero_rates * days - logs))


def _vol_misses(days: Array, totals: Array, chosen: NDArray[np.intp]) -> Array:
    """On each day, if total variance is linear between the chosen days, and the vol flat after."""
    interpolated = np.interp(days, [0, *days[chosen]], [0, *totals[chosen]])
    extended = interpolated * np.maximum(days / days[chosen[-1]], 1)
    years = np.maximum(days, _SHORTEST_VOL_DAYS) / 365
    return np.asarray(abs(np.sqrt(extended) - np.sqrt(totals)) / np.sqrt(years))


def _strikes_for(
    total_variance: float, spot: float, wide: list[float], low: float, high: float
) -> list[float]:
    """The wide strikes; and for a near expiry some more around spot, from `low` to `high`."""
    strikes = set(wide)
    if total_variance < _NARROW_VARIANCE:
        for deviations in _NEAR_DEVIATIONS:
            strike = float(f"{spot * math.exp(deviations * math.sqrt(total_variance)):.6g}")
            if low < strike < high:
                strikes.add(strike)
    return sorted(strikes)


class Structure:
    """One of QuantLib's term structures, of rates or of vols.

    Times are days from the market's date, whatever the object's own day counter. Its quotes end at
    `quoted`, and it can be read up to `last`, which is later if it extrapolates.
    """

    def __init__(self, structure: Any, today: datetime.date, name: str) -> None:
        self.structure = structure
        self.today = today
        self.name = name
        if (start := from_quantlib(structure.referenceDate())) != today:
            raise error(f"{name} starts on {start}, but the market on {today}")
        self.quoted = min(_CHECKED_DAYS[-1], (from_quantlib(structure.maxDate()) - today).days)
        self.last = _CHECKED_DAYS[-1] if structure.allowsExtrapolation() else self.quoted

    def _date(self, days: int) -> datetime.date:
        return self.today + datetime.timedelta(int(days))

    def _sampled(
        self,
        read: Callable[[Any], float],
        misses_of: Callable[[Array, Array, NDArray[np.intp]], Array],
        accuracy: _Accuracy,
        last: int,
    ) -> dict[int, float]:
        """What `read` gives on each of the days that are chosen, up to `last`."""
        pillars = map(
            from_quantlib, self.structure.dates() if hasattr(self.structure, "dates") else ()
        )
        months = (add_period(self.today, count, "months") for count in accuracy.months)
        usual = [(day - self.today).days for day in (*pillars, *months)]
        usual.append(min(max(usual), self.quoted))
        days = np.array([day for day in sorted({*_CHECKED_DAYS, *usual, last}) if 0 < day <= last])
        values = np.array([read(to_quantlib(self._date(day))) for day in days])
        chosen = np.isin(days, usual)
        misses = misses_of(days, values, np.flatnonzero(chosen))
        while misses.max() > accuracy.wanted and chosen.sum() < accuracy.most_dates:
            chosen[misses.argmax()] = True
            misses = misses_of(days, values, np.flatnonzero(chosen))
        if misses.max() > accuracy.needed:
            worst = self._date(days[misses.argmax()])
            message = f"{self.name} is too uneven to reproduce near {worst}"
            raise error(message, hint="give its figures by date")
        return dict(zip(days[chosen].tolist(), values[chosen].tolist(), strict=True))

    def zero_rates(self) -> Sampled:
        """Continuous, Act/365F."""
        logs = self._sampled(
            lambda day: -math.log(self.structure.discount(day)),
            _discount_misses,
            _OF_CURVES,
            self.last,
        )
        rates = {str(self._date(days)): log * 365 / days for days, log in logs.items()}
        return _flat_or_table(rates)

    def vols(self, spot: float) -> Sampled | dict[str, Any]:
        """One vol, a term structure, or a surface: the simplest that reproduces the object."""
        surface = self.structure
        extrapolate = True

        def at_the_money(day: Any) -> float:
            return float(surface.blackVariance(day, spot, extrapolate))

        def vol(days: int, strike: float) -> float:
            variance = surface.blackVariance(to_quantlib(self._date(days)), strike, extrapolate)
            return math.sqrt(variance * 365 / days)

        low = max(surface.minStrike(), _LOWEST_MONEYNESS * spot)
        high = min(surface.maxStrike(), _HIGHEST_MONEYNESS * spot)
        wide = [
            float(f"{low * (high / low) ** (k / _WIDE_GAPS):.8g}") for k in range(_WIDE_GAPS + 1)
        ]
        trials = {min(days, self.quoted) for days in _SMILE_TRIAL_DAYS}
        if all(np.ptp([vol(days, strike) for strike in wide]) <= _FLAT for days in trials):
            totals = self._sampled(at_the_money, _vol_misses, _OF_VOLS, self.last)
            return _flat_or_table({str(self._date(days)): vol(days, spot) for days in totals})
        last = min(self.quoted, _LAST_SURFACE_DAY)
        totals = self._sampled(at_the_money, _vol_misses, _OF_SURFACES, last)
        strikes = [_strikes_for(total, spot, wide, low, high) for total in totals.values()]
        vols = [
            [vol(days, strike) for strike in row] for days, row in zip(totals, strikes, strict=True)
        ]
        return {"expiries": [*map(self._date, totals)], "strikes": strikes, "vols": vols}

    def clock(self) -> float:
        """How many of its years pass in one of ours. A model's parameters are scaled by this."""
        start = to_quantlib(self.today)
        end = to_quantlib(self._date(_CLOCK_DAYS))
        its_years = float(self.structure.dayCounter().yearFraction(start, end))
        return round(its_years * 365 / _CLOCK_DAYS, _CLOCK_DECIMALS)
