"""Solve, outcomes, ladders, backtests, explain and compare."""

import csv
import datetime
import io
import math

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from support import (
    ENGINES,
    above,
    assert_close,
    case,
    errors_of,
    market,
    paying,
    product,
    slope,
    write_path,
)  # fmt: skip

import payoffdsl
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import compiler_of
from payoffdsl.jumps.symbolic import symbolic


@pytest.mark.parametrize(
    ("term", "target"), [("coupon", 98.5), ("knock_in", 99.5), ("coupon_barrier", 100.0)]
)
def test_pricing_with_a_solved_term_returns_the_target(term, target):
    note, quoted = case("phoenix1")
    found = payoffdsl.solve(note, quoted, term, target, paths=16384)
    solved = note.with_terms({term: found.value})
    assert payoffdsl.price(solved, quoted, paths=16384).price.value == pytest.approx(
        target, abs=1e-5
    )
    assert_close(payoffdsl.price(solved, quoted, seed=1).price, target, slack=0.003)
    assert 0 < found.stderr < 0.01 * found.value


def test_solving_for_a_derived_term_a_list_and_an_entry():
    note = product(
        "terms:\n    a = 210 / 2\n    b = [1, 2]\non 2027-01-01:\n    pay sum(b) if A > a else 0"
    )
    quoted, chance = market(0), above(105, rate=0)
    assert payoffdsl.solve(note, quoted, "a", 3 * above(120, rate=0)).value == pytest.approx(120)
    assert payoffdsl.solve(note, quoted, "b", 5 * chance).value == pytest.approx(2)
    assert payoffdsl.solve(note, quoted, "b[2]", 5 * chance).value == pytest.approx(4)


@pytest.mark.parametrize(("start", "nearest"), [(100, 1), (85, 0), (20, 0), (400, 1)])
def test_of_two_values_that_give_a_price_the_nearer_is_given_and_the_other_named(start, nearest):
    def miss(strike):
        return 100 * (above(strike - 5, rate=0) - above(strike + 5, rate=0)) - 10

    both = [brentq(miss, 50, 94), brentq(miss, 94, 200)]
    amount = "100 if strike - 5 < A < strike + 5 else 0"
    note = product(f"terms:\n    strike = {start}\non 2027-01-01:\n    pay {amount}")
    found = payoffdsl.solve(note, market(0), "strike", 10, paths=1024)
    assert [found.value, *found.others] == pytest.approx([both[nearest], both[1 - nearest]])
    assert "also gives this price" in found.warnings[-1]


@pytest.mark.parametrize(
    ("body", "notional"),
    [
        ("pay 1000 * 8%\n    pay 1000 * min(A / 80, 1)", None),
        ("pay 100\n    pay 1000 * min(A / 80, 1)", None),
        ("pay 108 if A > 80 else A", None),
        ("pay 8\n    pay 100 if A > 80 else A", 100),
    ],
)
def test_a_loss_is_given_only_where_the_notional_is_clear(body, notional):
    note = product(f"on 2027-01-01:\n    {body}")
    found = payoffdsl.outcomes(note, market(), paths=256)
    assert (found.notional, found.loss_chance is None) == (notional, notional is None)
    assert ("--notional" in str(found)) == (notional is None)
    assert payoffdsl.outcomes(note, market(), paths=256, notional=2000).loss_chance.value == 1


def test_a_price_out_of_reach_is_refused_with_the_range():
    (found,) = errors_of(payoffdsl.solve, *case("phoenix1"), "knock_in", 110, paths=1024)
    assert "no value of `knock_in`" in found.message
    low, high = (float(word) for word in found.hint.split("between ")[1].split(" and "))
    assert low < 100.8 < high < 110
    assert (
        "did you mean `coupon`"
        in errors_of(payoffdsl.solve, *case("phoenix1"), "cupon", 99)[0].hint
    )


