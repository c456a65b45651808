"""Tidies a tape whose calls have been written out, now that their arguments can be seen.

Copies go, zeros and ones fold away, and a row that repeats an earlier one is merged with it. That
matters because the reverse of a call first works its forward values out again.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from payoffdsl.engines.open.compiled import compiled
from payoffdsl.engines.open.tape import ONE, ZERO, Rows, Tape, TapeOp

Flags = NDArray[np.bool_]
# Rows. A value from further back has left the processor's cache, and is quicker worked out again.
_FURTHEST_REUSED = 50_000
_NEARBY = 1023  # a mask: wide enough that a row with many readers does not crowd its buckets


@compiled("i8(i4[::1], i4[:, ::1], i8[::1], i4[::1], i4[::1], b1[::1])")
def _simplify(
    operations: Rows,
    operands: Rows,
    bits: NDArray[np.int64],
    new_row: Rows,
    seen: Rows,
    is_shared: Flags,
) -> int:
    """Moves the rows that stay to the front, and gives their count. `seen` is a hash table."""
    count = 0
    for row in range(len(operations)):
        operation = operations[row]
        number = bits[row]
        a, b = new_row[operands[row, 0]], new_row[operands[row, 1]]
        if operation <= TapeOp.NORMAL:
            a = b = ZERO
        if operation in (TapeOp.ADD, TapeOp.MUL) and b < a:
            a, b = b, a  # so a zero or a one comes first
        # A product with a condition is a choice, through which no NaN gets.
        if operation == TapeOp.MUL and a > ONE:
            if operations[b] >= TapeOp.AT_MOST:
                a, b = b, a
            if operations[a] >= TapeOp.AT_MOST:
                operation = TapeOp.IF.value
        if operation == TapeOp.IF and operations[a] == TapeOp.NOT:
            operation = TapeOp.UNLESS.value
            a = operands[a, 0]

        same = -1
        if operation == TapeOp.COPY or (operation == TapeOp.SUB and b == ZERO):
            same = a
        elif (operation == TapeOp.ADD and a == ZERO) or (operation == TapeOp.MUL and a == ONE):
            same = b
        elif operation in (TapeOp.MUL, TapeOp.DIV) and a == ZERO:  # noqa: SIM114
            same = ZERO
        elif operation in (TapeOp.IF, TapeOp.UNLESS) and b == ZERO:
            same = ZERO
        if same < 0:
            # A multiplicative hash (Knuth): any large odd numbers do, and the high bits mix best.
            mixed = (number + a * 1_000_003 + b * 998_244_353 + operation) * 0x2545F4914F6CDD1D
            # Rows mostly read recent ones, so hashing near those keeps the table's use in cache.
            nearby = max(a, b) + ((mixed >> 36) & _NEARBY)
            bucket = (mixed >> 36 if operation <= TapeOp.NORMAL else 2 * nearby) & (len(seen) - 1)
            while seen[bucket] >= 0:
                other = seen[bucket]
                is_alike = operations[other] == operation and bits[other] == number
                if is_alike and operands[other, 0] == a and operands[other, 1] == b:
                    if count - other < _FURTHEST_REUSED or is_shared[other]:
                        same = other
                    break
                bucket = (bucket + 1) & (len(seen) - 1)
            if same < 0:
                same = count
                seen[bucket] = count
                operations[count] = operation
                bits[count] = number
                operands[count, 0], operands[count, 1] = a, b
                is_leaf = operation <= TapeOp.SHARED
                is_shared[count] = is_leaf or (
                    operation != TapeOp.NORMAL and is_shared[a] and is_shared[b]
                )
                count += 1
        new_row[row] = same
    return count


def simplified(tape: Tape) -> tuple[Tape, Flags]:
    """It uses the tape up. Also says which rows are the same on every path."""
    size = len(tape.operations)
    new_row = np.zeros(size, np.int32)
    seen = np.full(1 << (size + size // 2).bit_length(), -1, np.int32)
    is_shared = np.zeros(size, np.bool_)
    bits = tape.numbers.view(np.int64)
    count = _simplify(tape.operations, tape.operands, bits, new_row, seen, is_shared)
    rows = tape.operations[:count], tape.operands[:count], tape.numbers[:count]
    return Tape(*rows, tape.inputs, new_row[tape.outputs]), is_shared[:count]


def simplified_callee(tape: Tape) -> Tape:
    """With its inputs left as they were. It is then shorter to copy at each call."""
    tape.operations[tape.inputs] = TapeOp.NORMAL
    tape.numbers[tape.inputs] = np.arange(len(tape.inputs))
    shorter = simplified(tape)[0]
    shorter.operations[tape.inputs] = TapeOp.COPY
    return shorter
