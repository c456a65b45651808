"""QuantLib's objects as plain numbers, checked against the objects themselves."""

import datetime
import math

import numpy as np
import pytest
import QuantLib as ql
from support import TODAY, errors_of

from payoffdsl.market.quantlib_objects import plain_document
from payoffdsl.market.quantlib_structures import Structure

START = ql.Date(1, 1, 2026)
ACT_365 = ql.Actual365Fixed()
SPOT = ql.QuoteHandle(ql.SimpleQuote(100))


def flat(rate, day_counter=ACT_365):
    curve = ql.FlatForward(START, rate, day_counter)
    return ql.YieldTermStructureHandle(curve)


def flat_vol(vol, day_counter=ACT_365):
    return ql.BlackVolTermStructureHandle(ql.BlackConstantVol(START, ql.TARGET(), vol, day_counter))


def days_of(dates):
    return np.array([(datetime.date.fromisoformat(str(day)) - TODAY).days for day in dates])


def document(**sections):
    return plain_document({"date": START, **sections})[0]


def refusal(function, *arguments, **options):
    return errors_of(function, *arguments, **options)[0].message


def sloped_curve(last=0.93):
    return ql.DiscountCurve([START, START + 200, START + 700], [1, 0.99, last], ACT_365)


def test_flat_structures_become_one_figure_on_our_own_clock():
    rate = Structure(flat(0.036, ql.Actual360()), TODAY, "it").zero_rates()
    assert rate == pytest.approx(0.0365, abs=1e-13)
    vol = Structure(flat_vol(0.2, ql.Actual360()), TODAY, "it").vols(100)
    assert vol == pytest.approx(0.2 * math.sqrt(365 / 360), abs=1e-12)


def test_a_curve_is_reproduced_on_every_day_with_no_more_dates_than_it_needs():
    curve = sloped_curve()
    plain, ends = plain_document({"date": TODAY, "rates": {"USD": curve}})
    zeros = plain["rates"]["USD"]
    days = np.arange(1, 701)
    logs = np.interp(days, days_of(zeros), [*zeros.values()]) * days / 365
    assert logs == pytest.approx([-math.log(curve.discount(day / 365)) for day in days], abs=2e-7)
    assert {31, 59, 200, 334, 365, 455, 700} <= set(days_of(zeros))
    assert sum(days_of(zeros) < 200) == 6  # a month apart, since the rate is flat up to there
    assert len(zeros) < len(days) / 2
    assert ends == {"rho.USD": TODAY + datetime.timedelta(700)}


def test_a_nearly_flat_curve_is_sampled_at_the_usual_tenors():
    curve = ql.ZeroCurve([START, START + ql.Period("30Y")], [0.03, 0.03 + 1.5e-10], ACT_365)
    months = [*range(1, 13), *range(15, 61, 3), *range(72, 361, 12)]
    expected = [(START + ql.Period(count, ql.Months)).ISO() for count in months]
    assert [*Structure(curve, TODAY, "it").zero_rates()] == expected


def test_a_curve_must_start_today_and_be_even_enough():
    assert "starts on" in refusal(Structure, sloped_curve(), TODAY + datetime.timedelta(1), "it")

    class Jagged(ql.FlatForward):
        def discount(self, day):
            return 1 - 0.001 * (day.serialNumber() % 2)

    assert "too uneven" in refusal(Structure(Jagged(START, 0, ACT_365), TODAY, "it").zero_rates)


def test_a_term_structure_of_vols_keeps_its_kinks_and_no_others():
    dates = [START + 45, START + 400, START + 1000]
    curve = ql.BlackVarianceCurve(START, dates, [0.3, 0.22, 0.25], ACT_365)
    vols = Structure(curve, TODAY, "it").vols(100)
    assert {45, 400, 1000} <= set(days_of(vols)) and len(vols) <= 24
    expected = [curve.blackVol(days / 365, 100) for days in days_of(vols)]
    assert [*vols.values()] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    "strikes, low, high", [([10, 100, 500], 40, 200), ([85, 100, 115], 85, 115)]
)
def test_a_surface_is_sampled_within_its_strikes_and_closely_for_near_expiries(strikes, low, high):
    quotes = ql.Matrix([[0.3, 0.3], [0.2, 0.2], [0.25, 0.25]])
    surface = ql.BlackVarianceSurface(
        START, ql.TARGET(), [START + 365, START + 5000], strikes, quotes, ACT_365
    )
    table = Structure(surface, TODAY, "it").vols(100)
    days = days_of(table["expiries"])
    assert [*days] == [31, 59, 90, 181, 273, 365, 546, 730, 1096, 1461, 1826, 2557, 3652]
    for count, row, vols in zip(days, table["strikes"], table["vols"], strict=True):
        expected = [*np.geomspace(low, high, 15)]
        if count <= 90:
            near = 100 * np.exp(np.linspace(-2, 2, 9) * 0.2 * math.sqrt(count / 365))
            expected += [strike for strike in near if low < strike < high]
        assert row == pytest.approx(sorted(expected), rel=5e-6)
        assert vols == pytest.approx(
            [surface.blackVol(count / 365, k, True) for k in row], abs=1e-14
        )


