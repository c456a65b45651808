"""Rates as underlyings, under Hull-White and the market model, against QuantLib."""

import datetime
import math

import numpy as np
import pytest
import QuantLib as ql
from quantlib_prices import ACT365, START, flat
from support import NORMAL, TODAY, assert_close, errors_of, paying, product, write_path

import payoffdsl
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import data_of

HULL_WHITE = {"hull_white": {"USD": {"a": 0.05, "sigma": 0.01}}}
LMM = {"lmm": {"USD": {"tenor": "1y", "vol": 0.25, "decay": 0.1}}}
SLOPED = {"1y": 0.02, "3y": 0.03, "10y": 0.04}


def rate(tenor, frequency=None):
    return {
        "rate": {"currency": "USD", "tenor": tenor}
        | ({"frequency": frequency} if frequency else {})
    }


def quoted(model, curve=0.03, **underlyings):
    document = {
        "date": TODAY,
        "rates": {"USD": curve},
        "underlyings": underlyings or {"R": rate("1y")},
    }
    return payoffdsl.market_from_dict(document | model)


def price(note, market, **options):
    return payoffdsl.price(note, market, **({"greeks": "none", "paths": 2**15} | options)).price


def on_year(year):
    return ql.Date(1, 1, year)


def caplet(strike, year=2029):
    days = on_year(year + 1) - on_year(year)
    return paying(
        f"{days} / 365 * 100 * max(R - {strike}, 0) on {year + 1}-01-01", "R", f"{year}-01-01"
    )


def swaption(strike, first, years, condition="R > {}"):
    """The holder enters the swap, whose floating leg is worth par."""
    return product(
        f"""
        state taken = false
        on {first}-01-01:
            taken = {condition.format(strike)}
            pay 100 if taken else 0
        on every year after {first}-01-01 until {first + years}-01-01:
            pay -100 * ({strike} * years(previous, today) + (1 if last else 0)) if taken else 0
        """,
        "R",
    )


@pytest.mark.parametrize(("curve", "strike"), [(0.03, 0.035), (-0.005, -0.004)])
def test_a_caplet_under_hull_white_is_a_put_on_a_bond(curve, strike):
    model, times = (
        ql.HullWhite(flat(curve), 0.05, 0.01),
        ((on_year(y) - START) / 365 for y in (2029, 2030)),
    )
    expected = (
        100 * (1 + strike) * model.discountBondOption(ql.Option.Put, 1 / (1 + strike), *times)
    )
    assert_close(price(caplet(strike), quoted(HULL_WHITE, curve)), expected, 1e-4)


def test_the_published_bermudan_swaption():
    """QuantLib's own test: 12.8864 by finite differences."""
    note = payoffdsl.parse_product("""
currency EUR
underlyings R
calendar TARGET
roll modified following
state taken = false
on every year from 2003-02-19 until 2008-02-19:
    if taken:
        pay -50 - (1000 if last else 0)
    else if not last and holder chooses:
        taken = true
        pay 1000
""")
    document = {
        "date": "2002-02-19",
        "rates": {"EUR": 0.04875825},
        "underlyings": {"R": {"rate": "EURIBOR 6M"}},
    }
    document["hull_white"] = {"EUR": {"a": 0.048696, "sigma": 0.0058904}}
    assert_close(price(note, payoffdsl.market_from_dict(document)), 12.8864, 0.01)


def test_a_right_on_two_rates_that_move_as_one_has_sharp_rhos():
    note = product(
        """
        on every year after 2026-01-01 until 2031-01-01:
            pay 100 * min(max(4 * (L - S), 0) + 1%, 8%)
            if not last and issuer chooses:
                pay 100
                stop
        on 2031-01-01:
            pay 100
        """,
        "L, S",
    )

    def moved(shift):
        curve = SLOPED | {"3y": SLOPED["3y"] + shift}
        return quoted(HULL_WHITE, curve, L=rate("10y", "1y"), S=rate("2y", "1y"))

    low, high = (price(note, moved(x)).value for x in (-5e-4, 5e-4))
    found = payoffdsl.price(note, moved(0), paths=8192).greeks["rho.USD.3y"]
    assert_close(found, (high - low) / 1e-3, 3, noise=0)


