"""Calls in the graph: they give what their formula gives, in far fewer nodes."""

import functools
import gc
import itertools

import numpy as np
import pytest
from support import ENGINES

import payoffdsl
from payoffdsl.base.garbage import uncollected
from payoffdsl.bench import cases
from payoffdsl.engines.choice import build_kernel
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import merged, subroutine
from payoffdsl.inputs.binding import bind

NORMALS = np.random.default_rng(0).standard_normal((40, 70))


def cubic(x, a, b):
    return ((x * a + b) * x + a * b) * x - b


called_cubic = subroutine(cubic)


@subroutine
def running_cubics(xs, weights, b):
    return list(itertools.accumulate(map(called_cubic, xs, weights, itertools.repeat(b))))


def leaves():
    graph = Graph()
    normals = [graph.leaf(Op.NORMAL, row) for row in range(len(NORMALS))]
    return normals, graph.leaf(Op.INPUT, "a"), graph.leaf(Op.INPUT, "b")


def value_and_slopes(engine, output):
    kernel = build_kernel(engine, [output])
    bound = kernel.program.bind(Known({"a": 0.5, "b": 2.0}))
    values, gradient = kernel.gradient(bound, NORMALS)
    assert kernel.values(bound, NORMALS) == pytest.approx(values)
    return values[0], {x.value: row for x, row in zip(kernel.program.inputs, gradient, strict=True)}


@pytest.mark.parametrize("engine", ENGINES)
def test_nested_calls_on_vectors_have_the_formulas_own_derivatives(engine):
    normals, a, b = leaves()
    output = running_cubics(normals[:3], [a, a * 2, a], b)[1]
    assert output.op == Op.ENTRY
    value, slopes = value_and_slopes(engine, output)
    x, y = NORMALS[:2]
    assert value == pytest.approx(cubic(x, 0.5, 2) + cubic(y, 1, 2))
    assert slopes["a"] == pytest.approx(x**3 + 2 * x + 2 * (y**3 + 2 * y), abs=1e-6)
    assert slopes["b"] == pytest.approx(x**2 + 0.5 * x + y**2 + y - 2, abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_of_calls_is_merged_into_few(engine):
    normals, a, b = leaves()
    greatest = merged(Op.MAX, [*(called_cubic(z, a, b) for z in normals), b])
    assert len(build_kernel("numpy", [greatest]).program.steps) < len(normals) / 3
    value, slopes = value_and_slopes(engine, greatest)
    each = cubic(NORMALS, 0.5, 2)
    assert value == pytest.approx(each.max(axis=0, initial=2))
    best = np.take_along_axis(NORMALS, each.argmax(axis=0)[None], 0)[0]
    assert slopes["a"] == pytest.approx((best**3 + 2 * best) * (value > 2), abs=1e-5)


def test_equal_results_are_one_node_and_known_arguments_are_worked_out():
    _, a, b = leaves()
    repeated = subroutine(lambda xs, b: [cubic(x, x, b) for x in xs])([a] * 4, b)
    assert len(set(repeated)) == 1
    assert Known({"a": 3, "b": 2})(repeated[3]) == cubic(3, 3, 2)
    assert Known({"a": 3, "b": 2})(running_cubics([a, b], [b, a], a)[0]) == cubic(3, 2, 3)


def test_a_body_is_built_once_for_all_graphs():
    built = []

    @subroutine
    def counted(x, a, b):
        built.append(x)
        return cubic(x, a, b)

    for normals, a, b in (leaves(), leaves()):
        functools.reduce(lambda total, z: counted(z, total, b), normals, a)
    assert len(built) == 1


def test_a_daily_note_on_a_surface_is_mostly_calls():
    case = cases.for_model("phoenix1_daily", "local_vol")
    market = payoffdsl.market_from_dict(case.market("local_vol"))
    compilation = bind(payoffdsl.parse_product(case.text), market, None).compilation
    program = compilation.kernel("numpy", [compilation.value]).program
    arithmetic = [x for x in program.steps if x.op not in (Op.CONST, Op.ENTRY, Op.VECTOR)]
    assert len(arithmetic) < program.size / 10


def test_the_collector_is_left_as_it_was_found():
    with pytest.raises(ZeroDivisionError), uncollected():
        assert not gc.isenabled()
        raise ZeroDivisionError
    assert gc.isenabled()
    gc.disable()
    try:
        with uncollected():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
