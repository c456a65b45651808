"""Curves, cash and the bootstrap, against QuantLib, quadrature and closed forms."""

import datetime
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import QuantLib as ql
from scipy.integrate import quad
from support import TODAY, errors_of

from payoffdsl.base.calendars import to_quantlib
from payoffdsl.base.errors import Collector
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.market.bootstrap import bootstrapped
from payoffdsl.market.cash import Cash
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.rate_indices import read_rate
from payoffdsl.market.records import Curve
from payoffdsl.vendors.entries import Entry


def day(days):
    return TODAY + datetime.timedelta(days)


def near(expected, tolerance=1e-12):
    return pytest.approx(expected, rel=tolerance, abs=1e-15)


PILLARS = (day(100), day(400), day(1500))
ZEROS = Curve("z", ("z1", "z2", "z3"), PILLARS)
VOLS = Curve("v", ("v1", "v2", "v3"), PILLARS)
QUOTES = {"z1": 0.02, "z2": 0.035, "z3": 0.03, "v1": 0.3, "v2": 0.22, "v3": 0.25}
QUOTES |= {"usd": 0.05, "chf": 0.004, "yield": 0.01, "decrement": 0.007, "spread": 0.001}
QUOTES |= {"spot": 100.0, "first": 2.0, "second": 3.0, "points": 5.0}
RATES = {"EUR": ZEROS, "USD": Curve("usd", ("usd",)), "CHF": Curve("chf", ("chf",))}
QUANTLIB_ZEROS = ql.ZeroCurve(
    [*map(to_quantlib, (TODAY, *PILLARS, day(9000)))],
    [0.02, 0.02, 0.035, 0.03, 0.03],
    ql.Actual365Fixed(),
)


@pytest.fixture
def curves():
    return Curves(Graph(), SimpleNamespace(date=TODAY, currency="USD", rates=RATES))


def value(node, **changes):
    return float(Known(QUOTES | changes)(node))


def asset(**given):
    plain = dict.fromkeys(["currency", "foreign_currency", "decrement", "decrement_points"])
    plain |= {"spot": "spot", "dividend_yield": Curve("yield", ("yield",)), "cash_dividends": ()}
    return SimpleNamespace(**plain | given)


SPANS = [
    (0, 50),
    (20, 100),
    (50, 250),
    (100, 400),
    (150, 300),
    (30, 2000),
    (401, 1500),
    (1600, 1700),
]


@pytest.mark.parametrize("start, end", SPANS)
def test_a_rate_accrues_as_on_quantlibs_zero_curve(curves, start, end):
    growth = QUANTLIB_ZEROS.discount(start / 365) / QUANTLIB_ZEROS.discount(end / 365)
    assert value(curves.accrued(ZEROS, start, end)) == near(math.log(growth))


@pytest.mark.parametrize("start, end", SPANS)
def test_forward_variance_is_that_of_quantlibs_variance_curve(curves, start, end):
    dates = [*map(to_quantlib, PILLARS)]
    vols = ql.BlackVarianceCurve(to_quantlib(TODAY), dates, [0.3, 0.22, 0.25], ql.Actual365Fixed())
    expected = vols.blackForwardVol(start / 365, end / 365, 100, True)
    assert value(curves.forward_vol(VOLS, Step(start, end))) == near(expected)
    assert value(curves.forward_variance(VOLS, Step(start, end))) == near(expected**2)


def test_a_forward_vol_of_nothing_is_tiny_but_not_zero(curves):
    assert 0 < value(curves.forward_vol(VOLS, Step(100, 400)), v2=0.15) < 1e-6


def test_steps_are_cut_so_that_equal_times_meet():
    assert Step(10, 83).years == 0.2
    assert Step(10, 22).cut(3) == [14, 18, 22]
    assert Step(0, 1).cut(3) == pytest.approx([1 / 3, 2 / 3, 1], abs=5e-7)
    assert Step(0, 0.7).cut(7)[2] == Step(0.1, 0.5).cut(2)[0]


def test_carry_is_the_rate_less_the_yield_the_foreign_rate_and_the_decrement(curves):
    assert value(curves.carry(asset(), 73, 219)) == near(0.04 * 0.4)
    abroad = asset(currency="CHF", foreign_currency="USD", decrement="decrement")
    assert value(curves.carry(abroad, 73, 219)) == near((0.004 - 0.01 - 0.05 - 0.007) * 0.4)


