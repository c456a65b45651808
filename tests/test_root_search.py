"""The searches behind `solve`, on plain functions whose roots are known."""

import math

import numpy as np
import pytest

from payoffdsl.base.errors import PayoffError, error
from payoffdsl.estimate import targets
from payoffdsl.estimate.targets import Trial, Trials, approached, meeting_points, polished
from payoffdsl.sampling.estimates import estimate_of

SIGNS = np.resize([1.0, -1.0], 16)


def trials(miss, slope=lambda x: 0.0, stderr=0.0, scale=1.0, target=0.0):
    def evaluate(x):
        return Trial(x, miss(x), slope(x), stderr, tuple(miss(x) + 0.01 * x * SIGNS))

    return Trials(evaluate, target, scale)


def square_less(number, **options):
    return trials(lambda x: x * x - number, lambda x: 2 * x, **options)


def within(search, low, high):
    return search.within((search.at(low), search.at(high)))


def refuse():
    raise error("refused")


def test_a_refused_value_is_an_error_only_if_it_is_the_first():
    search = trials(lambda x: x if x > 0 else refuse())
    with pytest.raises(PayoffError):
        search.at(-1)
    assert search.at(2) is search.at(2)
    assert search.at(-1) is None


@pytest.mark.parametrize(
    ("target", "stderr", "edge"), [(-1000, 0, 1e-7), (1000, 0.5, 5e-5), (0, 0, 1e-13)]
)
def test_a_root_is_a_miss_too_small_to_show(target, stderr, edge):
    search = trials(None, target=target)
    assert search.is_root(Trial(1, -0.99 * edge, 0, stderr))
    assert not search.is_root(Trial(1, -1.01 * edge, 0, stderr))


def test_newton_gives_herons_approximations_to_a_square_root():
    search = square_less(2)
    assert search.newton(2).at == pytest.approx(math.sqrt(2), abs=1e-13)
    assert list(search.done)[:4] == pytest.approx([2, 3 / 2, 17 / 12, 577 / 408])
    assert len(search.done) == 6


@pytest.mark.parametrize("side", [1, -1])
def test_a_free_step_goes_at_most_half_of_the_value_or_of_the_scale(side):
    search = trials(lambda x: x - 8 * side, lambda x: 1, scale=4)
    assert search.newton(side).at == 8 * side
    assert [x * side for x in search.done] == [1, 3, 5, 7.5, 8]


def test_newton_gives_up_with_no_slope_or_no_root():
    assert square_less(2).newton(0) is None
    search = trials(lambda x: x - 1e9, lambda x: 1)
    assert search.newton(1) is None
    assert len(search.done) == 9


def test_newton_keeps_a_bracket_once_it_has_one():
    """Unguarded, it doubles its distance from a cube root's zero at each step."""
    search = trials(lambda x: np.cbrt(x - 10), lambda x: abs(x - 10) ** (-2 / 3) / 3)
    assert search.newton(10.9).at == pytest.approx(10, abs=1e-8)


def test_a_bracket_takes_three_of_newtons_steps_and_then_bisects():
    search = square_less(2)
    assert within(search, 0, 8).at == pytest.approx(math.sqrt(2), abs=1e-13)
    search = square_less(2)
    within(search, 1, 2)
    steps = [3 / 2, 17 / 12, 577 / 408, (1 + 577 / 408) / 2]
    assert list(search.done)[2:6] == pytest.approx(steps, rel=1e-12)


def test_a_step_that_leaves_the_bracket_is_replaced_by_its_middle():
    search = trials(lambda x: x - 3, lambda x: -1)
    assert within(search, 0, 8).at == 3
    assert list(search.done) == [0, 8, 4, 2, 3]


def test_a_jump_over_the_target_ends_beside_it_on_the_nearer_side():
    search = trials(lambda x: 1 if x >= 300 else -5, scale=1000)
    best = within(search, 0, 1000)
    assert best.miss == 1
    assert best.at == pytest.approx(300, abs=1e-6)
    assert len(search.done) == 2 + 30  # 2⁻³⁰ is the first width under 1e-9


