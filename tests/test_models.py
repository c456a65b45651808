"""Each model against QuantLib's analytic prices, or a closed form."""

import math
import tomllib

import pytest
import QuantLib as ql
from quantlib_prices import ACT365, START, call, flat, heston_process, process, quantlib_call
from support import (
    CASES,
    TODAY,
    above,
    assert_close,
    black_call,
    case,
    errors_of,
    market,
    paying,
    product,
    slope,
)  # fmt: skip

import payoffdsl

SURFACE = tomllib.loads((CASES / "models/local_vol_digital/market.toml").read_text())[
    "underlyings"
]["A"]["vol"]


def of_objects(underlying, rates, **extra):
    return payoffdsl.market_from_dict(
        {"date": START, "rates": {"USD": rates}, "underlyings": {"A": underlying}, **extra}
    )


def curves(rate_bump=0.0, vol_bump=0.0):
    days = [START, START + 181, START + 365, START + 730]
    rates = ql.ZeroCurve(days, [0.02, 0.02, 0.03 + rate_bump, 0.035], ACT365)
    dividends = ql.ZeroCurve(days, [0.01, 0.01, 0.015, 0.02], ACT365)
    vols = ql.BlackVarianceCurve(START, days[1:], [0.3, 0.25 + vol_bump, 0.23], ACT365)
    return process(vols, 100, *map(ql.YieldTermStructureHandle, (rates, dividends)))


def test_term_structures_and_their_buckets():
    asset = {
        "vol": {"6m": 0.3, "1y": 0.25, "2y": 0.23},
        "dividend_yield": {"6m": 0.01, "1y": 0.015, "2y": 0.02},
    }
    found = call(market({"6m": 0.02, "1y": 0.03, "2y": 0.035}, A=asset), days=500)

    def value(**bumps):
        return quantlib_call(ql.AnalyticEuropeanEngine(curves(**bumps)), days=500)

    assert_close(found.price, value())
    assert_close(found.greeks["rho.USD.1y"], slope(lambda x: value(rate_bump=x), 0))
    assert_close(found.greeks["vega.A.1y"], slope(lambda x: value(vol_bump=x), 0))
    buckets = [found.greeks[f"vega.A.{tenor}"].value for tenor in ("6m", "1y", "2y")]
    assert found.greeks["vega.A"].value == pytest.approx(sum(buckets))


@pytest.mark.parametrize(
    "parameters",
    [
        (0.04, 2, 0.05, 0.4, -0.7),
        (0.04, 0.5, 0.04, 1.0, -0.9),
        (0.09, 1, 0.06, 1.0, 0.3),
        (0.04, 1, 0.09, 1e-4, 0),
    ],
    ids=["mild", "feller broken", "positive skew", "no vol of vol"],
)
def test_heston(parameters):
    def value(v0=parameters[0], xi=parameters[3]):
        moved = heston_process(v0, *parameters[1:3], xi, parameters[4])
        return quantlib_call(ql.AnalyticHestonEngine(ql.HestonModel(moved), 1e-9, 100_000), 105)

    found = call(of_objects(heston_process(*parameters), 0.03), 105)
    assert_close(found.price, value(), slack=0.003)
    assert_close(
        found.greeks["heston.A.v0"],
        slope(lambda x: value(v0=x), parameters[0]),
        slack=0.05,
        noise=0.1,
    )
    assert_close(
        found.greeks["heston.A.xi"],
        slope(lambda x: value(xi=x), parameters[3], 5e-5),
        slack=0.05,
        noise=0.1,
    )

    def shifted(vol):
        v0, theta = ((math.sqrt(x) + vol) ** 2 for x in parameters[0:3:2])
        moved = heston_process(v0, parameters[1], theta, *parameters[3:])
        return quantlib_call(ql.AnalyticHestonEngine(ql.HestonModel(moved), 1e-9, 100_000), 105)

    assert_close(found.greeks["vega.A"], slope(shifted, 0), slack=0.1, noise=0.1)


def test_heston_at_a_rho_of_minus_one():
    def value(strike):
        model = ql.HestonModel(heston_process(0.04, 2, 0.04, 0.3, -0.9999))
        return quantlib_call(ql.AnalyticHestonEngine(model, 1e-9, 100_000), strike)

    heston = {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -1}
    found = payoffdsl.price(
        paying("1 if A > 100 else 0"), market(A={"heston": heston, "dividend_yield": 0.01})
    )
    assert_close(found.price, -slope(value, 100, 0.1), slack=1e-3)
    assert_close(
        found.greeks["delta.A"], slope(lambda k: slope(value, k, 0.5), 100, 0.5), slack=2e-4
    )
    assert "heston.A.rho" not in found.greeks


