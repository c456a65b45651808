"""The learner and its parts, on small synthetic samples whose best rule is known."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats

from payoffdsl.rights import refining
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.learning import Learner, is_varied
from payoffdsl.rights.profiles import Profile, spread_of
from payoffdsl.rights.refining import is_better, refined, regressed, tuned
from payoffdsl.rights.rules import Basis, Edge, Flag, Logic, edges_of, joined, opposite, shape_of
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.shortfall import shortfalls

PHI = stats.norm.pdf
X, Y, Z, NOISE = special.ndtri(stats.qmc.Sobol(4, seed=1).random(8192)).T


def above(threshold, column=0):
    """An edge whose index is the feature less the threshold."""
    return Edge(Basis((column,), 0), np.array([0.0, 1, 1, 1]), np.array([-threshold, 1.0]))


def linear_edge(constant, on_x, on_y):
    weights = np.array([constant, on_x, on_y, 0, 0, 0, 0], float)
    return Edge(Basis((0, 1), 0), np.array([0.0, 0, 1, 1, 1, 1]), weights)


def learnt(features, gains, levels=1, observed=None, discrete=(), least=0.01, rough=False):
    decision = Decision(None, None, None, [], levels, observed or levels, frozenset(discrete))
    sample = Sample(features, gains)
    rule = Learner(decision, [0.0] * levels, least, rough).rule(sample)
    return rule, sample.holds(rule)


def flags_of(rule):
    if isinstance(rule, Logic):
        return {flag for part in rule.parts for flag in flags_of(part)}
    return {rule} if isinstance(rule, Flag) else set()


def columns_of(rule):
    return {edge.basis.columns for edge in edges_of(rule)}


def best_with_one_threshold(index, gains):
    return np.cumsum(gains[np.argsort(-index)]).max()


# Profiles


def test_a_spread_is_that_of_the_bulk():
    assert spread_of(5 + 3 * X) == pytest.approx(3, rel=0.005)
    assert spread_of(np.where(abs(X) > 2, 1e6 * X, X)) == pytest.approx(1, rel=0.005)
    rare = np.arange(100.0) < 4
    assert spread_of(rare.astype(float)) == pytest.approx(np.sqrt(0.04 * 0.96))
    assert 0 < spread_of(np.ones(9)) < 1e-9


@pytest.mark.parametrize("noise", [0.05, 0.5, 3])
def test_the_smoother_is_whittakers_at_the_cross_validated_penalty(noise):
    gains = np.sin(2 * X) + noise * np.random.default_rng(0).standard_normal(len(X))
    profile = Profile.of(X, gains)
    binned = stats.binned_statistic(X, gains, bins=80)
    assert profile.points == pytest.approx((binned.bin_edges[1:] + binned.bin_edges[:-1]) / 2)
    assert profile.counts.tolist() == np.histogram(X, 80)[0].tolist()
    means = np.nan_to_num(binned.statistic)
    weights = (profile.counts + 1e-3) / profile.variances
    differences = np.diff(np.eye(80), 3, axis=0)
    fits = {}
    for penalty in np.logspace(-3, 5, 33) * weights.mean():
        hat = linalg.solve(
            np.diag(weights) + penalty * differences.T @ differences, np.diag(weights)
        )
        freedom = np.count_nonzero(profile.counts) - 1.2 * hat.trace()
        if freedom > 4:
            fits[weights @ (means - hat @ means) ** 2 / freedom**2] = hat @ means
    assert profile.means == pytest.approx(fits[min(fits)], abs=1e-5)


def test_a_profile_measures_the_noise_where_it_is():
    index = np.tile(np.arange(80.0), 100)
    signs = np.repeat([1, -1], 4000)
    profile = Profile.of(index, 7 + signs * np.where(index < 40, 1, 3))
    # Some 627 neighbouring paths, 20 with the usual variance of 5, and a fiftieth of that.
    expected = [(626.7 * variance + 20 * 5) / 646.7 + 0.1 for variance in (1, 9)]
    assert profile.variances[[20, 60]] == pytest.approx(expected, rel=1e-4)
    assert profile.means == pytest.approx(7)


def test_wild_paths_fall_in_the_end_bins():
    index = np.append(2 + X.clip(-4, 4), [-1e6, 1e6, 1e6])
    profile = Profile.of(index, np.ones(len(index)))
    assert profile.points[[0, -1]] == pytest.approx([2 - 4.15, 2 + 4.15], abs=0.02)
    assert profile.counts[[0, -1]].tolist() == [1, 2]


def tabulated(function):
    points = np.arange(80.0)
    return Profile(points, np.full(80, 2.0), function(points), np.ones(80))


def test_a_profile_is_interpolated_linearly_and_flat_beyond_its_ends():
    profile = tabulated(np.square)
    index = np.array([-5, 0.25, 10.5, 78.5, 200])
    expected = np.interp(index, profile.points, profile.means)
    assert profile.at(index) == pytest.approx(expected, rel=1e-4)
    assert profile.rescaled(10, 4).at((index - 10) / 4) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("function", "threshold", "low", "high", "is_inside"),
    [
        (lambda x: x - 30.25, 30.25, 30.25, np.inf, True),
        (lambda x: 30.25 - x, np.inf, -np.inf, 30.25, True),
        (lambda x: 10.25 - abs(x - 40), np.inf, 29.75, 50.25, True),
        (lambda x: abs(x - 20) - 15.25, 35.25, 4.75, 35.25, False),
        (lambda x: x + 1, -np.inf, -np.inf, np.inf, True),
    ],
)
def test_the_best_thresholds_are_the_zeros_of_the_gain(function, threshold, low, high, is_inside):
    profile = tabulated(function)
    assert profile.best_threshold() == threshold
    assert profile.best_range() == (2 * profile.means.clip(0).sum(), low, high, is_inside)


def test_a_threshold_is_between_the_bins_if_the_gain_keeps_its_sign():
    profile = tabulated(lambda x: (x >= 30) * 1.0 - (x < 29))
    assert profile.best_threshold() == 28.5


# Rules


def test_rules_follow_boolean_algebra():
    one, other = np.array(list(itertools.product([False, True], repeat=2))).T
    sample = Sample([one, other], np.zeros(4))
    lefts = {Flag(0, 1): one, opposite(Flag(0, 1)): ~one, True: True, False: False}
    rights = {above(1, column=1): other, True: True, False: False}
    for (left, a), (right, b) in itertools.product(lefts.items(), rights.items()):
        assert (sample.holds(joined("and", left, right)) == (a & b)).all()
        assert (sample.holds(joined("or", left, right)) == (a | b)).all()
    edge = above(1, column=1)
    assert (sample.decided_by(edge, joined("and", Flag(0, 1), edge)) == one).all()
    assert (sample.decided_by(edge, joined("or", Flag(0, 1), edge)) == ~one).all()


def test_a_shape_leaves_out_the_weights_alone():
    def shape(op="and", least=1, threshold=0, column=0):
        return shape_of(joined(op, Flag(2, least), above(threshold, column)))

    assert shape() == shape(threshold=3)
    assert len({shape(), shape(op="or"), shape(least=2), shape(column=1)}) == 4


@pytest.mark.parametrize("levels", [2, 3, 4, 5])
def test_a_basis_has_the_terms_that_it_states(levels):
    generator = np.random.default_rng(levels)
    features = generator.normal(4, np.linspace(0.1, 0.4, levels + 1), (50, levels + 1)).T
    initials = np.linspace(3.9, 4.2, levels)
    basis = Basis(tuple(range(levels + 1)), levels)
    z = stats.zscore(features, axis=1)
    moves = (features[:-1] - initials[:, None]) / features[:-1].std(axis=1).mean()
    pairs = [a - b for a, b in itertools.combinations(z[:-1], 2)]
    gaps = np.array(pairs) if levels < 5 else z[:-1] - z[:-1].mean(axis=0)
    gaps /= gaps.std(axis=1).mean() + 1e-3
    knots = [-1.6, -0.9, -0.4, 0, 0.4, 0.9, 1.6] if levels == 2 else [-0.9, 0, 0.9]
    corners = [*itertools.product(gaps, knots), (z[-1], -0.5), (z[-1], 1)]
    expected = [
        *z,
        *(special.logsumexp(k * moves, axis=0) / k for k in (-2, 2, -8, 8)),
        *(np.hypot(x - knot, np.sqrt(0.03 + knot**2 / 10)) for x, knot in corners),
    ]
    np.testing.assert_allclose(basis.terms(features, basis.numbers(features, initials)), expected)


# Refining


def test_a_ridge_regression_is_scipys_least_squares():
    terms = np.array([X, Y, X + Z])[:, :20]
    towards = np.array([1.0, -2, 3])
    stacked = np.vstack([terms.T, 3 * np.eye(3)])
    expected = linalg.lstsq(stacked, np.append(NOISE[:20], 3 * towards))[0]
    assert regressed(terms, NOISE[:20], 9, towards) == pytest.approx(expected)
    twice = np.array([X, X], np.float32) * 100
    assert regressed(twice, 200 * X) == pytest.approx([1, 1], abs=0.2)


def test_a_better_rule_gains_enough_and_by_more_than_its_noise():
    gains = np.array([3.0, -4, 50, 60])
    new, old = np.array([[1, 0, 1, 0], [0, 1, 1, 0]], bool)  # it gains 3 + 4, with an error of 5
    assert is_better(new, old, gains, 6.9, sure=1.39)
    assert not is_better(new, old, gains, 7, sure=0)
    assert not is_better(new, old, gains, 0, sure=1.41)
    assert not is_better(old, new, gains, 0, sure=0)
    for paths, expected in ((9, False), (10, True)):  # n equal gains are √n standard errors
        assert is_better(np.ones(paths, bool), np.zeros(paths, bool), np.ones(paths), 0) == expected


def test_a_step_is_the_weighted_regression_that_it_states():
    terms = np.array([np.ones(300), X[:300], Y[:300]])
    gains = np.tanh(X + Y / 2)[:300] + NOISE[:300] / 5
    fit = refining._Centred.of(np.array([0.3, 2, 0]), terms, gains)
    assert fit.index == pytest.approx(fit.weights @ terms)
    assert (spread_of(fit.index), fit.profile.best_threshold()) == pytest.approx((1, 0), abs=1e-9)
    near = abs(fit.index) < 4 * 0.4
    index, terms_near, profile = fit.index[near], terms[:, near], fit.profile
    rises = np.gradient(profile.means, profile.points)
    rises = rises.clip(np.interp(0, profile.points, rises) / 2)
    f, slope, precision = (
        np.interp(index, profile.points, x) for x in (profile.means, rises, profile.variances**-0.5)
    )
    trust = precision / (1 + (index / 0.4) ** 2)
    design = np.vstack([(np.vstack([terms_near * slope, terms_near * f]) * trust).T, np.eye(6) / 4])
    targets = np.hstack([(gains[near] - f) * trust, 0, -fit.weights[1:] / 4, 0, 0, 0])
    expected = fit.weights + linalg.lstsq(design, targets)[0][:3]
    assert refining._step(fit, terms, gains, 0.4) == pytest.approx(expected)


def test_a_step_that_does_harm_is_shortened_or_not_taken(monkeypatch):
    terms = np.array([np.ones(len(X)), X, Y])
    fit = refining._Centred.of(np.array([0.0, 1, 0]), terms, X + Y / 5)

    def tilt_after_a_step_to(tilt):
        monkeypatch.setattr(refining, "_step", lambda *_: np.array([0, 1, tilt]))
        weights = refining._improved(fit, terms, X + Y / 5, 1).weights
        return weights[2] / weights[1]

    def part_way(fraction, tilt):
        return fraction * tilt / (fraction + (1 - fraction) * np.hypot(1, tilt))

    assert tilt_after_a_step_to(0.3) == pytest.approx(0.3)
    assert tilt_after_a_step_to(0.7) == pytest.approx(part_way(0.5, 0.7), rel=0.03)
    assert tilt_after_a_step_to(2.0) == pytest.approx(part_way(0.2, 2.0), rel=0.03)
    assert tilt_after_a_step_to(-1.0) == 0


@pytest.mark.parametrize("steepness", [1, np.exp(Y / 2)])
def test_an_edge_turns_to_where_the_gain_changes_sign(steepness):
    truth = X + Y / 2 - 0.3
    sample = Sample([X, Y], np.tanh(truth) * steepness + NOISE / 10)
    edge = refined(linear_edge(0, 3, 0), sample)
    assert np.mean(sample.holds(edge) != (truth > 0)) < 0.01
    assert spread_of(sample.index(edge)) == pytest.approx(3, rel=0.02)


def test_few_paths_move_only_the_threshold_and_fewer_move_nothing():
    def weights(paths):
        return refined(
            linear_edge(0, 1, 0), Sample([X[:paths], Y[:paths]], (X + Y - 1)[:paths])
        ).weights

    assert weights(39).tolist() == [0, 1, 0, 0, 0, 0, 0]
    assert weights(40)[0] < 0
    assert weights(999)[:3] == pytest.approx([-1, 1, 0], abs=0.05)
    assert weights(1000)[2] > 0.5


def test_each_edge_is_tuned_on_the_paths_that_it_decides():
    flag = Flag(1, 0)
    rule = joined("or", joined("and", flag, above(0)), joined("and", opposite(flag), above(0)))
    edges = edges_of(tuned(rule, Sample([X, Y], X - np.where(Y >= 0, 0.5, -0.7))))
    assert [-x.weights[0] / x.weights[1] for x in edges] == pytest.approx([0.5, -0.7], abs=0.002)


# The learner


def test_a_rule_with_nothing_to_learn_is_always_or_never():
    assert learnt([X], np.exp(X))[0] is True
    assert learnt([X], -np.exp(X))[0] is False
    assert learnt([X], 0 * X)[0] is False
    assert learnt([X[:39]], X[:39] + 0.5)[0] is True
    assert isinstance(learnt([X[:40]], X[:40])[0], Edge)
    assert learnt([np.ones(len(X))], X - 0.1)[0] is False


def test_rounding_is_not_variation():
    assert not is_varied(np.array([100, 100.0009]))
    assert is_varied(np.array([-100, -100.0011]))
    assert not is_varied(np.array([0, 0.9e-8]))
    assert is_varied(np.array([0, 1.1e-8]))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_edge_must_gain_a_quarter_of_the_least_gain(sign):
    gains = sign * (X - 1)
    worth = (X - 1).clip(0).sum()
    rule, holds = learnt([X], gains, least=3.9 * worth)
    assert isinstance(rule, Edge)
    assert np.mean(holds != (gains > 0)) < 0.001
    assert learnt([X], gains, least=4.1 * worth)[0] is (sign < 0)


@pytest.mark.parametrize(("sign", "op"), [(1, "or"), (-1, "and")])
@pytest.mark.parametrize("middle", [0.3, -0.3])
def test_a_rule_has_two_sides_if_the_second_gains_enough(sign, op, middle):
    gains = sign * (abs(X - middle) - 1.2)
    lesser_tail = (-np.sign(middle) * X < -1.5) * abs(gains)
    rule, holds = learnt([X], gains, least=0.9 * lesser_tail.sum())
    assert (rule.op, len(edges_of(rule))) == (op, 2)
    assert np.mean(holds != (gains > 0)) < 0.002
    rule, holds = learnt([X], gains, least=1.1 * lesser_tail.sum())
    assert isinstance(rule, Edge)
    assert np.mean(holds != ((gains > 0) ^ (lesser_tail > 0))) < 0.002


@pytest.mark.parametrize("truth", [np.minimum(X, Y) + 0.4, np.maximum(X, Y) - 0.7, X - 2 * Y])
@pytest.mark.parametrize(("rough", "wrong"), [(False, 0.013), (True, 0.02)])
def test_a_rule_on_two_levels(truth, rough, wrong):
    holds = learnt([X, Y], truth + NOISE / 10, levels=2, rough=rough)[1]
    assert np.mean(holds != (truth > 0)) < wrong


@pytest.mark.parametrize(("own_part", "columns"), [(0.02, (0,)), (0.04, (0, 1))])
def test_a_state_that_repeats_a_level_is_left_out(own_part, columns):
    state = X + X * X / 10 + own_part * Y
    assert columns_of(learnt([X, state], X + NOISE / 10, observed=2)[0]) == {columns}


def test_a_rule_reads_the_carried_features_that_matter():
    truth = X - Z / 2
    rule, holds = learnt([X, Y, 5 + Z / 100], truth + NOISE / 10)
    assert columns_of(rule) == {(0, 2)}
    assert np.mean(holds != (truth > 0)) < 0.01


def test_a_rule_reads_only_the_four_carried_features_that_matter_most():
    carried = np.random.default_rng(0).standard_normal((5, len(X)))
    gains = X + np.array([0.5, -0.6, 0.2, 0.7, 0.5]) @ carried
    assert columns_of(learnt([X, *carried], gains)[0]) == {(0, 1, 2, 4, 5)}


@pytest.mark.parametrize(("discrete", "cost"), [((), 5), ((1,), 30)])
def test_a_carried_feature_must_repay_its_cost(discrete, cost):
    count = np.round(4 * Y)
    gains = X + count / 8
    worth = gains.clip(0).sum() - best_with_one_threshold(X, gains)
    for factor, columns in ((0.9, (0, 1)), (1.1, (0,))):
        rule = learnt([X, count], gains, discrete=discrete, least=factor * worth / cost)[0]
        assert columns_of(rule) == {columns}


@pytest.mark.parametrize("shift", [0.5, -0.5])
def test_a_flag_that_only_adds_exercises_is_nested(shift):
    is_on = Y > 0
    gains = X + np.where(is_on, shift, -shift)
    rule, holds = learnt([X, is_on], gains, discrete=[1])
    flag = Flag(1, 0.5)
    assert isinstance(rule.parts[0], Edge)
    assert rule.parts[1].parts[0] == (flag if shift > 0 else opposite(flag))
    assert np.mean(holds != (gains > 0)) < 0.002


def test_a_flag_that_reverses_the_rule_splits_it_exactly():
    gains = np.where(Y > 0, X - 0.5, -X - 0.2)
    rule, holds = learnt([X, Y > 0], gains, discrete=[1])
    assert [part.op for part in rule.parts] == ["and", "and"]
    assert np.mean(holds != (gains > 0)) < 0.002


def test_a_count_splits_the_rule_at_the_values_that_matter(monkeypatch):
    monkeypatch.setattr("payoffdsl.rights.learning.FIRST_PATHS", 2048)  # so that flags are ranked
    count = np.digitize(Y, [-1, -0.5, 0, 0.5, 1])
    gains = X - 0.6 * (count >= 2) - 0.6 * (count >= 5)
    rule, holds = learnt([X, count], gains, discrete=[1], least=1)
    assert flags_of(rule) == {Flag(1, 1.5), Flag(1, 4.5)}
    assert np.mean(holds != (gains > 0)) < 0.002


@pytest.mark.parametrize(("paths", "is_split"), [(39, False), (40, True)])
@pytest.mark.parametrize("rare_value", [0, 1])
def test_a_flag_needs_paths_on_both_sides(paths, is_split, rare_value):
    is_rare = np.arange(len(X)) < paths
    rule = learnt([X, is_rare == rare_value], X - 9 * is_rare, discrete=[1])[0]
    assert bool(flags_of(rule)) == is_split


@pytest.mark.parametrize(
    ("is_on", "threshold_when_on", "cost"),
    [
        (X + Y < 0, -0.5, 20),  # sooner where the index is lower: a band
        (X + Y > 0, 0.5, 20),
        (X + Y < 0, 0.5, 5),
        (X + Y > 0, -0.5, 5),
        (X / 10 + Y < 0, -0.5, 5),  # the flag hardly follows the index
    ],
)
def test_a_flag_costs_more_if_it_makes_a_band(is_on, threshold_when_on, cost):
    gains = X - np.where(is_on, threshold_when_on, -threshold_when_on)
    worth = gains.clip(0).sum() - best_with_one_threshold(X, gains)
    for factor, is_split in ((0.93, True), (1.07, False)):
        rule = learnt([X, is_on], gains, discrete=[1], least=factor * worth / cost)[0]
        assert bool(flags_of(rule)) == is_split


# The shortfall


def test_a_misplaced_threshold_falls_short_by_the_gain_in_between():
    losses = shortfalls(above(0.5), Sample([X], X + NOISE / 10))
    assert losses.shape == (2, len(X) // 2)
    assert losses.mean(axis=1) == pytest.approx([PHI(0) - PHI(0.5)] * 2, rel=0.02)
    assert abs(shortfalls(above(0), Sample([X], X + NOISE / 10)).mean(axis=1)).max() < 1e-4


@pytest.mark.parametrize(
    ("rule", "gains", "expected"),
    [
        (above(0), X + Y, (np.sqrt(2) - 1) * PHI(0)),
        (False, X, PHI(0)),
        (True, 2 * X, 2 * PHI(0)),
        (above(0), X + 3 * np.random.default_rng(0).standard_normal(len(X)), 0),
    ],
)
def test_a_rule_of_the_wrong_form_falls_short_and_noise_is_no_shortfall(rule, gains, expected):
    from_its_form = shortfalls(rule, Sample([X, 7 + Y / 50], gains))[1].mean()
    if expected:
        assert 0.9 * expected < from_its_form < 1.02 * expected  # the regression is not perfect
    else:
        assert -0.05 < from_its_form < 0.005


def test_a_form_is_not_judged_on_few_paths_or_no_features():
    assert not shortfalls(False, Sample([X[:3998]], X[:3998])).any()
    assert shortfalls(False, Sample([X[:4000]], X[:4000])).any()
    assert not shortfalls(False, Sample([np.ones(len(X))], X)).any()
