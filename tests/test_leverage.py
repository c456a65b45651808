"""The leverage's pieces on few particles, against closed forms and against differences."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from payoffdsl.fitting import leverage
from payoffdsl.fitting.coordinate import (
    LEVERAGE_BUMPS,
    LEVERAGE_TERMS,
    SKEW_BUMP,
    Coordinate,
    StepLeverage,
    leverage_splines,
)
from payoffdsl.fitting.leverage import Noise, fitted_leverage, particle_normals
from payoffdsl.fitting.leverage_targets import Targets, Trades
from payoffdsl.fitting.local_vol import fitted
from payoffdsl.fitting.long_steps import Stretch, indices_of
from payoffdsl.fitting.particle_step import ParticleStep
from payoffdsl.fitting.quotes import Smile
from payoffdsl.fitting.step_maps import Map

COUNT = 4096
YEARS = 0.25
STRETCHES = [Stretch(k * YEARS, (k + 1) * YEARS, 1, 1, 10) for k in range(3)]
NORMALS = ndtri(qmc.Sobol(6, rng=1).random(COUNT).T)
NONE = StepLeverage(np.zeros(LEVERAGE_TERMS), 0.0, np.zeros(LEVERAGE_TERMS))
SOME = StepLeverage(np.linspace(0.3, -0.2, LEVERAGE_TERMS), -0.1, np.full(LEVERAGE_TERMS, 1e-3))
W = np.linspace(-1, 1, 9)


@functools.cache
def fit_to(*vols):
    return fitted((Smile(1.0, (75.0, 100.0, 125.0), vols, 100.0),))


def flat():
    return fit_to(0.2, 0.2, 0.2)


def skewed():
    return fit_to(0.25, 0.21, 0.19)


def noise_of(spread, rho=-0.5):
    """Lognormal clocks, and moves that go with them. The one parameter is the clocks' spread."""

    def drawn(spread):
        clocks = YEARS * np.exp(spread * NORMALS[::2] - spread**2 / 2)
        with_clock = rho * math.sqrt(YEARS) * NORMALS[::2]
        return np.array([with_clock + np.sqrt((1 - rho**2) * clocks) * NORMALS[1::2], clocks])

    slopes = (drawn(spread + 1e-6) - drawn(spread)) / 1e-6
    return Noise(*np.stack([drawn(spread), slopes], axis=1).astype(np.float32))


def mapped(values, index, kind, points):
    scale, a, b, *powers = values[indices_of(STRETCHES, index, kind)]
    radius = np.hypot(points, scale)
    return a * points + b * radius + np.polyval(powers[::-1], points / radius)


def priced(values, noise):
    """The forward, a put and a call, on the particles taken through the maps as a kernel would."""
    w = np.full(COUNT, values[0])
    for index in range(3):
        if index:
            w = mapped(values, index - 1, Map.ONWARD, w)
        overrun = noise.clocks[0, index] - YEARS
        w = w + mapped(values, index, Map.PER_CLOCK, w) * overrun + noise.moves[0, index]
    levels = np.exp(mapped(values, 2, Map.LOG_AT_END, w))
    return np.mean([levels, (0.85 - levels).clip(0), (levels - 1.1).clip(0)], axis=1)


