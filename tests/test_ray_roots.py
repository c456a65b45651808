"""Roots and expectations along the ray, against the model run again on moved normals."""

import functools
import math

import numpy as np
import pytest
from brute_force import Paths, day, evaluate, power, reading
from scipy import stats
from support import market

from payoffdsl.compiler.trials import ranges_in
from payoffdsl.graph.nodes import JUMP, LEVEL
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves
from payoffdsl.jumps.boundaries import OFFSET, boundaries_of
from payoffdsl.jumps.inversion import inverter
from payoffdsl.jumps.removal import remove_jumps
from payoffdsl.jumps.roots import RootFinder


@functools.cache
def paths_for(kind):
    cash = {"dividends": {str(day(100)): 6}} if kind == "cash" else {}
    return Paths(reading([180, 365], "A + B"), market(A=cash, B={"vol": 0.4}), "A, B")


def formula(paths, text):
    """`early` is A after half a year; `a` and `b` are A and B after a year."""
    levels = {"early": ("A", 180), "a": ("A", 365), "b": ("B", 365)}
    names = {name: paths.level(*when) for name, when in levels.items()}
    return eval(text, names | {"power": power, "const": paths.graph.const})


def bisected(paths, comparison):
    """The distance at which it changes on each path, and whether it is true beyond that."""
    low = -8 - paths.position
    high = 8 - paths.position
    rising = paths.values(comparison, high)
    assert np.all(paths.values(comparison, low) != rising)
    for _ in range(6):
        tried = np.linspace(low, high, 65)
        first = np.argmax(paths.values(comparison, tried) == rising, axis=0)[None]
        low = np.take_along_axis(tried, first - 1, 0)[0]
        high = np.take_along_axis(tried, first, 0)[0]
    return high, rising


def assert_root(paths, comparison, method, tolerance, finder=None):
    root = (finder or RootFinder(paths.simulation, paths.facts)).root(comparison)
    expected, rising = bisected(paths, comparison)
    distance = inverter([root.distance])(root.distance)
    assert paths.values(distance) == pytest.approx(expected, abs=tolerance)
    assert np.all(rising == root.rising)
    assert root.method == method


@pytest.mark.parametrize(
    ("text", "method"),
    [
        *(
            (text, "closed form")
            for text in (
                *("a >= 90", "const(90) >= a", "a * -2 + 30 >= -150", "100 / a >= 1.1"),
                *(
                    "a / early >= 1.05",
                    "early >= a * 0.95",
                    "(a * b).sqrt() >= 95",
                    "a * a >= 9000",
                ),
                *("power(a * 2, -1.5) >= 0.0004", "a * 3 - 50 >= a + 120", "(a - 10) / a >= 0.89"),
                *("a.log() * 2 + (b * 3).log() / 4 - 1 >= 9.5", "(a.log() * 0.5 + 1).exp() >= 26"),
                *("const(9) >= a.log() + b.log()", "(a * b).log() - early.log() >= 4.5"),
            )
        ),
        *(
            (text, "Newton")
            for text in (
                *("a + b >= 190", "const(300) >= a + b * 2 + early", "1 / a + 1 / b >= 0.021"),
                "(a + 10) * (b + 5) >= 11000",
            )
        ),
        ("a / (a + 100) >= 0.45", "closed form"),
        ("const(0.45) >= a / (a + 100)", "closed form"),
    ],
)
def test_roots_of_affine_logs(text, method):
    paths = paths_for("flat")
    assert_root(paths, formula(paths, text), method, 1e-8)


@pytest.mark.parametrize(
    ("text", "method"),
    [
        ("a >= 90", "closed form"),
        ("const(105) >= early", "closed form"),
        ("a + b >= 190", "interpolation"),
        ("1 / a + 2 / b >= 0.031", "interpolation"),
        ("a * b >= 9000", "interpolation"),
    ],
)
def test_roots_after_a_cash_dividend(text, method):
    paths = paths_for("cash")
    assert_root(paths, formula(paths, text), method, 1e-3)