def test_quotes_dates_periods_and_arrays_become_plain():
    extra = {ql.Period("6M"): [ql.SimpleQuote(0.2), START], "row": np.array([1.5])}
    assert document(extra=extra) == {"date": TODAY, "extra": {"6M": [0.2, TODAY], "row": [1.5]}}
    assert "`a.b` is a QuantLib quote with no value" in refusal(document, a={"b": ql.SimpleQuote()})


def test_hull_white_is_scaled_to_our_clock_and_brings_its_curve():
    model = ql.HullWhite(flat(0.036, ql.Actual360()), 0.1, 0.01)
    for section in ("rates", "hull_white"):
        plain = document(**{section: {"USD": model}})
        assert plain["rates"] == pytest.approx({"USD": 0.0365})
        ours = ql.HullWhite(flat(0.0365), *plain["hull_white"]["USD"].values())
        option = ql.Option.Call, 0.9
        expected = model.discountBondOption(*option, 730 / 360, 1825 / 360)
        assert ours.discountBondOption(*option, 2, 5) == pytest.approx(expected, rel=1e-9)
    assert document(rates={"USD": 0.01}, hull_white={"USD": model})["rates"] == {"USD": 0.01}
    assert "only a HullWhite" in refusal(document, rates={"USD": ql.Vasicek()})


def test_heston_is_scaled_to_our_clock():
    process = ql.HestonProcess(
        flat(0.036, ql.Actual360()), flat(0.01), SPOT, 0.036, 1.8, 0.072, 0.36, -0.7
    )
    plain = document(rates={"USD": 0.0365}, underlyings={"A": ql.HestonModel(process)})
    asset = plain["underlyings"]["A"]
    expected = {"v0": 0.0365, "kappa": 1.825, "theta": 0.073, "xi": 0.365, "rho": -0.7}
    assert asset.pop("heston") == pytest.approx(expected)
    assert asset == {"spot": 100, "currency": "USD", "dividend_yield": 0.01}


def test_a_process_takes_its_currencies_from_its_curves():
    def asset(process, **rates):
        return document(rates=rates, fx={"A": process})["fx"]["A"]

    curve = ql.YieldTermStructureHandle(sloped_curve())
    pair = ql.GarmanKohlagenProcess(SPOT, flat(0.01), curve, flat_vol(0.2))
    plain = {"spot": 100, "vol": 0.2, "currency": "USD"}
    both = asset(pair, EUR=0.01, USD=curve, GBP=sloped_curve(0.92), CHF=0.01000001)
    assert both == plain | {"foreign_currency": "EUR"}
    assert asset(pair, USD=curve) == plain | {"dividend_yield": 0.01}
    assert asset({"process": pair, "vol": 0.3}, USD=curve)["vol"] == 0.3
    assert "currency" not in asset(pair, USD=curve, HKD=curve)
    assert "none of the market's" in refusal(asset, pair, USD={"7y": 0.03})


def test_a_process_with_a_local_vol_of_its_own_is_refused():
    def read(local_vol):
        local = ql.LocalVolTermStructureHandle(ql.LocalConstantVol(START, local_vol, ACT_365))
        process = ql.GeneralizedBlackScholesProcess(SPOT, flat(0), flat(0.03), flat_vol(0.2), local)
        return document(rates={"USD": 0.03}, underlyings={"A": process})

    assert read(0.2009)["underlyings"]["A"]["vol"] == 0.2
    assert "local vol of its own" in refusal(read, 0.1989)
