"""A tape as the loop's instructions: fewer and fuller ones, in as few slots as will do.

An operand is a slot times a scale, held as one integer. So a product with a number that all paths
share costs no instruction, and a sum joins the instruction before it if nothing else reads that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.engines.open.compiled import compiled, helper
from payoffdsl.engines.open.loop import ONES, Code, Kind
from payoffdsl.engines.open.simplify import Flags
from payoffdsl.engines.open.tape import MINUS_ONE, ONE, ZERO, Rows, Tape, TapeOp

Integers = NDArray[np.int64]

# An operand's slot is in its high bits and its scale in the low ones. Scale 2k + 1 is minus scale
# 2k, so `^ _MINUS` negates an operand. Scales 0 and 2 are zero and one.
_SLOT = 32  # the shift to the slot
_SCALE = (1 << _SLOT) - 1  # the mask of the scale
_MINUS = 1  # the bit of the sign
_NOTHING = 0  # the operand zero
_UNIT = 2  # the operand one
# The columns of a draft. Until slots are shared out, instruction k fills slot k.
_KIND, _X, _Y, _Z, _IS_PRIVATE = range(5)  # the last: one reader, which may take it over
_GONE = -1  # an instruction that was taken over, or a row or slot with nothing assigned yet
_MOST_FOR_A_ROW = 2  # instructions: a guarded division takes two, and all else one


def _kinds() -> Integers:
    """For the operations that are one instruction on their own operands."""
    kinds = np.full(len(TapeOp), _GONE)
    for name in TapeOp.__members__.keys() & Kind.__members__.keys():
        kinds[TapeOp[name]] = Kind[name]
    kinds[[TapeOp.MUL, TapeOp.DIV, TapeOp.AND]] = Kind.PRODUCT, Kind.RATIO, Kind.IF
    kinds[[TapeOp.NOT, TapeOp.ABS]] = Kind.UNLESS, Kind.MAX
    return kinds


_KINDS = _kinds()


@dataclass(frozen=True)
class Assembly:
    code: Code
    slots: int
    results: int
    scale_rows: Rows  # of the tape, whose values `scales_from` needs


def scales_from(values: Array) -> Array:
    return np.column_stack([values, -values]).ravel()


@compiled("i4[::1](i4[:, ::1], b1[::1], i4[::1], i4[::1])")
def _count_readers(operands: Rows, is_scale: Flags, outputs: Rows, readers: Rows) -> Rows:
    """A row that no output needs gets none."""
    for row in outputs:
        readers[row] += 1
    for row in range(len(operands) - 1, -1, -1):
        if readers[row] and not is_scale[row]:
            readers[operands[row, 0]] += 1
            readers[operands[row, 1]] += 1
    return readers


@helper
def _emit(draft: Integers, kind: int, x: int, y: int, z: int) -> int:
    """Gives the result as an operand. The draft's row 0 counts the rows in use."""
    slot = draft[0, _X] = draft[0, _X] + 1
    draft[slot, _KIND], draft[slot, _X], draft[slot, _Y], draft[slot, _Z] = kind, x, y, z
    return int(slot << _SLOT | _UNIT)


@helper
def _is_unit(operand: int) -> bool:
    """Whether it is 1 or −1."""
    return (operand | _MINUS) == (_UNIT | _MINUS)


@helper
def _has_room(draft: Integers, operand: int) -> bool:
    """Whether the instruction behind it can be taken over, with one more term."""
    slot = operand >> _SLOT
    is_free = draft[slot, _IS_PRIVATE] == 1 and draft[slot, _Z] == _NOTHING
    return bool(_is_unit(operand & _SCALE) and is_free and draft[slot, _KIND] <= Kind.UNLESS)


@helper
def _add(draft: Integers, one: int, other: int) -> int:
    """Their sum, as the last term of the instruction behind either if there is room."""
    if one < other:  # the later instruction is tried first
        one, other = other, one
    if not _has_room(draft, one):
        one, other = other, one
    kind = Kind.SUM.value
    x, y, z = one, other, _NOTHING
    if _has_room(draft, one):
        slot, twin = one >> _SLOT, other >> _SLOT
        sign = one & _MINUS
        kind = draft[slot, _KIND]
        x, y, z = draft[slot, _X], draft[slot, _Y] ^ sign, other
        draft[slot, _KIND] = _GONE
        if kind == Kind.SUM:
            x ^= sign
        # (y if x else 0) + (0 if x else z) is one choice.
        is_pair = kind >= Kind.IF and draft[twin, _KIND] == Kind.IF + Kind.UNLESS - kind
        if is_pair and draft[twin, _X] == x and _has_room(draft, other):
            z = draft[twin, _Y] ^ (other & _MINUS)
            draft[twin, _KIND] = _GONE
            if kind == Kind.UNLESS:
                y, z = z, y
            kind = Kind.CHOICE.value
    return _emit(draft, kind, x, y, z)


@helper
def _operand(draft: Integers, value: Integers, numbers: Array, row: int) -> int:
    """A normal is loaded when it is first read, so that it holds no slot before."""
    if value[row] == _GONE:
        value[row] = _emit(draft, Kind.LOAD.value, int(numbers[row]), _NOTHING, _NOTHING)
    return int(value[row])


