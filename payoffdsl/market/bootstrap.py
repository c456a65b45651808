"""Zero rates from deposit and swap quotes, by QuantLib."""

from __future__ import annotations

import datetime
import itertools
import math
from dataclasses import replace
from typing import Any

import QuantLib as ql

from payoffdsl.base import calendars, tenors
from payoffdsl.base.errors import Collector
from payoffdsl.vendors.entries import Entry


def bootstrapped(entry: Entry, today: datetime.date, problems: Collector) -> Entry:
    """One curve discounts and forecasts. Everything starts today, and no date is rolled."""
    keys = entry.keys([], ["deposits", "swaps", "frequency", "day_count"], problems)
    day_count, frequency = (
        keys.get("day_count", Entry("Act/360")),
        keys.get("frequency", Entry("1y")),
    )
    counter = calendars.day_counter(day_count.text(), day_count.span)[0]
    months, days = tenors.tenor_of(frequency.text()) or (0, 1)
    if days or months not in (1, 3, 6, 12):
        raise frequency.wrong("must be 1m, 3m, 6m or 1y")
    quotes = [
        (day, kind, item)
        for kind in ("deposits", "swaps")
        for day, item in (keys[kind].dated(today) if kind in keys else ())
    ]
    none, unrolled = ql.NullCalendar(), ql.Unadjusted
    index = ql.IborIndex(
        "", ql.Period(months, ql.Months), 0, ql.USDCurrency(), none, unrolled, False, counter
    )

    def helper(day: datetime.date, kind: str, item: Entry) -> Any:
        rate, tenor = item.number(-0.5, 0.5), tenors.tenor_of(item.path[-1])
        term = (
            ql.Period(tenor[0], ql.Months)
            if tenor and not tenor[1]
            else ql.Period((day - today).days, ql.Days)
        )
        if kind == "deposits":
            return ql.DepositRateHelper(rate, term, 0, none, unrolled, False, counter)
        return ql.SwapRateHelper(rate, term, none, 12 // months, unrolled, counter, index)

    try:
        with calendars.evaluated_on(today):
            helpers = [*itertools.starmap(helper, quotes)]
            curve = ql.PiecewiseLinearZero(
                calendars.to_quantlib(today), helpers, ql.Actual365Fixed()
            )
            zeros = {
                item.path[-1]: -math.log(curve.discount(calendars.to_quantlib(day)))
                * 365
                / (day - today).days
                for day, _, item in quotes
            }
    except (RuntimeError, ZeroDivisionError) as cause:
        raise entry.wrong(f"cannot be bootstrapped: {cause}", "give each maturity once") from None
    return replace(entry, value=zeros)
