"""CasADi's instructions as arrays, with every call written out.

A row of a tape is an operation and the two earlier rows that it reads. Reading CasADi's own list is
slow, so a subroutine is read once in a process, and its rows are then copied at each call.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import PayoffError, error

Rows = NDArray[np.int32]


class TapeOp(IntEnum):
    """The first three read no other row: their `number` is a value, or says which one is meant."""

    CONSTANT = 0
    SHARED = 1  # one of the numbers that are the same on every path
    NORMAL = 2
    COPY = 3
    ADD = 4
    MUL = 5
    SUB = 6
    DIV = 7
    IF = 8  # b if a else 0
    UNLESS = 9  # 0 if a else b
    MIN = 10
    MAX = 11
    EXP = 12
    LOG = 13
    SQRT = 14
    FLOOR = 15
    ABS = 16
    SIGN = 17
    # Conditions, which are 1 or 0.
    AT_MOST = 18
    BELOW = 19
    AND = 20
    NOT = 21


# Every tape starts with these constants. An operation on one number has the first as its b.
ZERO, ONE, TWO, MINUS_ONE = range(4)
_FIRST_CONSTANTS = (0.0, 1.0, 2.0, -1.0)
_FIRST, _SECOND = -1, -2  # stand for the instruction's own arguments
_UNUSED = -1  # the register of a call's result that nothing reads
_RENUMBERED = "numbered its registers in a way that the open engine does not know"
_TRANSLATIONS = {
    casadi.OP_ADD: (TapeOp.ADD, _FIRST, _SECOND),
    casadi.OP_SUB: (TapeOp.SUB, _FIRST, _SECOND),
    casadi.OP_MUL: (TapeOp.MUL, _FIRST, _SECOND),
    casadi.OP_DIV: (TapeOp.DIV, _FIRST, _SECOND),
    casadi.OP_NEG: (TapeOp.MUL, MINUS_ONE, _FIRST),
    casadi.OP_SQ: (TapeOp.MUL, _FIRST, _FIRST),
    casadi.OP_TWICE: (TapeOp.MUL, TWO, _FIRST),
    casadi.OP_INV: (TapeOp.DIV, ONE, _FIRST),
    casadi.OP_IF_ELSE_ZERO: (TapeOp.IF, _FIRST, _SECOND),
    casadi.OP_FMIN: (TapeOp.MIN, _FIRST, _SECOND),
    casadi.OP_FMAX: (TapeOp.MAX, _FIRST, _SECOND),
    casadi.OP_EXP: (TapeOp.EXP, _FIRST, ZERO),
    casadi.OP_LOG: (TapeOp.LOG, _FIRST, ZERO),
    casadi.OP_SQRT: (TapeOp.SQRT, _FIRST, ZERO),
    casadi.OP_FLOOR: (TapeOp.FLOOR, _FIRST, ZERO),
    casadi.OP_FABS: (TapeOp.ABS, _FIRST, ZERO),
    casadi.OP_SIGN: (TapeOp.SIGN, _FIRST, ZERO),
    casadi.OP_LE: (TapeOp.AT_MOST, _FIRST, _SECOND),
    casadi.OP_LT: (TapeOp.BELOW, _FIRST, _SECOND),
    casadi.OP_AND: (TapeOp.AND, _FIRST, _SECOND),
    casadi.OP_NOT: (TapeOp.NOT, _FIRST, ZERO),
}


@dataclass(frozen=True)
class Tape:
    """After the first constants come its inputs, as copies that do not yet say of what."""

    operations: Rows
    operands: Rows  # two columns, a and b
    numbers: Array
    inputs: Rows
    outputs: Rows


def _name_of(code: int) -> str:
    names = [name for name in dir(casadi) if name[:3] == "OP_" and getattr(casadi, name) == code]
    return " or ".join(names) or str(code)


def _changed(what: str) -> PayoffError:
    hint = "install CasADi 3.8, or use --engine numpy; and report this message"
    return error(f"CasADi {casadi.__version__} {what}", hint=hint)


def tape_of(function: Any, callee_tape: Callable[[Any], Tape]) -> Tape:
    """`callee_tape` gives the tape of a function that this one calls."""
    input_sizes = [function.nnz_in(k) for k in range(function.n_in())]
    input_starts = np.cumsum([len(_FIRST_CONSTANTS), *input_sizes]).tolist()
    output_starts = np.cumsum([0, *map(function.nnz_out, range(function.n_out()))]).tolist()
    outputs = np.zeros(output_starts[-1], np.int32)
    size = input_starts[-1]
    # By register. Without live variables each result takes the next, which saves asking for it.
    row_of: list[int] = []
    own: list[tuple[int, int, int, int]] = []  # a row, its operation and its operands
    constants = dict(enumerate(_FIRST_CONSTANTS))
    calls: list[tuple[int, Tape, list[int]]] = []  # the first row, the callee and its arguments
    expressions = None
    read = function.instruction_input
    written = function.instruction_output
    codes = list(map(function.instruction_id, range(function.n_instructions())))
    for index, code in enumerate(codes):
        if translation := _TRANSLATIONS.get(code):
            operation, a, b = translation
            registers = read(index)
            a = a if a >= 0 else row_of[registers[0]]
            b = b if b >= 0 else row_of[registers[_FIRST - b]]
            own.append((size, operation, a, b))
            row_of.append(size)
            size += 1
        elif code == casadi.OP_INPUT:
            which, entry = read(index)
            row_of.append(input_starts[which] + entry)
        elif code == casadi.OP_OUTPUT:
            which, entry = written(index)
            outputs[output_starts[which] + entry] = row_of[read(index)[0]]
        elif code == casadi.OP_CONST:
            constants[size] = function.instruction_constant(index)
            row_of.append(size)
            size += 1
        elif code == casadi.OP_CALL:
            expressions = function.instructions_sx() if expressions is None else expressions
            callee = callee_tape(expressions[index].which_function())
            calls.append((size, callee, [*map(row_of.__getitem__, read(index))]))
            for register, row in zip(written(index), callee.outputs.tolist(), strict=True):
                if register == len(row_of):
                    row_of.append(size + row)
                elif register != _UNUSED:
                    raise _changed(_RENUMBERED)
            size += len(callee.operations)
        else:
            raise _changed(f"gave the operation {_name_of(code)}, which the open engine lacks")
    last = next((k for k in reversed(range(len(codes))) if codes[k] != casadi.OP_OUTPUT), None)
    if last is not None and max(written(last)) != len(row_of) - 1:
        raise _changed(_RENUMBERED)

    inputs = np.arange(input_starts[0], input_starts[-1], dtype=np.int32)
    columns = np.zeros(size, np.int32), np.zeros((size, 2), np.int32), np.zeros(size)
    tape = Tape(*columns, inputs, outputs)
    tape.operations[inputs] = TapeOp.COPY
    tape.numbers[list(constants)] = list(constants.values())
    table = np.array(own, np.int32).reshape(-1, 4)
    tape.operations[table[:, 0]] = table[:, 1]
    tape.operands[table[:, 0]] = table[:, 2:]
    for first, callee, arguments in calls:
        _paste(tape, first, callee, arguments)
    return tape


def _paste(tape: Tape, first: int, callee: Tape, arguments: list[int]) -> None:
    rows = slice(first, first + len(callee.operations))
    tape.operations[rows] = callee.operations
    tape.numbers[rows] = callee.numbers
    np.add(callee.operands, first, out=tape.operands[rows])
    inputs = first + len(_FIRST_CONSTANTS)
    tape.operands[inputs : inputs + len(arguments), 0] = arguments