@pytest.mark.parametrize(("shift", "curve", "strike"), [(0, 0.03, 0.04), (0.03, -0.002, 0.0)])
def test_a_caplet_under_the_market_model_is_blacks(shift, curve, strike):
    years, discount = (on_year(2030) - START) / 365, flat(curve).discount(on_year(2031))
    black = ql.blackFormula(
        ql.Option.Call, strike, math.expm1(curve), 0.25 * years**0.5, discount, shift
    )
    market = quoted(
        {"lmm": {"USD": LMM["lmm"]["USD"] | {"shift": shift, "vol": {"2y": 0.4, "4y": 0.25}}}},
        curve,
    )
    found = payoffdsl.price(caplet(strike, 2030), market, paths=2**15)
    assert_close(found.price, 100 * black, 5e-4)
    higher = ql.blackFormula(
        ql.Option.Call, strike, math.expm1(curve), 0.25001 * years**0.5, discount, shift
    )
    vega = 100 * (higher - black) / 1e-5
    assert_close(found.greeks["lmm.USD.vol.4y"], vega, 0.01)
    assert_close(found.greeks["lmm.USD.vol.2y"], 0, 0.01)


def test_a_swaption_under_the_market_model_is_quantlibs():
    times = [(on_year(year) - START) / 365 for year in range(2028, 2034)]
    forwards = [math.expm1(0.03 * gap) / gap for gap in np.diff(times)]
    evolution = ql.EvolutionDescription(times, times[:1])
    correlation = ql.ExponentialForwardCorrelation(times, 0.0, 0.1, 1.0, times[:-1])
    model = ql.AbcdVol(0, 0, 1, 0.25, [1] * 5, correlation, evolution, 5, forwards, [0] * 5)
    numeraires = ql.terminalMeasure(evolution)
    evolver = ql.LogNormalFwdRateIpc(
        model, ql.SobolBrownianGeneratorFactory(ql.SobolBrownianGenerator.Diagonal), numeraires
    )
    total = 0
    for _ in range(2**14):
        evolver.startNewPath()
        evolver.advanceStep()
        state = evolver.currentState()
        total += max(state.coterminalSwapRate(0) - 0.032, 0) * state.coterminalSwapAnnuity(5, 0)
    expected = 100 * total / 2**14 * math.exp(-0.03 * times[-1])
    assert_close(price(swaption(0.032, 2028, 5), quoted(LMM, R=rate("5y", "1y"))), expected, 0.004)


@pytest.mark.parametrize(
    "model", [HULL_WHITE, LMM, {"lmm": {"USD": LMM["lmm"]["USD"] | {"factors": 2}}}, {}]
)
def test_a_floater_off_the_grid_is_worth_par(model):
    note = product(
        """
        on every 3 months from 2026-02-10 until 2032-11-10:
            pay 100 * R * years(today, today + 3 months) on today + 3 months
        on 2033-02-10:
            pay 100
        """,
        "R",
    )
    found = payoffdsl.price(note, quoted(model, SLOPED, R=rate("3m")), paths=2**14, greeks="none")
    assert_close(found.price, 100 * math.exp(-0.02 * 40 / 365), 0.01)
    assert any("no model" in text for text in found.warnings) == (not model)


@pytest.mark.parametrize("model", [HULL_WHITE, LMM])
def test_a_compounded_overnight_rate_is_worth_par(model):
    note = product(
        """
        calendar UnitedStates SOFR
        on every 6 months after 2026-01-05 until 2028-01-05:
            let rate = compounded(SOFR from previous until today)
            pay 100 * (rate * years(previous, today, Act/360) + (1 if last else 0))
        """,
        "SOFR",
    )
    found = price(note, quoted(model, SLOPED, SOFR={"rate": "SOFR"}), paths=4096)
    assert_close(found, 100 * math.exp(-0.02 * 4 / 365), 0.004)


