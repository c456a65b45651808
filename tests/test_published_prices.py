"""Prices published with their full inputs, by QuantLib's tests, pricelib and Luo and Shevchenko.

Where a source's clock is not Act/365, its steps are written as days, and its rates and vols scaled.
"""

import datetime
import math

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr
from support import TODAY, assert_close, market, paying, product

import payoffdsl


def day(count):
    return TODAY + datetime.timedelta(count)


def clock(days_a_year, vol, rate, dividend, spot=100, discount=None):
    """A market on which one calendar day is 1/`days_a_year` of the source's year."""
    scale = 365 / days_a_year
    discount = rate * scale if discount is None else discount
    return discount, {
        "spot": spot,
        "vol": vol * scale**0.5,
        "dividend_yield": discount - (rate - dividend) * scale,
    }


def one_asset(*arguments, **options):
    rate, asset = clock(*arguments, **options)
    return market(rate, A=asset)


@pytest.mark.parametrize(("amount", "expected"), [("A - 105", 3.5520), ("105 - A", 8.1636)])
def test_haugs_quanto(amount, expected):
    rate, asset = clock(360, 0.2, 0.08, 0.04)
    scale = 365 / 360
    extra = {
        "rates": {"USD": rate, "EUR": 0.05 * scale},
        "fx": {"EURUSD": {"vol": 0.1 * scale**0.5}},
        "correlations": {"A/EURUSD": 0.3},
    }
    quoted = market(extra=extra, A={**asset, "currency": "EUR"})
    assert_close(
        payoffdsl.price(paying(f"max({amount}, 0)", day=day(180)), quoted).price, expected, 1e-4
    )


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [(0.9, 11.369), (0.7, 12.856), (0.5, 13.890), (0.3, 14.741), (0.1, 15.485)],
)
def test_put_on_the_lower_of_two(correlation, expected):
    quoted = market(
        0.05, extra={"correlations": {"A/B": correlation}}, A={"vol": 0.3}, B={"vol": 0.3}
    )
    assert_close(
        payoffdsl.price(paying("max(100 - min(spot), 0)", "A, B"), quoted).price, expected, 1e-3
    )


def test_beaglehole_dybvig_zhou_barrier():
    note = paying(
        "max(A - 50, 0) if all(A > 45 over continuously from 2026-01-01 until today) else 0"
    )
    assert_close(
        payoffdsl.price(note, market(math.log(1.1), A={"spot": 50, "vol": 0.5})).price, 5.477, 1e-3
    )


def test_snowball():
    calendar_days = [91, 120, 152, 181, 212, 243, 278, 306, 334, 365]
    trading_days = [58, 76, 97, 118, 141, 162, 181, 201, 221, 243]
    rows = "\n".join(
        f"    {day(a)} {day(b)}" for a, b in zip(trading_days, calendar_days, strict=True)
    )
    note = product(f"""
table tests:
    step paid
{rows}
on tests:
    if A >= 103:
        pay 100 * (1 + 11.2% * years({TODAY}, paid)) on paid
        stop
on {day(243)}:
    let knocked_in = any(A <= 80 over every day after {TODAY} until today)
    pay (min(A, 100) if knocked_in else 111.2) on {day(365)}
""")
    found = payoffdsl.price(
        note, one_asset(243, 0.16, 0.02, 0.04, discount=0.02), greeks="all", paths=32768
    )
    assert_close(found.price, 99.9724, slack=0.02)
    assert_close(found.greeks["delta.A"], 0.4337, slack=0.002)
    assert_close(found.greeks["gamma.A"], -0.0616, slack=0.001)
    # The source's vega is the change for one point more, and not a derivative.
    higher = payoffdsl.price(note, one_asset(243, 0.17, 0.02, 0.04, discount=0.02), paths=32768)
    assert higher.price.value - found.price.value == pytest.approx(-0.750, abs=0.015)


def test_fixed_coupon_note():
    start, shanghai = ql.Date(5, 1, 2022), ql.China(ql.China.SSE)
    dates = [shanghai.advance(start, month, ql.Months) for month in range(1, 25)]
    steps = [shanghai.businessDaysBetween(start, date, False, True) for date in dates]
    rows = "\n".join(f"    {day(a)} {day(b - start)}" for a, b in zip(steps, dates, strict=True))
    note = product(f"""
table tests:
    step paid
{rows}
on tests:
    pay 0.314 on paid
    if n >= 3 and A >= 103:
        pay 100 on paid
        stop
    if n == 24:
        pay (20 + A if A <= 80 else 100) on paid
""")
    found = payoffdsl.price(note, one_asset(243, 0.16, 0.02, 0.04, discount=0.02))
    assert_close(found.price, 100.007, slack=0.05)  # the spread of the source's own engines
    assert_close(found.greeks["delta.A"], 0.0825, slack=0.001)
    assert_close(found.greeks["vega.A"], -24.3 / (365 / 243) ** 0.5, slack=0.4)


