"""Noisy surfaces, made from a model whose prices QuantLib's finite differences give."""

import datetime
import json
import math

import numpy as np
import pytest
import QuantLib as ql
from quantlib_prices import ACT365, START, call, flat, quote
from scipy.optimize import brentq
from support import (
    TODAY,
    assert_close,
    black_call,
    case,
    case_arguments,
    command,
    errors_of,
    market,
    paying,
    slope,
)

import payoffdsl
from payoffdsl.fitting.local_vol import FITS
from payoffdsl.inputs import library
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import compiler_of

SHIFT, VOL = 150, 0.09  # dS = VOL × (S + SHIFT) dW, which has an equity's skew
DAYS = [30, 91, 182, 365, 730]


def true_call(strike, days):
    return black_call(100 + SHIFT, strike + SHIFT, VOL * math.sqrt(days / 365))


def implied(strike, days):
    wanted = true_call(strike, days)
    return brentq(lambda x: black_call(100, strike, x * math.sqrt(days / 365)) - wanted, 0.05, 1)


def quotes(seed=0, noise=0.002, gaps=0.15):
    """Rounded, with gaps, and with other strikes at each expiry."""
    generator = np.random.default_rng(seed)
    strikes = [
        (100 * np.exp(np.linspace(-2.6, 2.2, 21) * 0.23 * math.sqrt(d / 365))).round(1).tolist()
        for d in DAYS
    ]
    vols = np.array([[implied(k, d) for k in row] for d, row in zip(DAYS, strikes, strict=True)])
    vols = (vols + generator.normal(0, noise, vols.shape)).round(4)
    vols[generator.random(vols.shape) < gaps] = math.nan
    return {"expiries": [f"{d}d" for d in DAYS], "strikes": strikes, "vols": vols.tolist()}


def quoted(surface, **asset):
    return market(0, A={"vol": surface, **asset})


def true_process():
    levels = np.geomspace(5, 600, 400)
    grid = ql.Matrix([[VOL * (level + SHIFT) / level] * 2 for level in levels])
    local = ql.FixedLocalVolSurface(START, [0.001, 3.0], levels.tolist(), grid, ACT365)
    black = ql.BlackConstantVol(START, ql.NullCalendar(), 0.3, ACT365)
    handles = ql.BlackVolTermStructureHandle(black), ql.LocalVolTermStructureHandle(local)
    return ql.GeneralizedBlackScholesProcess(quote(100), flat(0), flat(0), *handles)


def by_finite_differences(payoff, days, barrier=None):
    exercise, scheme = ql.EuropeanExercise(START + days), ql.FdmSchemeDesc.Douglas()
    if barrier:
        option = ql.BarrierOption(ql.Barrier.DownIn, barrier, 0, payoff, exercise)
        engine = ql.FdBlackScholesBarrierEngine
    else:
        option, engine = ql.VanillaOption(payoff, exercise), ql.FdBlackScholesVanillaEngine
    option.setPricingEngine(engine(true_process(), 200, 1600, 2, scheme, True))
    return option.NPV()


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_the_quotes_does_not_reach_a_digital_or_a_barrier(seed):
    noisy = quoted(quotes(seed))
    digital = payoffdsl.price(paying("100 if A >= 85 else 0", day="2027-05-16"), noisy, paths=4096)
    cash = ql.CashOrNothingPayoff(ql.Option.Call, 85, 100)
    assert_close(digital.price, by_finite_differences(cash, 500), slack=0.3)
    touched = "any(A <= 75 over continuously from 2026-01-01 until 2027-01-01)"
    barrier = payoffdsl.price(paying(f"max(100 - A, 0) if {touched} else 0"), noisy, greeks="none")
    put = ql.PlainVanillaPayoff(ql.Option.Put, 100)
    # On the noisiest of these fits, the price at very fine steps is itself 0.078 away.
    assert_close(barrier.price, by_finite_differences(put, 365, 75), slack=0.08)
    assert digital.warnings == ()


@pytest.mark.parametrize("noise", [0, 0.001, 0.005])
def test_the_fit_is_nearer_to_the_truth_than_the_quotes_are(noise):
    found = payoffdsl.surface(quoted(quotes(noise=noise))).underlyings["A"]
    misses = [x.fitted - implied(x.strike, (x.expiry - TODAY).days) for x in found.quotes]
    assert math.sqrt(np.mean(np.square(misses))) < 0.6 * noise + 5e-5
    assert found.rms_miss == pytest.approx(noise, rel=0.3, abs=5e-5)


def test_a_quotes_vega_is_what_a_change_of_that_quote_gives():
    surface = quotes(gaps=0)
    strike = surface["strikes"][3][8]

    def fitted_call(change):
        vols = np.array(surface["vols"])
        vols[3, 8] += change
        fit = payoffdsl.surface(quoted({**surface, "vols": vols})).underlyings["A"]
        return black_call(100, strike, fit.quotes[3 * 21 + 8].fitted)

    found = call(quoted(surface), strike).greeks
    assert_close(found[f"vega.A.2027-01-01.{strike}"], slope(fitted_call, 0), slack=0.2)
    buckets = [x.value for key, x in found.items() if key.startswith("vega.A.")]
    assert sum(buckets) == pytest.approx(found["vega.A"].value)


def test_gamma_holds_each_strikes_vol_fixed():
    found = call(quoted(quotes(noise=0)), 95, greeks="all")
    deviation = implied(95, 365)
    gamma = slope(lambda x: slope(lambda y: black_call(y, 95, deviation), x, 0.1), 100, 0.1)
    assert_close(found.greeks["gamma.A"], gamma, slack=0.02 * gamma)