@pytest.mark.parametrize("model", [HULL_WHITE, LMM])
def test_days_between_anchors_are_on_the_line_and_as_if_read_alone(model):
    market, each = quoted(model, R=rate("5y", "1y")), "2.8% <= R <= 3.3%"
    days = "every 2 days after 2026-01-01 until 2026-09-28"
    note = product(f'on {days}:\n    pay 1 if {each} else 0 on 2026-09-28 as "x"', "R")
    assert not any(bind(note, market, None).compilation.treated.searched)
    chosen = [TODAY + datetime.timedelta(k) for k in (4, 30, 100, 200)]
    alone = product(f"on [{', '.join(map(str, chosen))}]:\n    pay 1 if {each} else 0", "R")
    dense = product(f"on {days}:\n    pay 1 if {each} else 0", "R")
    found = {x.date: x.chance for x in payoffdsl.outcomes(dense, market, paths=4096).flows}
    for flow in payoffdsl.outcomes(alone, market, paths=4096).flows:
        assert_close(found[flow.date], flow.chance.value, 0.006)


def test_a_share_and_a_rate_in_one_digital():
    """With no mean reversion, both are jointly normal under the forward measure."""
    from scipy.stats import multivariate_normal

    def expected(spot):
        sigma, vol, rho = 0.01, 0.2, -0.4
        variance = vol**2 + rho * vol * sigma + sigma**2 / 3
        covariance = rho * vol * sigma + sigma**2 / 2
        share = (math.log(spot / 95) + 0.03 - variance / 2) / variance**0.5
        low = (math.log(1.035) - 0.03 - sigma**2 / 2) / sigma
        joint = -covariance / sigma / variance**0.5
        return (
            100
            * math.exp(-0.03)
            * multivariate_normal(cov=[[1, joint], [joint, 1]]).cdf([share, low])
        )

    model = {"hull_white": {"USD": {"a": 0, "sigma": 0.01}}, "correlations": {"A/USD": -0.4}}
    inputs = (
        paying("100 if A >= 95 and R <= 3.5% else 0", "A, R"),
        quoted(model, A={"spot": 100, "vol": 0.2}, R=rate("1y")),
    )
    found = payoffdsl.price(*inputs)
    assert (found.warnings, any(bind(*inputs, None).compilation.treated.searched)) == ((), False)
    assert_close(found.price, expected(100), 0.003)
    assert_close(found.greeks["delta.A"], (expected(101) - expected(99)) / 2, 0.003)


SOFR = """2.39 2.41 2.43 2.42 2.50 2.42 2.51 2.56 2.59 2.48 2.45
          2.46 2.41 2.36 2.46 2.47 2.47 2.46 2.41 2.40 2.40"""


@pytest.mark.parametrize(
    ("end", "conventions", "expected"),
    [
        (15, "lookback 5", 2.4781644454),
        (31, "shift 5 business days", 2.4603611707),
        (31, "shift 5, lockout 3", 2.4693783702),
    ],
)
def test_the_published_compounded_rates(end, conventions, expected, tmp_path):
    days = np.busday_offset("2019-06-24", range(21), holidays=["2019-07-04"])
    path = write_path(tmp_path, zip(days, SOFR.split(), strict=True), ["SOFR"])
    amount = f"100 * compounded(SOFR from 2019-07-01 until today, {conventions})"
    found = payoffdsl.replay(
        product(f"calendar SIFMA\non 2019-07-{end}:\n    pay {amount}", "SOFR"), path
    )
    assert found.total == pytest.approx(expected, abs=1e-9)
    assert "as percentages" in found.warnings[0]


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("SOFR", ql.Sofr),
        ("€STR", ql.Estr),
        ("SONIA", ql.Sonia),
        ("EURIBOR 6M", ql.Euribor6M),
        ("Euribor 10Y", lambda curve: ql.EuriborSwapIsdaFixA(ql.Period("10y"), curve)),
    ],
)
def test_named_indices_have_quantlibs_fixings(name, index):
    day, rates = ql.Date(2, 4, 2026), dict.fromkeys(("USD", "EUR", "GBP"), 0.03)
    ql.Settings.instance().evaluationDate = day
    market = payoffdsl.market_from_dict(
        {"date": day, "rates": rates, "underlyings": {"R": {"rate": name}}}
    )
    expected = index(ql.YieldTermStructureHandle(ql.FlatForward(day, 0.03, ACT365))).fixing(
        day, True
    )
    assert data_of(market).todays_rates["R"] == pytest.approx(expected, abs=1e-9)


