"""The steps' maps, against a flat vol's closed form and against working them out again."""

from dataclasses import replace

import numpy as np
import pytest

from payoffdsl.fitting.local_vol import fitted
from payoffdsl.fitting.long_steps import Map, long_steps, plan, position
from payoffdsl.fitting.quotes import Smile

STRIKES = (70.0, 85.0, 100.0, 115.0, 130.0)
MARKS = (0.3, 0.5, 1.0, 1.6)  # inside an expiry, on both, and past the last
POINTS = np.linspace(-0.3, 0.3, 7)


def fit_to(vols):
    return fitted(tuple(Smile(years, STRIKES, vols, 100.0) for years in (0.5, 1.0)))


def applied(values, stretches, index, kind):
    scale, a, b, *powers = values[position(stretches, index, kind)]
    radius = np.hypot(POINTS, scale)
    return a * POINTS + b * radius + np.polyval(powers[::-1], POINTS / radius)


@pytest.mark.parametrize("measure", [1, -1])
def test_under_a_flat_vol_a_step_is_black_and_scholess(measure):
    fit = fit_to((0.2,) * 5)
    stretches = plan(fit, MARKS, measure)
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
    stretches = plan(fit, MARKS, 1)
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
