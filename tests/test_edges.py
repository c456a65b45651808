"""Tails, second order, rounding and exchange rates, where a wrong figure could look right."""

import math

import pytest
import QuantLib as ql
from quantlib_prices import call, flat, quantlib_call, quote
from support import TODAY, above, assert_close, black_call, errors_of, market, paying, slope

import payoffdsl


@pytest.mark.parametrize(
    "amount", ["max(35 - A, 0)", "35 - min(A, 35)", "(35 - A) if A < 35 else 0", "-min(A - 35, 0)"]
)
def test_a_put_that_no_path_would_reach(amount):
    def value(spot):
        return black_call(35, spot, 0.2)  # a put, by symmetry

    found = payoffdsl.price(paying(f"1e9 * ({amount})"), market(0, A={"vol": 0.2}), paths=4096)
    assert_close(found.price, 1e9 * value(100), slack=1e-3, noise=0.01)
    assert_close(found.greeks["delta.A"], 1e9 * slope(value, 100, 0.01), slack=1e-3, noise=0.01)


@pytest.mark.parametrize(("power", "vol"), [(1, 1.5), (2, 0.6)])
def test_a_payoff_whose_mean_lies_far_up_the_tail(power, vol):
    def value(vol):
        deviation = power * vol * math.sqrt(1826 / 365)
        return black_call(math.exp(deviation**2 * (power - 1) / power / 2), 1, deviation)

    note = paying(f"max((A / 100) ^ {power} - 1, 0)", day="2031-01-01")
    found = payoffdsl.price(note, market(0, A={"vol": vol}))
    assert_close(found.price, value(vol), slack=1e-4 * value(vol), noise=0.002)
    assert_close(found.greeks["vega.A"], slope(value, vol), slack=1e-3, noise=0.02)
    assert found.warnings == ()
    wild = payoffdsl.price(note, market(0, A={"vol": 2.5}), paths=64)
    assert "no path reaches" in wild.warnings[0]


def test_an_event_that_no_path_reached_has_an_error_bar_and_stops_no_tolerance():
    note, quoted = paying("1e6 * max(A - 3.5 * B, 0)", "A, B"), market(0, A={}, B={})
    found = payoffdsl.price(note, quoted, tolerance=1, paths=32768)
    assert (found.price.value, found.paths) == (0, 32768)
    assert found.price.stderr > 1e6 * black_call(100, 350, 0.25)
    assert "rarer ones do not" in " ".join(found.warnings)


def test_only_what_is_not_simulated_shows_an_error_of_zero():
    def shown(amount):
        return float(
            str(payoffdsl.price(paying(amount), market(), paths=64)).split("\n")[3].split()[2]
        )

    assert shown("100") == 0 < shown("100 if A > 105 else 0")


@pytest.mark.parametrize(("days", "vol"), [(1, 0.05), (7, 0.2), (365, 0.25)])
def test_the_gamma_of_a_digital_however_short(days, vol):
    strike = 100 * (1 + vol * math.sqrt(days / 365))
    note = paying(f"1 if A > {strike} else 0", day=f"2026-01-01 + {days} days")
    found = payoffdsl.price(note, market(0, A={"vol": vol}), greeks="all", paths=256)

    def delta(spot):
        return slope(lambda x: above(strike, x, vol, 0, days / 365), spot, 1e-3)

    gamma = slope(delta, 100, 1e-3)
    assert found.greeks["gamma.A"].value == pytest.approx(gamma, rel=2e-3)
    miss = found.greeks["gamma.A"].value - gamma
    assert found.step_error["gamma.A"].value == pytest.approx(miss, rel=0.1)


def test_a_shift_of_an_inverted_curve():
    inverted = market(0, A={"vol": {"1m": 0.425, "3m": 0.25}})

    def value(vol):
        return black_call(100, 110, vol * math.sqrt(90 / 365))

    volga = slope(lambda x: slope(value, x, 1e-3), 0.25, 1e-3)
    assert_close(call(inverted, 110, 90, greeks="all").greeks["volga.A"], volga, slack=0.01)
    note = paying("max(A - 110, 0)", day="2026-04-01")
    (rung,) = payoffdsl.ladder(note, inverted, {"vol": [-0.04]}).rungs
    assert_close(rung.price, value(0.21))
    both_dates = paying("max(A - A at 2026-02-01, 0)", day="2026-04-01")
    found = errors_of(payoffdsl.ladder, both_dates, inverted, {"vol": [-0.04]})
    assert "total variance of A falls" in found[0].message


@pytest.mark.parametrize(
    ("amount", "steps"),
    [
        ("floor(max(A - 100, 0))", range(101, 600)),
        ("max(floor(A - 100), 0)", range(101, 600)),
        ("floor(min(A, 110))", range(1, 111)),
        ("floor(110 - max(110 - A, 0))", range(1, 111)),
        ("floor(A) - 99 if A >= 100 else 0", range(100, 600)),
    ],
)
def test_fine_rounding_next_to_a_kink_is_a_sum_of_digitals(amount, steps):
    def value(spot):
        return sum(above(level, spot, rate=0) for level in steps)

    found = payoffdsl.price(paying(amount), market(0))
    assert_close(found.price, value(100))
    assert_close(found.greeks["delta.A"], slope(value, 100), slack=1e-4, noise=0.002)


HESTON = {"v0": 0.02, "kappa": 1, "theta": 0.03, "xi": 0.3, "rho": -0.6}
SMILE = {
    "expiries": ["1y"],
    "strikes": [0.9, 1.0, 1.1, 1.2, 1.35],
    "vols": [[0.19, 0.17, 0.15, 0.14, 0.14]],
}


@pytest.mark.parametrize(
    "model",
    [{"vol": 0.15}, {"vol": 0.15, "dividend_yield": 0.02}, {"vol": SMILE}, {"heston": HESTON}],
)
def test_an_fx_option_paid_in_its_foreign_currency_is_the_plain_one_at_spot(model):
    quoted = payoffdsl.market_from_dict(
        {
            "date": TODAY,
            "rates": {"USD": 0.04, "EUR": 0.02},
            "underlyings": {"EURUSD": {"spot": 1.1, **model}},
        }
    )
    note = payoffdsl.parse_product(
        "currency EUR\nunderlyings EURUSD\non 2027-01-01:\n    pay max(1 - 1.1 / EURUSD, 0)"
    )
    vol = 0.15
    if model.get("vol") is SMILE:
        vol = payoffdsl.surface(quoted).underlyings["EURUSD"].quotes[2].fitted
    expected = math.exp(-0.04) * black_call(1.1 * math.exp(0.02), 1.1, vol)
    if "heston" in model:
        heston = ql.HestonProcess(flat(0.04), flat(0.02), quote(1.1), *HESTON.values())
        expected = quantlib_call(ql.AnalyticHestonEngine(ql.HestonModel(heston)), 1.1)
    assert_close(payoffdsl.price(note, quoted, greeks="none").price, expected / 1.1, slack=5e-5)


def test_what_looks_like_an_exchange_rate_in_another_currency_is_warned_of():
    found = payoffdsl.price(paying("USDJPY", "USDJPY"), market(USDJPY={}), paths=16)
    assert "looks like an exchange rate" in found.warnings[0]