@pytest.mark.parametrize(
    ("target", "last", "expected"),
    [
        (0.3, "0", 0.19540),
        (0.3, "target - gained", 0.24454),
        (0.3, "gain", 0.29769),
        (0.9, "0", 0.56331),
        (0.9, "target - gained", 0.61996),
        (0.9, "gain", 0.67894),
    ],
)
def test_target_redemption_note(target, last, expected):
    note = product(f"""
        terms:
            target = {target}
        state gained = 0
        on every 30 days after {TODAY} until {day(600)}:
            let gain = max(A - 1, 0)
            if gained + gain >= target:
                pay {last}
                stop
            pay gain
            gained = gained + gain
    """)
    found = payoffdsl.price(note, market(0, A={"spot": 1.05, "vol": 0.2}), greeks="none")
    assert_close(found.price, expected, slack=5e-4)


def daily_shark_fin():
    """By quadrature. The source prints 1.9412, from a formula with shifted barriers."""
    edges = np.linspace(math.log(0.8), math.log(1.2), 2001)
    logs, deviation = (edges[1:] + edges[:-1]) / 2, 0.2 / math.sqrt(243)

    def chances(start):
        return np.diff(ndtr((edges - start) / deviation + deviation / 2))

    levels, step = 100 * np.exp(logs), chances(logs[:, None])
    excess = (np.maximum(levels - 110, 0) + np.maximum(90 - levels, 0)) / 2 - 3
    for _ in range(242):
        excess = step @ excess
    return math.exp(-0.03) * (3 + chances(0.0) @ excess)


@pytest.mark.parametrize("watch", ["every day after", "continuously from"])
def test_double_shark_fin(watch):
    expected = daily_shark_fin() if "day" in watch else 1.9998
    hit = f"any(A <= 80 or A >= 120 over {watch} {TODAY} until today)"
    note = paying(f"3 if {hit} else (max(A - 110, 0) + max(90 - A, 0)) / 2", day=day(243))
    assert_close(payoffdsl.price(note, one_asset(243, 0.2, 0.03, 0.03)).price, expected, slack=2e-4)


def test_range_accrual():
    note = paying(
        f"10 * count(90 < A < 110 over every day from {TODAY} until today) / 243 on {day(730)}",
        day=day(485),
    )
    found = payoffdsl.price(note, one_asset(243, 0.16, 0.02, 0.04, discount=0.02), paths=8192)
    assert_close(found.price, 10.168, slack=0.01)


def test_haugs_cliquet():
    note = paying(f"max(A - 110% * A at {day(90)}, 0)", day=day(360))
    assert_close(
        payoffdsl.price(note, one_asset(360, 0.3, 0.08, 0.04, spot=60)).price, 4.4064, 1e-4
    )


def four_assets():
    quotes = zip(
        "ABCD", (0.3, 0.35, 0.25, 0.2), (0.01, 0.05, 0.04, 0.03), (100, 110, 90, 105), strict=True
    )
    assets = {
        name: clock(360, vol, 0.05, dividend, spot)[1] for name, vol, dividend, spot in quotes
    }
    pairs = {"A/B": 0.5, "A/C": 0.3, "A/D": 0.1, "B/C": 0.2, "B/D": 0.4, "C/D": 0.6}
    return market(0.05 * 365 / 360, extra={"correlations": pairs}, **assets)


def test_himalaya_and_everest():
    """QuantLib's stored values are single runs of 1,023 paths; these are from 300,000."""
    himalaya = product(
        f"""
        state left = [true, true, true, true]
        state total = 0
        on every 90 days after {TODAY} until {day(360)}:
            let best = highest(spot / spot at {TODAY}, left)
            total = total + pick(spot, best)
            left = left and not best
        on {day(360)}:
            pay max(total / 4 - 101, 0)
        """,
        "A, B, C, D",
    )
    assert_close(
        payoffdsl.price(himalaya, four_assets(), greeks="none").price, 6.005, slack=3 * 0.016
    )
    everest = paying(f"min(spot / spot at {TODAY})", "A, B, C, D", day(360))
    assert_close(payoffdsl.price(everest, four_assets()).price, 0.7568, slack=3 * 0.0003)
