"""Sobol points, normals, the shapes of paths, their coupling and their sums, each by itself."""

import math

import numpy as np
import pytest
from scipy import special, stats
from support import errors_of, market, paying, product

from payoffdsl.inputs.binding import bind
from payoffdsl.sampling import batches, coupling, numbers
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import Batch, PathMaker, _bisected


def reversed_bits(values):
    return np.array([int(f"{x:032b}"[::-1], 2) for x in values], np.uint32)


def maker_of(note, quoted=None, keys=(), seed=0, sobol=True):
    bound = bind(note, quoted or market(), None)
    simulation = bound.compilation.simulation
    return PathMaker(simulation, bound.known, keys, seed, sobol), simulation, bound.known


def weekly(weeks, amount="A", underlyings="A"):
    schedule = f"every 7 days after 2026-01-01 until 2026-01-01 + {7 * weeks} days"
    return product(f"on {schedule}:\n    pay {amount}", underlyings)


def is_stratified(normals):
    """Whether each of n equally likely intervals has one of the n numbers."""
    cells = np.floor(special.ndtr(normals) * len(normals))
    return sorted(cells) == list(range(len(normals)))


@pytest.mark.parametrize("first", [0, 48, 2**16 + 16])
def test_a_block_of_sobol_points_is_scipys(first):
    generator = stats.qmc.Sobol(12, scramble=False, bits=32)
    points = generator.random_base2((first + 15).bit_length())
    index = np.arange(len(points))
    in_order = points[np.argsort(index ^ (index >> 1))]  # SciPy counts in Gray code
    block = numbers.sobol_block(12, first, 16)
    ours = reversed_bits(block.T.ravel()) / 2**32
    assert ours.tolist() == in_order[first : first + 16].ravel().tolist()


def test_scrambling_is_one_to_one_on_the_leading_digits_and_depends_on_every_key():
    keys = numbers.random_bits(np.random.default_rng(0), 3).reshape(3, 1)
    points = np.arange(2**12, dtype=np.uint32)
    mixed = numbers.scrambled(points, keys)
    assert len(set(mixed % 2**12)) == 2**12
    assert (numbers.scrambled(points + 2**12, keys) % 2**12 == mixed % 2**12).all()
    for changed in np.eye(3, dtype=np.uint32):
        assert np.mean(numbers.scrambled(points, keys ^ 2 * changed[:, None]) != mixed) > 0.99


@pytest.mark.parametrize("cell", [16, 100, 8191, 12_000, 2**14 - 17])
def test_a_cell_of_normals_has_the_quantiles_and_the_mean_of_its_probabilities(cell):
    first = reversed_bits([cell << 18])[0]
    normals = np.empty(2**18)
    numbers.normals(first + (np.arange(2**18, dtype=np.uint32) << 14), normals)
    middles = np.arange(0, 2**18, 4099)
    exact = special.ndtri((cell + (middles + 0.5) / 2**18) / 2**14)
    assert normals[middles] == pytest.approx(exact, abs=1e-4)
    low, high = stats.norm.pdf(special.ndtri(np.array([cell, cell + 1]) / 2**14))
    assert normals.mean() == pytest.approx((low - high) * 2**14, abs=2e-8)


def test_normals_in_the_tails_are_exact():
    uniforms = np.array([0, 12345, 16 * 2**18 - 1, 2**32 - 16 * 2**18, 2**32 - 1])
    normals = np.empty(5)
    numbers.normals(reversed_bits(uniforms), normals)
    assert normals == pytest.approx(special.ndtri((uniforms + 0.5) / 2**32), rel=1e-12)


def test_two_standard_errors_are_students_interval():
    means = np.random.default_rng(0).normal(5, 2, 16)
    estimate = estimate_of(means)
    assert estimate.value == pytest.approx(means.mean())
    half_width = stats.t.ppf(special.ndtr(2), 15) * stats.sem(means)
    assert 2 * estimate.stderr == pytest.approx(half_width, rel=3e-5)
    assert estimate_of(np.full(16, 0.1)).stderr == 0
    assert str(estimate_of(np.full(16, -0.0)).value) == "0.0"


def test_a_bridge_takes_the_end_and_then_the_middles():
    assert _bisected(range(8)) == [7, 3, 1, 5, 0, 2, 4, 6]


