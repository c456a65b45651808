"""The search for boundary terms, on surfaces whose roots are known on every path."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import market, product

from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import bind
from payoffdsl.jumps.boundaries import Boundaries
from payoffdsl.sampling.paths import PathMaker
from payoffdsl.search.crossings import Crossings, chances_of, picked, scan
from payoffdsl.search.directions import BoundarySearch, measured_scales, pilot_normals
from payoffdsl.search.family import Family
from payoffdsl.search.rays import Probe, Rays, density

PHI = stats.norm.pdf
ALONG_X, ALONG_Y = np.eye(2)[:, :, None]
NORMALS = np.array([[0.1, -1.0, 2.0], [0.4, -0.6, 3.0]])


@pytest.fixture(scope="module")
def plane():
    """A compilation with two normals, x and y, and a term k of 0.3."""
    note = product("terms:\n    k = 0.3\non 2027-01-01:\n    pay k * A + B", "A, B")
    bound = bind(note, market(A={}, B={}), None, alone=True)
    compilation = bound.compilation
    return SimpleNamespace(
        compilation=compilation,
        known=bound.known,
        maker=PathMaker(compilation.simulation, bound.known, [], 0, True),
        x=compilation.graph.leaf(Op.NORMAL, 0),
        y=compilation.graph.leaf(Op.NORMAL, 1),
        k=compilation.payoff.terms["k"],
    )


def test_a_ray_runs_through_its_path():
    rays = Rays.through(NORMALS, np.array([[0.6], [0.8]]))
    assert rays.position == pytest.approx([0.38, -1.08, 3.6])
    assert rays.at(rays.position) == pytest.approx(NORMALS)
    assert (
        pytest.approx(np.array([[2.6, 3.8], [2, 3]]))
        == rays.take(np.array([2, 2])).at(np.array([4.6, 3.6])).T
    )
    each_its_own = Rays.through(NORMALS, np.array([[1.0, 0, 1], [0, 1, 0]]))
    assert each_its_own.take(np.array([1])).at(5.0).ravel() == pytest.approx([-1, 5])


def test_a_probe_measures_the_jump_and_the_slopes():
    def values(points):
        x = points[0]
        return np.array([7.0 * (x >= 1), 3 * (1 - x), x])

    probe = Probe.at(np.array([1.0, 1, 2]), Rays.through(NORMALS, ALONG_X), values)
    assert probe.jump.tolist() == [7, 7, 0]
    assert probe.slopes == pytest.approx(np.array([[-3] * 3, [1] * 3]))
    assert probe.flipped.tolist() == [[True, True, False], [False] * 3]
    assert density(NORMALS) == pytest.approx(PHI(NORMALS))


@pytest.mark.parametrize("monotone", [True, False])
def test_a_scan_brackets_every_root_within_reach(monotone):
    roots = np.array([-6.6, -6.4, -1, 0.05, 2, 6.4, 6.6])
    seen, hidden = scan(lambda z: z[0] - roots[:, None], Rays.through(NORMALS, ALONG_X), monotone)
    assert sorted(zip(seen.surface, seen.path, strict=True)) == [
        (surface, path) for surface in range(1, 6) for path in range(3)
    ]
    assert seen.g_low == pytest.approx(seen.low - roots[seen.surface])
    assert seen.g_high == pytest.approx(seen.high - roots[seen.surface])
    assert (seen.g_low < 0).all() and (seen.g_high > 0).all()
    assert not len(hidden.path)


def test_two_close_roots_are_seen_only_by_a_path_between_them():
    def gs(z):
        return 0.05**2 - (z[:1] - 0.12) ** 2

    seen, hidden = scan(gs, Rays.through(NORMALS, ALONG_X), monotone=False)
    assert (len(seen.path), hidden.path.tolist()) == (0, [0, 0])
    assert hidden.high[0] == hidden.low[1] == 0.1
    assert hidden.g_low == pytest.approx(gs(hidden.low[None])[0])
    assert hidden.g_high == pytest.approx(gs(hidden.high[None])[0])


def crossings_at(paths, surfaces, roots):
    roots = np.array(roots, float)
    ones = np.ones(len(roots))
    return Crossings(np.array(paths), np.array(surfaces), roots - 1, roots + 3, -2 * ones, 6 * ones)


def test_chances_follow_relevance_and_density_and_add_up_to_the_picks():
    crossings = crossings_at([0, 0, 0], [0, 1, 0], [0, 0, 2])
    weights = np.array([1.01, 3 * 1.01, np.exp(-1) + 0.01])
    expected = weights / weights.sum()
    assert chances_of(crossings, np.array([1, 3]), 1, 1) == pytest.approx(expected)
    assert chances_of(crossings, np.array([1, 3]), 2, 1) == pytest.approx((2 * expected).clip(0, 1))


def test_a_path_whose_roots_are_all_far_out_is_seldom_picked():
    chances = chances_of(crossings_at([0, 1, 2], [0, 0, 0], [0, 0, 20]), np.ones(1), 1, 3)
    assert chances == pytest.approx([1, 1, 0.01 / (1.01 / 2)])


def test_systematic_picks_have_their_chances_and_a_steady_number():
    paths = np.array([0, 0, 0, 2, 2, 2])
    chances = np.array([0.3, 0.9, 0.25, 1.0, 0.45, 0.55])
    offsets = (np.arange(100) + 0.5) / 100
    picks = [picked(paths, chances, np.array([offset, 0, 1 - offset])) for offset in offsets]
    assert np.bincount(np.concatenate(picks)) / 100 == pytest.approx(chances)
    assert {np.sum(paths[chosen] == 2) for chosen in picks} == {2}
    assert picked(paths, chances, np.array([0.75, 0, 0.1])).tolist() == [0, 2, 3, 5]


def by_path(plane, gs, payoff, monotone, others=(), picks=9, offset=0.5):
    """Each path's boundary terms of the derivative by k, searching along x."""
    family = Family(plane.compilation, "numpy", payoff, gs, monotone)
    rays = Rays.through(NORMALS, ALONG_X)
    totals = np.zeros(3)
    for terms in family.contributions(plane.known, rays, others, picks, np.full(3, offset)):
        assert terms.failures == 0
        totals += np.bincount(terms.path, terms.gradient[0], 3)
    return totals


