"""Records a program on an AADC tape and compiles it for the processor's vector lanes."""

from __future__ import annotations

import functools
import math
import operator
import threading
import warnings
from typing import Any, assert_never, get_args

import aadc
import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.program import Bindings, Kernel, Program, Rows
from payoffdsl.graph.exact import horner
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op, Primitive
from payoffdsl.graph.subroutines import evaluated

_RECORDING = threading.Lock()


def _active(value: Any) -> Any:
    return aadc.idouble(value) if isinstance(value, float) else value


def _dot(*values: Any) -> Any:
    return functools.reduce(operator.add, map(operator.mul, values[::2], values[1::2]))


def _operation(op: Primitive) -> Any:
    match op:
        case Op.ADD:
            return operator.add
        case Op.SUB:
            return operator.sub
        case Op.MUL:
            return operator.mul
        case Op.DIV:
            return operator.truediv
        case Op.MIN:
            return aadc.math.min
        case Op.MAX:
            return aadc.math.max
        case Op.EXP:
            return aadc.math.exp
        case Op.LOG:
            return aadc.math.log
        case Op.SQRT:
            return aadc.math.sqrt
        case Op.STEP:
            return aadc.math.floor
        case Op.TEST:
            return operator.ge
        case Op.AND:
            return aadc.iand
        case Op.NOT:
            return aadc.inot
        case Op.SELECT:
            return aadc.iif
        case Op.DOT:
            return _dot
        case Op.POLYNOMIAL:
            return horner
        case Op.LOOKUP:
            return lambda position, *entries: aadc.get(
                [*map(_active, entries)], math.floor(position)
            )
    assert_never(op)


_OPERATIONS = {op: _operation(op) for op in get_args(Primitive)}


class AadcKernel(Kernel):
    def __init__(self, program: Program, register_switches: str | None = None) -> None:
        self.program = program
        self._arguments: dict[Node, Any] = {}
        with _RECORDING:
            self.tape: Any = aadc.Functions()
            self.tape.start_recording(register_switches=register_switches)
            try:
                self._results = self._record()
            finally:
                self.tape.stop_recording()
            if self.tape.num_passive_warnings():
                raise AssertionError(f"a branch was frozen: {self.tape.passive_warnings()}")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", aadc.BackendUnavailableWarning)
                self.compiled = self.tape.compile("auto")
                if not self.compiled["forward_kernels"]:  # vector lanes are not licensed everywhere
                    self.compiled = self.tape.compile("scalar")
        self._wanted = [self._arguments[node] for node in program.inputs]

    def _record(self) -> list[Any]:
        program = self.program
        values: dict[Node, Any] = {}
        for node in (*program.inputs, *program.fixed, *program.normals):
            values[node] = x = aadc.idouble(1.0)
            self._arguments[node] = (
                x.mark_as_input() if node.op == Op.INPUT else x.mark_as_input_no_diff()
            )
        for node in program.steps:
            values[node] = evaluated(node, [values[arg] for arg in node.args], _OPERATIONS)
        marked = {
            node: _active(values[node]).mark_as_output() for node in dict.fromkeys(program.outputs)
        }
        return [marked[node] for node in program.outputs]

    def _run(self, bound: Bindings, rows: Rows, wanted: list[Any]) -> tuple[Array, Array]:
        inputs: dict[Any, Any] = {self._arguments[node]: x for node, x in bound.numbers.items()}
        inputs.update({self._arguments[node]: rows[node.value] for node in self.program.normals})
        request: dict[Any, list[Any]] = {result: [] for result in self._results}
        request[self._results[0]] = wanted
        outputs, derivatives = aadc.evaluate_core(self.tape, request, inputs, 1, self._lanes)
        values = np.empty((len(self._results), len(rows[0])))
        for row, result in zip(values, self._results, strict=True):
            row[:] = outputs[result]
        gradient = np.empty((len(wanted), len(rows[0])))
        for row, argument in zip(gradient, wanted, strict=True):
            row[:] = derivatives[self._results[0]][argument]
        return values, gradient

    @property
    def _lanes(self) -> str:
        return "scalar" if "scalar" in self.compiled["backend"] else "auto"

    def values(self, bound: Bindings, rows: Rows) -> Array:
        return self._run(bound, rows, [])[0]

    def gradient(self, bound: Bindings, rows: Rows) -> tuple[Array, Array]:
        return self._run(bound, rows, self._wanted)
