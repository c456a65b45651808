"""P&L, scenarios and ladders compile and draw no more than they must, and still add up."""

import datetime

import pytest
from support import TODAY, assert_close, market, product

import payoffdsl
from payoffdsl.inputs.products import compiler_of
from payoffdsl.sampling.paths import PathMaker

NOTE = """
    on [2026-07-01, 2027-01-01]:
        if min(spot) >= 80:
            pay 5
    on 2027-01-01:
        pay min(min(spot), 100)
"""
QUICK = {"paths": 1024, "threads": 1}
TOMORROW = TODAY + datetime.timedelta(1)


def smiling(date=TODAY, spot=100, steeper=0.0, rate=0.03, correlation=0.5, middle=100):
    vols = [0.32 + 3 * steeper, 0.28 + 2 * steeper, 0.25 + steeper, 0.23]
    surface = {"expiries": ["2027-03-01"], "strikes": [70, 85, middle, 115], "vols": [vols]}
    extra = {"correlations": {"default": correlation}}
    return market(rate, date, extra, A={"spot": spot, "vol": surface}, B={})


def price_on(quoted, **options):
    return payoffdsl.price(product(NOTE, "A, B"), quoted, greeks="none", **(QUICK | options)).price


def test_a_days_profit_takes_a_kernel_for_each_date():
    note, later = product(NOTE, "A, B"), smiling(TOMORROW, 93, 0.04, 0.035, 0.8)
    profit = payoffdsl.pnl(note, smiling(), later, **QUICK)
    assert compiler_of(note).compilations == 2
    change = price_on(later, paths=2**15).value - price_on(smiling(), paths=2**15).value
    assert_close(profit.total, change, 0.01)
    assert profit.parts["dividends"] == payoffdsl.Estimate(0, 0)


def test_a_profit_within_one_day_is_the_change_of_price_with_no_part_for_time():
    later = smiling(spot=97, steeper=0.01, middle=97)
    profit = payoffdsl.pnl(product(NOTE, "A, B"), smiling(), later, **QUICK)
    assert profit.parts["time"] == profit.parts["fixings"] == payoffdsl.Estimate(0, 0)
    assert_close(profit.total, price_on(later).value - price_on(smiling()).value, 0.02)


def test_time_is_theta_when_nothing_else_changes():
    note = product(NOTE, "A, B")
    profit = payoffdsl.pnl(note, smiling(), smiling(TOMORROW), **QUICK)
    theta = payoffdsl.price(note, smiling(), greeks="all", **QUICK).greeks["theta"]
    assert profit.parts["time"].value == profit.total.value == pytest.approx(theta.value)


def test_scenarios_take_a_kernel_for_each_date():
    note = product(NOTE, "A, B")
    scenarios = {
        "crash": {"spot": "-30%", "skew": "3%"},
        "together": {"correlation": 0.45},
        "a week": {"days": 7},
        "a bad week": {"days": 7, "spot": "-25%", "vol": "15%"},
    }
    shocks = payoffdsl.stress(note, smiling(), scenarios, **QUICK).scenarios
    assert compiler_of(note).compilations == 2
    assert_close(shocks[1].price, price_on(smiling(correlation=0.95), paths=2**15).value, 0.02)


def test_scenarios_draw_their_paths_once(monkeypatch):
    draws = []
    batch = PathMaker.batch

    def counted(maker, first, points):
        if not maker.leader:
            draws.append(first)
        return batch(maker, first, points)

    monkeypatch.setattr(PathMaker, "batch", counted)
    scenarios = {"up": {"spot": "+5%"}, "down": {"spot": "-5%"}, "rates": {"rates": "1%"}}
    payoffdsl.stress(product(NOTE, "A, B"), market(A={}, B={}), scenarios, **QUICK)
    assert draws == [0]


def test_a_ladders_thetas_share_tomorrows_kernel():
    note = product(NOTE, "A, B")
    payoffdsl.ladder(note, smiling(), {"spot": [0.7, 1.0, 1.3]}, greeks="all", paths=64)
    assert compiler_of(note).compilations == 2
