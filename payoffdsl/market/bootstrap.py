"""Zero rates from deposit and swap quotes, by QuantLib.

With P the discount factor and τ the year fractions, each quote r is met exactly:

    deposit    P(end) (1 + r τ) = 1
    swap       r Σ τ P(payment) + P(end) = 1

The zero rate is linear between maturities. One curve both discounts and forecasts, every
instrument starts today, and no date is rolled.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import replace
from typing import Any

import QuantLib as ql

from payoffdsl.base import calendars, tenors
from payoffdsl.base.errors import Collector
from payoffdsl.vendors.entries import Entry

_LARGEST_RATE = 0.5  # either way: a larger figure is likelier a percentage that lacks its sign
_PERIOD_MONTHS = (1, 3, 6, 12)  # between a swap's payments, as swaps are quoted


def _months_between_payments(frequency: Entry) -> int:
    tenor = tenors.tenor_of(frequency.text())
    if tenor not in [(months, 0) for months in _PERIOD_MONTHS]:
        raise frequency.wrong("must be 1m, 3m, 6m or 1y")
    return tenor[0]


def _term(maturity: str, days_ahead: int) -> Any:
    """In months if the maturity was given so, which puts a swap's payments on whole months."""
    match tenors.tenor_of(maturity):
        case (months, 0):
            return ql.Period(months, ql.Months)
    return ql.Period(days_ahead, ql.Days)


def _rate_helper(kind: str, quote: Entry, days_ahead: int, months: int, day_counter: Any) -> Any:
    rate = quote.number(-_LARGEST_RATE, _LARGEST_RATE)
    term = _term(quote.path[-1], days_ahead)
    lag = 0
    calendar = ql.NullCalendar()
    roll = ql.Unadjusted
    at_month_end = False
    if kind == "deposits":
        return ql.DepositRateHelper(rate, term, lag, calendar, roll, at_month_end, day_counter)
    period = ql.Period(months, ql.Months)
    currency = ql.USDCurrency()  # an index must have one, but nothing reads it
    index = ql.IborIndex("", period, lag, currency, calendar, roll, at_month_end, day_counter)
    return ql.SwapRateHelper(rate, term, calendar, 12 // months, roll, day_counter, index)


def bootstrapped(entry: Entry, today: datetime.date, problems: Collector) -> Entry:
    """A table of `deposits` and `swaps`, as continuous Act/365F zero rates at their maturities."""
    keys = entry.keys([], ["deposits", "swaps", "frequency", "day_count"], problems)
    day_count = keys.get("day_count", Entry("Act/360"))
    day_counter, _ = calendars.day_counter(day_count.text(), day_count.span)
    months = _months_between_payments(keys.get("frequency", Entry("1y")))
    quotes = [
        (kind, day, quote)
        for kind in ("deposits", "swaps")
        if kind in keys
        for day, quote in keys[kind].dated(today)
    ]
    zero_rates = {}
    try:
        with calendars.evaluated_on(today):
            helpers = [
                _rate_helper(kind, quote, (day - today).days, months, day_counter)
                for kind, day, quote in quotes
            ]
            start = calendars.to_quantlib(today)
            curve = ql.PiecewiseLinearZero(start, helpers, ql.Actual365Fixed())
            for _, day, quote in quotes:
                discount = curve.discount(calendars.to_quantlib(day))
                zero_rates[quote.path[-1]] = -math.log(discount) * 365 / (day - today).days
    except (RuntimeError, ZeroDivisionError) as cause:
        raise entry.wrong(f"cannot be bootstrapped: {cause}", "give each maturity once") from None
    return replace(entry, value=zero_rates)
