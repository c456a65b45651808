"""The parts that turn normals into levels, each against its definition."""

import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from brute_force import Paths, Symbols, day, evaluate, reading
from scipy import stats
from scipy.interpolate import CubicSpline
from support import TODAY, market

import payoffdsl
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.graph.ops import Op, Watching
from payoffdsl.graph.walk import postorder
from payoffdsl.market.curves import Step
from payoffdsl.models import grid
from payoffdsl.models.drivers import Shocks
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.levels import Extreme, bridge_extreme
from payoffdsl.models.ray import strike_time, time_weights
from payoffdsl.models.transforms import Blend, Moment

POINTS = (-2.5, -1.5, -0.75, 0.0, 1.0, 2.25)
CALENDAR = SimpleNamespace(time=lambda date: float((date - TODAY).days))


def interpolated(values, position=0.25):
    """The function through these values and its inverse, both in positions on the ray."""
    symbols = Symbols()
    nodes = [symbols.graph.leaf(Op.NORMAL, 2 + index) for index in range(len(values))]
    given = dict(zip(nodes, values, strict=True)) | {symbols.y: position}
    interpolant = Interpolant(POINTS, nodes, symbols.y)
    at = interpolant.at(symbols.x)
    root = interpolant.root(symbols.x)
    return (
        lambda u: evaluate(at, given | {symbols.x: np.asarray(u) - position}),
        lambda value: evaluate(root, given | {symbols.x: value}) + position,
    )


@pytest.mark.parametrize(
    "values", [np.exp(np.array(POINTS) / 3), [-9, -1, -0.99, -0.98, 4, 4.1], np.array(POINTS) * 2]
)
def test_an_interpolant_passes_through_its_points_rises_and_has_an_inverse(values):
    function, inverse = interpolated(values)
    u = np.linspace(-5, 5, 401)
    assert function(POINTS) == pytest.approx(values, abs=1e-13)
    assert np.all(np.diff(function(u)) > 0)
    assert inverse(function(u)) == pytest.approx(u, abs=1e-9)
    assert np.diff(function([-5, -4, -3]), 2) == pytest.approx(0, abs=1e-12)
    assert np.diff(function([3, 4, 5]), 2) == pytest.approx(0, abs=1e-12)
    for point in POINTS:
        before, after = np.diff(function([point - 1e-7, point, point + 1e-7]))
        assert before == pytest.approx(after, rel=1e-3)


def test_an_interpolant_follows_a_smooth_function_with_a_splines_slopes():
    values = np.exp(np.array(POINTS) / 3)
    function, _ = interpolated(values)
    u = np.linspace(-2.5, 2.25, 96)
    assert function(u) == pytest.approx(np.exp(u / 3), rel=2e-3)
    slopes = (function(np.array(POINTS) + 1e-6) - values) / 1e-6
    assert slopes == pytest.approx(CubicSpline(POINTS, values)(POINTS, 1), rel=5e-3)


def test_a_flat_interpolant_still_has_finite_roots_beyond_all_paths():
    _, inverse = interpolated([1.0] * 6)
    below, above = inverse(np.array([0.0, 2.0]))
    assert -20 < below < -8 < 8 < above < 20


@pytest.mark.parametrize("side", [-1, 1])
def test_a_bridges_extreme_inverts_the_reflection_principle(side):
    symbols = Symbols()
    chances = np.array([0.01, 0.4, 0.99])
    given = {symbols.x: 0.3, symbols.y: -0.2, symbols.a: -0.7 * np.log(chances) / 2}
    extreme = evaluate(bridge_extreme(symbols.x, symbols.y, symbols.a, side), given)
    bell = stats.norm(0.3, math.sqrt(0.7)).pdf
    assert bell(2 * extreme + 0.2) / bell(-0.2) == pytest.approx(chances)
    assert np.all(extreme > 0.3 if side > 0 else extreme < -0.2)


