import os

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from support import (
    ENGINES,
    above,
    assert_close,
    case,
    case_arguments,
    command,
    figure,
    market,
    needs_aadc,
    paying,
    product,
)

import payoffdsl
from payoffdsl.compiler.compilation import present_value
from payoffdsl.engines import choice
from payoffdsl.engines.program import program_of
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.graph import normal
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import JUMP, Graph
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import compiler_of
from payoffdsl.sampling import numbers
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling

pytestmark = pytest.mark.open_engine


@needs_aadc
@pytest.mark.parametrize("name", ["phoenix3", "phoenix3_heston", "local_vol_digital", "tarf"])
def test_the_kernel_runs_compiled_with_no_frozen_branch(name):
    pricing = Pricing(bind(*case(name), None), Sampling.of({"paths": 256, "threads": 1}), "first")
    pricing.run()
    families = pricing.integrand.search.families if pricing.integrand.search else ()
    for kernel in (pricing.integrand.kernel, *(family.single for family in families)):
        assert kernel.compiled["forward_kernels"] > 0
        assert kernel.compiled["reverse_kernels"] > 0
        assert kernel.tape.last_forward_used_compiled()
        assert kernel.tape.last_reverse_used_compiled()
        assert kernel.tape.num_passive_warnings() == 0


@needs_aadc
@pytest.mark.parametrize(
    ("name", "count"), [("phoenix1", 17), ("phoenix3", 17), ("down_and_out", 50)]
)
def test_indicators_account_for_every_switch_that_aadc_finds(name, count):
    from payoffdsl.engines.aadc_engine import AadcKernel

    compilation = bind(*case(name), None).compilation
    plain = present_value(compilation.graph, compilation.due.discounts, compilation.payments)
    indicators = [node for node in postorder([plain], lambda x: x.flags & JUMP) if node.op == Op.GE]
    kernel = AadcKernel(
        program_of(compilation.simulation.realised([plain])), register_switches="jump"
    )
    assert len(kernel.tape.cmp_switches()) == len(indicators) == count
    origins = [compilation.graph.origins[node] for node in indicators]
    assert all(origin.day and set("<>") & set(origin.span.text) for origin in origins)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["phoenix3", "variance_trigger"])
def test_a_seed_gives_the_same_digits_on_any_number_of_threads(name, engine):
    runs = [
        payoffdsl.price(*case(name), paths=40_000, seed=7, threads=n, engine=engine) for n in (1, 3)
    ]
    assert (runs[0].price, runs[0].greeks) == (runs[1].price, runs[1].greeks)
    assert runs[0].paths == 40_000
    other = payoffdsl.price(*case(name), paths=40_000, seed=8, engine=engine, greeks="none").price
    assert other.value != pytest.approx(runs[0].price.value, rel=1e-9)


def test_with_no_compiled_engine_numpy_runs_and_names_the_open_one(monkeypatch):
    monkeypatch.setattr(choice.importlib.util, "find_spec", lambda name: None)
    valuation = payoffdsl.price(*case("digital"), paths=64)
    assert valuation.engine == "numpy"
    assert ["payoffdsl[open]" in text for text in valuation.warnings] == [True]
    for name in ("aadc", "open"):
        with pytest.raises(payoffdsl.PayoffError, match="not installed"):
            payoffdsl.price(*case("digital"), engine=name)


