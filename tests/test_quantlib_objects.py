"""A QuantLib object is reproduced, or refused by name."""

import pytest
import QuantLib as ql
from support import TODAY, black_call, errors_of, paying

import payoffdsl

START, ACT365 = ql.Date(1, 1, 2026), ql.Actual365Fixed()


def flat(rate, counter=ACT365):
    return ql.YieldTermStructureHandle(ql.FlatForward(START, rate, counter))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def flat_vol(vol, counter=ACT365):
    return ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(START, ql.NullCalendar(), vol, counter)
    )


def quoted(asset, **rates):
    document = {"date": TODAY, "rates": rates or {"USD": 0.03}, "underlyings": {"A": asset}}
    return payoffdsl.market_from_dict(document)


def priced(amount, day, market):
    return payoffdsl.price(paying(amount, day=day.ISO()), market, paths=2**14, greeks="none")


def short_curve(counter):
    days = [START, START + 200, START + 730]
    return ql.DiscountCurve(days, [1, 0.99, 0.9], counter)


@pytest.mark.parametrize("counter", [ACT365, ql.Actual360(), ql.Thirty360(ql.Thirty360.BondBasis)])
@pytest.mark.parametrize("days", [45, 413, 3000])
def test_a_curve_gives_its_own_discounts(counter, days):
    curve = short_curve(counter)
    curve.enableExtrapolation()
    market = quoted({"spot": quote(100), "vol": 0.2}, USD=ql.YieldTermStructureHandle(curve))
    found = priced("1", START + days, market)
    assert found.price.value == pytest.approx(curve.discount(START + days), abs=2e-4)


def test_going_past_a_curve_that_does_not_extrapolate_is_reported():
    market = quoted({"spot": 100, "vol": 0.2}, USD=short_curve(ACT365))
    assert "ends on 2028-01-01" in " ".join(priced("1", START + 3000, market).warnings)


@pytest.mark.parametrize("days", [3, 7, 20])
def test_vol_pillars_under_a_month(days):
    pillars = [START + 7, START + 14, START + 365]
    vols = ql.BlackVarianceCurve(START, pillars, [0.6, 0.45, 0.2], ql.Actual360())
    found = priced("max(A - 100, 0)", START + days, quoted({"spot": 100, "vol": vols}, USD=0))
    deviation = vols.blackVariance(START + days, 100) ** 0.5
    assert found.price.value == pytest.approx(black_call(100, 100, deviation), rel=2e-3)


def test_garman_kohlhagen_earns_the_foreign_rate():
    process = ql.GarmanKohlagenProcess(quote(1.1), flat(0.01), flat(0.03), flat_vol(0.1))
    found = payoffdsl.price(paying("A"), quoted(process, USD=0.03, EUR=0.01), paths=1024)
    assert found.price.value == pytest.approx(1.1 * flat(0.01).discount(1.0), rel=1e-3)
    assert found.greeks["rho.EUR"].value == pytest.approx(-found.price.value, rel=1e-6)


def with_its_own_local_vol():
    local = ql.LocalVolTermStructureHandle(ql.LocalConstantVol(START, 0.4, ACT365))
    return ql.GeneralizedBlackScholesProcess(quote(100), flat(0), flat(0.03), flat_vol(0.2), local)


@pytest.mark.parametrize(
    ("asset", "words"),
    [
        (
            lambda: ql.BatesProcess(
                flat(0.03), flat(0), quote(100), 0.04, 1, 0.04, 0.3, 0, 1, 0, 0.1
            ),
            "BatesProcess",
        ),
        (with_its_own_local_vol, "local vol of its own"),
        (
            lambda: ql.BlackScholesProcess(quote(100), flat(0.07), flat_vol(0.2)),
            "none of the market's",
        ),
        (lambda: {"spot": ql.SimpleQuote(), "vol": 0.2}, "no value"),
        (lambda: {"spot": ql.QuoteHandle(), "vol": 0.2}, "no value"),
    ],
)
def test_what_cannot_be_reproduced_is_refused(asset, words):
    assert words in errors_of(quoted, asset())[0].message


def test_a_process_on_another_currencys_curve_is_quanto():
    process = ql.BlackScholesProcess(quote(100), flat(0.07), flat_vol(0.2))
    found = errors_of(priced, "A", START + 365, quoted(process, USD=0.03, MXN=0.07))
    assert "A is in MXN" in found[0].message