@helper
def _translated(draft: Integers, operation: int, a: int, b: int, is_a_condition: bool) -> int:
    if operation in (TapeOp.ADD, TapeOp.SUB):
        return _add(draft, a, b ^ _MINUS if operation == TapeOp.SUB else b)
    kind = _KINDS[operation]
    if operation == TapeOp.MUL:
        if b >> _SLOT == ONES and not _is_unit(a):
            a, b = b, a
        if _is_unit(a):
            return b ^ (a & _MINUS)
        if a >> _SLOT == ONES and _is_unit(b & _SCALE):
            return (b & ~_SCALE) | (a ^ (b & _MINUS))
    elif operation == TapeOp.NOT:
        b = _UNIT
    elif operation == TapeOp.ABS:
        b = a ^ _MINUS
    elif operation == TapeOp.DIV and is_a_condition:  # a choice of 1 / b, as CasADi shortens it
        kind = Kind.IF.value
        b = _emit(draft, Kind.RATIO.value, _UNIT, b, _NOTHING)
    return _emit(draft, kind, a, b, _NOTHING)


@compiled("void(i4[::1], i4[:, ::1], f8[::1], i4[::1], i8[:, ::1], i8[::1], i8[:, ::1])")
def _write_draft(
    operations: Rows,
    operands: Rows,
    numbers: Array,
    readers: Rows,
    stores: Integers,
    value: Integers,
    draft: Integers,
) -> None:
    """`value` holds an operand for each row that is a scale, and gets one for each other row.

    `stores` pairs each output's row with its index among the results, in the order of the rows.
    """
    stored = 0
    for row in range(len(operations)):
        if readers[row] and value[row] == _GONE and operations[row] != TapeOp.NORMAL:
            a = _operand(draft, value, numbers, operands[row, 0])
            b = _operand(draft, value, numbers, operands[row, 1])
            before = draft[0, _X]
            is_a_condition = operations[operands[row, 0]] >= TapeOp.AT_MOST
            value[row] = _translated(draft, operations[row], a, b, is_a_condition)
            if readers[row] > 1 or draft[0, _X] > before:
                draft[value[row] >> _SLOT, _IS_PRIVATE] = readers[row] == 1
        while stored < len(stores) and stores[stored, 0] == row:
            x = _operand(draft, value, numbers, row)
            _emit(draft, Kind.STORE.value, x, stores[stored, 1], _NOTHING)
            stored += 1


@compiled("UniTuple(i8, 2)(i8[:, ::1], i8[::1], i8[::1], u4[:, ::1])")
def _share_slots(
    draft: Integers, assigned: Integers, free: Integers, code: Code
) -> tuple[int, int]:
    """From the last instruction back. Gives the first row of `code` in use, and the slots.

    A result never gets an operand's slot, since its loop would then not be vectorised.
    """
    first = len(code)
    slots = 1  # that of the ones
    spare = 0  # how many of `free` are in use
    for index in range(len(draft) - 1, 0, -1):
        kind = draft[index, _KIND]
        if kind == _GONE or (kind != Kind.STORE and assigned[index] == _GONE):
            continue
        first -= 1
        code[first, 0] = kind
        for column in range(_X, _Z + 1):
            slot = draft[index, column] >> _SLOT
            if assigned[slot] == _GONE and spare:
                spare -= 1
                assigned[slot] = free[spare]
            elif assigned[slot] == _GONE:
                assigned[slot] = slots
                slots += 1
            code[first, 2 * column] = draft[index, column] & _SCALE
            code[first, 2 * column + 1] = assigned[slot]
        if kind == Kind.STORE:  # its y is no operand, but the row of results
            code[first, 1], code[first, 4] = code[first, 4], _NOTHING
        else:
            code[first, 1] = free[spare] = assigned[index]
            spare += 1
    return first, slots


def assembled(tape: Tape, is_scale: Flags, outputs: Rows) -> Assembly:
    """Code that works out these rows from the normals and from the rows that are scales."""
    readers = _count_readers(tape.operands, is_scale, outputs, np.zeros(len(is_scale), np.int32))
    readers[[ZERO, ONE]] += 1
    scale_rows = np.flatnonzero(is_scale & (readers > 0)).astype(np.int32)
    value = np.full(len(is_scale), _GONE)
    value[scale_rows] = 2 * np.arange(len(scale_rows))
    value[MINUS_ONE] = _UNIT ^ _MINUS
    order = np.argsort(outputs, kind="stable")
    stores = np.column_stack([outputs[order], order])
    most = _MOST_FOR_A_ROW * np.count_nonzero(readers) + len(outputs)
    draft = np.zeros((1 + most, _IS_PRIVATE + 1), np.int64)
    _write_draft(tape.operations, tape.operands, tape.numbers, readers, stores, value, draft)

    draft = draft[: 1 + draft[0, _X]]
    assigned = np.full(len(draft), _GONE)
    assigned[ONES] = ONES
    code = np.empty((len(draft), 8), np.uint32)
    first, slots = _share_slots(draft, assigned, np.empty_like(assigned), code)
    return Assembly(code[first:].copy(), slots, len(outputs), scale_rows)
