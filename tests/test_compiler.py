"""When a compilation is reused and when it is not, and the review of what the quotes cover."""

import datetime
import math

import pytest
from support import TODAY, errors_of, market, paying, product

from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.compiler import driver
from payoffdsl.compiler.cache import Compiler
from payoffdsl.compiler.compilation import Due, present_value
from payoffdsl.compiler.review import barriers_of, review, searched_comparisons
from payoffdsl.compiler.trials import ranges_in
from payoffdsl.graph.nodes import Graph
from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import bind, lowered
from payoffdsl.inputs.markets import data_of
from payoffdsl.inputs.products import tree_of

GEARED = product("terms:\n    k = 2\non 2027-01-01:\n    pay 1 if k * A >= 100 else 0")


def bound_by(compiler, note, data=None, steps=None):
    return compiler.bind(tree_of(note), data_of(data or market()), steps)


def test_new_numbers_reuse_the_compilation():
    compiler = Compiler()
    first = bound_by(compiler, GEARED)
    second = bound_by(compiler, GEARED.with_terms({"k": 3}), market(A={"spot": 90}))
    assert second.compilation is first.compilation
    assert compiler.compilations == 1
    assert (first.quotes["term.k"], first.quotes["delta.A"]) == (2, 100)
    assert (second.quotes["term.k"], second.quotes["delta.A"]) == (3, 90)


@pytest.mark.parametrize(
    "change",
    [
        {"note": GEARED.with_terms({"k": -2})},
        {"note": paying("A")},
        {"data": market(date=TODAY + datetime.timedelta(1))},
        {"steps": 12},
    ],
)
def test_another_sign_shape_date_or_grid_is_compiled_afresh(change):
    compiler = Compiler()
    first = bound_by(compiler, GEARED)
    assert bound_by(compiler, **{"note": GEARED, **change}).compilation is not first.compilation
    assert bound_by(compiler, GEARED).compilation is first.compilation
    assert compiler.compilations == 2


def test_a_fixing_is_read_from_each_market_and_never_kept_from_another(tmp_path):
    def with_close(close):
        path = tmp_path / f"{close}.csv"
        path.write_text(f"date,A\n2025-12-01,{close}\n", encoding="utf-8")
        return market(extra={"fixings": str(path)})

    compiler = Compiler()
    note = paying("A / A at 2025-12-01")
    bound_by(compiler, note, with_close(95))
    assert bound_by(compiler, note, with_close(97)).quotes["fixing.A.2025-12-01"] == 97
    assert compiler.compilations == 1
    assert "no fixing" in errors_of(bound_by, compiler, note)[0].message


@pytest.mark.parametrize(("most_nodes", "counts"), [(50_000, "12233345"), (1, "12345678")])
def test_the_compilation_least_recently_used_is_dropped(most_nodes, counts):
    """There is room for two, or for only the one that is always kept."""
    compiler = Compiler(most_nodes)
    seen = ""
    for amount in "12131321":
        bound_by(compiler, paying(f"{amount} * A"))
        seen += str(compiler.compilations)
    assert seen == counts


def test_kernels_and_the_finer_compilation_are_built_once():
    compilation = bind(GEARED, market(), None).compilation
    outputs = [compilation.value]
    assert compilation.kernel("numpy", outputs) is compilation.kernel("numpy", outputs)
    assert driver.finer(compilation) is driver.finer(compilation) is not compilation


def test_a_flow_is_due_up_to_the_day_on_which_it_is_paid():
    payoff = lowered(paying("1 on 2027-01-05"))
    days = (datetime.date(2027, 1, day) for day in (4, 5, 6))
    assert [len(Due.of(payoff, day).flows) for day in days] == [1, 1, 0]


def test_the_present_value_discounts_each_payment():
    graph = Graph()
    discounts = [graph.const(x) for x in (0.5, 0.25, 0.5)]
    assert present_value(graph, discounts, [graph.const(x) for x in (2, 8, 32)]).value == 19


def test_a_trial_run_spans_nearly_three_deviations_each_way():
    bound = bind(paying("A"), market(), None)
    level = bound.compilation.graph.leaf(Op.LEVEL, ("A", datetime.date(2027, 1, 1)))
    (ends,) = ranges_in(bound.compilation.simulation)([level])(bound.known)
    assert [math.log(end / 100) / 0.25 for end in ends] == pytest.approx([-2.8, 2.8], abs=0.6)


def test_only_the_comparison_with_no_root_is_named_as_searched():
    note = paying("1 if A > 90 and A > B else 0", "A, B")
    compilation = bind(note, market(A={}, B={}), None).compilation
    assert [span.text for span in searched_comparisons(compilation)] == ["A > B"]
    assert searched_comparisons(bind(GEARED, market(), None).compilation) == []


WATCHED = """
on [2026-03-01, 2026-04-11]:
    pay 1 if A < 60% * A at 2026-02-01 else 0
on 2026-07-20:
    pay AMOUNT
"""
WATCHED_LATE = "this barrier is watched until 2026-04-11, late"


def reviewed(amount="A", **checks):
    """The review's warnings, with these in place of the model's own checks."""
    bound = bind(product(WATCHED.replace("AMOUNT", amount)), market(), None)
    simulation = bound.compilation.simulation
    vars(simulation.models["A"]).update(checks)
    barriers = barriers_of(simulation, bound.compilation.treated)
    return review(simulation, barriers, bound.known, {"A": None})


def test_a_barrier_is_checked_against_the_strikes_at_its_last_date_and_todays_spot():
    (problem,) = reviewed(beyond_strikes=lambda known, time, at: [(f"{time:g} {at:g}", "hint")])
    assert (problem.message, problem.hint, problem.span.line) == ("100 60", "hint", 4)


@pytest.mark.parametrize(
    ("amount", "last_expiry", "messages"),
    [
        ("max(A, 90)", 200, []),
        ("max(A, 90)", 199, ["A is read until 2026-07-20, late"]),
        ("max(A, 90)", 99, ["A is read until 2026-07-20, late", WATCHED_LATE]),
        ("1", 99, [WATCHED_LATE]),
    ],
)
def test_each_reading_past_the_expiries_is_warned_of_once(amount, last_expiry, messages):
    def beyond_expiries(time):
        return [("late", "")] if time > last_expiry else []

    assert [x.message for x in reviewed(amount, beyond_expiries=beyond_expiries)] == messages


def test_a_models_errors_are_raised_and_its_warnings_are_given():
    doubtful, wrong = warning("doubtful"), Diagnostic("wrong")
    assert reviewed(review=lambda known: [doubtful]) == (doubtful,)
    assert list(errors_of(reviewed, review=lambda known: [doubtful, wrong])) == [wrong]