def watch(which, formula="A", days=20):
    period = f"continuously from {day(0)} until {day(days)}"
    return f"on {day(days)}:\n    pay {which}({formula} over {period})"


@pytest.mark.parametrize(("which", "side"), [("min", -1), ("max", 1)])
def test_a_watched_level_is_a_bridge_with_the_steps_variance(which, side):
    paths = Paths(watch(which), market())
    extreme = np.log(paths.values(paths.compilation.payments[0]))
    end = np.log(paths.values(paths.level("A", 20)))
    chance = np.exp(-2 * (math.log(100) - extreme) * (end - extreme) / (0.25**2 * 20 / 365))
    assert chance == pytest.approx(stats.norm.cdf(-side * paths.normals[1]))
    assert np.all((extreme - end) * side > 0)


def test_a_watched_basket_is_a_bridge_with_the_baskets_variance():
    paths = Paths(watch("max", "(A + 2 * B)", 2), market(A={}, B={"vol": 0.4}), "A, B", steps=3)
    simulation = paths.simulation
    assert len(simulation.steps) == 1
    a = paths.values(paths.level("A", 2))
    b = paths.values(paths.level("B", 2))
    one = (100 + a) / 2 * 0.25
    other = (100 + b) * 0.4
    variance = (one**2 + one * other + other**2) * 2 / 365
    high = paths.values(paths.compilation.payments[0])
    draw = paths.values(simulation.bridge_draw("A", 0, 1))
    assert 2 * (high - 300) * (high - a - 2 * b) / variance == pytest.approx(draw, rel=1e-3)


def test_a_low_includes_the_drop_on_an_ex_date():
    dividend = {"vol": 0.01, "dividends": {str(day(20)): 10}}
    low = Paths(watch("min"), market(A=dividend))
    assert low.values(low.compilation.payments[0]) == pytest.approx(low.values(low.level("A", 20)))


def test_levels_follow_black_scholes_and_drop_by_each_dividend():
    asset = {"dividends": {str(day(100)): 6, str(day(365)): 3}}
    paths = Paths(reading([50, 100, 200, 365]), market(A=asset))
    level = 100.0
    for step, normal in zip(paths.simulation.steps, paths.normals, strict=True):
        growth = (0.03 - 0.25**2 / 2) * step.years + 0.25 * math.sqrt(step.years) * normal
        level = level * np.exp(growth) - {100: 6, 365: 3}.get(step.end, 0)
        assert paths.values(paths.level("A", step.end)) == pytest.approx(level, rel=1e-12)


@pytest.mark.parametrize(("steps", "long_steps"), [(None, 6), (12, 12)])
def test_points_of_decrement_come_off_evenly(steps, long_steps):
    asset = {"vol": 0, "decrement_points": 5}
    paths = Paths(reading([10, 100, 365]), market(0, A=asset), steps=steps)
    for days in (10, 100, 365):
        assert paths.values(paths.level("A", days)) == pytest.approx(100 - 5 * days / 365)
    transform = paths.simulation.transforms["A"]
    assert np.diff(transform.edges) == pytest.approx([365 / long_steps] * long_steps)
    assert transform.fineness == long_steps / 6
    log = paths.graph.const(4.5)
    moment = Moment(1, transform.edges[1] + 3)
    assert paths.known(transform.log(moment, transform.coordinate(moment, log))) == pytest.approx(
        4.5
    )
    straightened = transform.straightened(3, log)
    half_paid = 5 * 3 / long_steps / 2
    assert paths.known(straightened) == pytest.approx(math.log(math.exp(4.5) + half_paid))
    assert paths.known(transform.unstraightened(3, straightened)) == pytest.approx(4.5)


def test_a_blend_is_linear():
    const = Symbols().graph.const
    assert Blend(const(2), const(6), const(0.25)).value.equals(3)
    assert Blend.constant(const(2)).value.equals(2)