def test_the_days_of_one_barrier_share_their_algebra_but_not_their_roots():
    paths = paths_for("flat")
    finder = RootFinder(paths.simulation, paths.facts)
    for text in ("early / 2 >= 45", "a / 2 >= 45", "b / 2 >= 45", "a / 2 >= 50", "2 / a >= 0.02"):
        assert_root(paths, formula(paths, text), "closed form", 1e-8, finder)


def test_the_root_of_a_rule_that_is_only_known_to_rise():
    paths = paths_for("flat")
    rule = paths.graph.make(Op.RISING, formula(paths, "a * 0.02 + b.log()"))
    assert_root(paths, rule >= 6.9, "secants", 1e-6)


@pytest.mark.parametrize(
    ("kind", "text", "answer"),
    [
        ("flat", "a + b >= -1", True),
        ("flat", "-a >= b", False),
        ("flat", "a >= b", None),
        ("flat", "a + 9000 / b >= 200", None),
        ("flat", "a + early >= b + 100", None),
        ("flat", "a / (b - 100) >= 1", None),
        ("flat", "(a + b).sqrt() >= 14", None),
        ("cash", "a >= early", None),
    ],
)
def test_comparisons_that_have_no_single_root(kind, text, answer):
    paths = paths_for(kind)
    assert RootFinder(paths.simulation, paths.facts).root(formula(paths, text)) is answer


@pytest.mark.parametrize(("which", "barrier"), [("max", 115), ("min", 88)])
def test_roots_of_each_steps_extreme(which, barrier):
    body = f"on {day(90)}:\n    pay {which}(A over continuously from {day(0)} until {day(90)})"
    paths = Paths(body, market())
    extremes = leaves(paths.compilation.payments, Op.LEVEL, LEVEL)
    assert len(extremes) == 3
    for leaf in extremes:
        assert_root(paths, leaf >= barrier, "closed form", 1e-8)


def treated(paths, *payments, together=False):
    ranges = ranges_in(paths.simulation)
    return remove_jumps(payments, paths.simulation, paths.facts, ranges, together)


def mean_along_the_ray(paths, node, count):
    positions = stats.norm.ppf((np.arange(count) + 0.5) / count)
    values = paths.values(node, positions[:, None] - paths.position)
    return np.broadcast_to(values, (count, len(paths.position))).mean(axis=0)


@pytest.mark.parametrize("kind", ["flat", "cash"])
@pytest.mark.parametrize(
    "text",
    [
        "(a >= 90).select(3, 1)",
        "((a >= 90) & ~(b >= 110)).select(a / 100, 0)",
        "(a.min(b).min(early) >= 85).select(1, a / 100)",
        "((a >= 110) | ~(early >= 90)).select(1, 0) - (b >= 100).select(b / 50, 0)",
        "(a >= 90).select(2, 1) * (b >= 100).select(1, 3) / (early >= 95).select(2, 4)",
        "((a >= 90).select(1, 0) + (b >= 100).select(1, 0)).exp() / 4",
        "(a >= 90).select(2, 1).min((b >= 100).select(3, 0.5))",
        "(a / 100 - 1).max(0).min(0.3)",
        "(a + b >= -1).select(1, 2) + (-a - 1 >= b).select(5, 0)",
    ],
)
def test_a_payment_without_its_jumps_has_the_same_mean_along_the_ray(kind, text):
    paths = paths_for(kind)
    payment = formula(paths, text)
    result = treated(paths, payment)
    assert result.searched == [False]
    assert not result.values[0].flags & JUMP
    expected = mean_along_the_ray(paths, payment, 8000)
    assert mean_along_the_ray(paths, result.values[0], 500) == pytest.approx(expected, abs=6e-4)


def test_a_call_far_out_of_the_money_is_reached_by_every_path():
    paths = paths_for("flat")
    for text in ("(a - 300).max(0)", "(a >= 50).select((a - 300).max(0), 0)", "-(300 - a).min(0)"):
        assert np.all(paths.values(treated(paths, formula(paths, text)).values[0]) > 0)


