"""The fit's building blocks, against dense algebra, differences and Black's formula."""

import numpy as np
import pytest
import QuantLib as ql

from payoffdsl.fitting.black import implied_deviation, time_value, vega
from payoffdsl.fitting.forward_equation import ForwardEquation
from payoffdsl.fitting.tridiagonal import Quotients


def dense(bands):
    return np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)


@pytest.mark.parametrize("size", [5, 400])
def test_a_sum_of_quotients_is_what_dense_solves_give(size):
    generator = np.random.default_rng(size)
    bands = generator.uniform(0.9, 1.1, (3, 2, size)) * np.array([1, 10 + 1j, 1])[:, None, None]
    factor = generator.normal(size=(3, size))
    weights = generator.normal(size=(2, size)) + 1j
    terms = [np.linalg.solve(dense(bands[:, k]), dense(factor)) * weights[k] for k in range(2)]
    assert np.allclose(Quotients(bands, factor).real_sum(weights), sum(terms).real, atol=1e-13)


@pytest.mark.parametrize("is_first", [True, False])
def test_small_changes_are_those_of_solving_again(is_first):
    equation = ForwardEquation(0.05, 4)
    vols, of_vols = 0.25 - 0.1 * np.tanh(equation.x), np.cos(3 * equation.x)
    start = None if is_first else equation.advance(None, vols, 0.3)
    of_start = np.exp(-9 * equation.x**2)
    by_start, by_vols = equation.changes(start, vols, 0.5, of_start[None], of_vols[None])
    higher, lower = (equation.advance(start, vols + h * of_vols, 0.5) for h in (1e-5, -1e-5))
    assert by_vols[0] == pytest.approx((higher - lower) / 2e-5, abs=1e-7)
    if not is_first:
        moved, usual = (equation.advance(x, vols, 0.5) for x in (start + of_start, start))
        assert by_start[0] == pytest.approx(moved - usual, abs=1e-10)


@pytest.mark.parametrize("deviation", [0.002, 0.2, 3.0])
def test_an_implied_deviation_is_the_one_that_gave_the_price(deviation):
    strikes = np.linspace(-4.5, 4.5, 7) * deviation
    kinds = [ql.Option.Call if strike >= 0 else ql.Option.Put for strike in strikes]
    prices = [
        ql.blackFormula(kind, float(np.exp(strike)), 1.0, deviation)
        for kind, strike in zip(kinds, strikes, strict=True)
    ]
    assert implied_deviation(strikes, np.array(prices)) == pytest.approx(deviation, rel=1e-8)
    assert np.isnan(implied_deviation(np.zeros(2), np.array([-1, 1.01]))).all()


@pytest.mark.parametrize("log_strike", [-0.7, -0.01, 0.0, 0.4])
def test_blacks_price_and_vega_are_quantlibs(log_strike):
    strike = float(np.exp(log_strike))
    side = ql.Option.Call if strike >= 1 else ql.Option.Put
    theirs = ql.BlackCalculator(ql.PlainVanillaPayoff(side, strike), 1.0, 0.3, 1.0)
    arguments = np.array(log_strike), np.array(0.3)
    assert time_value(*arguments) == pytest.approx(theirs.value(), rel=1e-12)
    assert vega(*arguments) == pytest.approx(theirs.vega(1.0), rel=1e-12)


def test_two_flat_vols_in_turn_give_blacks_prices():
    equation = ForwardEquation(0.1, 5)
    log_strikes = np.array([-0.5, -0.2, -0.013, 0.0, 0.004, 0.03, 0.4])
    matrix, offsets = equation.reader(log_strikes)
    solution = None
    for vol, years, variance in ((0.2, 0.25, 0.01), (0.4, 0.5, 0.09)):
        solution = equation.advance(solution, np.full(len(equation.x), vol), years)
        expected = time_value(log_strikes, np.sqrt(variance))
        assert matrix @ solution + offsets == pytest.approx(expected, abs=3e-7)


def test_a_displaced_vol_gives_blacks_displaced_prices():
    equation = ForwardEquation(0.15, 3)
    strikes = [0.6, 0.9, 1.0, 1.02, 1.4]
    matrix, offsets = equation.reader(np.log(strikes))
    solution = equation.advance(None, 0.1 * (1 + 0.5 * np.exp(-equation.x)), 1.0)
    expected = [ql.blackFormula(1 if k >= 1 else -1, k, 1.0, 0.1, 1.0, 0.5) for k in strikes]
    assert matrix @ solution + offsets == pytest.approx(expected, abs=3e-7)