@pytest.mark.parametrize(("weeks", "shapes"), [(5, 5), (64, 64), (65, 32)])
def test_shapes_are_orthonormal_and_the_position_is_along_the_ray(weeks, shapes):
    maker, simulation, _ = maker_of(weekly(weeks, "A + B", "A, B"), market(A={}, B={}))
    np.testing.assert_allclose(maker.times.T @ maker.times, np.eye(shapes), atol=1e-12)
    np.testing.assert_allclose(maker.drivers.T @ maker.drivers, np.eye(2), atol=1e-12)
    assert maker.times[:, 0] == pytest.approx(simulation.ray.weights)
    batch = maker.batch(0, 64)
    np.testing.assert_allclose(maker.ray @ batch.normals, batch.position, atol=1e-12)
    assert all(map(is_stratified, batch.position.reshape(16, 64)))
    covariance = np.cov(batch.normals)
    assert covariance.diagonal().mean() == pytest.approx(1, abs=0.01)
    assert abs(covariance - np.eye(2 * weeks)).max() < 0.25


def test_the_first_shapes_in_time_settle_the_key_dates():
    maker = maker_of(weekly(8), keys=[1, 4])[0]
    for shapes, step in ((2, 7), (3, 1), (4, 4)):
        assert maker.times[: step + 1, shapes:].sum(axis=0) == pytest.approx(0, abs=1e-12)
    motions = np.cumsum(maker.times, axis=0)[[1, 4, 7]] / np.sqrt([[2], [5], [8]])
    explained = (motions**2).sum(axis=0)[maker.ranked[1:]]
    assert maker.ranked[0] == 0
    assert (np.diff(explained) < 1e-12).all()


def test_the_drivers_shapes_are_the_ray_and_then_principal_components():
    correlations = {"correlations": {"default": 0.2, "A/B": 0.8}}
    quoted = market(A={}, B={}, C={}, extra=correlations)
    maker, simulation, known = maker_of(paying("A + B + C", "A, B, C"), quoted)
    moves = simulation.drivers.matrix(known) @ maker.drivers
    assert moves[:, 0] == pytest.approx(abs(moves[0, 0]))
    assert moves[:, 1] @ moves[:, 2] == pytest.approx(0, abs=1e-12)
    assert abs(moves[:, 2]) == pytest.approx([0.1**0.5, 0.1**0.5, 0])  # A against B matters least
    assert maker.ranked.tolist() == [0, 1, 2]


def test_a_batch_depends_on_its_seed_and_its_points_alone():
    def positions(first, points, **options):
        return maker_of(weekly(5), **options)[0].batch(first, points).position.reshape(16, points)

    assert (positions(8, 8) == positions(0, 16)[:, 8:]).all()
    assert not np.isin(positions(0, 8, seed=1), positions(0, 8)).any()
    assert not np.isin(positions(0, 8, sobol=False), positions(8, 8, sobol=False)).any()
    assert not any(map(is_stratified, positions(0, 64, sobol=False)))


@pytest.mark.parametrize(("vol", "growth", "width"), [(0.9, 1, 1), (0.9, 2, 1.8), (2, 2, 3)])
def test_a_widened_path_is_weighted_by_the_ratio_of_the_densities(vol, growth, width):
    maker, simulation, known = maker_of(paying("A"), market(A={"vol": vol}))
    usual = maker.batch(0, 4).position
    maker.widen(simulation, known, growth)
    batch = maker.batch(0, 4)
    assert batch.position == pytest.approx(width * usual)
    if width == 1:
        assert batch.weights is None
    else:
        ratio = stats.norm.pdf(batch.position) / stats.norm.pdf(batch.position, scale=width)
        assert batch.weights == pytest.approx(ratio)


def test_a_later_market_follows_the_same_motion():
    note = product("on [2026-03-01, 2026-07-01, 2027-01-01]:\n    pay A")
    leader = maker_of(note, keys=[0, 1, 2])[0]
    follower = maker_of(note, market(date="2026-01-11"), keys=[0, 1, 2])[0]
    leader.follow(follower)
    assert leader.leader is None  # it starts sooner
    follower.follow(leader)
    batch = follower.batch(0, 4)
    np.testing.assert_allclose(batch.normals, leader.batch(0, 4).normals)
    assert batch.position == pytest.approx(follower.ray @ batch.normals)


def test_a_follower_with_a_mirror_keeps_the_motion_on_its_key_date():
    leader = maker_of(weekly(12), keys=[1, 11])[0]
    later = market(date="2026-01-14", extra={"fixings": {"A": {"2026-01-08": 100}}})
    follower = maker_of(weekly(12), later, keys=[0, 10], seed=5)[0]
    follower.follow(leader)
    led, followed = leader.batch(0, 64), follower.batch(0, 64)
    end = np.sqrt(np.array([14] + [7] * 10) / 84) @ followed.normals
    assert end == pytest.approx(led.normals.sum(axis=0) / math.sqrt(12))
    assert abs(np.cov(followed.normals) - np.eye(11)).max() < 0.12
    follower._mirror *= 0
    unmirrored = follower.batch(0, 64)
    assert np.var(followed.position - led.position) < np.var(unmirrored.position - led.position)