def test_the_leverages_splines_are_cubic_b_splines_in_the_squashed_deviation():
    deviations = np.linspace(-9, 9, 37)
    squashed = deviations / (deviations**6 + 3.3**6) ** (1 / 6)
    distances = abs(3.5 * squashed[:, None] + 4.5 - np.arange(10))
    expected = ((2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3) / 6
    assert leverage_splines(deviations) == pytest.approx(expected, abs=1e-12)


def test_the_particles_normals_are_independent_and_standard(monkeypatch):
    monkeypatch.setattr(leverage, "PARTICLES", COUNT)
    normals = particle_normals([0.1, 0.3, 0.2])
    assert normals @ normals.T / COUNT == pytest.approx(np.eye(6), abs=0.01)
    # The first Sobol coordinate goes to the component that moves all steps the same way.
    first = ndtri(qmc.Sobol(6, rng=0).random(COUNT)[:, 0])
    paths = np.tri(3) * np.sqrt([0.1, 0.3, 0.2]) / np.sqrt([[0.1], [0.4], [0.6]])
    assert abs(np.linalg.svd(paths)[2][0] @ normals[::2]) == pytest.approx(abs(first))


@pytest.mark.parametrize("measure", [1, -1])
def test_a_level_leverage_on_a_flat_vol_is_black_and_scholess(measure):
    doubled = StepLeverage(NONE.logs + math.log(2), -0.1, NONE.growths + 0.01)
    start, end, per_clock = Coordinate(flat(), 0.5, measure, False, doubled).leveraged_step(YEARS)
    assert end.slope(W) == pytest.approx(0.4, rel=1e-3)
    assert start.value(W) - end.value(W) == pytest.approx(measure * 0.02 + 0.01, abs=3e-5)
    assert per_clock.value(W) == pytest.approx(-measure * 0.2, rel=2e-3)


def test_a_skew_reads_the_drift_further_along_and_the_start_makes_up_for_it():
    start, _, per_clock = Coordinate(skewed(), 0.5, 1, True, SOME).leveraged_step(YEARS)
    unskewed = Coordinate(skewed(), 0.5, 1, True, SOME._replace(skew=0.0)).leveraged_step(YEARS)
    further = unskewed[2].value(W + SOME.skew)
    assert per_clock.value(W) == pytest.approx(further, abs=1e-5)
    extra = further - unskewed[2].value(W)
    assert start.value(W) == pytest.approx(unskewed[0].value(W - extra * YEARS), abs=1e-6)


def step_under(step_leverage=SOME, shift=0.0, push=0.0):
    noise = noise_of(0.5)
    coordinate = Coordinate(skewed(), 0.5, 1, True, step_leverage)
    move = noise.moves[0, 1].astype(float) + push
    overrun = noise.clocks[0, 1].astype(float) - YEARS
    return ParticleStep(coordinate, YEARS, 0.08 * NORMALS[0] + shift, move, overrun)


def assert_foresees(slopes, moved, step, within):
    changes = (moved.x1 - step.x1) / 1e-5
    assert np.linalg.norm(slopes - changes) < within * np.linalg.norm(changes)


def test_a_particles_slopes_are_what_taking_the_step_again_gives():
    step = step_under()
    slopes = step.slopes()
    direction = np.cos(np.arange(LEVERAGE_TERMS))
    assert_foresees(slopes.by_start, step_under(shift=1e-5), step, 1e-4)
    assert_foresees(slopes.by_w, step_under(push=1e-5), step, 1e-4)
    moved = step_under(SOME._replace(logs=SOME.logs + 1e-5 * direction))
    assert_foresees(direction @ slopes.by_bumps[LEVERAGE_BUMPS], moved, step, 0.01)
    moved = step_under(SOME._replace(skew=SOME.skew + 1e-5))
    assert_foresees(slopes.by_bumps[SKEW_BUMP], moved, step, 0.02)
    moved = step_under(SOME._replace(growths=SOME.growths + 1e-5 * direction))
    assert_foresees(direction @ step.by_growths(slopes), moved, step, 0.04)


def test_the_growths_measure_a_gain_and_their_weights_leave_out_the_move():
    usual = step_under()
    gaining = step_under(SOME._replace(growths=SOME.growths - 0.01))
    middle = leverage_splines(np.zeros(1))[0]
    assert middle @ (gaining.growths() - usual.growths()) == pytest.approx(0.01, rel=0.05)
    weights = usual.growth_weights() @ middle / np.exp(usual.x1 - usual.x0)
    assert weights.sum() == pytest.approx(1, abs=0.05)
    assert weights @ usual.move == pytest.approx(0, abs=1e-3)


def calls_at_half_a_year(fit):
    targets = Targets(fit, STRETCHES)
    targets.advance(STRETCHES[0])
    return targets.advance(STRETCHES[1])


def test_smoothed_calls_are_blacks_with_a_little_more_variance():
    calls = calls_at_half_a_year(flat())
    deviation = 0.2 * math.sqrt(0.5)
    assert calls.log_strikes == pytest.approx(np.linspace(-3.2, 2.8, 16) * deviation, rel=1e-3)

    def black(vol):
        total = math.hypot(vol * math.sqrt(0.5), 0.2 * deviation)
        strikes = np.exp(calls.log_strikes)
        return np.array([ql.blackFormula(1 if k >= 1 else -1, k, 1.0, total) for k in strikes])

    assert calls.wanted == pytest.approx(black(0.2), abs=2e-6)
    assert calls.wanted_slopes[0] == pytest.approx((black(0.20002) - black(0.2)) / 1e-4, abs=2e-5)
    x = deviation * ndtri((np.arange(COUNT) + 0.5) / COUNT) - deviation**2 / 2
    assert calls.prices(x) == pytest.approx(black(0.2), abs=2e-5)
    assert calls.in_vol(black(0.201) - black(0.2)) == pytest.approx(0.001, rel=0.03)
    # Raising this step's leverage by 2% moves the call at the money by about one unit of weight.
    raised = black(0.2 * math.sqrt((1 + 1.02**2) / 2)) - black(0.2)
    assert raised[8] * calls.weights[8] == pytest.approx(1, rel=0.03)
    assert raised[3] * calls.weights[3] == pytest.approx(math.exp(-1), rel=0.1)


def test_the_calls_slopes_are_those_of_their_hedged_prices():
    calls = calls_at_half_a_year(flat())
    x = 0.14 * NORMALS[0]

    def hedged(x):
        return calls.prices(x) - ndtr(-np.linspace(-3.2, 2.8, 16)) * np.exp(x).mean()

    changes = (hedged(x * 1.001) - hedged(x * 0.999)) / 0.002 * calls.weights
    assert x @ calls.slopes(x) == pytest.approx(changes, rel=0.01)


def test_a_hedges_gains_are_each_particles_delta_times_its_gain():
    calls = calls_at_half_a_year(flat())
    x0 = 0.1 * NORMALS[0]
    x1 = 1.5 * x0 + 0.02
    left = math.sqrt(0.02 * 1.04 - 0.01)  # of the smoothed variance, after a quarter
    deltas = ndtr((x0 - calls.log_strikes[:, None]) / left + left)
    expected = deltas @ (np.exp(x1) - np.exp(x0)) / COUNT
    assert calls.hedge_gains(Trades.of(x0, x1, YEARS)) == pytest.approx(expected, abs=3e-6)


@functools.cache
def leverage_on_a_skew():
    return fitted_leverage(skewed(), STRETCHES, noise_of(0.5))


def test_a_clock_that_keeps_time_needs_no_leverage():
    fit = fitted_leverage(flat(), STRETCHES, noise_of(0.0))
    for index in range(3):
        slopes = np.diff(mapped(fit.steps.values, index, Map.LOG_AT_END, W / 2)) / (1 / 8)
        assert slopes == pytest.approx(0.2, rel=0.02)
    assert 0 < fit.miss < 1e-3


def test_the_maps_reprice_the_local_vol_on_a_random_clock():
    fit = leverage_on_a_skew()
    targets = Targets(skewed(), STRETCHES)
    for stretch in STRETCHES:
        targets.advance(stretch)
    matrix, offsets = targets.equation.reader(np.log([0.85, 1.1]))
    expected = [1, *(matrix @ targets.solution + offsets)]
    assert priced(fit.steps.values, noise_of(0.5)) == pytest.approx(expected, abs=4e-4)
    assert fit.miss < 2e-3


@pytest.mark.parametrize(
    ("row", "within"), [(0, 0.025), (1, 0.09), (-1, 0.3)], ids=["level", "skew", "clock"]
)
def test_the_leverages_slopes_are_what_fitting_it_again_gives(row, within):
    """After the first step, so few particles leave the second fit with noise of its own."""
    steps = leverage_on_a_skew().steps
    move = np.zeros(steps.slopes.shape[1])
    move[row] = 0.02
    fit = replace(skewed(), coefficients=skewed().coefficients + move[:-1])
    noise = noise_of(0.5 + move[-1])
    again = fitted_leverage(fit, STRETCHES, noise).steps.values
    all_values = steps.values, again, steps.values + steps.slopes @ move
    before, after, foreseen = (mapped(values, 0, Map.LOG_AT_END, W / 2) for values in all_values)
    assert foreseen == pytest.approx(after, abs=0.04 * abs(after - before).max())
    before, after, foreseen = (priced(values, noise) for values in all_values)
    assert foreseen == pytest.approx(after, abs=within * abs(after - before).max())


def test_in_the_other_measure_the_inverse_is_the_martingale_with_the_same_leverage():
    stretches = [stretch._replace(measure=-1) for stretch in STRETCHES]
    values = fitted_leverage(skewed(), stretches, noise_of(0.5)).steps.values
    z = np.linspace(-6, 6, 49)
    ends = mapped(values, 1, Map.LOG_AT_END, W[:, None] / 2 + math.sqrt(YEARS) * z)
    mean = np.average(np.exp(-ends), axis=1, weights=np.exp(-(z**2) / 2))
    assert mapped(values, 1, Map.LOG_AT_START, W / 2) == pytest.approx(-np.log(mean), abs=1.5e-3)
