"""The open engine's assembler on CasADi's own expressions, against CasADi's own evaluation."""

import numpy as np
import pytest
from support import needs_open

pytestmark = needs_open
NORMALS = np.array([[-1.5, 0.0, 0.5, 2.0, 0.5], [0.25, 1.0, 0.5, -2.0, 3.0]])
SHARED = [0.7, -1.3]


def assembled_from(build):
    """Gives the results, what CasADi makes of the same expressions, and the instructions."""
    import casadi

    from payoffdsl.engines.open import kernel
    from payoffdsl.engines.open.assembly import assembled, scales_from
    from payoffdsl.engines.open.simplify import simplified
    from payoffdsl.engines.open.tape import TapeOp, tape_of

    symbols = casadi.SX.sym("x", 4)
    outputs = casadi.densify(casadi.vcat(build(casadi, *casadi.vertsplit(symbols))))
    function = casadi.Function("f", [symbols], [outputs], {"live_variables": False})
    tape = tape_of(function, lambda callee: tape_of(callee, None))
    tape.operations[tape.inputs] = [TapeOp.NORMAL] * 2 + [TapeOp.CONSTANT] * 2
    tape.numbers[tape.inputs] = [0, 1, *SHARED]
    tape, _ = simplified(tape)
    assembly = assembled(tape, tape.operations == TapeOp.CONSTANT, tape.outputs)
    scales = scales_from(tape.numbers[assembly.scale_rows])
    plain, guarded = (kernel._results(assembly, scales, NORMALS, x) for x in (False, True))
    assert guarded == pytest.approx(plain, rel=1e-14)
    expected = np.hstack([function([*column, *SHARED]).full() for column in NORMALS.T])
    return plain, expected, assembly


def twice(casadi, x, y):
    symbol = casadi.SX.sym("v")
    options = {"never_inline": True, "live_variables": False}
    callee = casadi.Function("g", [symbol], [casadi.vertcat(symbol * symbol, symbol + 3)], options)
    return [callee(x)[1], callee(y)[0] + callee(x)[0]]


EXPRESSIONS = {
    "signs": lambda c, x, y, a, b: [-x, a - x * y, x - (y + a), -(x / (y + 5)) + y, b * -x - y],
    "one argument": lambda c, x, y, a, b: [2 * x, x**2, 1 / y, c.fabs(x), c.sign(x), c.floor(x)],
    "functions": lambda c, x, y, a, b: [c.exp(a * x), c.log(x + 2), c.sqrt(a * (y + 3))],
    "extremes": lambda c, x, y, a, b: [c.fmin(a * x, y), c.fmax(x, b * y)],
    "ties": lambda c, x, y, a, b: [x <= y, x < y, c.logic_not(x), c.logic_and(x < 1, y < 1)],
    "choices": lambda c, x, y, a, b: [
        (x < y) * x - c.logic_not(x < y) * (y * a),
        c.logic_not(x < 1) * y - (x < 1) * b,
        c.if_else(y < 1, x, b) + y,
        (x < 0) / y,
    ],
    "repeats": lambda c, x, y, a, b: [x, x, a, x * y + x * y, (x * y) * (x * y), c.SX(0)],
    "calls": lambda c, x, y, a, b: twice(c, x, y),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_results_are_casadis(name):
    results, expected, _ = assembled_from(EXPRESSIONS[name])
    assert results == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "build",
    [
        lambda c, x, y, a, b: [a * x * y - b * x],
        lambda c, x, y, a, b: [a * x - y + b],
        lambda c, x, y, a, b: [x - x / y],
        lambda c, x, y, a, b: [c.fmin(-x, b * y)],
    ],
)
def test_scales_signs_and_one_sum_cost_no_instruction(build):
    results, expected, assembly = assembled_from(build)
    assert results == pytest.approx(expected, rel=1e-14)
    assert len(assembly.code) == 4  # two loads, the arithmetic, and a store


def test_a_choice_is_one_instruction_and_a_repeat_none():
    def build(casadi, x, y, a, b):
        return [(x < y) * x + casadi.logic_not(x < y) * y]

    assert len(assembled_from(build)[2].code) == 5


def test_a_long_chain_needs_few_slots():
    def build(casadi, x, y, a, b):
        for _ in range(50):
            x = casadi.sqrt(x * x + y * y)
        return [x]

    results, expected, assembly = assembled_from(build)
    assert results == pytest.approx(expected, rel=1e-13)
    assert assembly.slots <= 5
