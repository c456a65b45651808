"""Samples QuantLib's term structures, on as many dates as it takes to reproduce them."""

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

_MONTHS = (*range(1, 12), *range(12, 60, 3), *range(60, 361, 12))
_SURFACE_MONTHS = (1, 2, 3, 6, 9, 12, 18, 24, 36, 48, 60, 84, 120)
_CHECKED_DAYS = (*range(1, 740), *range(740, 3700, 5), *range(3700, 22000, 30))
Sampled = float | dict[str, float]


class _Accuracy(NamedTuple):
    months: Sequence[int]  # that are always sampled
    wanted: float
    needed: float
    most_dates: int


_OF_CURVES = _Accuracy(_MONTHS, 2e-7, 3e-4, 400)  # in the log of a discount factor
_OF_VOLS = _Accuracy(_MONTHS, 1e-5, 5e-3, 400)
_OF_SURFACES = _Accuracy(_SURFACE_MONTHS, 5e-4, 1e-2, 26)


def _flat_or_table(table: dict[str, float]) -> Sampled:
    values = list(table.values())
    return round(values[-1], 13) if max(values) - min(values) < 1e-10 else table


def _discount_misses(days: Array, logs: Array, at: NDArray[np.intp]) -> Array:
    return np.asarray(abs(np.interp(days, days[at], logs[at] / days[at]) * days - logs))


def _vol_misses(days: Array, totals: Array, at: NDArray[np.intp]) -> Array:
    joined = np.interp(days, [0, *days[at]], [0, *totals[at]]) * np.maximum(days / days[at[-1]], 1)
    return np.asarray(abs(np.sqrt(joined) - np.sqrt(totals)) / np.sqrt(np.maximum(days, 7) / 365))


class Structure:
    """Times are days from the market's date, whatever the object's own day counter."""

    def __init__(self, structure: Any, today: datetime.date, name: str) -> None:
        self.structure, self.today, self.name = structure, today, name
        if (start := from_quantlib(structure.referenceDate())) != today:
            raise error(f"{name} starts on {start}, but the market on {today}")
        self.quoted = min(_CHECKED_DAYS[-1], (from_quantlib(structure.maxDate()) - today).days)
        self.last = _CHECKED_DAYS[-1] if structure.allowsExtrapolation() else self.quoted

    def _date(self, days: int) -> datetime.date:
        return self.today + datetime.timedelta(int(days))

    def _sampled(
        self,
        read: Callable[[Any], float],
        misses: Callable[[Array, Array, NDArray[np.intp]], Array],
        accuracy: _Accuracy,
        last: int,
    ) -> dict[int, float]:
        """Adds the date with the largest miss until none is left."""
        own = map(from_quantlib, self.structure.dates() if hasattr(self.structure, "dates") else ())
        months = (add_period(self.today, count, "months") for count in accuracy.months)
        usual = [(day - self.today).days for day in (*own, *months)]
        usual.append(min(max(usual), self.quoted))
        days = np.array([x for x in sorted({*_CHECKED_DAYS, *usual, last}) if 0 < x <= last])
        values = np.array([read(to_quantlib(self._date(x))) for x in days])
        chosen = np.isin(days, usual)
        while (found := misses(days, values, np.flatnonzero(chosen))).max() > accuracy.wanted:
            if chosen.sum() >= accuracy.most_dates:
                break
            chosen[found.argmax()] = True
        if found.max() > accuracy.needed:
            message = (
                f"{self.name} is too uneven to reproduce near {self._date(days[found.argmax()])}"
            )
            raise error(message, hint="give its figures by date")
        return dict(zip(days[chosen].tolist(), values[chosen].tolist(), strict=True))

    def zero_rates(self) -> Sampled:
        logs = self._sampled(
            lambda day: -math.log(self.structure.discount(day)),
            _discount_misses,
            _OF_CURVES,
            self.last,
        )
        return _flat_or_table({str(self._date(days)): x * 365 / days for days, x in logs.items()})

    def vols(self, spot: float) -> Sampled | dict[str, Any]:
        surface = self.structure

        def at_the_money(day: Any) -> float:
            return float(surface.blackVariance(day, spot, True))

        def vol(days: int, strike: float) -> float:
            return math.sqrt(
                surface.blackVariance(to_quantlib(self._date(days)), strike, True) * 365 / days
            )

        low, high = max(surface.minStrike(), 0.4 * spot), min(surface.maxStrike(), 2 * spot)
        wide = [float(f"{low * (high / low) ** (k / 14):.8g}") for k in range(15)]
        trials = {min(days, self.quoted) for days in (30, 365, 1825, 3650)}
        if all(np.ptp([vol(days, strike) for strike in wide]) <= 1e-10 for days in trials):
            totals = self._sampled(at_the_money, _vol_misses, _OF_VOLS, self.last)
            return _flat_or_table({str(self._date(days)): vol(days, spot) for days in totals})
        totals = self._sampled(at_the_money, _vol_misses, _OF_SURFACES, min(self.quoted, 3654))
        strikes = []
        for total in totals.values():  # a near expiry's smile lies between the wide strikes
            near = [float(f"{spot * math.exp(k / 2 * math.sqrt(total)):.6g}") for k in range(-4, 5)]
            strikes.append(sorted({*wide, *(k for k in near if low < k < high and total < 0.015)}))
        vols = [
            [vol(days, strike) for strike in row] for days, row in zip(totals, strikes, strict=True)
        ]
        return {"expiries": [*map(self._date, totals)], "strikes": strikes, "vols": vols}

    def clock(self) -> float:
        """Its years in one of ours, by which a model's parameters are scaled."""
        start, end = to_quantlib(self.today), to_quantlib(self._date(3652))
        return round(float(self.structure.dayCounter().yearFraction(start, end)) * 365 / 3652, 12)
