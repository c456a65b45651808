"""The open engine against the NumPy one, and its compiled loop's cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import case_arguments, errors_of, needs_open

import payoffdsl
from payoffdsl.engines.choice import build_kernel
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import subroutine

pytestmark = needs_open
POINTS = np.array([-2.0, -0.5, 0.0, 1.0, 2.0, 900.0])


def assert_as_numpy(build, rows, tolerance=1e-6):
    graph = Graph()
    leaves = [graph.leaf(Op.NORMAL, 0), graph.leaf(Op.INPUT, "a"), graph.leaf(Op.INPUT, "b")]
    output, found = build(*leaves), []
    for engine in ("open", "numpy"):
        kernel = build_kernel(engine, [output])
        bound = kernel.program.bind(Known({"a": 1.0, "b": 2.0}))
        found.append(np.vstack([kernel.values(bound, [rows]), *kernel.gradient(bound, [rows])]))
    assert np.isfinite(found[0]).all()
    assert found[0] == pytest.approx(found[1], rel=tolerance, abs=tolerance)


@subroutine
def root_or(condition, x, otherwise):
    return condition.select(x.sqrt() + x.log() * x + x * x, otherwise * otherwise)


EDGES = {
    "a tie in min": lambda z, a, b: (z * a).min(z * (b - 1)),
    "a tie in max": lambda z, a, b: (z * a).max(b),
    "a tie that no path changes": lambda z, a, b: (a * 2).max(b) * z,
    "a NaN not taken": lambda z, a, b: z.test(0.5).select((z * a).sqrt() + (z * b).log(), b),
    "an overflow not taken": lambda z, a, b: z.test(9).select(a, (z * b).exp() * a),
    "a division by zero not taken": lambda z, a, b: z.test(0.5).select(1 / (z * a), b),
    "an overflow under a cap": lambda z, a, b: (z * b).exp().min(a * 7),
    "sqrt at zero": lambda z, a, b: (z * a - b * 0.3).max(0).sqrt() + (z * z * a).sqrt(),
    "a table": lambda z, a, b: z.graph.make(Op.LOOKUP, z, a, b * z, a * b),
    "a NaN not taken, in a call": lambda z, a, b: root_or(z.test(0.5), z * a, b),
    "a choice that no path changes": lambda z, a, b: root_or(a.test(2), -a, b) * z,
    "an output that is a normal": lambda z, a, b: z,
    "no normal": lambda z, a, b: a / b,
    "no input": lambda z, a, b: z * 3,
    "a constant": lambda z, a, b: z.graph.one,
}


@pytest.mark.parametrize("edge", EDGES)
def test_edges(edge):
    assert_as_numpy(EDGES[edge], POINTS)


@pytest.mark.parametrize("seed", range(60))
def test_random_formulas(seed):
    generator = np.random.default_rng(seed)
    operations = [
        lambda x, y, w: x + y,
        lambda x, y, w: x - y - w,
        lambda x, y, w: -x,
        lambda x, y, w: (x * y).clamp(-3, 3),
        lambda x, y, w: x / (y * y + 1),
        lambda x, y, w: (x * x + 0.5).sqrt().log(),
        lambda x, y, w: x.min(1).exp(),
        lambda x, y, w: x.test(0.123).select(y, w),
        lambda x, y, w: (x.test(0.123) & ~y.test(0.321)).select(w, 0),
        lambda x, y, w: x.test(0.123).select(1, -1) * y,
        lambda x, y, w: x.held() * y,
        lambda x, y, w: x.abs(),
        lambda x, y, w: root_or(x.test(0.123), x.min(3), y.clamp(-2, 2)),
    ]

    def build(z, a, b):
        nodes = [z, a * 0.7, b * 0.3, z * a + b]
        for _ in range(25):
            operands = generator.choice(nodes, 3)
            nodes.append(operations[generator.integers(len(operations))](*operands))
        return z.graph.total(nodes[-8:])

    assert_as_numpy(build, generator.standard_normal(131), 1e-5)


def test_an_operation_that_a_newer_casadi_adds_is_named():
    import casadi

    from payoffdsl.engines.open.tape import tape_of

    x = casadi.SX.sym("x")
    (problem,) = errors_of(
        tape_of, casadi.Function("f", [x], [casadi.erf(x)], {"live_variables": False}), None
    )
    assert "OP_ERF" in problem.message
    assert casadi.__version__ in problem.message


def started(folder, **environment):
    line = [sys.executable, "-m", "payoffdsl", "price", *case_arguments("digital"), "--csv"]
    environment = {**os.environ, "NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1", **environment}
    return subprocess.Popen(
        line, cwd=folder, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def test_two_processes_may_compile_at_once_and_a_third_need_not(tmp_path):
    first, second = (started(tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.communicate()[0] == second.communicate()[0] != ""
    said = started(tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[1]
    assert "data loaded" in said
    assert "data saved" not in said


def test_an_installation_and_a_home_that_cannot_be_written(tmp_path):
    package, blocked = Path(payoffdsl.__file__).parent, tmp_path / "blocked"
    shutil.copytree(package, tmp_path / "payoffdsl", ignore=shutil.ignore_patterns("__pycache__"))
    if (package.parent / "grammars").is_dir():
        shutil.copytree(package.parent / "grammars", tmp_path / "grammars")
    for path in (blocked, tmp_path / "payoffdsl/engines/open/__pycache__"):
        path.write_text("a file where a folder would go, which stops even an administrator")
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "x"))
    printed, said = started(tmp_path, **folders).communicate()
    assert "delta.A" in printed
    assert "data saved" not in said
