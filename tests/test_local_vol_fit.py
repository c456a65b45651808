"""The pieces of the fit to a surface, against QuantLib, NumPy's series, SciPy and differences."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from numpy.polynomial import Chebyshev
from scipy.optimize import least_squares

from payoffdsl.fitting.local_vol import _Candidate, _estimated_noise, _Problem, fitted
from payoffdsl.fitting.local_vol_shape import BUMP, TERMS, penalty_form, shape_terms, shape_vols
from payoffdsl.fitting.quotes import Smile, quality_of

STRIKES = (70.0, 85.0, 100.0, 115.0, 130.0)
SKEW = (0.3, 0.25, 0.21, 0.185, 0.175)
LOGS = np.linspace(-0.4, 0.3, 6)


def prices_at(smile, vols):
    """The martingale's time values, if the options had these Black vols."""
    prices = [
        ql.blackFormula(1 if k >= smile.forward else -1, k, smile.forward, vol * smile.years**0.5)
        for k, vol in zip(smile.strikes, vols, strict=True)
    ]
    return np.array(prices) / (smile.forward - smile.floor)


@functools.cache
def skewed():
    return fitted((Smile(0.5, STRIKES, SKEW, 101.0, 6.0), Smile(1.5, STRIKES, SKEW, 103.0, 2.0)))


def test_a_smiles_usual_vol_and_its_martingale_by_hand():
    smile = Smile(4.0, (60.0, 140.0), (0.3, 0.4), 100.0, 20.0)
    assert smile.usual_vol == pytest.approx(0.24 * math.sqrt(2))
    assert smile.deviation == pytest.approx(0.24 * math.sqrt(2) * 2 * 1.25)
    assert np.exp(smile.log_strikes) == pytest.approx([0.5, 1.5])
    slipped = Smile(1.0, STRIKES[:3], (0.3, 0.003, 0.3), 100.0)
    assert slipped.usual_vol == pytest.approx(0.3 * math.sqrt(3 / 11))  # it counts as 0.1


def test_a_small_miss_is_the_miss_in_vol_over_the_usual_vol():
    smile = Smile(2.0, STRIKES, SKEW, 103.0, 10.0)
    assert smile.misses(prices_at(smile, SKEW)) == pytest.approx(0, abs=1e-12)
    misses = smile.misses(prices_at(smile, np.add(SKEW, 1e-5)))
    assert misses == pytest.approx(1e-5 / smile.usual_vol, rel=2e-3)


@pytest.mark.parametrize("ratio", [0.1, 0.97, 1.2, 5])
def test_a_large_miss_has_the_pseudo_huber_loss(ratio):
    smile = Smile(1.0, (100.0,), (0.2,), 100.0)
    price = prices_at(smile, smile.vols)
    vega = ql.BlackCalculator(ql.PlainVanillaPayoff(1, 1), 1, 0.2, 1).vega(1)
    plain = math.asinh(math.log(ratio) * price[0] / math.hypot(vega, 0.01) / 0.2)
    loss = 2 * 0.04**2 * (math.hypot(1, plain / 0.04) - 1)
    assert smile.misses(price * ratio) == pytest.approx(math.copysign(loss**0.5, plain), rel=1e-6)


@pytest.mark.parametrize(
    ("quoted", "vol", "is_bad"),
    [
        (0.05, 0.0549, False),
        (0.05, 0.0551, True),
        (0.4, 0.4199, False),
        (0.4, 0.4201, True),
        (0.4, 0.381, False),
        (0.4, 0.3808, True),
    ],
)
def test_a_bad_miss_is_over_half_a_point_and_over_a_twentieth(quoted, vol, is_bad):
    smile = Smile(2.0, (100.0,), (quoted,), 100.0, 10.0)
    quality = quality_of([smile], [prices_at(smile, [vol])])
    assert quality.fitted == pytest.approx(vol)
    assert quality.is_bad[0] == is_bad


