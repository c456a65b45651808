"""One pricing run: its tails, its tolerance, its faults, and the chain rule back to quotes."""

import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import errors_of, market, paying, product

from payoffdsl.estimate.chain import by_quote
from payoffdsl.estimate.integrand import FAILURES
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.reruns import Reruns
from payoffdsl.estimate.tails import tail_warnings, with_unreached
from payoffdsl.graph.known import Derivation, Derived
from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import bind
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling


@functools.cache
def bound_to(amount, vol=0.25, day="2027-01-01"):
    return bind(paying(amount, day=day), market(A={"vol": vol}), None)


def pricing(bound, order="none", paths=16):
    return Pricing(bound, Sampling.of({"paths": paths, "threads": 1, "engine": "numpy"}), order)


def probed(figures, wide, amount="A", paths=1000):
    """The error bars, and the figures warned of, if the wide paths give these figures."""
    run = pricing(bound_to(amount))
    integrand = SimpleNamespace(
        bound=run.bound,
        known=None,
        measure=lambda batch, known: None,
        named=lambda measured, known: {key: np.array(x) for key, x in wide.items()},
    )
    by_scramble = {key: np.resize(np.array(x, float), 16) for key, x in figures.items()}
    widened, unreached = with_unreached(by_scramble, integrand, run.maker, paths)
    for key, values in by_scramble.items():
        assert widened[key].mean() == pytest.approx(values.mean(), abs=1e-15)
    return {key: estimate_of(values).stderr for key, values in widened.items()}, unreached


def test_paths_that_all_agree_get_the_error_bar_of_one_rarer_path():
    wide = {"price": [5, 5, 5, 5.000004, 7, 1, 105, math.inf, math.nan]}
    assert probed({"price": 5}, wide) == ({"price": pytest.approx(4 / 1000)}, ["price"])


@pytest.mark.parametrize(("gap", "unreached"), [(0.0049, []), (0.0051, ["price"])])
def test_a_rarer_path_is_warned_of_if_it_would_show(gap, unreached):
    assert probed({"price": -5}, {"price": [-5 + gap]})[1] == unreached


@pytest.mark.parametrize(("spread", "unreached"), [(4e-9, ["price"]), (6e-9, [])])
def test_scrambles_agree_if_they_differ_only_by_rounding(spread, unreached):
    assert probed({"price": [5, 5 + spread]}, {"price": [9]})[1] == unreached


def test_no_simulated_price_is_exact_but_a_greek_of_zero_may_be():
    errors, unreached = probed({"price": 0, "delta.A": 0, "vega.A": -200}, {"price": [9e-13]})
    assert errors == pytest.approx({"price": 1e-11, "delta.A": 0, "vega.A": 2e-9}, 1e-3, 1e-20)
    assert unreached == []
    assert probed({"price": 5}, {"price": [9]}, amount="5") == ({"price": 0}, [])


@pytest.mark.parametrize(("paths", "points"), [(16, 1), (64, 4), (10_000, 16)])
def test_the_probe_triples_the_normals_of_a_few_paths(paths, points):
    run = pricing(bound_to("A"))
    seen = []
    run.integrand.measure = lambda batch, known: seen.append(batch.rows) or batch.rows
    with_unreached({"price": np.ones(16)}, run.integrand, run.maker, paths)
    assert np.array_equal(seen, [3 * run.maker.batch(0, points).rows])


@pytest.mark.parametrize(("vol", "count"), [(1.04, 0), (1.06, 1)])
def test_a_price_that_lies_beyond_every_path_is_warned_of(vol, count):
    """The log of A² has a deviation of 4 vols in four years."""
    assert len(list(tail_warnings(bound_to("A * A", vol, "2029-12-31"), [], 16))) == count


def faked(run, failures=0):
    """A dispatch whose price has a standard error of 4,096 over the paths so far."""
    signs = np.resize([1.0, -1.0], 16)
    signs /= estimate_of(signs).stderr
    run.maker.most_points = 256

    def dispatch(tasks):
        for task in tasks:
            sums = np.zeros((run.integrand.size + 2, 16))
            sums[-2:] = task.counted.sum(axis=1)
            if task.first == 0:
                sums[0] = signs * 256
                sums[FAILURES, 3] = failures
            yield sums

    return dispatch