@pytest.mark.parametrize(("miss", "steps"), [(0.039, 8), (0.041, 30)])
def test_a_rough_price_settles_for_a_miss_well_within_its_noise(miss, steps):
    search = trials(lambda x: miss if x >= 0.3 else -5, stderr=2)
    within(search, 0, 1)
    assert len(search.done) == 2 + steps


def test_a_refusal_inside_a_bracket_ends_the_search():
    assert within(trials(lambda x: refuse() if 1 < x < 4 else x - 2), 1, 4).at == 1


@pytest.mark.parametrize(("stderr", "ends"), [(0.49, [(1, 3)]), (0.51, [(0, 4)]), (1.01, [])])
def test_a_crossing_needs_misses_of_two_standard_errors(stderr, ends):
    search = trials(lambda x: x - 2, stderr=stderr)
    for x in (4, 0, 3, 1):
        search.at(x)
    assert [(low.at, high.at) for low, high in search.brackets()] == ends


@pytest.mark.parametrize("root", [0.4, 3.9, 18, 70, 1500, 1e5, -0.3, -7, -900, -1e6])
@pytest.mark.parametrize("side", [1, -1])
def test_the_survey_finds_a_root_near_or_far(root, side):
    search = trials(lambda x: x - root * side - 1e-3, scale=2)
    ((low, high),) = search.survey(2 * side, [])
    assert low.at < root * side + 1e-3 < high.at
    assert (0 in search.done) == (not 0.2 < root < 20)


def test_the_survey_tries_landmarks():
    search = trials(lambda x: 1 if 41 < x < 43 else -1)
    assert search.survey(1, []) == []
    assert len(search.survey(1, [42])) == 2


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("peak", [5.7, 9.1])
def test_the_survey_climbs_a_narrow_peak_between_its_points(sign, peak):
    search = trials(lambda x: sign * (1e-4 - (x - peak) ** 2), lambda x: -2 * sign * (x - peak))
    roots = [search.within(bracket).at for bracket in search.survey(1, [])]
    assert roots == pytest.approx([peak - 0.01, peak + 0.01], abs=1e-9)


@pytest.mark.parametrize("peak", [6, 9])
def test_the_survey_climbs_a_peak_that_rises_from_a_flat_price(peak):
    def miss(x):
        return max(0.1 - abs(x - peak), -1.1)

    search = trials(miss, lambda x: 0 if miss(x) == -1.1 else math.copysign(1, peak - x))
    roots = [search.within(bracket).at for bracket in search.survey(1, [])]
    assert roots == pytest.approx([peak - 0.1, peak + 0.1], abs=1e-9)


def test_the_survey_does_not_climb_away_from_the_target():
    search = trials(lambda x: -1 - 1 / (1 + (x - 4) ** 2), lambda x: x - 4)
    assert search.survey(1, []) == []
    assert not any(3 < x < 5 for x in search.done)


@pytest.mark.parametrize(
    ("start", "root", "tried"),
    [
        (2, 7, [2, 3, 7]),
        (-2, 7, [-2, -3, 7]),
        (2, 3.25, [2, 3, 3.25]),
        (2, 3.125, [2, 3, 1, 3.125]),
        (2, 1.875, [2, 3, 1, 1.875]),
    ],
)
def test_an_affine_price_takes_three_trials_or_four(start, root, tried):
    search = trials(lambda x: 4 * (x - root), scale=2)
    solved = targets.affine_root(search, start)
    assert (solved.at, solved.miss, solved.slope) == (root, 0, 4)
    assert solved.slope_error == pytest.approx(estimate_of(0.01 * SIGNS).stderr)
    assert list(search.done) == tried


@pytest.mark.parametrize(("off", "is_affine"), [(7e-8, True), (9e-8, False), (-9e-8, False)])
def test_a_price_off_its_chord_is_not_affine(off, is_affine):
    search = trials(lambda x: 4 * (x - 7) + (off if x > 5 else 0), scale=2)
    assert bool(targets.affine_root(search, 2)) == is_affine


