"""The graph's simplifications and analyses, against brute force on small formulas."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from brute_force import Symbols, evaluate
from scipy import stats

from payoffdsl.base.errors import PayoffError
from payoffdsl.graph import exact, normal
from payoffdsl.graph.faults import fault_code
from payoffdsl.graph.growth import growth_of
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import JUMP, Graph
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import cost_of, in_runs
from payoffdsl.graph.trends import trends

# One formula for each range of signs, in `a` and `x`, and then the same in `b` and `y`.
SIGNED = ["a", "-a", "x", "x.max(0)", "x.min(0)"]
OTHERS = [text.replace("x", "y", 1) if "x" in text else text.replace("a", "b") for text in SIGNED]


@pytest.mark.parametrize(
    "pattern",
    ["{} + {}", "{} - {}", "{} * {}", "{}.min({})", "{}.max({})", "(b >= 2).select({}, {})"],
)
def test_the_signs_of_two_independent_operands_combine_exactly(pattern):
    symbols = Symbols()
    for one, other in itertools.product(SIGNED, OTHERS):
        node = symbols.formula(pattern.format(f"({one})", f"({other})"))
        signs = np.sign(symbols.on_grid(node))
        assert symbols.facts.sign_range(node) == (signs.min(), signs.max()), (one, other)


@pytest.mark.parametrize(
    "text",
    [
        *("x * x", "a * a", "(-a) * (-a)", "x.max(0) * x.max(0)", "x.abs()", "x.exp()", "a.log()"),
        *("a.sqrt()", "x.max(0).sqrt()", "power(a, 3)", "a / -b", "x.min(0) / a", "x / a"),
        *("floor(a)", "rounded(-a)", "rounded(x)", "term - 3", "term - 2", "term", "graph.zero"),
    ],
)
def test_ranges_of_signs(text):
    symbols = Symbols()
    node = symbols.formula(text)
    signs = np.sign(symbols.on_grid(node))
    assert symbols.facts.sign_range(node) == (signs.min(), signs.max())
    assert symbols.facts.sign(node) == (signs.min() if signs.min() == signs.max() else None)


def test_a_value_that_does_not_exist_may_have_any_sign():
    symbols = Symbols()
    assert symbols.facts.sign_range(symbols.formula("(1 - term).log()")) == (-1, 1)


def test_facts_hold_for_the_inputs_that_give_the_same_answers():
    symbols = Symbols()
    facts = symbols.facts
    assert facts.decide(symbols.term.log() >= 0) is symbols.graph.true
    assert facts.decide(symbols.a >= 1) is (symbols.a >= 1)
    holds = [facts.hold_for(Known({"term": value})) for value in (5, 1, 0.5, -1)]
    assert holds == [True, True, False, False]
    assert facts.structure(symbols.term * 3) == 6
    assert facts.structural == {"term"}
    assert not facts.hold_for(Known({"term": 5}))


def test_a_bump_remembers_where_it_came_from():
    known = Known({"p": 1, "q": 2})
    twice = known.bumped({"p": 3}).bumped({"q": 4})
    assert (twice.inputs, twice.root, twice.is_bumped) == ({"p": 3, "q": 4}, known, True)
    assert known.bumped({}) is known
    assert not known.is_bumped


def test_a_known_value_reads_only_the_branch_that_is_taken():
    symbols = Symbols()
    node = symbols.formula("(term >= 1).select(term * 3, 1 / (term - term * term))")
    assert Known({"term": Fraction(1)})(node) == 3
    assert Known({"term": Fraction(1, 2)})(node) == 4
    with pytest.raises(PayoffError, match="divides by zero"):
        Known({"term": Fraction(0)})(node)


@pytest.mark.parametrize(
    "text",
    [
        *("a + b", "3 - a", "a - b", "a * b", "a * -2", "-a * b", "a * x", "a.min(b)", "a.max(2)"),
        *("2 / a", "-2 / a", "a / -2", "x / a", "a / b", "a.log().exp()", "floor(a.sqrt())"),
        *("power(a, 2)", "power(a, -1)", "a >= 2", "~(a >= 2)", "(a >= 2) & (b >= 1)", "a >= b"),
        *("(a * -1).exp()", "(a * a).max(b)", "2 / (a - 2.25)", "graph.make(Op.RISING, a + b)"),
        *("a * x.max(0)", "a * x.min(0)", "x + term", "x * y", "rounded(-a)", "-a * -b"),
    ],
)
def test_trends(text):
    symbols = Symbols()
    node = symbols.formula(text)
    values = symbols.on_grid(node).astype(float)
    moves = {sign for axis in (0, 1) for sign in np.unique(np.sign(np.diff(values, axis=axis)))}
    moves.discard(0)
    expected = None if len(moves) == 2 else sum(moves)
    assert trends(symbols.facts, lambda leaf: int(leaf.op == Op.LEVEL))(node) == expected


@pytest.mark.parametrize(
    "text",
    [
        *("a", "-a", "(a - 1).max(0)", "(1 - a).max(0)", "a.min(3)", "(-a).min(3)", "a * a"),
        *("(a * -2).max(0)", "(a / -term).max(0)", "(term * a).min(1)", "a * a * b", "a.sqrt()"),
        *("power(a, 3)", "power(a, term).min(b)", "(a >= 1).select(5, 0)", "a + b * b", "x"),
        *("(a * (1 - b)).min(0)", "(a * b).min(1)", "(a * a - b).min(0)", "(b - a * a).max(0)"),
        *("(a.max(1) * 2).min(b * b)", "a.sqrt().min(1)", "power(a, 2).min(1)"),
    ],
)
def test_growth_is_the_power_of_the_levels_far_out(text):
    symbols = Symbols()
    node = symbols.formula(text)
    given = {
        symbols.a: np.array([1e30, 1e30, 1]),
        symbols.b: np.array([1e30, 1, 1e30]),
        symbols.x: 1.0,
    }
    largest = np.max(np.abs(evaluate(node, given, symbols.facts.peek)))
    expected = math.log10(max(largest, 1)) / 30
    assert growth_of([node], symbols.facts) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a.log()", 0), ("1 / a", 1), ("a * a / b", 2), ("(a * 2).exp()", 1), ("power(a, -2)", 2)],
)
def test_growth_that_is_no_plain_power_is_taken_cautiously(text, expected):
    symbols = Symbols()
    assert growth_of([symbols.formula(text)], symbols.facts) == expected
    assert growth_of([], symbols.facts) == 0


def checked(op, *args):
    return args[0].graph.make(op, *args, value="checked")


@pytest.mark.parametrize("operand", [*SIGNED, "term - 2"])
def test_a_fault_is_flagged_wherever_numpy_has_no_finite_value(operand):
    symbols = Symbols()
    graph = symbols.graph
    x = symbols.formula(operand)
    for node in (
        checked(Op.DIV, symbols.b, x),
        checked(Op.LOG, x),
        checked(Op.SQRT, x),
        checked(Op.MISSING, x),
        *(checked(Op.POW, x, graph.const(exponent)) for exponent in (0.5, -0.5)),
    ):
        code, suspects = fault_code(graph, [node], symbols.facts)
        assert suspects == [node]
        assert np.array_equal(symbols.on_grid(code), ~np.isfinite(symbols.on_grid(node)))


def test_the_root_of_what_cannot_be_negative_costs_no_check():
    symbols = Symbols()
    root = checked(Op.SQRT, symbols.x.max(0))
    assert fault_code(symbols.graph, [root], symbols.facts)[0] is symbols.graph.zero


def test_a_fault_counts_only_where_it_matters_and_names_its_first_cause():
    symbols = Symbols()
    x = symbols.on_grid(symbols.x)
    y = symbols.on_grid(symbols.y)
    first = checked(Op.SQRT, symbols.x)
    second = checked(Op.SQRT, symbols.y)
    outer = checked(Op.LOG, first - 1)
    for roots, expected in (
        ([(symbols.y >= 1).select(first, 7)], (x < 0) & (y >= 1)),
        ([(symbols.y >= 1).select(7, first)], (x < 0) & (y < 1)),
        ([(first >= 1) & (symbols.y >= 1)], (x < 0) & (y >= 1)),
        ([(symbols.y >= 1) & (first >= 2)], (x < 0) & (y >= 1)),
        ([first, second], np.where(y < 0, 2, x < 0)),
        ([outer], np.where(x < 0, 1, 2 * (x <= 1))),
        (
            [(first >= 1) & (second >= 1)],
            np.where((y < 0) & (x >= 1), 2, (x < 0) & ((y >= 1) | (y < 0))),
        ),
    ):
        code, _ = fault_code(symbols.graph, roots, symbols.facts)
        assert np.array_equal(symbols.on_grid(code), expected)


def test_simplified_logic_keeps_its_truth_table():
    graph = Graph()
    leaves = [graph.leaf(Op.NORMAL, index) for index in range(3)]
    table = np.array(list(itertools.product([False, True], repeat=3))).T
    given = dict(zip(leaves, table.astype(float), strict=True))
    p, q, r = (leaf >= 0.5 for leaf in leaves)
    pool = [graph.true, graph.false, p, ~p, q, p & q, ~(p & q), p | q, q & r, ~q & r]
    truth = {node: np.broadcast_to(evaluate(node, given), 8).astype(bool) for node in pool}
    for one, other in itertools.product(pool, repeat=2):
        assert np.all(evaluate(one & other, given) == truth[one] & truth[other])
        assert np.all(evaluate(one | other, given) == truth[one] | truth[other])
        for when in (r, ~r, p):
            expected = np.where(evaluate(when, given), truth[one], truth[other])
            assert np.all(evaluate(when.select(one, other), given) == expected)


def test_simplified_choices_keep_their_values():
    symbols = Symbols()
    texts = "x, y, x - y, y - x, graph.zero, x + a, x - a, a - x, x + a - b, b + (a + x)"
    pool = {node: symbols.on_grid(node) for node in symbols.formula(texts)}
    condition = symbols.x >= symbols.y
    holds = symbols.on_grid(condition)
    for one, other in itertools.product(pool, repeat=2):
        expected = np.where(holds, pool[one], pool[other])
        assert np.array_equal(symbols.on_grid(condition.select(one, other)), expected)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("(x >= y).select(x, y)", "y.max(x)"),
        ("(x >= y).select(y, x)", "x.min(y)"),
        ("(x >= y).select(x - y, 0)", "(x - y).max(0)"),
        ("(x >= y).select(0, y - x)", "(y - x).max(0)"),
        ("(x >= y).select(a + b + 1, a)", "a + (x >= y).select(b + 1, 0)"),
        ("(x >= 1).select((a >= 1) | (y >= 1), a >= 1)", "(a >= 1) | ((x >= 1) & (y >= 1))"),
        ("(x >= 1).select((a >= 1) & (y >= 1), a >= 1)", "(a >= 1) & (~(x >= 1) | (y >= 1))"),
        ("(a >= 1) & ~((a >= 1) & (y >= 1))", "(a >= 1) & ~(y >= 1)"),
        ("(x - y) + y", "x"),
        ("x.exp().log() / 1 * 1 - 0", "x"),
        ("x / x + (y - y) + a * 0", "graph.one"),
        ("x >= x", "graph.true"),
        ("graph.const(3.0) / 2", "graph.const(6) / 4"),
    ],
)
def test_equivalent_spellings_are_one_node(written, plain):
    symbols = Symbols()
    assert symbols.formula(written) is symbols.formula(plain)


def test_only_a_comparison_of_random_numbers_is_a_jump():
    symbols = Symbols()
    nodes = symbols.formula("x >= 1, term >= 1, x.test(1), x.max(1)")
    assert [bool(node.flags & JUMP) for node in nodes] == [True, False, False, False]


@pytest.mark.parametrize(
    ("op", "arguments", "expected"),
    [
        (Op.POW, "2/3 -2", "9/4"),
        (Op.POW, "4/9 1/2", "2/3"),
        (Op.SQRT, "0", "0"),
        (Op.EXP, "0", "1"),
        (Op.LOG, "1", "0"),
        (Op.ROUND, "5/2", "3"),
        (Op.ROUND, "-1/2", "-1"),
        (Op.ROUND, "49/100", "0"),
        (Op.FLOOR, "-1/3", "-1"),
        (Op.STEP, "5/3", "1"),
        (Op.DOT, "1/2 3 5 7", "73/2"),
        (Op.POLYNOMIAL, "1/2 1 2 12", "5"),
        (Op.LOOKUP, "1 10 20 30", "20"),
    ],
)
def test_arithmetic_on_fractions_is_exact(op, arguments, expected):
    result = exact.apply(op, [Fraction(text) for text in arguments.split()])
    assert (type(result), result) == (Fraction, Fraction(expected))


def test_arithmetic_turns_to_floats_where_it_must():
    assert exact.apply(Op.SQRT, [Fraction(2)]) == math.sqrt(2)
    assert exact.apply(Op.POW, [Fraction(8), Fraction(1, 3)]) == pytest.approx(2)
    assert type(exact.apply(Op.POW, [Fraction(10001, 10000), Fraction(3650)])) is float
    long = Fraction(10001, 10000) ** 100
    assert type(exact.apply(Op.MUL, [long, Fraction(3)])) is Fraction
    assert type(exact.apply(Op.MUL, [long, long])) is float
    with pytest.raises(OverflowError):
        exact.apply(Op.MUL, [Fraction(10**200), Fraction(-(10**200))])


def test_the_normal_distribution_its_inverse_and_their_slopes():
    symbols = Symbols()
    x = np.linspace(-7.5, 7.5, 301)
    chances = stats.norm.cdf(x)
    cdf = normal.cdf(symbols.x)
    assert evaluate(cdf, {symbols.x: x}) == pytest.approx(chances, abs=5e-11)
    inner = abs(x) < 5
    inverse = normal.inverse_cdf(symbols.x)
    assert evaluate(inverse, {symbols.x: chances[inner]}) == pytest.approx(x[inner], abs=2e-9)
    # A sensitivity is what is left when the held copy of the argument stays where it was.
    for function, at, slope in (
        (normal.cdf, 0.7, stats.norm.pdf(0.7)),
        (normal.inverse_cdf, 0.2, 1 / stats.norm.pdf(stats.norm.ppf(0.2))),
    ):
        body = function.__wrapped__(symbols.x)
        ends = evaluate(body, {symbols.x: np.array([at, at + 1]), symbols.x.held(): at})
        assert ends[1] - ends[0] == pytest.approx(slope, rel=1e-9)


def test_runs_cover_a_range_once_and_in_order():
    for count in range(40):
        runs = list(in_runs(range(3, 3 + count)))
        assert [index for run in runs for index in run] == list(range(3, 3 + count))
        assert len(runs) == count // 16 + (count % 16).bit_count()


def test_the_cost_of_a_node_counts_its_products():
    symbols = Symbols()
    nodes = symbols.formula("graph.one, a + b, graph.dot([a, b, x], [b, x, y])")
    assert [cost_of(node) for node in nodes] == [0, 1, 3]


def test_a_rule_that_is_said_to_rise_does_so_unless_it_jumps():
    symbols = Symbols()
    trend = trends(symbols.facts, lambda leaf: 1)
    assert trend(symbols.formula("graph.make(Op.RISING, a - b) + a")) == 1
    assert trend(symbols.formula("graph.make(Op.RISING, (a >= 1).select(a, b))")) is None
