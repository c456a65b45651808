"""Barriers between closes, against the reflection formula, series and QuantLib."""

import math

import numpy as np
import pytest
import QuantLib as ql
from quantlib_prices import START, heston_process, process
from scipy import linalg
from support import NORMAL, assert_close, errors_of, market, paying, product, slope

import payoffdsl

YEAR = "over continuously from 2026-01-01 until 2027-01-01"


def touches(level, spot=100.0, vol=0.25):
    """Within a year, at a rate of zero."""
    distance, drift = abs(math.log(level / spot)), math.copysign(vol**2 / 2, spot - level)
    mirrored = math.exp(2 * drift * distance / vol**2) * NORMAL.cdf((-distance - drift) / vol)
    return NORMAL.cdf((drift - distance) / vol) + mirrored


@pytest.mark.parametrize(
    ("condition", "chance"),
    [
        ("any(A == 110 {})", lambda a: touches(110, a)),
        ("any(79.9 < A < 80 {})", lambda a: touches(80, a)),
        ("any(A / 100 >= 1.2 and 2 * A - 1 <= 240 {})", lambda a: touches(120, a)),
        ("any(A > 120 and A < 110 {}) or any(A < 90 {})", lambda a: touches(90, a)),
        ("all(abs(A - 115) > 0.01 {})", lambda a: 1 - touches(114.99, a)),
        ("any(round(A, 0) == 90 {})", lambda a: touches(90.5, a)),
        ("min(abs(A - 115) {}) < 1", lambda a: touches(114, a)),
        ("any(count([A > 105, A > 120, A > 140]) == 2 {})", lambda a: touches(120, a)),
        ("all(count(spot > 80) >= 2 {})", lambda a: (1 - touches(80, a)) * (1 - touches(80))),
        ("any(count(spot < 80) > 0 {})", lambda a: 1 - (1 - touches(80, a)) * (1 - touches(80))),
    ],
)
def test_conditions_that_are_not_one_sided(condition, chance):
    independent = market(0, extra={"correlations": {"default": 0}}, A={}, B={})
    note = paying(f"1 if {condition.replace('{}', YEAR)} else 0", "A, B")
    found = payoffdsl.price(note, independent, paths=16384)
    assert_close(found.price, chance(100), noise=0.01)
    assert_close(found.greeks["delta.A"], slope(chance, 100))


@pytest.mark.parametrize(
    ("amount", "asset", "words"),
    [
        (f"min(count(spot > 80) {YEAR})", {}, "a formula that jumps"),
        (f"1 if any(105 < A < 106 and B < 90 {YEAR}) else 0", {}, "a band together with"),
        (f"1 if any(90 < A < 91 {YEAR}) else 0", {"dividends": {"2026-05-15": 5}}, "jump over"),
    ],
)
def test_what_cannot_be_watched_rightly_is_refused_by_line(amount, asset, words):
    (found,) = errors_of(payoffdsl.price, paying(amount, "A, B"), market(A=asset, B={}))
    assert words in found.message
    assert found.span.line == 4


@pytest.mark.parametrize("start", ["2026-01-01", "2026-09-01"])
def test_a_corridor_no_wider_than_a_weeks_move(start):
    def survival(vol):
        width, spread, k = math.log(1.015 / 0.985), vol**2 * 7 / 365, np.arange(1, 40)
        x, waves = -math.log(0.985), k * np.pi / math.log(1.015 / 0.985)
        weights = 2 / width * waves * (1 - (-1.0) ** k * np.exp(-width / 2)) / (waves**2 + 0.25)
        decay = np.exp(x / 2 - (waves**2 + 0.25) * spread / 2)
        return float(weights @ (np.sin(waves * x) * decay))

    note = product(f"""
        let level = A / A at {start}
        on {start} + 7 days:
            pay 1 if all(98.5% < level < 101.5% over continuously from {start} until today) else 0
    """)
    found = payoffdsl.price(note, market(0, A={"vol": 0.14}))
    assert_close(found.price, survival(0.14), noise=0.01)
    assert_close(found.greeks["vega.A"], slope(survival, 0.14))


def test_a_barrier_under_heston_and_the_warning_when_steps_are_too_few():
    heston = {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.6, "rho": -0.7}
    put, expiry = ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(START + 365)
    option = ql.BarrierOption(ql.Barrier.UpOut, 105, 0, put, expiry)
    model = ql.HestonModel(heston_process(**heston))
    option.setPricingEngine(ql.FdHestonBarrierEngine(model, 100, 300, 60))
    note = paying(f"max(100 - A, 0) if all(A < 105 {YEAR}) else 0")
    quoted = market(A={"heston": heston, "dividend_yield": 0.01})
    assert_close(payoffdsl.price(note, quoted, greeks="none").price, option.NPV(), slack=0.01)
    coarse = payoffdsl.price(note, quoted, greeks="none", steps=1)
    assert "time steps move price" in coarse.warnings[0]


def test_a_barrier_on_a_decrement_index():
    def touched(spot):
        """The level falls by 8 points a year, stepped on a fine grid."""
        levels = np.linspace(80, 400, 641)
        gap, inner = levels[1] - levels[0], levels[1:-1]
        spread, drift = 0.2**2 * inner**2 / 2 / gap**2, -8 / (2 * gap)
        generator = np.diag(-2 * spread) + np.diag((spread + drift)[:-1], 1)
        generator += np.diag((spread - drift)[1:], -1)
        generator[-1, -1] += spread[-1] + drift
        return 1 - np.interp(spot, inner, linalg.expm(generator).sum(axis=1))

    note = paying(f"1 if any(A <= 80 {YEAR}) else 0")
    found = payoffdsl.price(note, market(0, A={"vol": 0.2, "decrement_points": 8}), greeks="none")
    assert_close(found.price, touched(100), slack=3e-4)


@pytest.mark.parametrize("spot", [80.02, 80.3, 83])
def test_gamma_just_inside_a_barrier(spot):
    def value(at):
        call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 70), ql.EuropeanExercise(START + 365)
        option = ql.BarrierOption(ql.Barrier.DownOut, 80, 0, call, expiry)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process(spot=at)))
        return option.NPV()

    note = paying(f"max(A - 70, 0) if all(A > 80 {YEAR}) else 0")
    found = payoffdsl.price(note, market(A={"spot": spot}), greeks="all")
    gamma = slope(lambda x: slope(value, x, 0.005), spot, 0.005)
    assert abs(found.greeks["gamma.A"].value - gamma) < 4 * found.greeks["gamma.A"].stderr + 1e-4
    assert found.greeks["gamma.A"].stderr < 0.5