@pytest.mark.parametrize("correlation", [0.0, -0.5])
def test_hull_white(correlation):
    rates = curves().riskFreeRate()
    model = ql.HullWhite(rates, 0.1, 0.02)
    quoted = of_objects(process(rates=rates), model, correlations={"A/USD": correlation})
    engine = ql.AnalyticBSMHullWhiteEngine(correlation, process(rates=rates), model)
    assert_close(call(quoted, days=730).price, quantlib_call(engine, days=730), slack=2e-4)
    assert_close(
        payoffdsl.price(paying(1, day="2028-01-01"), quoted).price, rates.discount(START + 730)
    )


@pytest.mark.parametrize(("row", "column"), [(0, 7), (1, 9), (3, 1), (3, 7), (4, 11)])
def test_local_vol_reprices_its_quotes(row, column):
    days, strike = (SURFACE["expiries"][row] - TODAY).days, SURFACE["strikes"][column]

    def value(vol=SURFACE["vols"][row][column], spot=100):
        return quantlib_call(ql.AnalyticEuropeanEngine(process(vol, spot)), strike, days)

    found, vega = (
        call(market(A={"vol": SURFACE}), strike, days),
        slope(value, SURFACE["vols"][row][column]),
    )
    assert_close(found.price, value(), slack=2e-4 * vega)
    assert_close(found.greeks["vega.A"], vega, slack=0.008 * vega)
    # Each strike's vol is held fixed, so delta is Black-Scholes's own.
    assert_close(found.greeks["delta.A"], slope(lambda x: value(spot=x), 100), slack=5e-4)
    buckets = {key: x.value for key, x in found.greeks.items() if key.startswith("vega.A.")}
    assert max(buckets, key=buckets.get) == f"vega.A.{SURFACE['expiries'][row]}.{strike}"


def test_a_foreign_hull_white_rate_in_a_quanto_forward():
    extra = {
        "rates": {"USD": 0.03, "EUR": 0.01},
        "hull_white": {"EUR": {"a": 0, "sigma": 0.02}},
        "fx": {"EURUSD": {"vol": 0.1}},
        "correlations": {"A/EURUSD": 0, "EUR/EURUSD": 0.5},
    }
    found = payoffdsl.price(
        paying("A", day="2031-01-01"), market(extra=extra, A={"vol": 0.1, "currency": "EUR"})
    )
    years = 1826 / 365
    # The variance of the rate's integral, less its pull towards the exchange rate.
    convexity = 0.02**2 * years**3 / 3 - 0.5 * 0.02 * 0.1 * years**2 / 2
    assert_close(found.price, 100 * math.exp(-0.02 * years + convexity), slack=0.005, noise=1e-3)


def test_local_vol_is_safe_far_beyond_its_strikes_and_expiries():
    narrow = {"expiries": ["6m"], "strikes": [90, 100, 110], "vols": [[0.27, 0.25, 0.235]]}
    found = payoffdsl.price(paying("A", day="2029-01-01"), market(A={"vol": narrow}))
    assert_close(found.price, 100, noise=0.002)
    assert_close(
        call(market(A={"vol": narrow}), 90, 181).price,
        quantlib_call(ql.AnalyticEuropeanEngine(process(0.27)), 90, 181),
        slack=0.005,
    )


def test_a_surfaces_forward_is_net_of_discounted_dividends():
    flat_smile = {"expiries": ["5y"], "strikes": [60, 140], "vols": [[0.2, 0.2]]}
    asset = {"vol": flat_smile, "dividends": {"2029-01-01": 20, "2032-01-01": 5}}
    years = [1096 / 365, 1826 / 365]
    forward = (100 - 20 * math.exp(-0.08 * years[0])) * math.exp(0.08 * years[1])
    black = black_call(forward, 140, 0.2 * math.sqrt(years[1])) * math.exp(-0.08 * years[1])
    assert_close(call(market(0.08, A=asset), 140, 1826).price, black, slack=0.005)
    asset["vol"] = {**flat_smile, "expiries": ["1y", "5y"], "vols": [[0.2, 0.2]] * 2}
    assert_close(call(market(0, A=asset), 100).price, black_call(100, 100, 0.2), slack=0.02)


def test_local_vol_with_a_cash_dividend_reprices_its_quotes():
    found = call(market(0, A={"vol": SURFACE, "dividends": {"2026-06-15": 4}}), 95)
    assert_close(found.price, black_call(96, 95, 0.21477), slack=0.003)