def test_par_rates_are_quantlibs_forecasts(curves):
    handle = ql.YieldTermStructureHandle(QUANTLIB_ZEROS)
    fixed = datetime.date(2026, 6, 10)
    term_rate, _ = read_rate("R", Entry("EURIBOR 6M"), Collector())
    forecast = ql.Euribor6M(handle).fixing(to_quantlib(fixed))
    assert value(curves.par_rate(term_rate, fixed)) == near(forecast)
    assert value(curves.par_rate(replace(term_rate, spread="spread"), fixed)) == near(
        forecast + 0.001
    )
    swap_rate, _ = read_rate("R", Entry("EURIBOR 5Y"), Collector())
    forecast = ql.EuriborSwapIsdaFixA(ql.Period("5Y"), handle).fixing(to_quantlib(fixed))
    assert value(curves.par_rate(swap_rate, fixed)) == near(forecast, 1e-10)


def test_a_par_rate_on_a_moved_curve(curves):
    rate, _ = read_rate("R", Entry({"currency": "USD", "tenor": "1y"}), Collector())
    moved = curves.par_rate(rate, day(30), lambda time: curves.graph.const(0.01 * time / 365))
    assert value(moved) == near(math.expm1(0.06))


def test_a_dividend_comes_off_the_forward_on_its_ex_date(curves):
    cash = Cash(asset(cash_dividends=((day(73), "first"), (day(365), "second"))), curves)
    first = 2 * math.exp(-0.04 * 0.2)
    second = 3 * math.exp(-0.04)
    assert cash.is_paid
    assert value(cash.dividends_paid(73, before=True)) == 0
    assert value(cash.dividends_paid(73)) == near(first)
    assert value(cash.dividends_paid(365, before=True)) == near(first)
    assert value(cash.forward(730)) == near((100 - first - second) * math.exp(0.08))


def test_with_no_cash_the_forward_only_grows(curves):
    cash = Cash(asset(), curves)
    assert not cash.is_paid
    assert value(cash.forward(365)) == near(100 * math.exp(0.04))


def test_points_of_decrement_are_an_annuity(curves):
    cash = Cash(asset(decrement_points="points"), curves)
    assert cash.is_paid
    for days in (1000, 30, 91, 200, 1500):
        annuity = -math.expm1(-0.04 * days / 365) / 0.04
        assert value(cash.forward(days)) == near(
            (100 - 5 * annuity) * math.exp(0.04 * days / 365), 1e-11
        )


def test_points_of_decrement_on_a_sloped_curve(curves):
    cash = Cash(asset(decrement_points="points", currency="EUR"), curves)
    kinks = [100 / 365, 400 / 365]
    annuity, _ = quad(lambda t: QUANTLIB_ZEROS.discount(t) * math.exp(0.01 * t), 0, 2, points=kinks)
    assert value(cash.points_paid(730)) == near(5 * annuity, 2e-5)


def discounts_from(table, today=TODAY):
    zeros = bootstrapped(Entry(table), today, Collector()).value
    return {
        key: math.exp(-zeros[key] * (Entry(key).date(today) - today).days / 365) for key in zeros
    }


def test_a_bootstrap_meets_deposits_and_yearly_swaps():
    deposits = {"1w": -0.004, "2026-03-01": 0.02, "1m 3d": 0.01, "1y": 0.03}
    discounts = discounts_from({"deposits": deposits, "swaps": {"2y": 0.04}})
    for key, days in {"1w": 7, "2026-03-01": 59, "1m 3d": 34, "1y": 365}.items():
        assert discounts[key] == near(1 / (1 + deposits[key] * days / 360), 1e-11)
    coupon = 0.04 * 365 / 360
    assert discounts["2y"] == near((1 - coupon * discounts["1y"]) / (1 + coupon), 1e-11)


@pytest.mark.parametrize("months", [1, 3, 6, 12])
def test_a_bootstrap_takes_a_frequency_and_a_day_count(months):
    swaps = {f"{months}m": 0.05, f"{2 * months}m": 0.05}
    discounts = discounts_from({"swaps": swaps, "frequency": f"{months}m", "day_count": "30/360"})
    assert discounts[f"{2 * months}m"] == near((1 + 0.05 * months / 12) ** -2, 1e-11)


def test_a_deposit_from_a_months_end_keeps_its_day():
    discounts = discounts_from({"deposits": {"1m": 0.03, "2m": 0.06}}, datetime.date(2026, 2, 28))
    assert discounts["1m"] == near(1 / (1 + 0.03 * 28 / 360), 1e-11)


@pytest.mark.parametrize(
    "table, words",
    [
        ({"swaps": {"2y": 0.03}, "frequency": "2m"}, "must be 1m, 3m"),
        ({"swaps": {"2y": 0.03}, "frequency": "1m 1d"}, "must be 1m, 3m"),
        ({"swaps": {"2y": 0.03}, "frequency": "often"}, "must be 1m, 3m"),
        ({"deposits": {"1y": 0.51}}, "between -0.5 and 0.5"),
        ({"deposits": {"1y": 0.03}, "swaps": {"1y": 0.03}}, "cannot be bootstrapped"),
    ],
)
def test_what_cannot_be_bootstrapped(table, words):
    assert words in errors_of(discounts_from, table)[0].message