@pytest.mark.parametrize(
    ("tolerance", "paths", "is_met"),
    [(1.01, 4096, True), (0.99, 8192, True), (0.26, 16384, True), (0.1, 20_000, False)],
)
def test_the_paths_double_until_the_tolerance_is_met(tolerance, paths, is_met):
    run = pricing(bound_to("A"), paths=20_000)
    figures = run.run(tolerance, faked(run))
    assert figures.paths == paths
    missed = [] if is_met else ["the tolerance was not reached in 20,000 paths"]
    assert [warning.message for warning in figures.warnings] == missed
    assert estimate_of(figures.by_scramble["price"]).stderr == pytest.approx(4096 / paths)


def test_a_tolerance_must_be_positive():
    assert "above zero" in errors_of(pricing(bound_to("A")).run, 0)[0].message


def test_failed_root_searches_are_counted():
    run = pricing(bound_to("A"))
    (warning,) = run.run(dispatch=faked(run, failures=3)).warnings
    assert warning.message == "3 root searches failed in 16 paths"


@pytest.mark.parametrize(("vol", "order", "count"), [(5e-5, "all", 1), (5e-5, "first", 0)])
def test_a_missing_volga_is_warned_of(vol, order, count):
    warnings = pricing(bound_to("A", vol), order).run().warnings
    assert sum("no volga" in warning.message for warning in warnings) == count


def test_a_rerun_on_more_paths_runs_only_the_batches_that_are_new_or_were_cut_short():
    reruns = Reruns()
    firsts = []
    for paths in (40, 64, 64):
        run = pricing(bound_to("A"), paths=paths)
        run.maker.most_points = 1
        expected = run.run().by_scramble["price"]
        run.sums = lambda task, sums=run.sums: firsts.append(task.first) or sums(task)
        assert np.array_equal(reruns.run(run).by_scramble["price"], expected)
    assert firsts == [0, 1, 2, 2, 3]


@pytest.mark.parametrize(
    ("amount", "blamed"),
    [
        ("sqrt(A) + log(A - 100)", "log(A - 100)"),
        ("sqrt(A - 100) + log(A + 1)", "sqrt(A - 100)"),
        ("log(A + 1) + exp(10 * A)", "exp(10 * A)"),
    ],
)
def test_a_path_with_no_value_blames_its_formula(amount, blamed):
    (problem,) = errors_of(pricing(bound_to(amount)).run)
    assert problem.span.text == blamed
    assert problem.message.endswith(" on 2027-01-01, on some simulated paths")


class Fit:
    """Two parameters p of three causes c, and three values d of those."""

    def __init__(self, causes):
        self.causes = causes

    def derive(self, known):
        dd_dp = np.array([[1.0, 2], [3, 4], [5, 6]])
        dp_dc = np.array([[1.0, 0, 2], [0, 3, 1]])
        return Derivation(np.zeros(3), lambda: dd_dp, dp_dc, self.causes)


@pytest.mark.parametrize("has_formulas", [False, True])
def test_the_chain_rule_carries_derived_inputs_back_to_quotes(has_formulas):
    text = "terms:\n    x = 2\n    y = 5\n    z = 7\non 2027-01-01:\n    pay x * A + y + z"
    bound = bind(product(text), market(), None)
    x, y, z = (bound.compilation.graph.leaf(Op.INPUT, f"term.{name}") for name in "xyz")
    fit = Fit([x * y, y, z * z] if has_formulas else [x, y, z])
    keys = [Derived(fit, 2), "term.x", Derived(fit, 0)]
    rows = by_quote(bound.compilation, bound.known, keys, np.array([[1.0], [1000], [10]]))
    # dV/dp = (5, 6) + 10 × (1, 2) = (15, 26), and so dV/dc = (15, 78, 56).
    expected = (1000 + 15 * 5, 15 * 2 + 78, 56 * 14) if has_formulas else (1015, 78, 56)
    assert [rows[f"term.{name}"][0] for name in "xyz"] == pytest.approx(expected)


def test_the_default_is_the_documented_count_of_paths():
    assert Sampling.of({}).paths == 65_536