def test_a_surface_from_csv_or_quantlib_is_the_inline_one(tmp_path):
    rows = [
        ["expiry", *SURFACE["strikes"]],
        *([day, *vols] for day, vols in zip(SURFACE["expiries"], SURFACE["vols"], strict=True)),
    ]
    inline = call(market(A={"vol": SURFACE}), paths=4096).price
    for grid in (rows, zip(*rows, strict=True)):
        (tmp_path / "vols.csv").write_text(
            "Implied vols\n" + "\n".join(";".join(map(str, x)).replace(".", ",") for x in grid)
        )
        assert call(market(A={"vol": str(tmp_path / "vols.csv")}), paths=4096).price == inline
    smile = ql.HestonBlackVolSurface(
        ql.HestonModelHandle(ql.HestonModel(heston_process(0.04, 2, 0.05, 0.3, -0.5)))
    )
    quoted = of_objects(process(smile, dividends=flat(0.01)), 0.03)
    expected = quantlib_call(
        ql.AnalyticHestonEngine(ql.HestonModel(heston_process(0.04, 2, 0.05, 0.3, -0.5))), 90
    )
    assert_close(call(quoted, 90, greeks="none").price, expected, slack=0.003)


def test_a_quantlib_process_and_its_curves():
    quoted = of_objects(curves(), curves().riskFreeRate())
    assert_close(
        call(quoted, days=500).price,
        quantlib_call(ql.AnalyticEuropeanEngine(curves()), days=500),
        slack=2e-3,
    )
    assert "none of the market's" in errors_of(of_objects, curves(), 0.03)[0].message


def test_cash_dividends():
    def value(spot=100, cash=3.0):
        schedule = ql.DividendVector([START + 134], [cash])
        return quantlib_call(
            ql.FdBlackScholesVanillaEngine(process(spot=spot), schedule, 400, 1600)
        )

    found = call(market(A={"dividends": {"2025-05-15": 9, "2026-01-01": 8, "2026-05-15": 3}}))
    assert_close(found.price, value(), slack=1e-3)
    assert_close(found.greeks["delta.A"], slope(value, 100, 0.5), slack=1e-4)
    assert_close(
        found.greeks["cash_dividend.A.2026-05-15"],
        slope(lambda x: value(cash=x), 3, 0.1),
        slack=2e-4,
    )
    assert "cash_dividend.A.2026-01-01" not in found.greeks
    on_the_day = payoffdsl.price(
        paying("A", day="2026-05-15"), market(0, A={"dividends": {"2026-05-15": 3}})
    )
    assert_close(on_the_day.price, 97)


def test_decrements_and_the_funding_spread():
    forward = paying("A", day="2031-01-01")
    years = 1826 / 365
    assert_close(
        payoffdsl.price(forward, market(A={"decrement": "5%"})).price, 100 * math.exp(-0.05 * years)
    )
    in_points = payoffdsl.price(forward, market(A={"vol": 0.1, "decrement_points": 5}))
    assert_close(in_points.price, 100 - 5 * (1 - math.exp(-0.03 * years)) / 0.03)
    spread = payoffdsl.price(forward, market(extra={"funding_spread": "1%"}))
    assert_close(spread.price, 100 * math.exp(-0.01 * years))
    assert_close(spread.greeks["funding_spread"], -years * 100 * math.exp(-0.01 * years))


@pytest.mark.parametrize("section", ["fx", "underlyings"])
def test_an_fx_underlying_earns_the_foreign_rate(section):
    document = {
        "date": TODAY,
        "rates": {"USD": 0.04, "EUR": 0.01},
        section: {"EURUSD": {"spot": 1.1, "vol": 0.1}},
    }
    found = payoffdsl.price(
        paying("max(EURUSD - 1.1, 0)", "EURUSD"), payoffdsl.market_from_dict(document)
    )

    def value(foreign):
        return quantlib_call(
            ql.AnalyticEuropeanEngine(process(0.1, 1.1, flat(0.04), flat(foreign))), 1.1
        )

    assert_close(found.price, value(0.01))
    assert_close(found.greeks["rho.EUR"], slope(value, 0.01))