def test_a_flat_or_a_curved_price_is_not_affine():
    assert targets.affine_root(trials(lambda x: 100 + 1e-8 * x), 1) is None
    assert targets.affine_root(square_less(1), 1) is None  # though the start is its root


def test_polishing_takes_secant_steps():
    search = square_less(2, stderr=1e-3)
    root = polished(search, Trial(1.5, 0, 3, 0), may_extrapolate=True)
    assert list(search.done)[:3] == pytest.approx([3 / 2, 17 / 12, 99 / 70])
    assert root.at == pytest.approx(math.sqrt(2), abs=1e-7)
    assert root.slope == pytest.approx(2 * math.sqrt(2), rel=1e-4)


@pytest.mark.parametrize(
    ("slope_error", "allowed", "runs"), [(0.9, True, 1), (1.1, True, 2), (0.9, False, 2)]
)
def test_an_affine_price_is_extrapolated_if_that_adds_little_error(slope_error, allowed, runs):
    search = trials(lambda x: 4 * (x - 9.5), stderr=2)
    root = polished(search, Trial(10, 0, 4, 0, slope_error=slope_error), allowed)
    assert (root.at, root.miss, root.slope, len(search.done)) == (9.5, 0, 4, runs)
    assert root.stderr == pytest.approx(math.hypot(2, 0.5 * slope_error) if runs == 1 else 2)


@pytest.mark.parametrize(
    ("start", "root", "is_kept"),
    [(8, 9.9, True), (8, 10.1, False), (0, -0.9, True), (0, 1.1, False)],
)
def test_polishing_stays_near_the_rough_root(start, root, is_kept):
    search = trials(lambda x: x - root, scale=4)
    assert bool(polished(search, Trial(start, 0, 1, 0), False)) == is_kept


def test_polishing_gives_up_if_the_slope_changes_sign():
    assert polished(trials(lambda x: 10.5 - x), Trial(10, 0, 1, 0), False) is None


@pytest.mark.parametrize(("near", "last"), [(2, 3 / 2), (1.9, 17 / 12), (0.2, 577 / 408)])
def test_approaching_takes_one_step_from_the_first_near_miss(near, last):
    assert approached(lambda x: (x * x - 2, 2 * x), 2, 1, near) == pytest.approx(last)


def test_approaching_at_most_doubles_the_value():
    tried = []
    assert approached(lambda x: tried.append(x) or (x - 1e6, 1), 0, 3, 1) is None
    assert tried == [0, 3, 6, 12, 24, 48, 96, 192]
    assert approached(lambda x: (1, 0), 0, 1, 2) is None
    assert approached(lambda x: (math.inf, 1), 0, 1, math.inf) is None


def cubic(shift=0.0, has_slope=True):
    curve = np.polynomial.Polynomial.fromroots(np.array([0.4, 1.3, 4.0]) + shift)
    return trials(curve, curve.deriv() if has_slope else lambda x: 0)


@pytest.mark.parametrize("has_slope", [True, False])
def test_the_nearest_root_is_on_the_full_paths_and_the_others_on_the_rough(has_slope):
    nearest, others = meeting_points(cubic(0, has_slope), cubic(0.01), 1.1, [])
    assert nearest.at == pytest.approx(1.3, abs=1e-8)
    assert others == pytest.approx([0.41, 4.01])


def test_a_rough_bracket_that_misses_the_full_root_is_left_for_newton():
    full = trials(lambda x: max(x, 1.2) - 1.5, lambda x: float(x > 1.2))
    nearest, others = meeting_points(full, trials(lambda x: x - 1.4, lambda x: 1), 1, [])
    assert (nearest.at, others) == (pytest.approx(1.5), [])


def test_no_root_is_none():
    assert meeting_points(square_less(-1), square_less(-1), 1, []) == (None, [])
