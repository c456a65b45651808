"""The models on a surface, read as formulas with no paths; and the choice of replay points."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import market

from payoffdsl.fitting.long_steps import Stretch
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Graph
from payoffdsl.inputs.markets import data_of
from payoffdsl.market.alone import setting_of_surface
from payoffdsl.market.curves import Curves, Step
from payoffdsl.models.local_stochastic import _fine_enough, _needs, _thinned
from payoffdsl.models.local_vol import _IF_WATCHED, LocalVol, _stretch_edges
from payoffdsl.models.replay_points import FIRST_POINTS, chosen_points, finer_points, trial_normals
from payoffdsl.models.transforms import Moment, Resolution

SURFACE = {"expiries": ["100d", "365d"], "strikes": [80, 100, 120], "vols": [[0.24, 0.2, 0.18]] * 2}
DIVIDENDS = {"2026-04-11": 2, "2026-07-20": 3}  # on days 100 and 200
POSITIONS = np.arange(-28, 29) / 8


def built(steps=None, is_finer=False, **asset):
    """The model, its transform for a year, and what works out their formulas."""
    data = data_of(market(A={"vol": SURFACE, **asset}))
    setting = setting_of_surface(data, "A", None)
    model = LocalVol(setting.assets[0], Curves(Graph(), setting))
    facts = Facts(data.quotes)
    transform = model.transform(Resolution(365, (), steps, None, False, is_finer), facts)
    for day in (20.0, *transform.edges[1:]):
        transform.drift(Step(0.0, day), model.graph.zero)
    return model, transform, lambda node: float(facts.peek(node))


@pytest.mark.parametrize("asset", [{}, {"dividends": DIVIDENDS}])
def test_the_log_and_the_coordinate_are_inverses_at_the_edges_of_long_steps(asset):
    model, transform, value = built(**asset)
    assert value(transform.log(Moment(0, 0.0), transform.start())) == pytest.approx(
        math.log(100), abs=3e-5
    )
    coordinate = model.graph.const(-0.3)
    for long_step in (0, len(transform.edges) - 2):
        for day in transform.edges[long_step : long_step + 2]:
            moment = Moment(long_step, day)
            back = transform.coordinate(moment, transform.log(moment, coordinate))
            assert value(back) == pytest.approx(-0.3, abs=3e-4)


def test_no_step_map_moves_the_level():
    model, transform, value = built(dividends=DIVIDENDS)
    coordinate = model.graph.const(-0.2)
    for long_step, day in enumerate(transform.edges[1:-1]):
        before = transform.log(Moment(long_step, day), coordinate)
        after = transform.log(Moment(long_step + 1, day), transform.step_map(long_step)(coordinate))
        assert value(after) == pytest.approx(value(before), abs=1e-4)


@pytest.mark.parametrize("asset", [{}, {"decrement_points": 4}])
def test_the_forward_is_exact_with_cash(asset):
    model, transform, value = built(steps=1, dividends=DIVIDENDS, **asset)
    shocks, chances = np.polynomial.hermite_e.hermegauss(9)
    assert transform.edges[1] == 100
    # Only a day inside the long step has a step error.
    for day, before_cash, within in ((100, True, 5e-5), (100, False, 5e-5), (20, True, 4e-4)):
        years = day / 365
        moment = Moment(0, day, before_cash)
        logs = [
            value(transform.log(moment, transform.start() + float(shock) * math.sqrt(years)))
            for shock in shocks
        ]
        paid = asset.get("decrement_points", 0) * -math.expm1(-0.03 * years) / 0.03
        if not before_cash:
            paid += 2 * math.exp(-0.03 * years)
        forward = (100 - paid) * math.exp(0.03 * years)
        assert np.average(np.exp(logs), weights=chances) == pytest.approx(forward, rel=within)
    assert value(model.causes[3]) == pytest.approx(value(model.cash.forward(100)))


@pytest.mark.parametrize(
    ("cash", "lowest_strike", "reserve"),
    [
        (3, 80, 3 * math.exp(-0.03 * 200 / 365)),
        (30, 20, 0.8 * 20 * math.exp(-0.03 * 100 / 365)),
        (90, 110, 80),
    ],
)
def test_the_floor_is_the_cash_up_to_four_fifths_of_spot_and_strikes(cash, lowest_strike, reserve):
    surface = {**SURFACE, "strikes": [lowest_strike, 115, 120]}
    data = data_of(market(A={"vol": surface, "dividends": {"2026-07-20": cash}}))
    setting = setting_of_surface(data, "A", None)
    model = LocalVol(setting.assets[0], Curves(Graph(), setting))
    known = Facts(data.quotes).peek
    assert known(model.reserve) == pytest.approx(reserve)
    last_floor = (reserve - cash * math.exp(-0.03 * 200 / 365)) * math.exp(0.03)
    assert known(model.causes[-1]) == pytest.approx(last_floor, abs=1e-9)


def test_steps_follow_the_users_count_and_the_finer_run_halves_each():
    usual = built(steps=40)[1].edges
    assert 40 <= len(usual) - 1 <= 41
    assert built(steps=40, is_finer=True)[1].edges[::2] == pytest.approx(usual)


@pytest.mark.parametrize(
    ("day", "is_edge"),
    [(1, True), (75, True), (76, False), (144, False), (145, True), (320, True), (321, False)],
)
def test_a_decision_ends_a_stretch_if_it_has_room(day, is_edge):
    resolution = Resolution(365, (0, day, 100, 365), None, None, False)
    expected = sorted([0, 100, 365, day]) if is_edge else [0, 100, 365]
    assert _stretch_edges([100, 365, 700], resolution) == expected


@pytest.mark.parametrize(
    ("kappa", "feller_ratio", "steps", "degree"),
    [(2, 2.99, 8, 10), (2, 3.01, 24, 14), (2, 6.99, 24, 14), (2, 7.01, 32, 17), (0.25, 5.9, 8, 10)],
)
def test_a_rougher_variance_gets_more_steps_and_a_higher_degree(kappa, feller_ratio, steps, degree):
    needs = _needs(kappa, 0.04, math.sqrt(feller_ratio * 2 * kappa * 0.04))
    finer = _fine_enough(Stretch(0.2, 1.2, 1, 1, 3), needs)
    assert (finer.steps, finer.degree) == (steps, degree)


@pytest.mark.parametrize(
    ("start", "end", "usual", "is_watched", "steps"),
    [
        (0, 0.1, 1, False, 4),
        (0.5, 0.5 + 92 / 365, 1, False, 2),
        (0.5, 0.76, 1, False, 3),
        (0.5, 1, 9, False, 9),
        (0.5, 1, 1, True, 8),
        (4, 6, 1, True, 8),
    ],
)
def test_a_leverage_has_more_steps_early_and_under_a_watch(start, end, usual, is_watched, steps):
    stretch = Stretch(start, end, usual, 1, 12)
    if is_watched:
        stretch = stretch.at_least(*_IF_WATCHED)
    finer = _fine_enough(stretch, _needs(2, 0.04, 0.1))
    assert (finer.steps, finer.degree) == (steps, 12)


def test_particles_take_at_most_four_time_steps_in_a_long_step():
    assert _thinned([1, 2, 3, 4]) == [1, 2, 3, 4]
    assert _thinned([1, 2, 3, 4, 5]) == [1, 3, 5]


def test_trial_paths_move_only_along_the_ray():
    ray = np.array([0.6, 0.0, 0.8])
    normals = trial_normals(ray).reshape(3, -1, len(POSITIONS))
    across = normals - ray[:, None, None] * POSITIONS
    assert np.ptp(across, axis=2).max() < 1e-12
    assert np.tensordot(ray, across, 1) == pytest.approx(0, abs=1e-12)
    assert across[1].std() > 0.5


def test_points_are_added_only_when_the_miss_along_the_ray_is_too_large():
    track = 5 * (POSITIONS + 0.3 * np.tanh(2 * (POSITIONS + 1.1)))
    spline = CubicSpline(FIRST_POINTS, np.interp(FIRST_POINTS, POSITIONS, track))
    inside = POSITIONS.clip(FIRST_POINTS[0], FIRST_POINTS[-1])
    misses = abs(spline(inside) + spline(inside, 1) * (POSITIONS - inside) - track)
    miss = np.average(misses / np.gradient(track, POSITIONS), weights=np.exp(-(POSITIONS**2) / 2.4))
    tracks = np.array([track, track])
    assert chosen_points(tracks, 1.01 * miss / 7e-4) == FIRST_POINTS
    assert len(chosen_points(tracks, 0.99 * miss / 7e-4)) == len(FIRST_POINTS) + 1
    added = set(chosen_points(tracks, 1.0)) - set(FIRST_POINTS)
    assert np.median(list(added)) == pytest.approx(-1.1, abs=0.7)
    assert len(chosen_points(tracks, 0.0)) == 21


def test_finer_points_halve_each_gap_and_reach_further():
    assert finer_points((-2.0, 0.0, 1.0)) == (-2.5, -2.0, -1.0, 0.0, 0.5, 1.0, 1.75)
