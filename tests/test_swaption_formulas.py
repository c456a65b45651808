"""The formulas that models of rates are fitted with, against QuantLib and against differences."""

import math

import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq

from payoffdsl.fitting.factors import correlations, factors_needed, loadings
from payoffdsl.fitting.swaptions import Swaption

TIMES = np.array([2.0, 2.5, 3.5, 5.0])
FRACTIONS = np.diff(TIMES) * 365 / 360


def swaption(strike):
    return Swaption(2.0, TIMES, FRACTIONS, np.exp(-0.03 * TIMES), strike)


def test_a_swap_at_its_forward_is_worth_nothing():
    option = swaption(None)
    fixed = option.forward * FRACTIONS @ np.exp(-0.03 * TIMES[1:])
    assert fixed == pytest.approx(math.exp(-0.06) - math.exp(-0.15))


@pytest.mark.parametrize(("strike", "side"), [(0.02, -1), (0.04, 1)])
def test_a_vol_is_the_one_that_gave_the_price(strike, side):
    option = swaption(strike)
    normal = ql.bachelierBlackFormula(side, strike, option.forward, 0.01 * math.sqrt(2))
    assert option.vol(normal, None) == pytest.approx(0.01)
    shifted = ql.blackFormula(side, strike, option.forward, 1.2 * math.sqrt(2), 1, 0.02)
    assert option.vol(shifted, 0.02) == pytest.approx(1.2)
    assert 0 < option.vol(-1.0, None) < 0.002  # prices that no vol gives
    assert 4 < option.vol(1.0, 0.02) < 6


@pytest.mark.parametrize(("strike", "bond_side"), [(0.02, 1), (None, -1), (0.045, -1)])
def test_hull_whites_price_is_a_sum_of_quantlibs_bond_options(strike, bond_side):
    curve = ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    model = ql.HullWhite(ql.YieldTermStructureHandle(curve), 0.1, 0.012)
    option = swaption(strike)
    flows = FRACTIONS * (strike or option.forward) + [0, 0, 1]

    def bonds(rate):
        prices = np.array([model.discountBond(2.0, time, rate) for time in TIMES])
        return prices[1:] / prices[0]

    strikes = bonds(brentq(lambda rate: flows @ bonds(rate) - 1, -1, 1))
    options = [
        model.discountBondOption(bond_side, level, 2.0, time)
        for level, time in zip(strikes, TIMES[1:], strict=True)
    ]
    assert option.under_hull_white(0.1, 0.012) * option.annuity == pytest.approx(flows @ options)


def test_an_expiry_before_the_start_sees_only_what_is_left_of_its_variance_by_then():
    early = Swaption(1.5, TIMES, FRACTIONS, np.exp(-0.03 * TIMES), 0.04)
    left = math.exp(-0.2 * 0.5) * math.expm1(-0.2 * 1.5) / math.expm1(-0.2 * 2)
    expected = swaption(0.04).under_hull_white(0.1, 0.012 * math.sqrt(left))
    assert early.under_hull_white(0.1, 0.012) == pytest.approx(expected)


@pytest.mark.parametrize("strike", [0.02, 0.04])
def test_with_next_to_no_vol_an_option_out_of_the_money_is_worthless(strike):
    assert swaption(strike).under_hull_white(0.1, 1e-7) == pytest.approx(0, abs=1e-15)


def test_rebonatos_weights_are_the_swap_rates_slopes_by_each_forward():
    resets = np.arange(7.0)
    vols = np.linspace(0.3, 0.2, 6)
    shift = 0.01

    def option_at(forwards):
        logs = np.interp(TIMES, resets, np.append(0, np.cumsum(np.log1p(forwards))))
        return Swaption(2.0, TIMES, FRACTIONS, np.exp(-logs), 0.04)

    forwards = np.linspace(0.02, 0.04, 6)
    bumps = 1e-6 * np.diag(forwards + shift)
    slopes = [option_at(forwards + x).forward - option_at(forwards - x).forward for x in bumps]
    weights = np.array(slopes) / 2e-6 * vols
    variance = 2 * sum(
        weights[j] * weights[k] * math.exp(-0.2 * abs(j - k)) for j in range(6) for k in range(6)
    )
    option = option_at(forwards)
    deviation = math.sqrt(variance) / (option.forward + shift)
    price = option.under_market_model(resets, (forwards + shift) / (1 + forwards), vols, 0.2, shift)
    assert price == pytest.approx(ql.blackFormula(1, 0.04, option.forward, deviation, 1, shift))


@pytest.mark.parametrize(
    ("forwards", "decay", "count"),
    [(20, 0, 1), (3, 0.1, 3), (8, 0.001, 8), (9, 0.001, 5), (9, 5, 9), (40, 5, 12)],
)
def test_the_count_of_factors_keeps_within_its_bounds(forwards, decay, count):
    assert factors_needed(np.arange(float(forwards)), decay) == count


def test_the_components_are_the_fewest_that_leave_little_for_the_wave():
    years = np.arange(30) / 2
    components = factors_needed(years, 0.15) - 2
    variances = np.linalg.svd(correlations(years, 0.15), compute_uv=False) / 30
    assert variances[components:].sum() < 0.045 < variances[components - 1 :].sum()


def test_a_factor_for_each_forward_gives_the_correlations_exactly():
    years = np.array([0.5, 1, 2, 4, 5, 9])
    factors = loadings(years, 0.2, 6)
    assert factors @ factors.T == pytest.approx(np.exp(-0.2 * abs(years - years[:, None])))
    assert (factors[:, 0] > 0).all()


@pytest.mark.parametrize(("forwards", "count", "period"), [(30, 5, 10), (30, 7, 6), (9, 8, 3)])
def test_the_last_two_factors_are_a_wave_that_holds_what_the_components_leave(
    forwards, count, period
):
    years = np.arange(forwards) / 2
    factors = loadings(years, 0.1, count)
    shapes, variances, _ = np.linalg.svd(correlations(years, 0.1))
    assert abs(factors[:, :-2]) == pytest.approx(abs(shapes * variances**0.5)[:, : count - 2])
    wave = factors[:, -2] + 1j * factors[:, -1]
    assert wave / abs(wave) == pytest.approx(np.exp(2j * np.pi * np.arange(forwards) / period))


def test_four_factors_are_components_scaled_up():
    years = np.arange(12.0)
    shapes, variances, _ = np.linalg.svd(correlations(years, 0.1))
    components = abs(shapes * variances**0.5)[:, :4]
    expected = components / np.linalg.norm(components, axis=1, keepdims=True)
    assert abs(loadings(years, 0.1, 4)) == pytest.approx(expected)
