"""Runs a list of instructions, each over a block of paths. Numba compiles it once, and caches it.

An instruction has three operands, x, y and z. Each is a slot, which holds a number for every path
of the block, times a scale, which is the same for all paths.
"""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.engines.open.compiled import compiled, helper

Code = NDArray[np.uint32]
LANES = 64  # paths in a block: more spread an instruction's cost further, and fill the cache sooner
ONES = 0  # the slot of an operand that is its scale alone


class Kind(IntEnum):
    PRODUCT = 0  # xy + z
    SUM = 1  # x + y + z
    RATIO = 2  # x / y + z
    IF = 3  # (y if x else 0) + z
    UNLESS = 4  # (0 if x else y) + z
    CHOICE = 5  # y if x else z
    AT_MOST = 6
    BELOW = 7
    MIN = 8
    MAX = 9
    EXP = 10
    LOG = 11
    SQRT = 12
    FLOOR = 13
    LOAD = 14  # the row of normals that stands in place of x's scale
    STORE = 15  # x, in the row of results that stands in place of the slot to fill
    SIGN = 16


# Added to any of the first six kinds: zero times or over anything is then zero.
GUARDED = 32


@compiled("void(u4[:, ::1], f8[::1], f8[:, :], f8[::1], f8[:, ::1])")
def run(code: Code, scales: Array, rows: Array, slots: Array, results: Array) -> None:
    """A row of `code` is a kind, the slot to fill, and each operand's scale and slot.

    Indices are unsigned and nothing is sliced: either would cost more than the arithmetic.
    """
    width, paths = np.uintp(LANES), np.uintp(results.shape[1])
    lanes = range(width)
    for first in range(np.uintp(0), paths, width):
        filled = range(min(width, paths - first))
        for instruction in range(np.uintp(len(code))):
            kind = code[instruction, 0]
            target = code[instruction, 1]
            out, x, y, z = (
                target * width,
                code[instruction, 3] * width,
                code[instruction, 5] * width,
                code[instruction, 7] * width,
            )
            if kind == Kind.LOAD:
                row = code[instruction, 2]
                for k in filled:
                    slots[out + k] = rows[row, first + k]
                for k in range(len(filled), width):  # stale numbers could be slow ones
                    slots[out + k] = 0.0
                continue
            a, b, c = (
                scales[code[instruction, 2]],
                scales[code[instruction, 4]],
                scales[code[instruction, 6]],
            )
            if kind == Kind.STORE:
                for k in filled:
                    results[target, first + k] = 0.0 if slots[x + k] == 0 else a * slots[x + k]
                continue
            if kind == Kind.PRODUCT:
                for k in lanes:
                    slots[out + k] = (a * slots[x + k]) * (b * slots[y + k]) + c * slots[z + k]
            elif kind == Kind.SUM:
                for k in lanes:
                    slots[out + k] = a * slots[x + k] + b * slots[y + k] + c * slots[z + k]
            elif kind == Kind.RATIO:
                for k in lanes:
                    slots[out + k] = (a * slots[x + k]) / (b * slots[y + k]) + c * slots[z + k]
            elif kind == Kind.IF:
                for k in lanes:
                    term = b * slots[y + k]
                    slots[out + k] = (term if a * slots[x + k] != 0 else 0.0) + c * slots[z + k]
            elif kind == Kind.UNLESS:
                for k in lanes:
                    term = b * slots[y + k]
                    slots[out + k] = (0.0 if a * slots[x + k] != 0 else term) + c * slots[z + k]
            elif kind == Kind.CHOICE:
                for k in lanes:
                    one, other = b * slots[y + k], c * slots[z + k]
                    slots[out + k] = one if a * slots[x + k] != 0 else other
            elif kind == Kind.AT_MOST:
                for k in lanes:
                    slots[out + k] = 1.0 if a * slots[x + k] <= b * slots[y + k] else 0.0
            elif kind == Kind.BELOW:
                for k in lanes:
                    slots[out + k] = 1.0 if a * slots[x + k] < b * slots[y + k] else 0.0
            elif kind == Kind.MIN:
                for k in lanes:
                    one, other = a * slots[x + k], b * slots[y + k]
                    slots[out + k] = one if (one <= other) | (one != one) else other
            elif kind == Kind.MAX:
                for k in lanes:
                    one, other = a * slots[x + k], b * slots[y + k]
                    slots[out + k] = one if (one >= other) | (one != one) else other
            elif kind == Kind.EXP:
                for k in lanes:
                    slots[out + k] = math.exp(a * slots[x + k])
            elif kind == Kind.LOG:
                for k in lanes:
                    slots[out + k] = np.log(a * slots[x + k])
            elif kind == Kind.SQRT:
                for k in lanes:
                    slots[out + k] = np.sqrt(a * slots[x + k])
            elif kind == Kind.FLOOR:
                for k in lanes:
                    slots[out + k] = np.floor(a * slots[x + k])
            elif kind == Kind.SIGN:
                for k in lanes:
                    slots[out + k] = np.sign(a * slots[x + k])
            else:
                for k in lanes:
                    one, other = _times(a, slots[x + k]), _times(b, slots[y + k])
                    slots[out + k] = _guarded(kind - GUARDED, one, other, _times(c, slots[z + k]))


@helper
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@helper
def _guarded(kind: int, x: float, y: float, z: float) -> float:
    if kind == Kind.PRODUCT or kind == Kind.RATIO:
        return _times(x, y if kind == Kind.PRODUCT else 1 / y) + z
    if kind == Kind.SUM:
        return x + y + z
    if kind == Kind.CHOICE:
        return y if x != 0 else z
    return (y if (x != 0) == (kind == Kind.IF) else 0.0) + z
