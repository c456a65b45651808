"""The steps' maps, against a flat vol's closed form and against working them out again."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import NORMAL

from payoffdsl.fitting.coordinate import Coordinate
from payoffdsl.fitting.local_vol import fitted
from payoffdsl.fitting.long_steps import Stretch, _steps_needed, indices_of, long_steps, plan
from payoffdsl.fitting.quotes import Smile
from payoffdsl.fitting.step_maps import Map

STRIKES = (70.0, 85.0, 100.0, 115.0, 130.0)
ENDS = (0.3, 0.5, 1.0, 1.6)  # inside an expiry, on both, and past the last
POINTS = np.linspace(-0.3, 0.3, 7)


def fit_to(vols):
    return fitted(tuple(Smile(years, STRIKES, vols, 100.0) for years in (0.5, 1.0)))


def applied(values, stretches, index, kind, points=POINTS):
    scale, a, b, *powers = values[indices_of(stretches, index, kind)]
    radius = np.hypot(points, scale)
    return a * points + b * radius + np.polyval(powers[::-1], points / radius)


@pytest.mark.parametrize("measure", [1, -1])
def test_under_a_flat_vol_a_step_is_black_and_scholess(measure):
    fit = fit_to((0.2,) * 5)
    stretches = plan(fit, ENDS, measure)
    values = long_steps(fit, stretches).values
    for index, stretch in enumerate(stretches):
        start, end = (
            applied(values, stretches, index, kind) for kind in (Map.LOG_AT_START, Map.LOG_AT_END)
        )
        years = (stretch.end - stretch.start) / stretch.steps
        assert np.diff(end) == pytest.approx(0.2 * np.diff(POINTS), rel=1e-3)
        assert end - start == pytest.approx(-measure * 0.2**2 * years / 2, rel=2e-3)


def test_the_slopes_are_what_moving_the_local_vol_gives():
    fit = fit_to((0.3, 0.25, 0.21, 0.185, 0.175))
    stretches = plan(fit, ENDS, 1)
    steps = long_steps(fit, stretches)
    move = np.random.default_rng(0).normal(0, 1e-5, fit.coefficients.shape)
    moved = long_steps(replace(fit, coefficients=fit.coefficients + move), stretches).values
    foreseen = steps.values + steps.slopes @ move.ravel()
    assert foreseen[0] - steps.values[0] == pytest.approx(moved[0] - steps.values[0], rel=0.01)
    for index in range(len(stretches)):
        for kind in set(Map) - {Map.PER_CLOCK}:
            before, after, by_slopes = (
                applied(x, stretches, index, kind) for x in (steps.values, moved, foreseen)
            )
            assert abs(by_slopes - after).max() < 0.02 * abs(after - before).max()


class Hyperbolic:
    """A local vol with closed forms: x = sinh(y) / 5, so that σ = cosh(y) / 5."""

    at_the_money = np.array([0.2])

    def index_at(self, years):
        return 0

    def vols(self, index, x):
        return np.hypot(0.2, x)

    @staticmethod
    def drift(y, measure):
        return -(measure * np.cosh(y) / 5 + np.tanh(y)) / 2


@pytest.mark.parametrize("measure", [1, -1])
def test_the_coordinate_and_its_step_follow_their_equations(measure):
    coordinate = Coordinate(Hyperbolic(), 0.25, measure, False)
    y = coordinate.y
    assert coordinate.x.rows[0] == pytest.approx(np.sinh(y) / 5, rel=1e-5, abs=1e-8)
    assert coordinate.drift.rows[0][1:-1] == pytest.approx(
        Hyperbolic.drift(y, measure)[1:-1], abs=2e-4
    )
    start, end = coordinate.step(0.1)
    drifted = solve_ivp(lambda _, y: Hyperbolic.drift(y, measure), (0, 0.05), POINTS, rtol=1e-10)
    assert end.value(POINTS) == pytest.approx(np.sinh(drifted.y[:, -1]) / 5, abs=2e-6)
    z = np.linspace(-7, 7, 141)
    levels = np.exp(measure * end.value(POINTS[:, None] + np.sqrt(0.1) * z))
    mean = np.average(levels, axis=1, weights=np.exp(-(z**2) / 2))
    assert start.value(POINTS) == pytest.approx(measure * np.log(mean), abs=1e-8)


def test_the_bend_is_the_mean_size_of_the_drifts_derivatives():
    def mean_size(function):
        return quad(lambda z: abs(function(z / 2)) * NORMAL.pdf(z), -7, 7)[0]

    first = mean_size(lambda y: (np.sinh(y) / 5 + np.cosh(y) ** -2) / 2)
    second = mean_size(lambda y: (np.cosh(y) / 5 - 2 * np.tanh(y) / np.cosh(y) ** 2) / 2)
    bend = Coordinate(Hyperbolic(), 0.25, 1, False).bend
    assert bend == pytest.approx(first + second ** (2 / 3), rel=2e-3)


def test_the_maps_invert_one_another_and_keep_the_level_between_steps():
    fit = fit_to((0.3, 0.25, 0.21, 0.185, 0.175))
    stretches = plan(fit, ENDS, 1)
    values = long_steps(fit, stretches).values

    def through(index, kind, points=POINTS):
        return applied(values, stretches, index, kind, points)

    assert through(0, Map.LOG_AT_START, values[0]) == pytest.approx(0, abs=3e-5)
    for index in range(len(stretches)):
        start = through(index, Map.LOG_AT_START)
        end = through(index, Map.LOG_AT_END)
        assert through(index, Map.COORDINATE_AT_START, start) == pytest.approx(POINTS, abs=3e-4)
        assert through(index, Map.COORDINATE_AT_END, end) == pytest.approx(POINTS, abs=3e-4)
        following = min(index + 1, len(stretches) - 1)
        for kind, after in ((Map.WITHIN, index), (Map.ONWARD, following)):
            assert through(after, Map.LOG_AT_START, through(index, kind)) == pytest.approx(
                end, abs=1.5e-4
            )


def test_a_flat_vol_takes_the_fewest_steps_and_the_lowest_degree():
    stretches = plan(fit_to((0.2,) * 5), ENDS, 1)
    assert [(x.start, x.end, x.steps, x.degree) for x in stretches] == [
        (0, 0.3, 2, 3),
        (0.3, 0.5, 1, 3),
        (0.5, 1.0, 1, 3),
        (1.0, 1.6, 1, 3),
    ]


@pytest.mark.parametrize(
    ("start", "end", "bend", "steps"),
    [(1, 1.5, 0, 1), (1, 1.5, 0.85, 3), (1, 1.5, 0.87, 4), (0, 0.5, 0.85, 7), (1, 3, 100, 32)],
)
def test_steps_go_with_length_and_bend_and_double_in_the_first_stretch(start, end, bend, steps):
    assert _steps_needed(start, end, bend) == steps


@pytest.mark.parametrize(
    ("factor", "steps", "degree"),
    [(1, 10, 7), (0.25, 3, 7), (0.1 * 3, 3, 7), (4, 40, 13), (64, 640, 18)],
)
def test_a_refined_stretch_has_more_steps_and_a_higher_degree(factor, steps, degree):
    assert Stretch(0.5, 1, 10, 1, 7).refined(factor) == (0.5, 1, steps, 1, degree)