def test_past_fixings_may_be_negative_or_zero():
    fixings = {"fixings": {"R": {"2025-07-01": "-0.5%", "2025-10-01": 0}}}
    note = paying("100 * sum(R over [2025-07-01, 2025-10-01])", "R", TODAY)
    assert price(note, quoted(HULL_WHITE | fixings), paths=16).value == -0.5


def test_warnings():
    def said(amount, model):
        market = quoted(model, A=rate("10y", "1y"), B=rate("2y", "1y"))
        return " ".join(
            payoffdsl.price(paying(amount, "A, B"), market, paths=64, greeks="none").warnings
        )

    assert "hardly moves" in said("max(A - B, 0)", HULL_WHITE)
    assert said("max(A - B, 0) + (1 if A > 3.5% else 0)", LMM) == ""
    assert "did you mean 3.5%" in said("1 if A > 3.5 else B", LMM)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (HULL_WHITE | LMM, "second model"),
        ({"underlyings": {"R": {"rate": "SONIA"}}}, "no GBP rate"),
        ({"underlyings": {"R": {"rate": "EURIBOR"}}}, "needs a tenor"),
        ({"underlyings": {"R": {"rate": "SOFR", "spot": 1}}}, "unknown key `spot`"),
        ({"lmm": {"USD": {"tenor": "1y", "vol": -0.2, "decay": 0}}}, "at least 0"),
        ({"lmm": {"USD": {"tenor": "3d", "vol": 0.2, "decay": 0}}}, "whole months"),
        (LMM | {"rates": {"USD": -0.01}}, "cannot be lognormal"),
        ({"correlations": {"R/USD": 0.5}}, "which is a rate"),
    ],
)
def test_bad_markets(model, words):
    assert words in errors_of(lambda: price(caplet(0.03), quoted(model)))[0].message


def test_hull_white_is_recovered_from_quantlibs_swaptions():
    curve, vols = flat(0.03), []
    engine = ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.08, 0.012))
    index = ql.IborIndex(
        "",
        ql.Period("1y"),
        0,
        ql.USDCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        ACT365,
        curve,
    )
    for expiry in ("1y", "5y"):
        vols.append([])
        for tenor in ("2y", "10y"):
            guess = ql.QuoteHandle(ql.SimpleQuote(0.3))
            helper = ql.SwaptionHelper(
                ql.Period(expiry),
                ql.Period(tenor),
                guess,
                index,
                ql.Period("1y"),
                ACT365,
                ACT365,
                curve,
            )
            helper.setPricingEngine(engine)
            vols[-1].append(helper.impliedVolatility(helper.modelValue(), 1e-10, 100, 0.01, 2))
    grid = {"kind": "lognormal", "expiries": ["1y", "5y"], "tenors": ["2y", "10y"], "vols": vols}
    found = payoffdsl.calibrate_rates(quoted({"swaptions": {"USD": grid}}))
    assert found.parameters == pytest.approx({"a": 0.08, "sigma": 0.012}, rel=1e-3)


def test_a_calibrated_market_model_reprices_normal_swaption_vols():
    vols = [["85bp", "80bp"], ["82bp", "76bp"]]
    grid = {"kind": "normal", "expiries": ["2y", "5y"], "tenors": ["1y", "5y"], "vols": vols}
    found = payoffdsl.calibrate_rates(quoted({"swaptions": {"USD": grid}}), "lmm")
    assert found.rms_miss < 0.02
    annuity = sum(
        flat(0.03).discount(on_year(y + 1)) * (on_year(y + 1) - on_year(y)) / 365
        for y in range(2028, 2033)
    )
    forward = (flat(0.03).discount(on_year(2028)) - flat(0.03).discount(on_year(2033))) / annuity
    market = quoted({"lmm": {"USD": found.parameters}}, R=rate("5y", "1y"))
    expected = 100 * annuity * found.quotes[1].fitted * 2**0.5 * NORMAL.pdf(0)
    assert_close(price(swaption(round(forward, 9), 2028, 5), market), expected, 0.005)