def test_an_engine_that_does_not_load_is_passed_over_with_a_notice(tmp_path):
    (tmp_path / "aadc.py").write_text("raise OSError('a library is missing')")
    arguments = ["price", *case_arguments("digital"), "--paths", 16]
    run = command(*arguments, env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert (run.returncode, "a library is missing" in run.stderr) == (0, True)


def test_two_standard_errors_are_students_95_percent_interval():
    means = np.random.default_rng(0).standard_normal(16)
    high = stats.t.interval(0.9545, 15, scale=stats.sem(means))[1]
    assert 2 * estimate_of(means).stderr == pytest.approx(high, rel=1e-3)


@pytest.mark.parametrize("paths", [16, 1000, 40_001])
def test_exactly_the_paths_asked_for_are_counted(paths):
    seen = []
    payoffdsl.price(*case("digital"), paths=paths, progress=lambda done, _: seen.append(done))
    assert seen[-1] == paths


def test_about_95_percent_of_error_bars_hold_the_truth():
    inputs, truth = case("phoenix1"), {"delta.A": 0.081141, "vega.A": -36.0583}
    runs = [payoffdsl.price(*inputs, paths=4096, seed=seed) for seed in range(100)]
    for key, value in truth.items():
        held = sum(abs(run.greeks[key].value - value) <= 2 * run.greeks[key].stderr for run in runs)
        assert 89 <= held <= 99, key


def test_a_new_market_or_number_needs_no_recompilation():
    note = case("phoenix3")[0]

    def quoted(spot, vol):
        return market(0.01, A={"spot": spot, "vol": vol}, B={}, C={})

    payoffdsl.price(note, quoted(100, 0.2), paths=256)
    reused = payoffdsl.price(note.with_terms({"coupon": 3}), quoted(80, 0.4), paths=256)
    assert compiler_of(note).compilations == 1
    fresh = payoffdsl.price(
        case("phoenix3")[0].with_terms({"coupon": 3}), quoted(80, 0.4), paths=256
    )
    assert (reused.price, reused.greeks) == (fresh.price, fresh.greeks)


def test_a_kernel_is_not_reused_once_a_folded_answer_changes():
    note = product("""
        terms:
            side = 1
        on 2027-01-01:
            pay 1 if side * A > side * 105 and A at 2026-01-01 > 90 else 0
    """)
    for side, spot, expected in [(1, 100, above(105)), (-1, 100, 1 - above(105)), (1, 80, 0)]:
        found = payoffdsl.price(note.with_terms({"side": side}), market(A={"spot": spot}), paths=64)
        assert_close(found.price, expected * np.exp(-0.03))


def test_a_tolerance_adds_paths_until_it_is_met():
    loose, tight = (
        payoffdsl.price(*case("phoenix1"), tolerance=x, greeks="first") for x in (0.01, 0.0007)
    )
    assert loose.paths < tight.paths
    assert max(tight.price.stderr, tight.greeks["delta.A"].stderr) <= 0.0007
    assert tight.price == payoffdsl.price(*case("phoenix1"), paths=tight.paths).price
    capped = payoffdsl.price(*case("phoenix1"), tolerance=1e-9, paths=20_000)
    assert capped.paths == 20_000
    assert "not reached" in capped.warnings[0]


def test_second_order_greeks_of_an_exchange_option():
    def margrabe(a=100.0, b=100.0, vol=0.2):
        deviation = np.sqrt(vol**2 + 0.09 - vol * 0.3)
        upper = np.log(a / b) / deviation + deviation / 2
        return a * ndtr(upper) - b * ndtr(upper - deviation)

    def cross(one, other, sizes):
        base = {"a": 100.0, "b": 100.0, "vol": 0.2}
        total = 0
        for i in (1, -1):
            for j in (1, -1):
                moved = dict(base)
                moved[one] += i * sizes[0]
                moved[other] += j * sizes[1]
                total += i * j * margrabe(**moved)
        return total / (4 * sizes[0] * sizes[1])

    found = payoffdsl.price(
        paying("max(A - B, 0)", "A, B"),
        market(A={"vol": 0.2}, B={"vol": 0.3}),
        greeks="all",
        paths=2**21,
    )
    expected = {
        "gamma.A": cross("a", "a", (0.1, 0.1)),
        "gamma.A/B": cross("a", "b", (0.1, 0.1)),
        "vanna.A": cross("a", "vol", (0.1, 1e-3)),
        "volga.A": cross("vol", "vol", (1e-3, 1e-3)),
    }
    for key, value in expected.items():
        assert_close(figure(found, key), value, slack=0.002 * abs(value), noise=0.2)


def test_sobol_blocks_are_scipys_points():
    blocks = np.hstack([numbers.sobol_block(30, first, 64) for first in range(0, 256, 64)])
    ours = numbers._reversed(blocks).T / 2**32
    assert sorted(map(tuple, ours)) == sorted(map(tuple, qmc.Sobol(30, scramble=False).random(256)))


def test_scrambling_keeps_one_point_in_every_cell():
    keys = numbers.random_bits(np.random.default_rng(0), 6).reshape(3, 2, 1)
    x, y = numbers._reversed(numbers.scrambled(numbers.sobol_block(2, 0, 256), keys))
    assert len({(a >> 28, b >> 28) for a, b in zip(x, y, strict=True)}) == 256


def test_table_of_normals_has_the_right_moments_and_cells():
    bits = numbers._reversed((np.arange(2**20, dtype=np.uint64) * 4096 + 2048).astype(np.uint32))
    bits ^= numbers.random_bits(np.random.default_rng(0), len(bits)) & np.uint32(0xFFF00000)
    numbers.normals(bits, found := np.empty(len(bits)))
    assert np.abs(ndtr(np.sort(found)) - (np.arange(2**20) + 0.5) / 2**20).max() < 2e-5
    assert (found.mean(), found.var(), (found**4).mean()) == pytest.approx((0, 1, 3), abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_normal_distribution_in_the_graph(engine):
    graph = Graph()
    x, shift = graph.leaf(Op.NORMAL, 0), graph.leaf(Op.INPUT, "shift")
    points = np.linspace(-6, 6, 241)
    kernel = choice.build_kernel(engine, [normal.cdf(x + shift)])
    values, gradient = kernel.gradient(kernel.program.bind(Known({"shift": 0.0})), [points])
    assert values[0] == pytest.approx(ndtr(points), abs=1e-10)
    assert gradient[0] == pytest.approx(np.exp(-(points**2) / 2) / np.sqrt(2 * np.pi), abs=1e-7)
    chances = np.linspace(0.001, 0.999, 200)
    kernel = choice.build_kernel(engine, [normal.inverse_cdf(x)])
    inverse = kernel.values(kernel.program.bind(Known({})), [chances])
    assert inverse[0] == pytest.approx(ndtri(chances), abs=1e-9)