def test_the_summary_of_the_misses_leaves_out_the_far_wings():
    smile = Smile(1.0, (30.0, 52.0, 90.0, 110.0), (0.2,) * 4, 100.0)
    quality = quality_of([smile], [prices_at(smile, [0.1, 0.21, 0.23, 0.16])])
    assert np.isnan(quality.fitted[0])
    assert not quality.is_bad[:2].any()
    assert quality.largest_miss == pytest.approx(0.04)
    assert quality.rms_miss == pytest.approx(0.05 / math.sqrt(2))


def test_a_quote_that_gets_no_price_is_judged_by_the_price_it_should_have():
    smile = Smile(4.0, (100.0,), (0.05,), 100.0)
    quality = quality_of([smile], [np.zeros(1)])
    assert quality.sizes == pytest.approx(1, rel=2e-3)
    assert (quality.rms_miss, quality.is_bad[0]) == (0, True)


def test_the_local_vol_is_a_bounded_chebyshev_series_in_the_squashed_log():
    series = Chebyshev(np.random.default_rng(0).normal(size=TERMS))
    away = series(np.tan(np.arctan(LOGS / 0.3) / 2)) - series(0)
    expected = np.exp(series(0) + 2.5 * np.tanh(away / 2.5))
    assert shape_vols(series.coef, shape_terms(LOGS, 0.3)) == pytest.approx(expected)


def test_the_penalty_is_the_sum_of_its_mean_squares():
    def mean_square(series):
        return (series**2).integ(lbnd=-1)(1) / 2

    coefficients = np.random.default_rng(0).normal(size=(2, TERMS))
    first, second = map(Chebyshev, coefficients)
    within = sum(mean_square(x.deriv(order)) / 9 for x in (first, second) for order in (1, 2))
    between = (mean_square(second - first) + mean_square((second - first).deriv())) / math.log(4)
    flat = coefficients.ravel()
    assert flat @ penalty_form([0.5, 2.0]) @ flat == pytest.approx(within + between, rel=1e-10)


def test_flat_smiles_give_their_forward_vols_and_then_keep_the_last_implied_vol():
    fit = fitted((Smile(0.5, STRIKES, (0.2,) * 5, 100.0), Smile(2.0, STRIKES, (0.3,) * 5, 100.0)))
    expected = [0.2, math.sqrt((0.18 - 0.02) / 1.5), 0.3]
    assert fit.at_the_money == pytest.approx(expected, rel=2e-4)
    for index, vol in enumerate(expected):
        assert fit.vols(index, LOGS) == pytest.approx(vol, rel=5e-4)
    assert [fit.index_at(years) for years in (0.1, 0.5, 0.51, 2.0, 2.01)] == [0, 0, 1, 1, 2]
    assert fit.worth_below_zero == 0


@pytest.mark.parametrize("years", [0.2, 1.0, 3.0])
def test_the_bumped_vols_are_those_of_the_coefficients_that_the_selector_names(years):
    fit = skewed()
    index = fit.index_at(years)
    usual, *bumped = fit.bumped_vols(index, LOGS)
    assert usual == pytest.approx(fit.vols(index, LOGS), rel=1e-13)
    for vols, column in zip(bumped, fit.selector(years).T, strict=True):
        moved = replace(fit, coefficients=fit.coefficients + BUMP * column.reshape(2, -1))
        assert vols == pytest.approx(moved.vols(index, LOGS), rel=1e-12)


def test_the_jacobian_is_the_slope_of_the_misses():
    fit = skewed()
    problem = _Problem(fit.smiles, fit.widths)
    away, direction = np.random.default_rng(0).normal(0, 0.03, (2, 2 * TERMS))
    at = fit.coefficients.ravel() + away
    higher, lower = (problem.candidate(at + h * direction).misses for h in (1e-3, -1e-3))
    slopes = problem.jacobian(problem.candidate(at)) @ direction
    assert slopes == pytest.approx((higher - lower) / 2e-3, rel=1e-4, abs=1e-7)


