"""Every kind of comparison, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from support import (
    ENGINES,
    NORMAL,
    above,
    assert_close,
    black_call,
    case,
    errors_of,
    market,
    paying,
    product,
    slope,
)  # fmt: skip

import payoffdsl
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Graph
from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import bind
from payoffdsl.jumps import closed_forms
from payoffdsl.search.family import Family

KNOCK_INS = {
    "any": ("", "any(worst < 80% over closes)"),
    "min": ("", "min(worst over closes) < 80%"),
    "flag": ("state hit = false\non closes:\n    if worst < 80%:\n        hit = true\n", "hit"),
    "number": ("state hit = 0\non closes:\n    if worst < 80%:\n        hit = 1\n", "hit == 1"),
    "low": ("state low = 9\non closes:\n    if worst < low:\n        low = worst\n", "low < 80%"),
    "count": ("", "count(worst < 80% over closes) > 0"),
    "list": ("", "not all(all(spot >= 80 over closes))"),
}


def knock_in(spelling):
    before, condition = KNOCK_INS[spelling]
    terms = "terms:\n    closes = every day after 2026-01-01 until 2026-03-01\n"
    return product(
        f"{terms}let worst = min(spot / 100)\n{before}"
        f"on 2026-03-01:\n    if {condition}:\n        pay 1",
        "A, B",
    )


@pytest.mark.parametrize("spelling", KNOCK_INS)
def test_a_knock_in_compiles_to_one_root_however_it_is_spelt(spelling):
    quoted = market(A={}, B={})
    treated = bind(knock_in(spelling), quoted, None).compilation.treated
    assert (treated.merged_roots, treated.searched) == (1, [False])
    found, first = (payoffdsl.price(knock_in(x), quoted, paths=256) for x in (spelling, "any"))
    assert found.greeks["delta.A"].value == pytest.approx(first.greeks["delta.A"].value, rel=1e-5)


def between(low, high):
    return lambda **market: above(low, **market) - above(high, **market)


def staircase(step):
    return lambda **market: (
        step * sum(above((k - 0.5) * step, **market) for k in range(1, int(900 / step)))
    )


ONE_ASSET = {
    "A > 105": between(105, 1e9),
    "-2 * A < -210": between(105, 1e9),
    "105 / A < 1": between(105, 1e9),
    "log(A / 100) > 0.1": between(100 * math.exp(0.1), 1e9),
    "sqrt(A) >= 10": between(100, 1e9),
    "A ^ 1.5 < 1000": between(1e-9, 100),
    "A * A - 20 * A > 8000": between(100, 1e9),
    "(A - 110) ^ 2 < 25": between(105, 115),
    "(A - 90) * (A - 92) < 0": between(90, 92),
    "abs(A - 110) < 1": between(109, 111),
    "max(A - 105, 0) > 0": between(105, 1e9),
    "max(A - 105, 0) + max(A - 120, 0) > 0": between(105, 1e9),
    "min(A, 105) == 105": between(105, 1e9),
    "max(A - 90, 0) - max(A - 100, 0) * 2 > 0": between(90, 110),
    "0 - max(A - 105, 0) >= 0": between(1e-9, 105),
    "A != 105 and A > 90": between(90, 1e9),
    "round(A, -1) >= 110": between(105, 1e9),
    "floor(A) == 100": between(100, 101),
    "A + round(A, 2) > 210": between(105, 1e9),
    "A - (20 if A > 100 else 0) > 90": lambda **m: between(90, 100)(**m) + between(110, 1e9)(**m),
    "A + (A if A > 100 else 1.4 * A) > 220": lambda **m: (
        between(220 / 2.4, 100)(**m) + between(110, 1e9)(**m)
    ),
    "A >= 100 and A * A + A >= 10100": between(100, 1e9),
    "0.7 * (1 if A > 90 else 0) + 0.1 * (1 if A > 100 else 0) >= 0.8": between(100, 1e9),
}


def check_against(amount, expectation, engine, quoted=None):
    found = payoffdsl.price(paying(amount), quoted or market(), paths=16384, engine=engine)
    discount = math.exp(-0.03)
    scale = abs(discount * slope(lambda x: expectation(spot=x), 100)) + 1e-3
    assert not [text for text in found.warnings if "failed" in text]
    assert_close(found.price, discount * expectation(), slack=1e-6)
    assert_close(
        found.greeks["delta.A"], discount * slope(lambda x: expectation(spot=x), 100), 1e-4 * scale
    )
    assert_close(
        found.greeks["vega.A"], discount * slope(lambda x: expectation(vol=x), 0.25), 0.03 * scale
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("condition", ONE_ASSET)
def test_comparisons_on_one_level(condition, engine):
    check_against(f"1 if {condition} else 0", ONE_ASSET[condition], engine)


@pytest.mark.parametrize(("amount", "step"), [("round(A, 0)", 1), ("100 * round(A / 100, 0)", 100)])
def test_rounding_keeps_the_greeks_of_an_amount(amount, step):
    check_against(amount, staircase(step), None)


def test_a_barrier_between_coarse_steps_has_no_sensitivity_and_one_between_fine_steps_has():
    def sensitivity(decimals):
        note = product(
            f"terms:\n    bar = 1.03\n"
            f"on 2027-01-01:\n    pay 1 if round(A / 100, {decimals}) > bar else 0"
        )
        return payoffdsl.price(note, market(0), paths=64).greeks["term.bar"]

    assert sensitivity(1).value == 0
    assert_close(sensitivity(6), slope(lambda x: above(100 * x, rate=0), 1.03), slack=1e-4)


def test_coincident_barriers_of_searched_payments_keep_their_own_sensitivities():
    note = product("""
        terms:
            first = 100
            second = 100
        on 2027-01-01:
            pay 1 if A + exp(A / 100) > first + exp(first / 100) else 0
            pay 5 if A + exp(A / 100) > second + exp(second / 100) else 0
    """)
    quoted = market(0)
    assert all(bind(note, quoted, None).compilation.treated.searched)
    found = payoffdsl.price(note, quoted, paths=16384)
    density = slope(lambda x: above(x, rate=0), 100)
    assert_close(found.greeks["term.first"], density, slack=1e-5)
    assert_close(found.greeks["term.second"], 5 * density, slack=1e-5)


def test_a_basket_has_newton_roots_and_matches_quadrature():
    def chance(spot):
        def given(z):
            rest = 210 - spot * math.exp(0.2 * z - 0.02)
            centre = 100 * math.exp(0.15 * z - 0.15**2 / 2)
            return NORMAL.pdf(z) * (above(rest, centre, 0.3 * 0.75**0.5, 0) if rest > 0 else 1)

        return integrate.quad(given, -8, 8, limit=200)[0]

    inputs = paying("1 if A + B > 210 else 0", "A, B"), market(0, A={"vol": 0.2}, B={"vol": 0.3})
    assert [x.method for x in payoffdsl.explain(inputs[0]).indicators] == ["Newton"]
    found = payoffdsl.price(*inputs, paths=4096)
    assert_close(found.price, chance(100), slack=1e-7, noise=1e-3)
    assert_close(found.greeks["delta.A"], slope(chance, 100, 1e-2), slack=1e-7, noise=1e-3)


def test_a_count_past_a_threshold_is_binomial():
    note = product("""
        on 2026-12-27:
            let ups = count(A > A at previous over every 30 days after 2026-01-01 until today)
            pay 1 if ups >= 8 else 0
    """)

    def chance(vol):
        return stats.binom.sf(7, 12, above(100, vol=vol, rate=0, years=30 / 365))

    found = payoffdsl.price(note, market(0), paths=65536)
    assert_close(found.price, chance(0.25))
    assert_close(found.greeks["vega.A"], slope(chance, 0.25))


def test_the_worst_asset_can_be_picked_by_equality():
    note = paying("sum(spot * [1, 2] if spot == min(spot) else 0)", "A, B")
    found = payoffdsl.price(note, market(0, A={}, B={}), paths=65536)

    def value(a):
        return a * above(a, 100, 0.25, 0, carry=0) + 2 * 100 * (above(100, a, 0.25, 0))

    assert_close(found.price, value(100))
    assert_close(found.greeks["delta.A"], slope(value, 100), noise=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_zero_vol_negative_rates_and_extreme_correlations(engine):
    still = payoffdsl.price(
        paying("A if A >= 98 else 0"), market(-0.01, A={"vol": 0}), paths=1024, engine=engine
    )
    assert_close(still.price, 100)
    assert_close(still.greeks["delta.A"], 1)
    on_the_barrier = payoffdsl.price(
        paying("1 if A >= 100 else 0"), market(0, A={"vol": 0}), paths=64, engine=engine
    )
    assert on_the_barrier.price.value == 1
    worst = paying("1 if min(spot) > 90 else 0", "A, B")
    for correlation, chance in [
        (1, lambda s: above(90, s, rate=0)),
        (-1, lambda s: 2 * above(90, s, rate=0) - 1),
    ]:
        quoted = market(0, extra={"correlations": {"A/B": correlation}}, A={}, B={})
        found = payoffdsl.price(worst, quoted, paths=16384, engine=engine)
        assert_close(found.price, chance(100))
        total = [
            sum(getattr(found.greeks[f"delta.{x}"], part) for x in "AB")
            for part in ("value", "stderr")
        ]
        assert_close(payoffdsl.Estimate(*total), slope(chance, 100), slack=1e-5)
        assert "correlation.A/B" not in found.greeks
        assert "correlation.A/B" in found.warnings[-1]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("amount", "words"),
    [
        ("1 / max(A - 100, 0)", "divides by zero"),
        ("1 / count(spot > 100)", "divides by zero"),
        ("log(A - 100)", "log of a number"),
        ("1 if sqrt(A - 100) > 2 else 0", "square root"),
        ("(A - 100) ^ 0.3", "fractional power"),
        ("[1, 2][count(spot > 100)]", "does not have"),
        ("exp(A * 6)", "not a number"),
    ],
)
def test_a_path_with_no_value_is_an_error_with_its_line(amount, words, engine):
    (found,) = errors_of(payoffdsl.price, paying(amount), market(), paths=1024, engine=engine)
    assert words in found.message
    assert found.span.line == 4


@pytest.mark.parametrize("engine", ENGINES)
def test_a_branch_that_is_not_taken_cannot_fault(engine):
    amount = (
        "exp(log(A - 100)) * (A - 100) / max(A - 100, 0) if A > 100 and sqrt(A - 100) >= 0 else 0"
    )
    check_against(
        amount, lambda spot=100, vol=0.25: black_call(spot * np.exp(0.03), 100, vol), engine
    )


def test_a_guarded_division_by_a_count_is_no_fault():
    count = "count([A > 90, A > 110])"
    check_against(
        f"1 / {count} if {count} > 0 else 0", lambda **m: above(90, **m) - above(110, **m) / 2, None
    )


def test_failed_root_searches_are_counted(monkeypatch):
    monkeypatch.setattr(Family, "_roots", lambda self, bound, lines, found: found.low)
    (text,) = payoffdsl.price(*case("tarf"), paths=256, engine="numpy").warnings
    assert "root searches failed" in text


def test_the_sign_of_a_difference_is_never_claimed_wrongly():
    graph = Graph()
    level, facts = graph.leaf(Op.LEVEL, ("A", None)), Facts({})
    either, call = level - 100, (level - 100).max(0)
    assert facts.sign_range(level - either) == (-1, 1)
    assert facts.sign_range(graph.zero - call) == (-1, 0)


def test_a_kept_root_is_reused_but_never_once_it_has_been_changed(tmp_path, monkeypatch):
    def solved():
        closed_forms._formula_for.cache_clear()
        a, b, c = map(Graph().const, (1, 4, 3))
        return closed_forms.root("barrier", a=a, b=b, c=c).value

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert solved() == 0.5
    with monkeypatch.context() as patch:
        patch.delattr(closed_forms, "solution")
        assert solved() == 0.5
    (kept,) = tmp_path.glob("*/*.json")
    for damaged in (kept.read_text().replace('"-"', '"+"'), "[1", "3"):
        kept.write_text(damaged)
        assert solved() == 0.5
