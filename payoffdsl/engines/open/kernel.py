"""The open engine's kernel."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.open.assembly import Assembly, assembled
from payoffdsl.engines.open.loop import LANES, Kind, compiled_loop
from payoffdsl.engines.open.symbolic import functions_of
from payoffdsl.engines.program import Bindings, Kernel, Program, Rows

_BUILDING = threading.Lock()  # so that a kernel is built once, by the first thread to need it
_CACHE_LINE = 8  # numbers


def _aligned(slots: int) -> Array:
    spare = np.ones(slots * LANES + _CACHE_LINE)
    skipped = -spare.ctypes.data // spare.itemsize % _CACHE_LINE
    return spare[skipped : skipped + slots * LANES]


class OpenKernel(Kernel):
    def __init__(self, program: Program) -> None:
        self.program = program
        self._built: dict[bool, tuple[Any, Assembly]] = {}

    def prepare(self, has_gradient: bool) -> None:
        with _BUILDING:
            if has_gradient not in self._built:
                compiled_loop()
                once, each = functions_of(self.program, has_gradient)
                rows = [node.value for node in self.program.normals]
                self._built[has_gradient] = once, assembled(each, rows)

    def _scales(self, bound: Bindings, has_gradient: bool) -> Array:
        self.prepare(has_gradient)
        once, assembly = self._built[has_gradient]
        return assembly.scales(once([*bound.numbers.values()]).full().ravel())

    def _run(
        self, bound: Bindings, rows: Array, has_gradient: bool, guarded: bool = False
    ) -> Array:
        key = (self, has_gradient)
        if key not in bound.derived:
            bound.derived[key] = self._scales(bound, has_gradient)
        assembly = self._built[has_gradient][1]
        code = assembly.code
        if guarded:
            code = code.copy()
            code[code[:, 0] == Kind.PRODUCT, 0] = Kind.GUARDED_PRODUCT
            code[code[:, 0] == Kind.RATIO, 0] = Kind.GUARDED_RATIO
        results = np.empty((assembly.results, rows.shape[1]))
        compiled_loop()(code, bound.derived[key], rows, _aligned(assembly.slots), results)
        return results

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
