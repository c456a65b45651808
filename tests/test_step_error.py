"""The error from steps and bumps: its extrapolation, and each threshold of its warnings."""

import functools
import math

import numpy as np
import pytest
from support import market, needs_fast, paying, product

import payoffdsl
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.step_error import (
    extrapolated,
    paths_to_check,
    step_warnings,
    theta_warnings,
)
from payoffdsl.inputs.binding import bind
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling

SIGNS = np.resize([1.0, -1.0], 16)
SAMPLING = Sampling.of({"paths": 16, "threads": 1, "engine": "numpy"})
HESTON = {"heston": {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": -0.5}}
UNCOVERED = ", which the error bar does not cover"


def figure(value, stderr=0.0):
    return value + SIGNS * stderr / estimate_of(SIGNS).stderr


@functools.cache
def option():
    return bind(paying("A + B", "A, B"), market(A={}, B={"spot": 50}), None)


@functools.cache
def note():
    text = "terms:\n    notional = 1000\non 2027-01-01:\n    pay notional * A / 100"
    return bind(product(text), market(), None)


@functools.cache
def stepped():
    return bind(paying("A", day="2026-07-02"), market(A=HESTON), 8)


def warnings_of(bound, figures, errors):
    by_scramble = ({key: figure(x) for key, x in given.items()} for given in (figures, errors))
    return list(step_warnings(bound, *by_scramble))


@pytest.mark.parametrize(("is_stepped", "order"), [(True, 1), (False, 2)])
def test_extrapolation_recovers_an_error_of_the_right_order(is_stepped, order):
    usual, finer = (np.array(7 + 3 * step**order) for step in (0.2, 0.1))
    assert extrapolated(usual, finer, is_stepped) == pytest.approx(3 * 0.2**order)


def test_a_sixteenth_of_the_paths_are_checked_within_limits():
    paths = [16, 16_000, 10**6]
    assert [paths_to_check(count, True) for count in paths] == [64, 500, 2048]
    assert [paths_to_check(count, False) for count in paths] == [64, 1000, 2048]


def test_nothing_is_checked_where_nothing_is_stepped_or_bumped():
    assert Pricing(option(), SAMPLING, "first").step_error is None
    assert Pricing(stepped(), SAMPLING, "none", check_steps=False).step_error is None


def test_both_runs_follow_one_brownian_motion():
    check = Pricing(stepped(), SAMPLING, "none").step_error
    batch = check.maker.batch(0, 1)

    def motion(scenarios, batch):
        steps = scenarios.integrand.bound.compilation.simulation.steps
        normals = batch.normals.reshape(len(steps), -1)
        return np.cumsum(np.sqrt([[step.years] for step in steps]) * normals, axis=0)

    coarse = check.refinement.coarsened(batch)
    assert motion(check.usual, coarse) == pytest.approx(motion(check.finer, batch)[1::2])
    assert (coarse.position == batch.position).all()
    assert list(check.measured(16, {})) == ["price"]
    mirrored = check.refinement.mirrored(batch)
    assert motion(check.usual, coarse) == pytest.approx(motion(check.finer, mirrored)[1::2])
    assert mirrored.normals[:2] == pytest.approx(batch.normals[2:4])  # the two halves swap
    assert check.maker.ray @ mirrored.normals == pytest.approx(batch.position)


WATCH = "over continuously from 2026-01-01 until 2026-02-01"


def test_matched_extremes_leave_the_usual_normals_standard_and_independent():
    note = paying(f"100 if all(90 < min(spot) < 110 {WATCH}) else 0", "A, B")
    check = Pricing(bind(note, market(A={}, B={}), 6), SAMPLING, "none").step_error
    normals = check.refinement.coarsened(check.maker.batch(0, 1024)).normals
    assert np.cov(normals) == pytest.approx(np.eye(len(normals)), abs=0.035)
    assert normals.mean(axis=1) == pytest.approx(0, abs=0.03)
    assert np.cov(normals**2) == pytest.approx(2 * np.eye(len(normals)), abs=0.2)


@needs_fast
def test_the_error_of_a_watch_is_measured_well_within_its_allowance():
    note = paying(f"100 if all(92 < A < 110 {WATCH}) else 0")
    valuation = payoffdsl.price(note, market(), greeks="none")
    assert valuation.step_error["price"].stderr < 0.0025 * valuation.price.value / 3.5


def test_an_error_in_doubt_is_measured_again_on_more_paths(monkeypatch):
    check = Pricing(stepped(), SAMPLING, "none").step_error
    for size, counts in ((1.4, [64]), (1.6, [64, 384]), (3.4, [64, 384]), (3.6, [64])):
        asked = []

        def on(paths, asked=asked, size=size):
            asked.append(paths)
            return {"price": figure(size, 1)}

        monkeypatch.setattr(check, "_on", on)
        check.measured(16, {"price": figure(10)})
        assert asked == counts


@pytest.mark.parametrize(
    ("changes", "steps"),
    [({}, 36), ({"kappa": 10}, 72), ({"xi": 2}, 72), ({"kappa": 100}, 216)],
)
def test_hestons_steps_follow_its_variance(changes, steps):
    heston = {"heston": HESTON["heston"] | changes}
    assert len(bind(paying("A"), market(A=heston), None).compilation.simulation.steps) == steps


@pytest.mark.parametrize(("vol", "steps"), [(0.4, 16), (0.5, 32), (2, 64)])
def test_a_watchs_steps_follow_the_vol(vol, steps):
    note = paying(f"100 if all(90 < A < 110 {WATCH}) else 0")
    assert len(bind(note, market(A={"vol": vol}), None).compilation.simulation.steps) == steps


GREEKS = {"price": 40, "delta.A": -200, "delta.B": 400, "vega.A": -30, "vega.B": 900}


@pytest.mark.parametrize(
    ("bound", "key", "value", "allowed"),
    [
        (option, "price", -40, 0.1),
        (note, "price", 900, 0.2),
        (note, "price", 1500, 0.3),
        (option, "delta.A", -200, 2),
        (option, "vega.A", -300, 3),
        (option, "gamma.A", 3, 0.03),
        # Near zero: what would change the price by its own allowance, 0.1, over a usual move.
        (option, "delta.B", 0, 0.1 / 5),
        (option, "vega.A", 0, 0.1 / 0.05),
        (option, "rho.USD", 0, 0.1 / 0.01),
        (option, "hull_white.USD.sigma", 0, 0.1 / 0.01),
        (option, "lmm.USD.vol", 0, 0.1 / 0.05),
        (option, "gamma.A", 0, 0.1 / (10**2 / 2)),
        (option, "gamma.A/B", 0, 0.1 / (10 * 5)),
        (option, "vanna.B", 0, 0.1 / (5 * 0.05)),
        (option, "volga.A", 0, 0.1 / (0.05**2 / 2)),
        (option, "price", 0, 1e-9),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_an_error_is_warned_of_just_past_its_allowance(bound, key, value, allowed, sign):
    figures = {**GREEKS, key: value}
    assert not warnings_of(bound(), figures, {key: sign * 0.99 * allowed})
    assert warnings_of(bound(), figures, {key: sign * 1.01 * allowed})


@pytest.mark.parametrize(
    ("error_bar", "noise", "is_warned"),
    [(6.9, 0, True), (7.1, 0, False), (0, 1.98, True), (0, 2.02, False)],
)
def test_an_error_must_pass_the_error_bar_and_its_own_noise(error_bar, noise, is_warned):
    figures = {"price": figure(40, error_bar)}
    assert bool(list(step_warnings(option(), figures, {"price": figure(7, noise)}))) == is_warned


def test_theta_is_allowed_five_percent():
    def warnings(value, **errors):
        figures = {"price": figure(40), "theta": figure(value)}
        return list(theta_warnings(option(), figures, {k: figure(x) for k, x in errors.items()}))

    assert not warnings(-2) and not warnings(-2, theta=0.099)
    assert not warnings(0, theta=0.0033) and warnings(0, theta=0.0034)
    (warning,) = warnings(-2, theta=0.101)
    assert warning.message == "time steps move theta by about +0.1" + UNCOVERED


def test_the_warnings_give_each_size_its_cause_and_three_times_the_steps():
    figures = {"price": 10, "delta.A": -0.5, "gamma.A": 0.25}
    errors = {"price": -0.5, "delta.A": 0.02, "gamma.A": -0.25, "vega.A": 9}
    of_bumps, of_steps = warnings_of(stepped(), figures, errors)
    whole = "gamma.A by about its whole size or more" + UNCOVERED
    assert of_bumps.message == "bumps and time steps move " + whole
    sizes = "price by about -0.5, delta.A by about +4.0% of its size"
    assert of_steps.message == "time steps move " + sizes + UNCOVERED
    steps_a_year = len(stepped().compilation.simulation.steps) * 365 / 182
    assert of_steps.hint.endswith(f"--steps {math.ceil(3 * steps_a_year)}")
    (of_bumps,) = warnings_of(option(), {"price": 10, "gamma.A": 0.25}, {"gamma.A": -0.25})
    assert of_bumps.message == "bumps move " + whole
