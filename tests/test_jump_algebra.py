"""Splitting, intervals, rounding and watches, against truth tables on sampled points."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from brute_force import Symbols, day, evaluate

from payoffdsl.base.errors import PayoffError
from payoffdsl.graph.nodes import JUMP, RANDOM
from payoffdsl.graph.ops import Op, Watching
from payoffdsl.graph.walk import leaves
from payoffdsl.jumps.context import in_context
from payoffdsl.jumps.intervals import Intervals
from payoffdsl.jumps.polynomials import summands
from payoffdsl.jumps.rounding import coarse_steps, with_coarse_steps, without_fine_steps
from payoffdsl.jumps.splitting import Splitter, discreteness
from payoffdsl.jumps.watches import plain_watches

COUNT = "(x >= 1).select(1, 0) + (y >= 0).select(0, 2) + (a >= 2).select(1, 0)"


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        *(
            (text, [-2, -0.5, 0, 1, 1.5])
            for text in (
                *("x.min(y)", "x.max(y)", "x.abs()", "x.min(y) + term", "term + x.min(y)"),
                *("x.max(y) - 1", "1 - x.max(y)", "x.min(y) * -2", "term * x.min(y)"),
                *("x.min(y) / -term", "x.min(y) / 2", "(a >= 2).select(x, y)", COUNT),
                *("rounded(x)", "floor(x)", "rounded(x * 2)", "floor(x.min(y))"),
            )
        ),
        ("a.min(b).log()", [-0.3, 0.8]),
        ("x.min(y).exp()", [0.7, 3]),
        ("a.max(b).sqrt()", [1.3, 2]),
        ("x * x", [0.3, 4]),
        ("power(a, 3)", [0.3, 9]),
        ("power(a, -2)", [0.3, 9]),
        ("a.min(b)", [-1, 0]),
    ],
)
def test_a_split_comparison_has_the_same_truth_table_and_only_bare_leaves(text, bounds):
    symbols = Symbols()
    formula = symbols.formula(text)
    for bound in map(symbols.graph.const, bounds):
        for comparison in (formula >= bound, bound >= formula):
            (split,) = Splitter(symbols.facts, ()).split([comparison])
            assert np.array_equal(symbols.on_grid(split), symbols.on_grid(comparison)), bound
            for atom in leaves([split], Op.GE, JUMP):
                moving = [arg for arg in atom.args if not arg.static]
                assert all(
                    not arg.args or arg is -symbols.x or arg is symbols.x * 2 for arg in moving
                )


@pytest.mark.parametrize(
    "text",
    [
        *("x.min(y) >= a.max(b)", "x.min(y) / a >= 1", "x.min(y) * a >= 1", "x.exp() >= y"),
        *("x * x >= -1", "x.exp() >= 0", "x.max(0) >= y.min(0)", "x.min(0) >= y.max(0)"),
        *("-a >= x.max(0)", "floor(x) >= y", "a.log() >= y", "a.log() >= 800", "x.min(y) + a >= 1"),
        *("x.min(y) * (term - 2) >= y", "x.min(y) * (term - 2) >= 0"),  # the term is 2
        "(x >= 1).select(1, 0) + (y >= 1).select(a, 0) >= 2",
        "(x >= 1).select(1, 0) + (y >= 1).select(0, a) >= 2",
    ],
)
def test_comparisons_of_two_random_sides_keep_their_truth_table(text):
    symbols = Symbols()
    comparison = symbols.formula(text)
    (split,) = Splitter(symbols.facts, ()).split([comparison])
    assert np.array_equal(symbols.on_grid(split), symbols.on_grid(comparison))


def test_signs_alone_settle_some_comparisons():
    symbols = Symbols()
    comparisons = symbols.formula("x.max(0) >= y.min(0), -a >= x.max(0)")
    assert Splitter(symbols.facts, ()).split(comparisons) == [
        symbols.graph.true,
        symbols.graph.false,
    ]


def test_what_is_discrete():
    nodes = Symbols().formula(f"term, x >= 1, {COUNT}, x, (x >= 1).select(y, 0)")
    assert [discreteness()(node) for node in nodes] == [True, True, True, False, False]


def test_intersections_and_complements_cover_the_right_points_once():
    symbols = Symbols()
    ends = [symbols.a, symbols.b, symbols.x, symbols.y]
    given = dict(zip(ends, np.random.default_rng(0).normal(size=(4, 300)), strict=True))
    a, b, x, y = ends

    def cover(region):
        """How many of its intervals hold the point 0, for each draw of the ends."""
        count = np.zeros(300, int)
        for low, high in region:
            above = evaluate(low, given) < 0 if low else True
            below = evaluate(high, given) > 0 if high else True
            count += above & below
        return count

    sets = Intervals()
    regions = [[], [(None, None)], [(a, None)], [(None, a)], [(a, b)], [(x, y)], [(b, x)]]
    regions += [sets.complement([(x, y)]), [(a.max(x), None)], [(b.max(y), None)], [(b, None)]]
    for one, other in itertools.product(regions, repeat=2):
        both = sets.intersection(one, other)
        assert np.array_equal(cover(both), cover(one) * cover(other))
        assert np.array_equal(cover(sets.complement(both)), 1 - cover(both))
    assert sets.intersection([(a, None)], [(None, a)]) == []
    assert sets.complement(None) is None
    assert len(sets.intersection([(a, b)] * 8, [(x, y)] * 8)) == 64
    assert sets.intersection([(a, b)] * 5, [(x, y)] * 13) is None


def test_the_terms_of_a_sum_keep_their_signs():
    symbols = Symbols()
    node = symbols.formula("a - (b - x) - (term + 1)")
    assert summands(node, RANDOM) == symbols.formula("[(a, 1), (b, -1), (x, 1), (term + 1, -1)]")
    assert summands(node, RANDOM, most=3) is None


def test_an_amount_takes_its_own_condition_for_granted():
    symbols = Symbols()
    condition = "((x >= 1) & ~(y >= 1))"
    payment = f"{condition}.select((x >= 1).select(a, 5) * (y >= 1).select(7, b), 0)"
    other = symbols.formula("(x >= 1).select((x >= 1).select(a, 5), b)")
    plain = symbols.formula(f"{condition}.select(a * b, 0)")
    assert in_context([symbols.formula(payment), other]) == [plain, other]


@pytest.mark.parametrize("text", ["rounded(x)", "floor(x)", "floor(x * 3) + a"])
def test_a_staircase_written_as_comparisons_is_the_same_inside_and_outside_its_range(text):
    symbols = Symbols()
    node = symbols.formula(text)
    stairs = leaves([node], Op.ROUND) + leaves([node], Op.FLOOR)
    (counted,) = with_coarse_steps([node], {stairs[0]: (-1, 2)})
    assert np.array_equal(symbols.on_grid(counted), symbols.on_grid(node))
    assert len(leaves([counted], Op.GE)) == 3


@pytest.mark.parametrize(
    ("seen", "extent"),
    [((0, 6), (-4, 12)), ((1, 7.5), (-4, 12)), ((10, 41), (-8, 60)), ((10, 42), None)],
)
def test_coarse_steps_reach_half_as_far_again_as_the_trial_paths(seen, extent):
    symbols = Symbols()
    node = symbols.formula("floor(x)")
    coarse = coarse_steps([node], symbols.facts, lambda nodes: lambda known: [seen])
    assert coarse.get(node) == extent


@pytest.mark.parametrize(
    ("text", "average"),
    [
        ("rounded(x)", "x"),
        ("floor(x)", "x - 0.5"),
        ("floor(x.max(1.25))", "(x - 0.5).max(1)"),
        ("rounded(x.min(1.25) * 3)", "(x * 3).min(4)"),
        ("rounded(x.min(1.25) * -3)", "(x * -3).max(-4)"),
        ("rounded(x.max(1.25) / -term)", "(x / -2).min(-1)"),
        ("rounded(3 - x.max(1.25))", "(3 - x).min(2)"),
        ("rounded(x.max(1.25) - 3)", "(x - 3).max(-2)"),
        ("rounded(term + x.clamp(-0.75, 1.25))", "(x + 2).clamp(1, 3)"),
        ("rounded(3 / a.max(1.25))", "3 / a.max(1.25)"),
        ("rounded(x.max(1.25) + y)", "x.max(1.25) + y"),
        ("rounded((x >= 1).select(1.25, 0))", "(x >= 1).select(1, 0)"),
    ],
)
def test_fine_steps_are_averaged_but_a_flat_piece_stays_on_its_step(text, average):
    symbols = Symbols()
    (smooth,) = without_fine_steps([symbols.formula(text)], symbols.facts)
    assert np.array_equal(symbols.on_grid(smooth), symbols.on_grid(symbols.formula(average)))


class Watched(Symbols):
    """Here `a` and `b` stand for any moment of a watch, and `x` is fixed during it."""

    def __init__(self, ex_day=400):
        super().__init__()
        self.a = self.graph.leaf(Op.LEVEL, ("A", None))
        self.b = self.graph.leaf(Op.LEVEL, ("B", None))
        dividends = [(day(ex_day), "cash")]
        assets = [SimpleNamespace(name=name, cash_dividends=dividends) for name in "AB"]
        self.setting = SimpleNamespace(assets=assets)

    def reduced(self, formula, side):
        """The watch as it is written, and as it is made plain."""
        watch = self.graph.make(Op.EXTREME, formula, value=Watching(day(10), day(365), side))
        return watch, plain_watches([watch], self.setting, self.facts)[0]

    def on_paths(self, node):
        """Each level runs linearly between two random values, in steps finer than any band."""
        random = np.random.default_rng(0)
        ends = random.uniform(0.3, 4, (2, 2, 60))
        given = {
            self.a: np.linspace(*ends[0], 101, axis=-1),
            self.b: np.linspace(*ends[1], 101, axis=-1),
            self.x: random.choice([-1.0, 1.0, 2.5], (60, 1)),
        }
        return np.broadcast_to(evaluate(node, given, self.facts.peek), (60, 1))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    ("text", "is_of_single_levels"),
    [
        *((text, True) for text in ("a * 2", "3 - a", "2 / a", "(a - 2).abs()", "a * -term + x")),
        ("(a - 2).abs() * -3", True),
        ("a / b", False),
        ("1 / (a + b)", False),
        ("a.min(b)", False),
        ("a.max(b * 2)", False),
    ],
)
def test_the_extreme_of_a_formula(text, is_of_single_levels, side):
    symbols = Watched()
    watch, plain = symbols.reduced(symbols.formula(text), side)
    # Where `abs` reaches 0 between two samples, brute force misses by up to half a step.
    slack = 0.06 if "abs" in text else 1e-12
    assert symbols.on_paths(plain) == pytest.approx(symbols.on_paths(watch), abs=slack)
    if is_of_single_levels:
        assert {node.args[0] for node in leaves([plain], Op.EXTREME)} == {symbols.a}


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    "text",
    [
        *("a >= 2", "~(a >= 2)", "(a >= 2) & ~(a >= 3)", "(a >= 3) & ~(a >= 2)", "a >= b"),
        *(
            "(a >= 2) & ~(a >= term)",
            "(a + 1 >= 3) & (5 - a >= 2)",
            "(a - 1 >= 1) & (a * -2 >= -6)",
        ),
        *("(a / 2 >= 1) & ~(term * a >= 6)", "(a >= x) & ~(a >= 2)", "(a >= 3) | (b >= 3)"),
        *("(a >= 2) & (b >= 2)", "(a >= 2) & ~(b >= 2)", "(a >= 2) & (x >= 0)", "6 / a >= 3"),
        *("((a >= 3) | ~(a >= 1)) & (a >= 0.5)", "(a - b >= 0.5) & ~(a - b >= 1.5)"),
        "(a - b >= -1) & (a >= 2)",
    ],
)
def test_a_condition_that_holds_ever_or_always(text, side):
    symbols = Watched()
    watch, plain = symbols.reduced(symbols.formula(text).select(1, 0), side)
    assert np.array_equal(symbols.on_paths(plain), symbols.on_paths(watch))
    assert not any(node.flags & JUMP for node in leaves([plain], Op.EXTREME))


@pytest.mark.parametrize(
    ("text", "ex_day", "words"),
    [
        ("((a >= 2) & ~(a >= 3)).select(1, 0)", 10, None),
        ("((a >= 2) & ~(a >= 3)).select(1, 0)", 11, "cash dividend"),
        ("((a >= 2) & ~(a >= 3)).select(1, 0)", 365, "cash dividend"),
        ("(a >= 2).select(1, 0)", 100, None),
        ("((a >= 2) & ~(a >= 3) & (b >= 1)).select(1, 0)", 400, "something else"),
        ("(a >= 2).select(b, 0)", 400, "formula that jumps"),
    ],
)
def test_watches_that_are_refused(text, ex_day, words):
    symbols = Watched(ex_day)
    if words is None:
        symbols.reduced(symbols.formula(text), 1)
    else:
        with pytest.raises(PayoffError, match=words):
            symbols.reduced(symbols.formula(text), 1)


@pytest.mark.parametrize(("origins", "is_sensitive"), [((), True), ((None,), False)])
def test_a_barrier_between_two_coarse_steps_has_no_sensitivity(origins, is_sensitive):
    symbols = Symbols()
    (split,) = Splitter(symbols.facts, origins).split([symbols.formula("floor(x) >= term")])
    assert (symbols.term in leaves([split], Op.INPUT)) == is_sensitive
