"""The error from steps and bumps: its extrapolation, and each threshold of its warnings."""

import functools
import math

import numpy as np
import pytest
from support import market, paying, product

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
    assert [paths_to_check(count, True) for count in paths] == [64, 1000, 4096]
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

    coarse = check.coarsened(batch)
    assert motion(check.usual, coarse) == pytest.approx(motion(check.finer, batch)[1::2])
    assert (coarse.position == batch.position).all()
    assert list(check.measured(16)) == ["price"]


GREEKS = {"delta.A": -200, "delta.B": 400, "vega.A": -30, "vega.B": 900}


@pytest.mark.parametrize(
    ("bound", "key", "value", "allowed"),
    [
        (option, "price", -40, 0.1),
        (note, "price", 900, 0.2),
        (note, "price", 1500, 0.3),
        (option, "delta.A", -200, 2),
        (option, "vega.A", -30, 0.3),
        (option, "gamma.A", 3, 0.01 * (3 + 200 / 100)),
        (option, "gamma.A/B", -3, 0.01 * (3 + 400 / 50)),
        (option, "vanna.A", 0.1, 0.01 * (0.1 + 30 / 100)),
        (option, "volga.A", 10, 0.01 * (10 + 30)),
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
    assert not list(theta_warnings(figure(-2), None))
    assert not list(theta_warnings(figure(-2), figure(0.099)))
    (warning,) = theta_warnings(figure(-2), figure(0.101))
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
    (of_bumps,) = warnings_of(option(), {"gamma.A": 0.25}, {"gamma.A": -0.25})
    assert of_bumps.message == "bumps move " + whole