def test_roots_merge_and_newton_reports_no_failure():
    paths = paths_for("flat")
    result = treated(paths, formula(paths, "((a.min(early) >= 85) & (a + b >= 190)).select(1, 0)"))
    assert (len(result.roots), result.merged_roots) == (3, 1)
    assert not result.unconverged.static
    assert not np.any(paths.values(result.unconverged))


@pytest.mark.parametrize(
    ("together", "searched"), [(False, [True, False, False]), (True, [True, True, False])]
)
def test_which_payments_are_left_to_the_search(together, searched):
    paths = paths_for("flat")
    payments = formula(paths, "(a >= b).select(1, 0), (a >= 90).select(1, 0), a")
    result = treated(paths, *payments, together=together)
    assert result.searched == searched
    assert [node is not paths.graph.zero for node in result.left_to_search] == searched


def test_boundaries_merge_monotone_comparisons_and_part_coincident_ones():
    paths = paths_for("flat")
    payoff = formula(paths, "((a >= 90) & ~(const(80) >= b)).select(1, 0) + (a >= b).select(2, 0)")
    boundaries = boundaries_of(payoff, paths.simulation, paths.facts)
    known = paths.known.bumped(dict.fromkeys(boundaries.scales, 0.5))
    a, b = formula(paths, "a, b")
    given = {a: np.array([90.0, 120, 70]), b: np.array([200.0, 84, 60])}
    (monotone,) = boundaries.monotone
    (general,) = boundaries.general
    assert evaluate(monotone, given, known) == pytest.approx([0, 2, -10], abs=2 * OFFSET)
    assert evaluate(general, given, known) == pytest.approx([-55, 18, 5], abs=2 * OFFSET)
    assert np.array_equal(evaluate(boundaries.payoff, given, known), [1, 3, 2])
    offsets = [
        evaluate(g - (node.args[0] - node.args[1]) * 0.5, given, known)[0] / OFFSET
        for node, g in boundaries.comparisons.items()
    ]
    assert 0.999 < min(offsets) < max(offsets) < 2
    assert np.diff(sorted(offsets)).min() > 0.2


def test_the_explained_root_and_derivatives_are_those_of_black_scholes():
    from payoffdsl.jumps.symbolic import symbolic

    paths = paths_for("flat")
    comparison = paths.level("A", 365) * 2 >= paths.graph.leaf(Op.INPUT, "term.K")
    explained = symbolic(comparison, day(365), "USD", True, True)
    numbers = {"S_A": 100, "sigma_A": 0.2, "r": 0.03, "q_A": 0.01, "t": 2, "K": 180, "u": 0.4}
    numbers |= {"w_A(t)": 0.3, "c_A(t)": 1.5, "A(t)": 110}

    def value(expression):
        return float(expression.subs({x: numbers[x.name] for x in expression.free_symbols}))

    assert value(explained.g) == 40
    assert value(explained.root) == pytest.approx((math.log(0.9) / 0.2 - 0.3) / 1.5)
    assert {key: value(slope) for key, slope in explained.derivatives.items()} == pytest.approx(
        {"delta.A": 2.2, "vega.A": 110, "rho.USD": 440, "dividend.A": -440, "term.K": -1}
    )
    other_model = symbolic(comparison, day(365), "USD", True, False)
    assert (other_model.root, list(other_model.derivatives)) == (None, ["term.K"])


def test_a_barrier_on_a_rounded_strike_that_is_still_to_be_set():
    body = f"on {day(180)}:\n    pay 0\non {day(365)}:\n    pay A / A at {day(180)}"
    paths = Paths(body, market())
    strike = paths.graph.make(Op.ROUND, paths.level("A", 180))
    assert paths.simulation.ray.start == 180
    assert_root(paths, paths.level("A", 365) >= strike * 0.9, "closed form", 1e-8)