def test_the_days_before_the_first_key_date_are_spread_out():
    assert coupling.aligned(np.array([10.0, 15, 20, 30]), 0, 20).tolist() == [0, 10, 20, 30]


def test_carried_steps_are_standard_and_overlap_the_old_ones_as_their_times_do():
    old = np.array([0.0, 4, 5, 9, 11])
    new = np.array([0.0, 1, 3, 5, 10, 13, 14])
    given = np.random.default_rng(0).standard_normal((4, 100_000))
    normals = coupling.carried(given, old, new, np.random.default_rng(1))
    overlaps = (np.minimum.outer(new[1:], old[1:]) - np.maximum.outer(new[:-1], old[:-1])).clip(0)
    expected = overlaps / np.sqrt(np.outer(np.diff(new), np.diff(old)))
    np.testing.assert_allclose(np.cov(normals, given)[:6], np.c_[np.eye(6), expected], atol=0.015)
    np.testing.assert_allclose(np.sqrt([1, 2, 2]) @ normals[:3], [2, 1] @ given[:2], atol=1e-12)
    assert coupling.carried(given, old, old + 1e-7, None) is given


def test_a_mirror_turns_one_ray_into_the_other_and_holds_the_key_dates():
    times = np.array([0.0, 1, 5, 14, 18])
    held = np.array([[1, 2, 3, 0], [0, 0, 0, 1]])
    one = np.array([2, -1, 0, 0]) / math.sqrt(5)
    other = np.array([3, 0, -1, 0]) / math.sqrt(10)
    mirror = coupling.mirror(one + held[0], other, times, times, [2, 3])
    assert held @ mirror == pytest.approx([0, 0])
    assert one - 2 * mirror * (mirror @ one) == pytest.approx(other)
    assert not coupling.mirror(one, one + other / 100, times, times, [2, 3]).any()
    assert not coupling.mirror(held[0] + one / 100, other, times, times, [2, 3]).any()


@pytest.mark.parametrize("paths", [16, 17, 100, 129, 256])
def test_tasks_count_each_path_once(paths):
    maker = maker_of(paying("A"))[0]
    maker.most_points = 4
    tasks = list(batches.tasks_for(maker, paths))
    counts = sum(task.counted.sum(axis=1) for task in tasks)
    assert counts.tolist() == np.bincount(np.arange(paths) % 16).tolist()
    assert len(tasks) == math.ceil(paths / 64)
    assert tasks[0].points == {16: 1, 17: 2}.get(paths, 4)
    assert list(batches.tasks_for(maker, paths, done=64)) == tasks[1:]


def test_means_are_weighted_and_leave_out_paths_that_do_not_count():
    counted = np.array([[1.0, 1], [1, 0]])
    total = batches.summed(np.array([[1.0, 5, 7, 9]]), counted, np.array([3.0, 1, 2, 2]))
    assert total.tolist() == [[8, 14], [4, 2], [2, 1]]
    assert batches.means_of(total).tolist() == [[2, 7]]
    shown = []
    sampling = Sampling(6, 0, 1, "numpy", None, lambda *done: shown.append(done))
    assert (batches.accumulate([total, total], 6, sampling.part(1, 3)) == 2 * total).all()
    assert shown == [(9, 18), (12, 18)]


def test_a_batch_in_parts_has_the_same_sums():
    maker, simulation, known = maker_of(paying("A"))
    maker.widen(simulation, known, 8)
    task = batches.Task(0, 256, 4000)
    sizes = []

    def measure(batch):
        sizes.append(len(batch.position))
        return batch.position

    whole = batches.batch_sums(measure, maker, task)
    for rows in (300, 10**6):
        assert batches.batch_sums(measure, maker, task, rows) == pytest.approx(whole)
    assert sizes == [4096, 2048, 2048, 1024, 1024, 1024, 1024]
    parts = Batch(np.zeros((2, 8)), np.random.SeedSequence(1)).parts(4)
    assert len({part.seed.generate_state(1)[0] for part in parts}) == 4


@pytest.mark.parametrize(
    ("key", "least"), [("paths", 16), ("seed", 0), ("threads", 1), ("steps", 1)]
)
def test_options_are_whole_numbers_with_a_floor(key, least):
    assert Sampling.of({key: float(least), "engine": "numpy"}).options[key] == least
    for wrong in (least - 1, least + 0.5):
        assert f"at least {least}," in errors_of(Sampling.of, {key: wrong})[0].message
