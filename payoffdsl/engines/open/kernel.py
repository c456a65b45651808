"""The open engine's kernel."""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.garbage import uncollected
from payoffdsl.engines.open import loop
from payoffdsl.engines.open.assembly import Assembly, assembled, scales_from
from payoffdsl.engines.open.loop import GUARDED, LANES, Kind
from payoffdsl.engines.open.simplify import Flags, simplified
from payoffdsl.engines.open.symbolic import Recorder
from payoffdsl.engines.open.tape import TapeOp
from payoffdsl.engines.program import Bindings, Kernel, Program, Rows

_BUILDING = threading.Lock()  # CasADi is not safe on several threads, and a kernel is built once
_RECORDERS = {has_gradient: Recorder(has_gradient) for has_gradient in (False, True)}
_CACHE_LINE = 8  # numbers


def _aligned(slots: int) -> Array:
    spare = np.empty(slots * LANES + _CACHE_LINE)
    skipped = -spare.ctypes.data // spare.itemsize % _CACHE_LINE
    aligned = spare[skipped : skipped + slots * LANES]
    aligned[:LANES] = 1
    return aligned


def _results(assembly: Assembly, scales: Array, rows: Array, guarded: bool) -> Array:
    code = assembly.code
    if guarded:
        code = code.copy()
        code[code[:, 0] <= Kind.CHOICE, 0] += GUARDED
    results = np.empty((assembly.results, rows.shape[1]))
    loop.run(code, scales, rows, _aligned(assembly.slots), results)
    return results


class _Stages(NamedTuple):
    """What all paths share is worked out `once`, and becomes the scales of the code for `each`."""

    once: Assembly
    each: Assembly
    leaves: Array  # the scales of `once`: a constant, or the index of one of the bound numbers
    is_bound: Flags

    @staticmethod
    def of(program: Program, has_gradient: bool) -> _Stages:
        tape, is_shared = simplified(_RECORDERS[has_gradient].tape(program))
        each = assembled(tape, is_shared, tape.outputs)
        once = assembled(tape, tape.operations <= TapeOp.SHARED, each.scale_rows)
        is_bound = tape.operations[once.scale_rows] == TapeOp.SHARED
        return _Stages(once, each, tape.numbers[once.scale_rows], is_bound)

    def scales(self, bound: Bindings, guarded: bool) -> Array:
        leaves = self.leaves.copy()
        numbers = np.array([*bound.numbers.values()])
        leaves[self.is_bound] = numbers[leaves[self.is_bound].astype(np.intp)]
        one_path = np.zeros((1, 1))
        return scales_from(_results(self.once, scales_from(leaves), one_path, guarded)[:, 0])


class OpenKernel(Kernel):
    def __init__(self, program: Program) -> None:
        self.program = program
        self._built: dict[bool, _Stages] = {}

    def prepare(self, has_gradient: bool) -> None:
        with _BUILDING:
            if has_gradient not in self._built:
                with uncollected():
                    self._built[has_gradient] = _Stages.of(self.program, has_gradient)

    def _run(
        self, bound: Bindings, rows: Array, has_gradient: bool, guarded: bool = False
    ) -> Array:
        key = (self, has_gradient, guarded)
        if key not in bound.derived:
            self.prepare(has_gradient)
            bound.derived[key] = self._built[has_gradient].scales(bound, guarded)
        return _results(self._built[has_gradient].each, bound.derived[key], rows, guarded)

    def values(self, bound: Bindings, rows: Rows) -> Array:
        return self._run(bound, np.asarray(rows), False)

    def gradient(self, bound: Bindings, rows: Rows) -> tuple[Array, Array]:
        rows, count = np.asarray(rows), len(self.program.outputs)
        values, gradient = np.split(self._run(bound, rows, True), [count])
        # A branch that is not taken has a weight of zero, but what that multiplies may be infinite.
        with np.errstate(all="ignore"):
            lost = np.flatnonzero(~np.isfinite(gradient.sum(axis=0)))
        if len(lost):
            gradient[:, lost] = self._run(bound, rows[:, lost], True, guarded=True)[count:]
        return values, gradient