def test_scipy_finds_no_better_fit():
    fit = skewed()
    problem = _Problem(fit.smiles, fit.widths)
    sizes, shapes = np.linalg.eigh(penalty_form([0.5, 1.5]))
    root = fit.noise * (shapes * np.sqrt(sizes.clip(0))).T

    def misses(coefficients):
        return np.append(problem.candidate(coefficients).misses, root @ coefficients)

    ours = fit.coefficients.ravel()
    assert least_squares(misses, ours, max_nfev=3).x == pytest.approx(ours, abs=1e-4)
    assert fit.quality.largest_miss < 2e-4


def test_the_noise_of_a_mean_is_the_samples_standard_deviation():
    misses = np.array([0.01, 0.04, -0.02, 0.05])
    current = _Candidate(np.array([2.0]), [], [], misses)
    noise = _estimated_noise(current, np.ones((4, 1)), np.zeros((1, 1)), 0.03)
    assert noise == pytest.approx(math.hypot(misses.std(ddof=1), 3e-4))
    # A penalty as strong as the four quotes halves the step, and uses half a degree of freedom.
    current = _Candidate(np.array([0.01]), [], [], misses)
    left = misses - (misses.mean() + 0.01) / 2
    noise = _estimated_noise(current, np.ones((4, 1)), np.array([[16.0]]), 0.5)
    assert noise == pytest.approx(math.sqrt(left @ left / 3.5 + 3e-4**2))


def test_the_fit_finds_the_noise_that_was_added():
    strikes = tuple(np.linspace(75, 130, 60))
    errors = np.random.default_rng(0).normal(0, 0.01, 60)
    fit = fitted((Smile(1.0, strikes, tuple(0.2 * (1 + errors)), 100.0),))
    assert fit.noise == pytest.approx(errors.std(), rel=0.1)


@pytest.mark.parametrize(
    ("column", "index", "change"),
    [
        (1, 0, {"vols": (0.3, 0.251, 0.21, 0.185, 0.175)}),
        (5, 0, {"forward": 101.001}),
        (6, 0, {"floor": 6.001}),
        (12, 1, {"forward": 103.001}),
    ],
)
def test_the_sensitivities_are_what_fitting_again_gives(column, index, change):
    fit = skewed()
    smiles = list(fit.smiles)
    smiles[index] = replace(smiles[index], **change)
    again = fitted(tuple(smiles), fit, is_bumped=True)
    assert again.noise == fit.noise
    # They are compared through the prices, since few quotes leave some coefficients loose.
    problem = _Problem(fit.smiles, fit.widths)
    jacobian = problem.jacobian(problem.candidate(fit.coefficients.ravel()))
    moved = jacobian @ (again.coefficients - fit.coefficients).ravel()
    foreseen = jacobian @ fit.sensitivities[:, column] * 0.001
    assert foreseen == pytest.approx(moved, abs=0.02 * abs(moved).max())


def test_the_sensitivities_to_a_forward_do_not_depend_on_the_size_of_the_level():
    def by_log_forward(scale):
        strikes = tuple(scale * strike for strike in (80, 90, 100, 110, 120))
        smile = Smile(1.0, strikes, (0.27, 0.25, 0.23, 0.22, 0.215), scale * 100.0)
        return fitted((smile,)).sensitivities[:, 5] * scale

    usual = by_log_forward(1)
    assert by_log_forward(1000) == pytest.approx(usual, abs=1e-3 * abs(usual).max())


def test_a_floor_below_zero_gives_a_put_at_zero_its_displaced_price():
    prices = [ql.blackFormula(1, k, 100, 0.3, 1, 80) for k in STRIKES]
    vols = [
        ql.blackFormulaImpliedStdDev(1, k, 100, x) for k, x in zip(STRIKES, prices, strict=True)
    ]
    fit = fitted((Smile(1.0, STRIKES, tuple(vols), 100.0, -80.0),))
    expected = ql.blackFormula(-1, 80, 180, 0.3) / 100
    assert fit.worth_below_zero == pytest.approx(expected, rel=0.02)
