import datetime
import math

import pytest
from support import above, assert_close, errors_of, market, product

import payoffdsl

NOTE = """
terms:
    start = 2026-01-01
    end = 2026-05-01
    dates = every month after start until end
    closes = [2026-01-15, 2026-02-15, 2026-04-15]
let level = A / A at start
state missed = 0
on dates:
    if level >= 70%:
        pay 2 * (1 + missed) on today + 10 days as "coupon"
        missed = 0
    else:
        missed = missed + 1
    if level >= 110%:
        pay 100 on today + 10 days as "autocall"
        stop
on end:
    pay 100 * level if any(level < 60% over closes) else 100
"""
DAYS = [
    "2026-01-01",
    "2026-01-15",
    "2026-02-01",
    "2026-02-15",
    "2026-03-01",
    "2026-04-01",
    "2026-04-15",
    "2026-05-01",
]


def value(date, closes, spot=100, rate=0.0, **options):
    fixings = {"A": dict(zip(DAYS, closes, strict=False))}
    quoted = market(rate, datetime.date.fromisoformat(date), {"fixings": fixings}, A={"spot": spot})
    return payoffdsl.price(product(NOTE), quoted, paths=4096, **options)


def test_missed_coupons_and_a_knock_in_come_from_the_fixings():
    found = value("2026-04-20", [100, 55, 75, 80, 65, 69, 90], spot=72)
    assert found.status.states == {"missed": 2}
    (watched,) = found.status.watched
    assert (watched.value, watched.date) == (True, datetime.date(2026, 1, 15))
    assert [(x.label, x.amount) for x in found.status.paid] == [("coupon", 2)]
    assert_close(found.price, 72 + 6 * above(70, 72, rate=0, years=11 / 365))
    assert "since 2026-01-15" in str(found)


def test_an_autocall_that_has_happened_leaves_only_its_unpaid_amounts():
    found = value("2026-02-05", [100, 100, 110], rate=0.03)
    assert (found.status.ended_on, found.status.ended_early) == (datetime.date(2026, 2, 1), True)
    assert [x.amount for x in found.status.unpaid] == [2, 100]
    assert found.price.value == pytest.approx(102 * math.exp(-0.03 * 6 / 365))
    assert found.greeks["delta.A"] == payoffdsl.Estimate(0, 0)


@pytest.mark.parametrize(
    ("date", "expected"), [("2026-02-11", 102), ("2026-02-12", 0), ("2030-01-01", 0)]
)
def test_on_the_last_payment_date_and_after_it(date, expected):
    assert value(date, [100, 100, 110], greeks="all").price == payoffdsl.Estimate(expected, 0)


def test_on_an_observation_date_the_spot_is_the_fixing_unless_one_is_given():
    assert value("2026-02-01", [100, 100], spot=110).price.value == 102
    assert value("2026-02-01", [100, 100, 109], spot=110).status.ended_on is None


def test_on_the_last_day():
    assert value("2026-05-01", [100, 55, 75, 80, 65, 69, 90], spot=70).price.value == pytest.approx(
        76
    )


def test_a_missing_fixing_names_its_underlying_and_date():
    found = errors_of(value, "2026-03-05", [100, 100, 100, 100])
    assert "no fixing for A on 2026-03-01" in found[0].message


def test_fixings_after_the_valuation_date_are_not_read():
    assert value("2026-01-10", [100, 1, 1, 1]).price == value("2026-01-10", [100]).price


def test_a_note_struck_today_has_a_delta():
    found = payoffdsl.price(
        product("on 2027-01-01:\n    pay A / A at 2026-01-01"), market(A={"spot": 50})
    )
    assert_close(found.greeks["delta.A"], 1 / 50)


def test_a_continuous_watch_uses_past_closes_and_says_so():
    note = product(
        "on 2027-01-01:\n"
        "    pay 1 if any(A < 80 over continuously from 2025-12-30 until today) else 0"
    )
    closes = {"A": {"2025-12-30": 100, "2025-12-31": 79}}
    found = payoffdsl.price(note, market(0, extra={"fixings": closes}), paths=64)
    assert found.price.value == 1
    assert "between closes" in found.warnings[-1]


def test_a_payment_due_today_is_in_the_price_and_listed_as_unpaid():
    note = product("on 2025-12-30:\n    pay 5\n    pay 7 on 2026-01-01")
    found = payoffdsl.price(note, market(), paths=16)
    assert found.price.value == 7
    assert [[x.amount for x in part] for part in (found.status.paid, found.status.unpaid)] == [
        [5],
        [7],
    ]
