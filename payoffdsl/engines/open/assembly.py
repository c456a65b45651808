"""CasADi's instructions as the loop's: fewer and fuller ones, in as few slots as will do."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.open.loop import ONES, Code, Kind

# An operand is a scale and a slot. Scale ~k is minus scale k.
Operand = tuple[int, int]
Line = tuple[Kind, int, Operand, Operand, Operand]
_UNIT = 1
_ZERO, _ONE = (0, ONES), (_UNIT, ONES)
_PLAIN = {
    casadi.OP_DIV: Kind.RATIO,
    casadi.OP_LE: Kind.AT_MOST,
    casadi.OP_LT: Kind.BELOW,
    casadi.OP_FMIN: Kind.MIN,
    casadi.OP_FMAX: Kind.MAX,
    casadi.OP_AND: Kind.IF,
    casadi.OP_EXP: Kind.EXP,
    casadi.OP_LOG: Kind.LOG,
    casadi.OP_SQRT: Kind.SQRT,
    casadi.OP_FLOOR: Kind.FLOOR,
}
_WITH_A_SUM = (Kind.PRODUCT, Kind.SUM, Kind.RATIO, Kind.IF, Kind.UNLESS)


@dataclass(frozen=True)
class Assembly:
    code: Code
    slots: int
    results: int
    constants: list[float]

    def scales(self, shared: Array) -> Array:
        positive = np.concatenate([[0, 1], shared, self.constants])
        return np.concatenate([positive, -positive[::-1]])


def _minus(operand: Operand) -> Operand:
    return ~operand[0], operand[1]


class _LineWriter:
    """Until slots are shared out, line k fills slot k."""

    def __init__(self, shared: int) -> None:
        self.lines: list[Line | None] = [None]
        self.constants: list[float] = []
        self._first_constant = 2 + shared
        self._alone: set[int] = set()  # slots that have one reader, which may take their line over
        self._gates: dict[int, tuple[Kind, Operand]] = {}  # for the slots that hold 0 or 1

    def emit(self, kind: Kind, x: Operand, y: Operand = _ZERO, z: Operand = _ZERO) -> Operand:
        self.lines.append((kind, len(self.lines), x, y, z))
        return _UNIT, len(self.lines) - 1

    def constant(self, value: float) -> Operand:
        if value == 1:
            return _ONE
        self.constants.append(value)
        return self._first_constant + len(self.constants) - 1, ONES

    def note(self, operand: Operand, is_new: bool, readers: int) -> None:
        if readers > 1:
            self._alone.discard(operand[1])
        elif is_new:
            self._alone.add(operand[1])

    def _taken_over(self, operand: Operand) -> tuple[Kind, Operand, Operand] | None:
        """The line behind it, if that has room for one more term."""
        scale, slot = operand
        line = self.lines[slot] if slot in self._alone and scale in (_UNIT, ~_UNIT) else None
        if line is None or line[4] != _ZERO or line[0] not in _WITH_A_SUM:
            return None
        self.lines[slot] = None
        kind, _, x, y, _ = line
        if scale == _UNIT:
            return kind, x, y
        return kind, _minus(x) if kind == Kind.SUM else x, _minus(y)

    def add(self, a: Operand, b: Operand) -> Operand:
        for one, other in ((a, b), (b, a)) if a[1] > b[1] else ((b, a), (a, b)):
            if line := self._taken_over(one):
                kind, x, y = line
                twin = self.lines[other[1]]
                is_pair = twin and {kind, twin[0]} == {Kind.IF, Kind.UNLESS} and twin[2] == x
                if is_pair and (rest := self._taken_over(other)):
                    branches = (y, rest[2]) if kind == Kind.IF else (rest[2], y)
                    return self.emit(Kind.CHOICE, x, *branches)
                return self.emit(kind, x, y, other)
        return self.emit(Kind.SUM, a, b)

    def times(self, a: Operand, b: Operand) -> Operand:
        for (scale, slot), (sign, scaled) in ((a, b), (b, a)):
            if slot == ONES and sign in (_UNIT, ~_UNIT) and scaled not in self._gates:
                return scale if sign == _UNIT else ~scale, scaled
        for (scale, slot), other in ((a, b), (b, a)):
            if slot in self._gates and scale in (_UNIT, ~_UNIT):
                return self.emit(*self._gates[slot], other if scale == _UNIT else _minus(other))
        return self.emit(Kind.PRODUCT, a, b)

    def _condition(self, found: Operand, opposite: Operand | None = None) -> Operand:
        self._gates[found[1]] = (Kind.UNLESS, opposite) if opposite else (Kind.IF, found)
        return found

    def operation(self, code: int, a: Operand, b: Operand = _ZERO) -> Operand:
        match code:
            case casadi.OP_MUL:
                return self.times(a, b)
            case casadi.OP_ADD:
                return self.add(a, b)
            case casadi.OP_SUB:
                return self.add(a, _minus(b))
            case casadi.OP_IF_ELSE_ZERO:
                return self.emit(Kind.IF, a, b)
            case casadi.OP_LE | casadi.OP_LT | casadi.OP_AND:
                return self._condition(self.emit(_PLAIN[code], a, b))
            case casadi.OP_NOT:
                self._alone.discard(a[1])
                return self._condition(self.emit(Kind.UNLESS, a, _ONE), opposite=a)
            case casadi.OP_DIV if a[1] in self._gates:  # a choice of 1 / b, as CasADi shortens it
                return self.times(a, self.emit(Kind.RATIO, _ONE, b))
            case casadi.OP_NEG:
                return _minus(a)
            case casadi.OP_SQ:
                return self.emit(Kind.PRODUCT, a, a)
            case casadi.OP_TWICE:
                return self.times(self.constant(2), a)
            case casadi.OP_INV:
                return self.emit(Kind.RATIO, _ONE, a)
            case casadi.OP_FABS:
                return self.emit(Kind.MAX, a, _minus(a))
            case casadi.OP_SIGN:
                return self.add(self.emit(Kind.BELOW, _ZERO, a), _minus(self.emit(Kind.BELOW, a)))
        return self.emit(_PLAIN[code], a, b)


def _in_shared_slots(lines: list[Line | None], scales: int) -> tuple[Code, int]:
    """From the last line back, dropping those that nothing reads.

    A result never gets an operand's slot, since its loop would then not be vectorised.
    """
    places, count = {ONES: ONES}, 1
    free: list[int] = []
    code = []
    for line in filter(None, reversed(lines)):
        kind, target, x, y, z = line
        if kind != Kind.STORE and (target := places.pop(target, -1)) < 0:
            continue
        for slot in (x[1], y[1], z[1]):
            if slot not in places:
                places[slot], count = (free.pop(), count) if free else (count, count + 1)
        code.append((kind, target, x[0], places[x[1]], y[0], places[y[1]], z[0], places[z[1]]))
        if kind != Kind.STORE:
            free.append(target)
    signed = np.array(code[::-1])
    return np.where(signed < 0, signed + 2 * scales, signed).astype(np.uint32), count


def assembled(function: Any, rows: list[int]) -> Assembly:
    """`function` takes normals, which are in these rows, and numbers that all paths share."""
    every = range(function.n_instructions())
    codes, reads, writes = (
        [*map(ask, every)]
        for ask in (
            function.instruction_id,
            function.instruction_input,
            function.instruction_output,
        )
    )
    readers = Counter(
        x for code, args in zip(codes, reads, strict=True) if code != casadi.OP_INPUT for x in args
    )
    assembler = _LineWriter(function.numel_in(1))
    lines, found = assembler.lines, dict[int, Operand]()
    for index, code, args, written in zip(every, codes, reads, writes, strict=True):
        before = len(lines)
        if code == casadi.OP_OUTPUT:
            lines.append((Kind.STORE, written[1], found[args[0]], _ZERO, _ZERO))
            continue
        if code == casadi.OP_CONST:
            result = assembler.constant(function.instruction_constant(index))
        elif code == casadi.OP_INPUT:
            is_shared, place = args
            result = (
                (2 + place, ONES) if is_shared else assembler.emit(Kind.LOAD, (rows[place], ONES))
            )
        else:
            result = assembler.operation(code, *[found[x] for x in args])
        found[written[0]] = result
        assembler.note(result, len(lines) > before, readers[written[0]])
    scales = 2 + function.numel_in(1) + len(assembler.constants)
    return Assembly(*_in_shared_slots(lines, scales), function.numel_out(0), assembler.constants)