@pytest.mark.parametrize("monotone", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_term_is_the_jump_times_the_density_times_the_speed_of_the_root(plane, monotone, sign):
    g = ((plane.x * 2 + plane.y).exp() - plane.k.exp()) * sign
    expected = -sign * 5 * PHI((0.3 - NORMALS[1]) / 2) / 2
    assert by_path(plane, [g], (g >= 0).select(5, 0), monotone) == pytest.approx(expected, rel=1e-5)


def test_a_direction_counts_by_its_squared_slope(plane):
    g = plane.x * 2 + plane.y - plane.k
    others = [np.broadcast_to(ALONG_Y, NORMALS.shape)]
    expected = -PHI((0.3 - NORMALS[1]) / 2) / 2 * 2 * (4 / 5)
    terms = by_path(plane, [g], (g >= 0).select(1, 0), False, others)
    assert terms == pytest.approx(expected, rel=1e-5)


def test_a_hidden_pair_is_divided_by_the_chance_of_lying_between_its_roots(plane):
    g = plane.k / 120 - (plane.x - 0.12) * (plane.x - 0.12)  # its roots are 0.07 and 0.17
    speed = 1 / 120 / (2 * 0.05)
    chance = stats.norm.cdf(0.17) - stats.norm.cdf(0.07)
    expected = [(PHI(0.07) + PHI(0.17)) * speed / chance, 0, 0]
    assert by_path(plane, [g], (g >= 0).select(1, 0), False) == pytest.approx(expected, rel=1e-5)


def test_surfaces_that_overlap_count_a_jump_once(plane):
    g = plane.x - plane.k
    terms = by_path(plane, [g, g * 2], (g >= 0).select(1, 0), True)
    assert terms == pytest.approx([-PHI(0.3)] * 3, rel=1e-5)


@pytest.mark.parametrize("monotone", [True, False])
def test_picking_some_crossings_is_right_on_average(plane, monotone):
    gs = [plane.x - plane.k, plane.x + plane.k]
    payoff = (gs[0] >= 0).select(1, 0) + (gs[1] >= 0).select(4, 0)
    terms = [by_path(plane, gs, payoff, monotone, picks=1, offset=x) for x in (0.25, 0.75)]
    assert sorted(x[0] for x in terms) == pytest.approx([-2 * PHI(0.3), 8 * PHI(0.3)], rel=1e-5)


def test_a_comparison_is_scaled_by_the_spread_of_its_gap(plane):
    is_rare = (plane.x >= 1.5).select(1, 0)
    sides = {"usual": (plane.x * 3, plane.y * 4), "large": (plane.x + 1e4, plane.k)}
    sides["rare"] = is_rare, plane.k
    normals = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(4096)).T
    boundaries = Boundaries(plane.x, [], [], {}, sides)
    scales = measured_scales(plane.compilation, "numpy", boundaries, plane.known, normals)
    chance = stats.norm.sf(1.5)
    expected = {"usual": 1 / 5, "large": 1 / 2, "rare": (chance * (1 - chance)) ** -0.5}
    assert scales == pytest.approx(expected, rel=0.015)


def search_of(plane, payoff, monotone=(), general=()):
    boundaries = Boundaries(payoff, monotone, general, {}, {"scale.0": (plane.x, plane.k)})
    search = BoundarySearch(plane.compilation, "numpy", boundaries)
    search.calibrate(plane.known, plane.maker)
    return search


def test_a_pilot_run_finds_the_surfaces_with_large_jumps(plane):
    gs = [plane.x - plane.k + shift for shift in (0, 0.5, 1, 99)]
    payoff = (gs[0] >= 0).select(1, 0) + (gs[1] >= 0).select(2, 0)
    (family,) = search_of(plane, payoff, monotone=gs).families
    assert pilot_normals(plane.maker).shape == (2, 256)
    # Squared jumps of 1, 4 and 0, and a surface that is never crossed.
    assert family.relevance**2 == pytest.approx([0.6 + 0.01, 2.4 + 0.01, 0.014, 1.01], rel=0.1)
    assert family.relevance[3] == pytest.approx(1.01**0.5)


def test_three_directions_together_find_a_surface_that_lies_along_the_ray(plane):
    across = plane.maker.drivers[:, 1]
    g = plane.x * float(across[0]) + plane.y * float(across[1]) - plane.k
    search = search_of(plane, (g >= 0).select(1, 0), general=[g])
    generator = np.random.default_rng(0)
    directions = np.array(search._directions(search.families[0], (2, 900), generator))
    assert np.linalg.norm(directions, axis=1) == pytest.approx(np.ones((3, 900)))
    for axis in (plane.maker.ray, across):
        is_along = np.isclose(abs(axis @ directions), 1, rtol=0, atol=1e-12)
        assert (is_along.sum(axis=0) == 1).all()
        assert is_along.mean(axis=1) == pytest.approx([1 / 3] * 3, abs=0.05)
    normals = generator.standard_normal((2, 40_000))
    parts = search.contributions(plane.known, normals, np.random.SeedSequence(0))
    mean = sum(terms.gradient.sum() for _, terms in parts) / 40_000
    assert mean == pytest.approx(-PHI(0.3), rel=0.02)
