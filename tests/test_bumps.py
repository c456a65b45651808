"""Second-order Greeks: the size of each bump, and the differences taken over it."""

import math

import numpy as np
import pytest
from support import above, market, paying, product

from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.second_order import Bump, bumps, differences
from payoffdsl.inputs.binding import bind
from payoffdsl.sampling.options import Sampling

WEEK = math.sqrt(7 / 365)
WATCH = "continuously from 2026-01-01 until 2026-04-01"


def bumps_of(note, **underlyings):
    return bumps(bind(note, market(**underlyings), None))


def one_day_read(formula):
    return product(f"let X = A at 2026-01-08\non 2027-01-01:\n    pay {formula}")


@pytest.mark.parametrize(
    ("note", "size"),
    [
        (paying("A"), 0.5),
        (paying("A", day="2026-01-08"), 100 * 0.05 * 0.25 * WEEK),
        (one_day_read("X"), 0.5),
        (one_day_read("1 if X > 101 else 0"), 100 * 0.05 * 0.25 * WEEK),
        (one_day_read("1 if X > 85 else 0"), 100 * 0.05 * math.log(100 / 85) / 3),
        (one_day_read("1 if X + A > 200 else 0"), 100 * 0.05 * 0.25 * WEEK),
    ],
)
def test_spot_moves_by_a_twentieth_of_the_distance_over_which_the_price_bends(note, size):
    assert bumps_of(note)[0] == Bump("spot", "A", pytest.approx(size))


def test_a_barrier_narrows_only_the_bump_of_its_own_underlying():
    note = paying("B if A at 2026-01-08 > 101 else 0", "A, B")
    sizes = {bump.asset: bump.size for bump in bumps_of(note, A={}, B={}) if bump.kind == "spot"}
    assert sizes == pytest.approx({"A": 100 * 0.05 * 0.25 * WEEK, "B": 0.5})


@pytest.mark.parametrize(
    ("breach", "size", "is_one_sided"),
    [
        ("A < 98.9", 0.5, False),
        ("A < 99.1", 0.5, True),
        ("A > 100.9", -0.5, True),
        ("A < 99.9 or A > 100.6", 100 * math.log(1.006) / 3, True),
    ],
)
def test_spot_is_never_bumped_across_a_watched_barrier(breach, size, is_one_sided):
    note = paying(f"0 if any(({breach}) over {WATCH}) else 1", day="2026-04-01")
    assert bumps_of(note, A={"vol": 1.0})[0] == Bump("spot", "A", pytest.approx(size), is_one_sided)


@pytest.mark.parametrize(
    ("vol", "sizes"), [(0.25, [0.005]), (0.05, [0.002]), (1.1e-4, [4.4e-6]), (0.9e-4, [])]
)
def test_vols_move_by_half_a_point_or_by_a_part_of_their_room(vol, sizes):
    spot, *of_vols = bumps_of(paying("A"), A={"vol": vol})
    assert [bump.size for bump in of_vols] == pytest.approx(sizes)
    assert spot.size == pytest.approx(min(0.5, 5 * max(vol, 1e-3)))


def test_a_bump_has_two_scenarios():
    bound = bind(paying("A"), market(), None)

    def moved(bump):
        return [value for changes in bump.changes(bound) for value in changes.values()]

    assert moved(Bump("spot", "A", 2)) == [102, 98]
    assert moved(Bump("spot", "A", -2, is_one_sided=True)) == [98, 96]
    assert moved(Bump("vol", "A", 0.01)) == pytest.approx([0.26, 0.24])


def test_the_differences_are_exact_for_quadratics():
    def greeks(a=2.0, b=3.0, vol=0.5):
        return {
            "delta.A": np.array(a * a + 5 * b),
            "delta.B": np.array(7 * a + 3 * b * b),
            "vega.A": np.array(a * a * vol * vol),
        }

    moves = [Bump("spot", "A", 0.3), Bump("vol", "A", 0.1), Bump("spot", "B", -0.4, True)]
    scenarios = [{}, {"a": 2.3}, {"a": 1.7}, {"vol": 0.6}, {"vol": 0.4}, {"b": 2.6}, {"b": 2.2}]
    first_order = [greeks(**moved) for moved in scenarios]
    expected = {"gamma.A": 4, "gamma.B": 18, "gamma.A/B": 6, "vanna.A": 1, "volga.A": 4}
    assert differences(moves, first_order) == pytest.approx(expected)
    del first_order[2]["delta.B"], expected["gamma.A/B"]
    assert differences(moves, first_order) == pytest.approx(expected)


def digital(spot=100, vol=0.25):
    return 100 * math.exp(-0.03) * above(110, spot, vol)


def test_a_digitals_second_order_greeks_less_their_bump_errors_are_the_true_ones():
    bound = bind(paying("100 if A >= 110 else 0"), market(), None)
    sampling = Sampling.of({"paths": 16, "threads": 1, "engine": "numpy"})
    figures = Pricing(bound, sampling, "all").run()
    ds, dv = 0.02, 1e-4
    true = {
        "gamma.A": (digital(100 + ds) - 2 * digital() + digital(100 - ds)) / ds**2,
        "volga.A": (digital(vol=0.25 + dv) - 2 * digital() + digital(vol=0.25 - dv)) / dv**2,
        "vanna.A": sum(
            i * j * digital(100 + i * ds, 0.25 + j * dv) for i in (1, -1) for j in (1, -1)
        )
        / (4 * ds * dv),
    }
    assert figures.step_errors.keys() == true.keys()
    for key, value in true.items():
        error = figures.by_scramble[key].mean() - value
        assert abs(error) < 1e-3 * abs(value)
        assert figures.step_errors[key].mean() == pytest.approx(error, rel=0.05)

    named = Pricing(bound, sampling, "first", False, gammas=["A"]).run().by_scramble
    assert "gamma.A" in named
    assert "volga.A" not in named
    assert "gamma.A" not in Pricing(bound, sampling, "first", False, gammas=["B"]).run().by_scramble
