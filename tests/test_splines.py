"""The fits' own splines and tables, against SciPy's and against closed forms."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from payoffdsl.fitting.splines import spline_matrix, spline_slopes
from payoffdsl.fitting.tabulated import Grid, Tabulated

BUMP = 1e-6


@pytest.mark.parametrize("count", [4, 5, 21])
def test_a_spline_is_scipys_and_goes_on_straight(count):
    generator = np.random.default_rng(count)
    points = np.cumsum(generator.uniform(0.1, 1, count))
    values = generator.normal(size=(count, 3))
    theirs = CubicSpline(points, values)
    assert spline_slopes(points, values) == pytest.approx(theirs(points, 1))
    wanted = np.linspace(points[0] - 1, points[-1] + 1, 50)
    inside = wanted.clip(points[0], points[-1])
    straight = theirs(inside) + theirs(inside, 1) * (wanted - inside)[:, None]
    assert spline_matrix(points, wanted) @ values == pytest.approx(straight)


def lines_bumped(function):
    """Two tables of function(slope × p) on grids of different widths, with the slope bumped."""
    grid, units = Grid(np.linspace(-4, 4, 161)), np.array([[0.5], [1.0]])
    slopes = np.array([0.3, 0.3 + BUMP])[:, None, None]
    return Tabulated(grid, function(slopes * grid.points * units), units)


def test_a_tables_inverse_follows_its_bump():
    targets = np.array([[-0.5, 0.1, 0.4], [-1.2, 0.0, 1.1]])
    usual, bumped = lines_bumped(np.sinh).inverse(targets[None])
    assert usual == pytest.approx(np.arcsinh(targets) / 0.3, abs=1e-7)
    assert (bumped - usual) / BUMP == pytest.approx(-np.arcsinh(targets) / 0.3**2, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_coin_toss_adds_the_log_of_a_cosh(sign):
    table = lines_bumped(np.positive)
    usual, bumped = table.log_mean_exp(np.array([[[-0.4]], [[0.4]]]), np.full(2, 0.5), sign).rows
    assert usual == pytest.approx(0.3 * table.grid + sign * np.log(np.cosh(0.3 * 0.4)))
    by_slope = table.grid + sign * 0.4 * np.tanh(0.3 * 0.4)
    middle = slice(30, -30)  # past the grid's ends a bump's change is held level
    assert ((bumped - usual) / BUMP)[:, middle] == pytest.approx(by_slope[:, middle], abs=1e-6)