@pytest.mark.parametrize("model", ["vol", "heston", "surface"])
@pytest.mark.parametrize(("pair", "correlation"), [("EURUSD", 0.3), ("USDEUR", -0.3)])
def test_quanto_under_each_model_and_either_quote(pair, correlation, model):
    asset = {
        "vol": {"vol": 0.2},
        "heston": {"heston": {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0, "rho": -0.5}},
        "surface": {"vol": {"expiries": ["1y"], "strikes": [80, 120], "vols": [[0.2, 0.2]]}},
    }[model]
    extra = {
        "rates": {"USD": 0.08, "EUR": 0.05},
        "fx": {pair: {"vol": 0.1}},
        "correlations": {f"A/{pair}": correlation},
    }
    found = payoffdsl.price(
        paying("1 if A > 105 else 0"),
        market(extra=extra, A={**asset, "currency": "EUR"}),
        paths=16384,
    )

    def value(fx_vol):
        return math.exp(-0.08) * above(105, vol=0.2, carry=0.05 - 0.3 * 0.2 * fx_vol)

    assert_close(found.price, value(0.1), slack=1e-5)
    assert_close(found.greeks[f"fx.{pair}.vol"], slope(value, 0.1), slack=1e-6)


def barrier_price(kind, level, spot=100, vol=0.25):
    option = ql.BarrierOption(
        kind, level, 0, ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(START + 365)
    )
    option.setPricingEngine(ql.AnalyticBarrierEngine(process(vol, spot)))
    return option.NPV()


LIFE = "continuously from 2026-01-01 until 2027-01-01"


@pytest.mark.parametrize("steps", [1, 12, None])
@pytest.mark.parametrize(
    ("condition", "kind", "level"),
    [
        (f"all(A > 90 over {LIFE})", ql.Barrier.DownOut, 90),
        (f"max(A / 100 over {LIFE}) < 140%", ql.Barrier.UpOut, 140),
        (f"any(log(A) >= log(120) over {LIFE})", ql.Barrier.UpIn, 120),
    ],
)
def test_continuous_barriers_do_not_depend_on_the_step(condition, kind, level, steps):
    found = payoffdsl.price(paying(f"max(A - 100, 0) if {condition} else 0"), market(), steps=steps)
    assert_close(found.price, barrier_price(kind, level))
    assert_close(
        found.greeks["delta.A"],
        slope(lambda x: barrier_price(kind, level, spot=x), 100),
        slack=2e-4,
    )
    assert_close(
        found.greeks["vega.A"], slope(lambda x: barrier_price(kind, level, vol=x), 0.25), slack=0.02
    )


def test_a_continuous_lookback():
    option = ql.ContinuousFloatingLookbackOption(
        100, ql.FloatingTypePayoff(ql.Option.Call), ql.EuropeanExercise(START + 365)
    )
    option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process()))
    assert_close(payoffdsl.price(paying(f"A - min(A over {LIFE})"), market()).price, option.NPV())


def test_a_ratio_watched_continuously():
    def survival(spot):
        return above(85, spot, rate=0, carry=0.25**2 / 2) * 2 - 1

    found = payoffdsl.price(
        paying(f"1 if all(A / B > 85% over {LIFE}) else 0", "A, B"),
        market(0, A={}, B={}),
        paths=16384,
    )
    assert_close(found.price, survival(100), slack=1e-3)
    assert_close(found.greeks["delta.A"], slope(survival, 100), noise=0.1)


def test_calibration_finds_the_heston_model_behind_a_surface():
    found = payoffdsl.calibrate(case("local_vol_digital")[1])
    assert found.rms_error < 1e-4
    behind = {"v0": 0.05, "kappa": 1.2, "theta": 0.08, "xi": 0.5, "rho": -0.6}
    smile = ql.HestonBlackVolSurface(ql.HestonModelHandle(ql.HestonModel(heston_process(**behind))))
    fitted = payoffdsl.calibrate(of_objects(process(smile, dividends=flat(0.01)), 0.03))
    assert fitted.heston == pytest.approx(behind, rel=0.01)
    model = market(A={"heston": found.heston})
    assert_close(
        call(model, 90).price,
        quantlib_call(ql.AnalyticEuropeanEngine(process(0.22409)), 90),
        slack=0.01,
    )
    assert "surface" in errors_of(payoffdsl.calibrate, market())[0].message


def test_models_mix_in_one_product():
    heston = {"v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.4, "rho": -0.7}
    quoted = market(A={"vol": SURFACE}, B={"heston": heston, "dividend_yield": 0.01}, C={})
    note = product("on 2027-01-01:\n    pay sum(max(spot - 100, 0))", "A, B, C")
    engines = [ql.AnalyticEuropeanEngine(process(vol)) for vol in (0.20578, 0.25)]
    engines.append(ql.AnalyticHestonEngine(ql.HestonModel(heston_process(**heston))))
    assert_close(
        payoffdsl.price(note, quoted, greeks="none").price,
        sum(map(quantlib_call, engines)),
        slack=0.015,
    )