@pytest.fixture(scope="module")
def phoenix1_by_hand():
    steps = np.random.default_rng(1).standard_normal((8, 1_000_000))
    levels = np.exp(
        np.cumsum((0.03 - 0.25**2 / 2) * 91 / 365 + 0.25 * math.sqrt(91 / 365) * steps, axis=0)
    )
    alive, missed, total, life = np.ones(steps.shape[1], bool), 0, 0, 0
    calls, coupons = [], []
    for level in levels:
        life = life + alive * 91 / 365
        pays, called = alive & (level >= 0.7), alive & (level >= 1)
        total = total + pays * 2 * (1 + missed) + called * 100
        missed, alive = np.where(pays, 0, missed + 1), alive & ~called
        calls.append(called.mean())
        coupons.append(pays.mean())
    return (
        calls,
        coupons,
        total + alive * np.where(levels[-1] < 0.6, 100 * levels[-1], 100),
        life.mean(),
    )


def test_outcomes_match_an_independent_simulation(phoenix1_by_hand):
    calls, coupons, totals, life = phoenix1_by_hand
    found = payoffdsl.outcomes(*case("phoenix1"))
    assert [x.chance.value for x in found.calls] == pytest.approx(calls, abs=0.002)
    assert [x.chance.value for x in found.flows if x.label == "coupon"] == pytest.approx(
        coupons, abs=0.002
    )
    assert found.early_call_chance.value == pytest.approx(sum(calls[:-1]), abs=0.002)
    assert found.loss_chance.value == pytest.approx((totals < 100).mean(), abs=0.002)
    assert found.expected_life.value == pytest.approx(life, abs=0.003)
    assert found.payout.mean.value == pytest.approx(totals.mean(), abs=0.05)
    assert found.payout.quantiles["5%"] == pytest.approx(np.quantile(totals, 0.05), abs=1)
    assert sum(found.payout.chances) == pytest.approx(1)
    assert "risk-neutral" in str(found)


@pytest.mark.parametrize(
    "name", ["phoenix1", "seasoned", "tarf", "continuous_barrier", "hull_white_down_and_out"]
)
def test_expected_flows_add_up_to_the_price(name):
    flows = payoffdsl.outcomes(*case(name), paths=1024).flows
    price = payoffdsl.price(*case(name), paths=1024, greeks="none").price.value
    assert sum(flow.present_value.value for flow in flows) == pytest.approx(price, rel=1e-9)


def test_a_ladder_keeps_strikes_fixed_as_spot_moves():
    note = product(
        "terms:\n    bar = 105%\non 2027-01-01:\n    pay 1 if A / A at 2026-01-01 > bar else 0"
    )
    found = payoffdsl.ladder(note, market(0), {"spot": [0.8, 1.1], "vol": [-0.05, 0.1]}, paths=64)
    assert len(found.rungs) == 4
    for rung in found.rungs:
        spot, vol = 100 * rung.at["spot"], 0.25 + rung.at["vol"]
        assert_close(rung.price, above(105, spot, vol, 0))
        assert_close(rung.greeks["delta.A"], slope(lambda x, vol=vol: above(105, x, vol, 0), spot))
    assert_close(
        payoffdsl.ladder(note, market(0), {"bar": [0.9]}, paths=64).rungs[0].price,
        above(90, rate=0),
    )
    assert compiler_of(note).compilations == 1
    assert "multiples" in errors_of(payoffdsl.ladder, note, market(), {"spot": [80]})[0].message


BACKTESTED = """
terms:
    start = 2026-01-01
let level = A / A at start
on every 2 days after start until start + 4 days:
    if level >= 90%:
        pay 5 as "coupon"
    if n == 1 and level >= 110%:
        pay 100 as "autocall"
        stop
on start + 4 days:
    pay 100 * min(level, 1) as "redemption"
"""


def history(folder, closes, first=datetime.date(2020, 1, 1)):
    return write_path(
        folder, [(first + datetime.timedelta(i), x) for i, x in enumerate(closes) if x]
    )


def test_a_backtest_counts_unfinished_launches_apart(tmp_path):
    found = payoffdsl.backtest(
        product(BACKTESTED), history(tmp_path, [100, 100, 110, None, 95, 50, 100])
    )
    # The launch on the 2nd has no close on the 4th, and takes the 5th's.
    assert [x.total for x in found.launches if x.ended_on] == pytest.approx(
        [105, 55, 5 + 100 / 1.1]
    )
    summary = found.summary
    assert (summary.ended, summary.running, summary.called, summary.losses) == (3, 3, 1, 2)
    assert summary.mean_payments["coupon"] == 1
    assert summary.mean_life == pytest.approx((2 + 4 + 4) / 3 / 365)