def assert_tracks(paths, name, days, tolerance):
    """A level's track says what the model would give, were the normals moved along the ray."""
    for count in days:
        leaf = paths.level(name, count)
        for position in (-1.9, 0.4, 1.6):
            distance = position - paths.simulation.position
            moved = paths.values(paths.simulation.level(leaf).moved(distance))
            expected = paths.values(leaf.log(), position - paths.position)
            assert moved == pytest.approx(expected, abs=tolerance), (count, position)


@pytest.mark.parametrize(
    ("asset", "days", "tolerance"),
    [
        ({}, [30, 200, 365], 1e-12),
        ({"vol": {"3m": 0.4, "1y": 0.25}}, [30, 200, 365], 1e-12),
        ({"dividends": {str(day(100)): 8, str(day(250)): 8}}, [30, 100, 200, 365], 1e-4),
        ({"dividends": {str(day(100)): 8}}, range(180, 366, 10), 3e-4),
    ],
)
def test_a_track_is_the_model_on_moved_normals(asset, days, tolerance):
    paths = Paths(reading(days, "A + B"), market(A=asset, B={}), "A, B")
    assert_tracks(paths, "A", list(days)[:: len(days) // 4 or 1], tolerance)


def test_only_many_close_days_share_an_interpolant():
    def interpolants(days):
        paths = Paths(reading([*days, 365]), market(A={"dividends": {str(day(100)): 8}}))
        levels = [paths.simulation.level(paths.level("A", count)) for count in days]
        anchors = [level.time for level in levels if level.track.link is None]
        return anchors, len({level.track.interpolant for level in levels})

    assert interpolants([240, 241, 242]) == ([240, 241, 242], 3)
    assert interpolants([240, 241, 242, 243, 244]) == ([242], 1)
    assert interpolants([130, 131, 132, 133, 240, 241, 242, 243]) == ([132, 242], 2)


def test_the_central_move_is_the_steps_change_in_the_middle_of_the_ray():
    paths = Paths(reading([100, 365]), market())
    move = paths.simulation.asset_paths["A"].central_move(1, paths.simulation.position)
    change = (paths.level("A", 365) / paths.level("A", 100)).log()
    assert paths.values(move) == pytest.approx(paths.values(change, -paths.position))


@pytest.mark.parametrize("start", [0.0, 10.0])
def test_the_ray_moves_each_date_with_the_root_of_its_time(start):
    ends = np.array([10.0, 25, 40, 100, 365])
    weights = np.array(time_weights(grid.between(ends), {10.0, 40.0, 100.0}, start))
    moves = np.cumsum(weights * np.sqrt(np.diff(ends, prepend=0)))
    assert weights @ weights == pytest.approx(1)
    on_knots = [0, 2, 3, 4]
    assert (moves / moves[-1])[on_knots] == pytest.approx(
        np.sqrt((ends - start) / (365 - start))[on_knots]
    )
    assert moves[1] == pytest.approx((moves[0] + moves[2]) / 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A(365) >= 90", 0),
        ("A(30) + A(365)", 0),
        ("A(365) / A(30)", 30),
        ("A(365) - A(30)", 30),
        ("A(365) >= A(30) * 0.7", 30),
        ("A(365) / ((A(30) + A(40)) / 2)", 40),
        ("A(90) / A(30) + A(365) / A(90)", 30),
        ("A(365) / A(30) + (A(30) >= 90).select(1, 0)", 0),
        ("A(365) / A(30) + (A(31) >= 90).select(1, 0)", 30),
        ("A(60).min(A(365)) / A(30) + A(365) / A(90)", 30),
        ("low(now, 30) >= A(30)", 30),
        ("low(now / A(30), 30) >= 0.7", 30),
    ],
)
def test_the_ray_starts_once_the_strike_is_set(text, expected):
    graph = Symbols().graph
    names = {
        "A": lambda days: graph.leaf(Op.LEVEL, ("A", day(days))),
        "now": graph.leaf(Op.LEVEL, ("A", None)),
        "low": lambda x, days: graph.make(Op.EXTREME, x, value=Watching(day(days), day(365), -1)),
    }
    assert strike_time(postorder([eval(text, names)]), CALENDAR) == expected


@pytest.mark.parametrize(
    ("times", "demands", "early", "counts"),
    [
        ([100, 365], [], 0, [1, 1]),
        ([365, 730], [], 12, [12, 12]),
        ([7, 365], [], 12, [3, 12]),  # a quarter of a year's steps within the first week
        ([92], [(0, 92, 12)], 0, [3]),
        ([93], [(0, 93, 12)], 0, [4]),
        ([365, 730, 1095], [(365, 730, 52), (0, 730, 4)], 2, [4, 52, 2]),
    ],
)
def test_the_number_of_steps_between_dates(times, demands, early, counts):
    steps = grid.cut(times, [grid.Demand(*demand) for demand in demands], early, 1)
    lengths = np.repeat(np.diff(times, prepend=0) / counts, counts)
    assert [step.end - step.start for step in steps] == pytest.approx(lengths, abs=1e-5)


@pytest.mark.parametrize(
    ("days", "watches", "is_exact", "is_vol_random", "steps", "in_each"),
    [
        (365, 1, True, False, None, 12),
        (365, 1, True, False, 5, 5),
        (365, 1, False, False, None, 52),
        (365, 1, False, True, None, 208),
        (365, 1, False, True, 100, 100),
        (10, 1, False, False, None, 16),
        (10, 1, False, False, 104, 32),
        (10, 64, False, False, None, 8),
    ],
)
def test_the_steps_in_a_watch(days, watches, is_exact, is_vol_random, steps, in_each):
    periods = [Watching(day(start), day(start + days), 1) for start in range(watches)]
    nodes = [SimpleNamespace(value=period) for period in periods]
    more = grid.watch_fineness(0.25, is_vol_random)
    demands = grid.watch_demands(nodes, CALENDAR, is_exact, more, steps)
    assert [demand.per_year * days / 365 for demand in demands] == pytest.approx(
        [in_each] * watches
    )


def drivers_for(correlations, **assets):
    quotes = market(extra={"correlations": correlations}, **assets)
    paths = Paths(reading([30], " + ".join(assets)), quotes, ", ".join(assets))
    return paths.simulation.drivers, paths.known


def test_the_cholesky_factor_and_a_ray_that_moves_all_underlyings_alike():
    drivers, known = drivers_for({"A/B": 0.6, "A/C": -0.2, "B/C": 0.3}, A={}, B={}, C={})
    matrix = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
    assert drivers.matrix(known) == pytest.approx(np.linalg.cholesky(matrix))
    assert not drivers.singular
    direction, reaches = drivers.ray(known)
    reach = np.linalg.inv(matrix).sum() ** -0.5
    assert np.linalg.cholesky(matrix) @ direction == pytest.approx([reach] * 3)
    assert reaches == pytest.approx(dict.fromkeys("ABC", reach))


@pytest.mark.parametrize("correlation", [1, -1])
def test_a_perfect_correlation_leaves_one_source_of_noise(correlation):
    drivers, known = drivers_for({"A/B": correlation}, A={}, B={})
    assert drivers.singular
    assert drivers.matrix(known) == pytest.approx(np.array([[1, 0], [correlation, 0]]))
    assert drivers.ray(known)[1] == pytest.approx({"A": 1, "B": correlation})


def test_the_ray_leaves_a_random_variance_alone():
    heston = {"heston": {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": -0.6}}
    drivers, known = drivers_for({"A/B": 0.5}, A=heston, B={})
    direction, reaches = drivers.ray(known)
    factor = drivers.matrix(known)
    assert (factor @ direction)[0] == 0
    assert reaches["A"] == pytest.approx(reaches["B"])
    # The spot's motion is −0.6 of the variance's and 0.8 of its own.
    spot = -0.6 * factor[0] + 0.8 * factor[1]
    assert [spot @ spot, spot @ factor[2], spot @ direction] == pytest.approx(
        [1, 0.5, reaches["A"]]
    )


@pytest.mark.parametrize(("pair", "sign"), [("EURUSD", -1), ("USDEUR", 1)])
def test_a_quanto_shifts_the_shock_by_its_covariance_with_the_exchange_rate(pair, sign):
    extra = {
        "rates": {"USD": 0.03, "EUR": 0.01},
        "fx": {pair: {"vol": 0.1}},
        "correlations": {f"A/{pair}": 0.3},
    }
    paths = Paths(reading([73]), market(extra=extra, A={"currency": "EUR"}))
    drivers = paths.simulation.drivers
    shocks = Shocks(drivers, Step(0, 73), [paths.graph.const(2)])
    assert paths.known(shocks[drivers.all[0]]) == pytest.approx(2 + sign * 0.03 * math.sqrt(0.2))


@functools.cache
def rate_paths(model, frequency="6m"):
    models = {
        "hull_white": {"a": 0.05, "sigma": 0.01},
        "lmm": {"tenor": "1y", "vol": 0.25, "decay": 0.1},
    }
    rate = {"currency": "USD", "tenor": "2y", "frequency": frequency}
    document = {"date": TODAY, "rates": {"USD": 0.05}, "underlyings": {"R": {"rate": rate}}}
    quotes = payoffdsl.market_from_dict(document | {model: {"USD": models[model]}})
    return Paths(reading(range(10, 361, 10), "R"), quotes, "R")


def test_a_rate_between_anchors_is_close_to_the_one_from_that_days_bonds():
    paths = rate_paths("hull_white")
    path = paths.simulation.rate_paths["R"]
    assert path.model.anchors == [0, 120, 240, 360]
    for days, tolerance in ((30, 5e-5), (120, 1e-15), (200, 5e-5), (330, 5e-5)):
        bonds = functools.partial(path.model.bonds, float(days), None)
        exact = paths.simulation.curves.par_rate(path.rate, day(days), bonds)
        bridged = paths.level("R", days).log()
        assert paths.values(bridged) == pytest.approx(paths.values(exact), abs=tolerance)


@pytest.mark.parametrize(("model", "tolerance"), [("hull_white", 3e-5), ("lmm", 1e-4)])
def test_a_rates_track_is_the_model_on_moved_normals(model, tolerance):
    assert_tracks(rate_paths(model), "R", [30, 120, 200, 330], tolerance)


def test_a_lognormal_rates_transform_has_an_inverse():
    paths = rate_paths("lmm")
    level = paths.simulation.level(paths.level("R", 200))
    coordinate = level.coordinate_of(paths.graph.const(0.04))
    assert paths.known(level.log_at(coordinate)) == pytest.approx(0.04)
    assert not level.is_affine


def test_a_log_is_affine_along_the_ray_only_before_the_first_dividend():
    paths = Paths(reading([50, 100, 200]), market(A={"dividends": {str(day(100)): 6}}))
    levels = [paths.simulation.level(paths.level("A", days)) for days in (50, 100, 200)]
    assert [level.is_affine for level in levels] == [True, False, False]


def test_an_extreme_is_read_nearer_in_time_to_the_end_that_is_nearer_in_value():
    graph = Graph()

    def end(coordinate, offset):
        return SimpleNamespace(coordinate=graph.const(coordinate), log_at=lambda x: x + offset)

    # The high is at 5, since (4 − 5)(2 − 5) = 3: one from the start, and three from the end.
    high = Extreme(end(4, 10), end(2, 18), graph.const(3), 1)
    assert Known({})(high.log) == pytest.approx(5 + 10 + 8 / 4)
