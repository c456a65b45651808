"""Local-stochastic volatility, on a surface that Heston's model itself gives."""

import functools
import math

import numpy as np
import pytest
import QuantLib as ql
from quantlib_prices import ACT365, START, flat, quote
from support import TODAY, assert_close, errors_of, market, paying, product

import payoffdsl
from payoffdsl.inputs.binding import bind

HESTON = {"v0": 0.09, "kappa": 1.0, "theta": 0.06, "xi": 0.8, "rho": -0.8}  # Feller is broken
DAYS = (30, 91, 182, 273, 365)


def heston_vols(parameters):
    model = ql.HestonModel(
        ql.HestonProcess(flat(0.02), flat(0.01), quote(100), *parameters.values())
    )
    return ql.HestonBlackVolSurface(ql.HestonModelHandle(model))


@functools.cache
def quotes(xi):
    vols, rows = heston_vols(HESTON | {"xi": xi}), []
    for days in DAYS:
        strikes = (100 * np.exp(np.linspace(-2.4, 1.3, 14) * 0.28 * math.sqrt(days / 365))).round(1)
        rows.append([(float(k), vols.blackVol(days / 365, k)) for k in strikes])
    return rows


def quoted(mixing, xi=0.8):
    strikes, vols = np.transpose(quotes(xi), (2, 0, 1))
    surface = {"expiries": [f"{x}d" for x in DAYS], "strikes": strikes, "vols": vols}
    heston = HESTON | {"xi": xi}
    return market(
        0.02, A={"vol": surface, "heston": heston, "mixing": mixing, "dividend_yield": 0.01}
    )


@pytest.mark.parametrize("mixing", [pytest.param(0.5, marks=pytest.mark.long), 1])
def test_it_reprices_the_surface(mixing):
    fitted = [x for x in payoffdsl.surface(quoted(mixing)).underlyings["A"].quotes if x.fitted]
    lines = [
        f"on {x.expiry}:\n    pay max({np.sign(x.strike - 100.05)} * (A - {x.strike}), 0)"
        f' as "{x.strike}"'
        for x in fitted
    ]
    flows, misses = (
        payoffdsl.outcomes(product("\n".join(lines)), quoted(mixing), paths=2**17).flows,
        [],
    )
    for option, flow in zip(fitted, flows, strict=True):
        years, side = (option.expiry - TODAY).days / 365, int(np.sign(option.strike - 100.05))
        deviation = ql.blackFormulaImpliedStdDev(
            side, option.strike, 100 * math.exp(0.01 * years), flow.amount.value
        )
        misses.append(deviation / math.sqrt(years) - option.fitted)
    assert math.sqrt(np.mean(np.square(misses))) < 0.0015


def test_a_vanillas_greeks_are_the_surfaces_and_it_has_none_to_the_variance():
    put, strike = paying("max(90 - A, 0)"), 90
    found = payoffdsl.price(put, quoted(0.5))
    vol = heston_vols(HESTON).blackVol(1.0, strike)
    black = ql.BlackCalculator(
        ql.PlainVanillaPayoff(ql.Option.Put, strike), 100 * math.exp(0.01), vol, math.exp(-0.02)
    )
    assert_close(found.greeks["delta.A"], black.delta(100), 0.002)
    assert_close(found.greeks["vega.A"], black.vega(1.0), 0.25)
    for key in ("mixing.A", "heston.A.xi", "heston.A.rho"):
        assert_close(found.greeks[key], 0, 0.15)
    forward = payoffdsl.price(paying("A"), quoted(0.5)).greeks
    assert_close(forward["delta.A"], math.exp(-0.01), 0.001)
    assert_close(forward["vega.A"], 0, 0.1)


@pytest.mark.parametrize(
    ("width", "expected"),
    [(20, 0.2677 + 0.1319), pytest.param(30, 0.6339 + 0.0464, marks=pytest.mark.long)],
)
def test_the_published_double_no_touch(width, expected):
    """QuantLib's own test of its model, whose stored figures are good to 0.01."""
    note = paying(
        f"1 if all(abs(A - 100) < {width} over continuously from {TODAY} until today) else 0"
    )
    assert_close(
        payoffdsl.price(note, quoted(0.9), greeks="none", paths=2**14).price, expected, 0.012
    )


QUANTLIBS_BARRIER = 2.0571  # it takes QuantLib seconds, so only --long works it out again


@pytest.mark.long
def test_quantlibs_own_model_gives_the_stored_price():
    xi, heston = 0.4, ql.HestonProcess(flat(0.02), flat(0.01), quote(100), 0.09, 1, 0.06, 0.2, -0.8)
    vols = ql.BlackVolTermStructureHandle(heston_vols(HESTON | {"xi": xi}))
    grid = [20 * 1.04**k for k in range(62)]
    times = [0.02, 0.05, *np.linspace(0.1, 1.05, 20)]
    dupire = ql.NoExceptLocalVolSurface(vols, flat(0.02), flat(0.01), quote(100), 0.2)
    table = ql.Matrix([[dupire.localVol(t, k, True) for t in times] for k in grid])
    local, model = (
        ql.FixedLocalVolSurface(START, times, grid, table, ACT365),
        ql.HestonModel(heston),
    )
    local.enableExtrapolation()
    fitted = ql.HestonSLVMCModel(
        local, model, ql.MTBrownianGeneratorFactory(1), START + 365, 200, 80, 30_000
    )
    put, expiry = ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(START + 365)
    option = ql.BarrierOption(ql.Barrier.DownOut, 70, 0, put, expiry)
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    option.setPricingEngine(
        ql.FdHestonBarrierEngine(model, 200, 400, 60, 2, scheme, fitted.leverageFunction())
    )
    assert option.NPV() == pytest.approx(QUANTLIBS_BARRIER, abs=1e-3)


def test_a_barrier_under_quantlibs_own_model():
    note = paying(
        f"max(100 - A, 0) if min(A over continuously from {TODAY} until today) > 70 else 0"
    )
    valuation = payoffdsl.price(note, quoted(0.5, xi=0.4), greeks="none", paths=2**15)
    assert_close(valuation.price, QUANTLIBS_BARRIER, 0.02)


def test_a_ladder_over_mixing_starts_at_local_volatility():
    note = product("""
        on every 91 days after 2026-01-01 until 2026-12-31:
            if A >= 100:
                pay 100 + 2 * n
                stop
        on 2026-12-31:
            pay 100 if A >= 70 else A
        """)
    assert not any(bind(note, quoted(0.5), None).compilation.treated.searched)
    none, some = payoffdsl.ladder(note, quoted(0.5), {"mixing": [0, 0.5]}, greeks="none").rungs
    strikes, vols = np.transpose(quotes(0.8), (2, 0, 1))
    surface = {"expiries": [f"{x}d" for x in DAYS], "strikes": strikes, "vols": vols}
    local = payoffdsl.price(
        note, market(0.02, A={"vol": surface, "dividend_yield": 0.01}), greeks="none"
    )
    assert_close(none.price, local.price.value, 0.03)
    assert some.price.value > none.price.value + 0.03


def test_mixing_needs_both_a_surface_and_heston():
    assert "needs both" in errors_of(market, A={"heston": HESTON, "mixing": 0.5})[0].message