def test_a_backtest_of_printed_levels_needs_their_market(tmp_path):
    note, closes = (
        paying("1 if A >= 105 else 0", day="2026-01-03"),
        history(tmp_path, [10, 20, 10.5, 20.5]),
    )
    assert "absolute levels" in errors_of(payoffdsl.backtest, note, closes)[0].message
    assert [x.total for x in payoffdsl.backtest(note, closes, market=market()).launches[:2]] == [
        1,
        0,
    ]


def test_shifted_dates_keep_their_number(tmp_path):
    note = product(
        "on every 3 months after 2026-01-31 until 2027-01-31:\n    pay A / A at previous"
    )
    found = payoffdsl.backtest(note, history(tmp_path, [100] * 800, datetime.date(2019, 1, 1)))
    assert {x.total for x in found.launches if x.ended_on} == {4}


def test_explain_lists_each_indicator_with_its_method():
    found = payoffdsl.explain(case("phoenix1")[0])
    assert [(x.line, len(x.dates), x.method) for x in found.indicators] == [
        (18, 8, "closed form"),
        (23, 8, "closed form"),
        (28, 1, "closed form"),
    ]
    assert found.indicators[2].derivatives["term.knock_in"] == "-1"
    assert "log(" in found.indicators[2].root
    assert "\\frac" in payoffdsl.explain(case("phoenix1")[0], latex=True).indicators[0].g
    methods = {
        name: payoffdsl.explain(*case(name), paths=64).indicators[-1].method
        for name in ("tarf", "outperformance")
    }
    assert methods == {
        "tarf": "search along the line",
        "outperformance": "search along its own directions",
    }


def test_the_papers_hull_white_split():
    found = payoffdsl.explain(*case("hull_white_down_and_out")).greeks
    for key, pathwise, boundary, slack in [
        ("delta.A", 0.714, 0.125, 0.001),
        ("vega.A", 31.6, -12.9, 0.05),
    ]:
        assert_close(found[key].pathwise, pathwise, slack)
        assert_close(found[key].boundary, boundary, slack)


def test_the_parts_of_a_greek_add_up():
    split = payoffdsl.explain(*case("phoenix1"), paths=32768).greeks
    vega = split["vega.A"]
    parts = [x.value for barrier in vega.barriers for x in barrier.by_date.values()]
    assert vega.pathwise.value + sum(parts) == pytest.approx(vega.total.value)
    assert_close(vega.total, -36.0583)
    assert [x.line for x in split["term.knock_in"].barriers if x.total.value] == [28]
    assert_close(split["term.knock_in"].boundary, -15.0815)


@pytest.mark.parametrize("engine", ENGINES)
def test_sympys_root_and_derivatives_are_the_kernels(engine):
    note = product(
        "terms:\n    bar = 70%\non 2027-01-01:\n    pay 1 if A / A at 2026-01-01 >= bar else 0"
    )
    bound = bind(note, market(A={"dividend_yield": 0.01}), None)
    compilation = bound.compilation
    ((comparison, root),) = compilation.treated.roots.items()
    position = compilation.simulation.position
    kernel = compilation.kernel(
        engine, [comparison.args[0] - comparison.args[1], root.distance + position]
    )
    values, gradient = kernel.gradient(kernel.program.bind(bound.known), [np.array([0.3])] * 2)
    found = symbolic(
        comparison, datetime.date(2027, 1, 1), "USD", is_closed_form=True, is_flat=True
    )
    point = {
        "S_A": 100,
        "A(2026-01-01)": 100,
        "sigma_A": 0.25,
        "r": 0.03,
        "q_A": 0.01,
        "t": 1,
        "bar": 0.7,
    }
    point |= {
        "u": 0.3,
        "w_A(t)": 0,
        "c_A(t)": 1,
        "A(t)": 100 * math.exp(0.02 - 0.25**2 / 2 + 0.25 * 0.3),
    }

    def number(formula):
        return float(formula.subs({x: sympy.Float(point[x.name]) for x in formula.free_symbols}))

    adjoints = {
        node.value: row[0] for node, row in zip(kernel.program.inputs, gradient, strict=True)
    }
    assert {key: number(x) for key, x in found.derivatives.items()} == pytest.approx(
        adjoints, rel=1e-6
    )
    assert number(found.root) == pytest.approx(values[1, 0])