@pytest.mark.parametrize("change", [0.04, -0.06, 2.0])
def test_a_quote_that_cannot_be_met_is_named_and_spoils_no_other(change):
    surface = quotes(noise=0, gaps=0)
    surface["vols"][3][10] += change
    found = call(quoted(surface), 110, 730, greeks="none")
    (missed,) = (text for text in found.warnings if "misses" in text)
    assert f"expiry 2027-01-01, strike {surface['strikes'][3][10]:g}" in missed
    assert_close(found.price, true_call(110, 730), slack=0.06)


def test_only_what_cannot_be_a_surface_is_refused():
    surface = quotes(gaps=0)
    surface["vols"] = np.random.default_rng(0).choice([0.05, 0.9], (5, 21)).tolist()
    assert "cannot be a surface" in errors_of(call, quoted(surface))[0].message


def test_a_barrier_far_outside_the_quotes_is_warned_of():
    narrow = quoted({"expiries": ["1y"], "strikes": [90, 100, 110], "vols": [[0.27, 0.25, 0.235]]})

    def said(barrier, day):
        note = paying(f"1 if A >= {barrier} else 0", day=day)
        return " ".join(payoffdsl.price(note, narrow, paths=64, greeks="none").warnings)

    assert "far outside" not in said(88, "2027-01-01")
    assert "at 60, is far outside the strikes quoted for A: 90 to 110" in said(60, "2027-01-01")
    assert "far outside the expiries quoted for A" in said(95, "2029-01-01")


def test_the_step_error_is_the_gap_to_the_fits_own_price_and_is_told_when_it_matters():
    vols = [[0.45, 0.37, 0.3, 0.23, 0.18, 0.17]]
    steep = quoted({"expiries": ["1y"], "strikes": [55, 70, 85, 100, 115, 130], "vols": vols})
    truth = black_call(100, 100, payoffdsl.surface(steep).underlyings["A"].quotes[3].fitted)
    coarse, usual = (call(steep, steps=steps, greeks="none") for steps in (2, None))
    gap = coarse.price.value - truth
    assert coarse.step_error["price"].value == pytest.approx(gap, rel=0.4)
    assert "time steps move price" in coarse.warnings[0]
    greeks = call(steep, steps=1)
    share = greeks.step_error["delta.A"].value / greeks.greeks["delta.A"].value
    assert f"delta.A by about {share:+.1%} of its size" in greeks.warnings[0]
    assert_close(usual.price, truth, slack=0.02)
    assert usual.warnings == ()
    assert payoffdsl.price(*case("phoenix1"), paths=64).step_error == {}


@pytest.mark.parametrize(
    "asset",
    [
        pytest.param({"vol": quotes()}, marks=pytest.mark.long),
        {"vol": quotes(), "dividends": {"2026-05-15": 3}},
        pytest.param({"vol": quotes(), "decrement_points": 5}, marks=pytest.mark.long),
        {"dividends": {"2026-05-15": 3}},
        {"decrement_points": 5},
    ],
)
def test_an_autocallable_never_needs_the_search(asset):
    found = payoffdsl.explain(case("phoenix1_daily")[0], market(A=asset), paths=16)
    assert {indicator.method for indicator in found.indicators} == {"closed form"}


def test_a_surface_is_fitted_and_compiled_once():
    note, noisy = case("phoenix1")[0], quoted(quotes(7))
    earlier = set(FITS.results)
    payoffdsl.solve(note, noisy, "coupon", 98, paths=256)
    payoffdsl.price(note.with_terms({"coupon": 3}), quoted(quotes(7)), paths=64)
    assert len(set(FITS.results) - earlier) == 1
    payoffdsl.ladder(note, noisy, {"spot": [0.9, 1.1]}, paths=64)
    assert compiler_of(note).compilations == 1


def test_a_ladders_rung_is_the_price_in_the_moved_market():
    surface, note = quotes(), paying("100 if A >= 90 else 0")
    (rung,) = payoffdsl.ladder(note, quoted(surface), {"spot": [0.9]}, paths=4096).rungs
    moved = payoffdsl.price(note, quoted(surface, spot=90), paths=4096)
    assert_close(rung.price, moved.price.value, slack=0.05)


def test_the_command_lists_and_draws_each_quote(tmp_path):
    arguments = case_arguments("phoenix1_smile")[1:]
    run = command("surface", *arguments, "--json", "--picture", tmp_path / "smiles.svg")
    found = json.loads(run.stdout)["underlyings"]["A"]["quotes"]
    assert len(found) == 8 * 21
    at_the_money = {"expiry": "2026-04-02", "strike": 100, "quoted": 0.222705}
    assert found[12] == {
        **at_the_money,
        "fitted": pytest.approx(0.222705, abs=2e-4),
        "missed_badly": False,
    }
    assert "A: local vol" in (tmp_path / "smiles.svg").read_text(encoding="utf-8")
    assert "volatility surface" in errors_of(payoffdsl.surface, market())[0].message


def test_the_report_names_each_model_and_its_fit():
    both = market(A={"vol": quotes()}, B={})
    page = payoffdsl.report(
        paying("min(A, B)", "A, B", TODAY + datetime.timedelta(60)), both, paths=64
    )
    for text in ("local volatility", "Black-Scholes", "vol points", "A: local vol"):
        assert text in page


@pytest.mark.parametrize("name", ["phoenix_memory", "barrier_reverse_convertible", "athena"])
def test_the_sample_markets_have_surfaces_and_need_no_search(name):
    note, sample = library.paths(name)
    note, sample = payoffdsl.load_product(note), payoffdsl.load_market(sample)
    assert tuple(payoffdsl.surface(sample).underlyings) == note.underlyings
    assert not any(bind(note, sample, None).compilation.treated.searched)
