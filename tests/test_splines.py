"""The fits' own splines and tables, against SciPy's and against closed forms."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from payoffdsl.fitting.approximation import Approximation, terms_at
from payoffdsl.fitting.splines import spline_matrix, spline_slopes
from payoffdsl.fitting.tabulated import Grid, Tabulated

BUMP = 1e-6


@pytest.mark.parametrize("count", [4, 5, 21])
def test_a_spline_is_scipys_and_is_linear_past_its_ends(count):
    generator = np.random.default_rng(count)
    points = np.cumsum(generator.uniform(0.1, 1, count))
    values = generator.normal(size=(count, 3))
    theirs = CubicSpline(points, values)
    assert spline_slopes(points, values) == pytest.approx(theirs(points, 1))
    wanted = np.linspace(points[0] - 1, points[-1] + 1, 50)
    inside = wanted.clip(points[0], points[-1])
    extended = theirs(inside) + theirs(inside, 1) * (wanted - inside)[:, None]
    assert spline_matrix(points, wanted) @ values == pytest.approx(extended)


def slope_bumped(function):
    """Two tables of function(slope × p) on grids of different widths, with the slope bumped."""
    grid, units = Grid(np.linspace(-4, 4, 161)), np.array([[0.5], [1.0]])
    slopes = np.array([0.3, 0.3 + BUMP])[:, None, None]
    return Tabulated(grid, function(slopes * grid.points * units), units)


def test_a_tables_inverse_follows_its_bump():
    targets = np.array([[-0.5, 0.1, 0.4], [-1.2, 0.0, 1.1]])
    usual, bumped = slope_bumped(np.sinh).inverse(targets[None])
    assert usual == pytest.approx(np.arcsinh(targets) / 0.3, abs=1e-7)
    assert (bumped - usual) / BUMP == pytest.approx(-np.arcsinh(targets) / 0.3**2, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_coin_toss_adds_the_log_of_a_cosh(sign):
    table = slope_bumped(np.positive)
    usual, bumped = table.log_mean_exp(np.array([[[-0.4]], [[0.4]]]), np.full(2, 0.5), sign).rows
    assert usual == pytest.approx(0.3 * table.points + sign * np.log(np.cosh(0.3 * 0.4)))
    by_slope = table.points + sign * 0.4 * np.tanh(0.3 * 0.4)
    middle = slice(30, -30)  # past the grid's ends a bump's change is held level
    assert ((bumped - usual) / BUMP)[:, middle] == pytest.approx(by_slope[:, middle], abs=1e-6)


def test_a_table_and_its_bumps_are_read_as_scipys_splines():
    generator = np.random.default_rng(1)
    grid = Grid(np.cumsum(generator.uniform(0.2, 1, 9)))
    values, changes = generator.normal(size=(2, 9))
    table = Tabulated(grid, np.array([values, values + BUMP * changes]), 0.5)
    theirs = CubicSpline(table.points, values)
    wanted = np.linspace(table.points[0] - 1, table.points[-1] + 1, 40)
    inside = wanted.clip(table.points[0], table.points[-1])
    assert table.value(wanted) == pytest.approx(
        theirs(inside) + theirs(inside, 1) * (wanted - inside)
    )
    assert table.slope(wanted) == pytest.approx(theirs(inside, 1))
    usual, bumped = table(np.array([wanted, wanted + 3 * BUMP]))
    by_bump = CubicSpline(table.points, changes)(inside) + 3 * theirs(inside, 1)
    assert (bumped - usual) / BUMP == pytest.approx(by_bump, abs=1e-6)


def test_an_inverse_follows_a_bumped_target_and_is_known_on_the_grid():
    table = slope_bumped(np.sinh)
    targets = np.array([[-0.5, 0.4], [-1.2, 1.1]])
    plain = table.like(table.rows[:1])
    usual, bumped = plain.inverse(np.array([targets, targets + BUMP]))
    assert (bumped - usual) / BUMP == pytest.approx(1 / np.hypot(1, targets) / 0.3, rel=1e-5)
    usual, bumped = table.inverse_on_grid()
    assert usual == pytest.approx(table.points)
    assert (bumped - usual) / BUMP == pytest.approx(-table.points / 0.3, abs=1e-3)


def test_an_approximation_recovers_a_formula_of_its_own_kind():
    points = np.linspace(-3, 3, 61)[None]
    scale = 0.7
    radius = np.hypot(points, scale)
    values = 0.8 * points - 0.3 * radius + np.polyval([0.4, -0.2, 0.5, 0.1], points / radius)
    problem = Approximation(terms_at(points / scale, 5), np.exp(-abs(points)), np.array([[scale]]))
    numbers = problem.numbers(values[None], np.array([3]))[0, 0]
    assert numbers == pytest.approx([0.8, -0.3, 0.1, 0.5, -0.2, 0.4, 0, 0], abs=1e-6)


def test_terms_that_can_hardly_be_told_apart_still_give_a_fit():
    points = np.linspace(-0.3, 0.3, 61)[None]
    problem = Approximation(terms_at(points, 15), np.ones_like(points), np.ones((1, 1)))
    assert problem.misses(np.sin(points))[0, -1] < 1e-4


def test_an_approximations_misses_are_those_of_least_squares_at_each_degree():
    points = np.linspace(-3, 3, 61)
    weights = np.exp(-abs(points))
    values = np.sin(3 * points) + np.cos(4 * points)
    problem = Approximation(terms_at(points[None], 4), weights[None], np.ones((1, 1)))
    radius = np.hypot(points, 1)
    for degree, miss in enumerate(problem.misses(values[None])[0]):
        design = np.column_stack([points, radius, np.vander(points / radius, degree + 1)])
        squares = np.linalg.lstsq(design * weights[:, None], values * weights)[1]
        assert miss == pytest.approx(np.sqrt(squares[0]), rel=1e-6)