@pytest.mark.parametrize(
    ("name", "delta"), [("phoenix1_coincident", 0.26833), ("phoenix3_uncorrelated", 0.0898597)]
)
def test_compare_shows_the_mended_paper_right_and_pathwise_wrong(name, delta):
    found = payoffdsl.compare(*case(name), paths=16384).methods
    for method in ("payoffdsl", "payoffdsl-pseudo", "paper", "smoothing", "bump"):
        x = found[method].figures["delta.A"]
        assert_close(payoffdsl.Estimate(x.value, x.stderr), delta, slack=0.002, noise=0.4)
    assert found["pathwise"].figures["delta.A"].biased
    needed = {method: x.figures["delta.A"].paths_for_2_percent for method, x in found.items()}
    assert needed["pathwise"] is None
    assert needed["payoffdsl-pseudo"] < needed["bump"]


@pytest.mark.parametrize("label", ["=1+1", "@SUM(A1)", " -2+3", "<script>alert(1)</script>"])
def test_a_label_stays_text(label):
    note = product(f'product "{label}"\non 2027-01-01:\n    pay -A as "{label}"')
    found = payoffdsl.outcomes(note, market(), paths=64)
    row = next(csv.DictReader(io.StringIO(found.to_csv())))
    assert row["label"] == (label if label[0] == "<" else f"'{label}")
    assert float(row["amount"]) < 0
    for page in (found._repr_html_(), payoffdsl.report(note, market(), paths=64)):
        assert "<script" not in page
        assert label.replace("<", "&lt;").replace(">", "&gt;") in page


@pytest.mark.parametrize(
    "name",
    ["phoenix3", "seasoned", "exactly_on_the_barrier", "continuous_barrier", "heston_digital"],
)
def test_a_report_is_whole_and_self_contained(name):
    page = payoffdsl.report(*case(name), paths=256, seed=3)
    for words in (
        "Terms",
        "Calendar of events",
        "Payoff diagram",
        "risk-neutral",
        "std. error",
        "Ladder in spot",
        "SHA-256",
    ):
        assert words in page
    assert page.count("src=") == page.count('src="data:') >= 4
    assert "href=" not in page


def test_the_payoff_diagram_of_a_phoenix():
    from payoffdsl.desk.diagram import payoff_diagram
    from payoffdsl.desk.outlook import barriers_in, flat_paths
    from payoffdsl.inputs.markets import data_of

    note, quoted = case("phoenix1")
    paths = flat_paths(note, data_of(quoted))
    found = payoff_diagram(paths, barriers_in(note, paths))
    assert found.marks == {0.6: "knock-in", 0.7: "coupon", 1.0: "call"}
    late = found.totals["at 99% until the last date"]
    assert np.interp([0.5, 0.65, 0.8], found.finals, late) == pytest.approx(
        [14 + 50, 14 + 100, 116]
    )
    early = found.totals["moving there at once"]
    assert np.interp([0.5, 0.65, 0.8, 1.1], found.finals, early) == pytest.approx(
        [50, 100, 116, 102]
    )


def test_tables_show_each_greek_in_desk_units():
    quoted = market(A={"spot": 200}, B={"spot": 50})
    found = payoffdsl.price(paying("max(A - 4 * B, 0) * 1000", "A, B"), quoted, greeks="all")
    shown = dict(line.split()[:2] for line in str(found).split("\n")[3:-1])
    units = {"delta.A": 2, "gamma.A": 4, "gamma.A/B": 1, "vega.A": 0.01, "vanna.A": 0.02}
    for key, unit in (units | {"volga.A": 1e-4, "dividend.A": 1e-4}).items():
        value = float(shown[key].replace(",", ""))
        assert value == pytest.approx(found.greeks[key].value * unit, rel=0.02), key
