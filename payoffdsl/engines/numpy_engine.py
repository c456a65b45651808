"""Runs a program with NumPy. Sensitivities are central differences with a very small step.

    ∂f/∂θ ≈ (f(θ + h) − f(θ − h)) / 2h

All the bumps of a path are run at once, one to a row, and each takes the branches of the unbumped
row. So the differences measure the pathwise derivative, and never straddle a jump.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, assert_never, get_args

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.program import Bindings, Kernel, Program, Rows
from payoffdsl.graph.exact import horner
from payoffdsl.graph.known import Derived, Deriver
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op, Primitive
from payoffdsl.graph.subroutines import evaluated, finished_after

# A fraction of the input. The difference's own error grows as its square, and rounding as 1 / it.
_BUMP = 2e-6
_LEAST_BUMPED = 0.01  # an input nearer to zero, such as a rate, is bumped as if it were this large
_CACHE_NUMBERS = 60_000  # in one array: longer ones hide Python's cost, but leave the cache
_MEMORY_NUMBERS = 20_000_000  # in all the arrays alive at once, which is 160 MB
_FEWEST_IN_A_CHUNK = 8  # paths, whatever the memory; with fewer Python's cost is all there is
_LEAST_SINGULAR = 1e-11  # of the largest: a direction that parameters move less is only rounding


def _unbumped(x: Any) -> Any:
    return x[:1] if getattr(x, "ndim", 0) == 2 else x


def _dot(*values: Any) -> Any:
    return functools.reduce(np.add, map(np.multiply, values[::2], values[1::2]))


def _lookup(position: Any, *entries: Any) -> Any:
    table = np.stack(np.broadcast_arrays(*map(np.atleast_2d, entries)))
    index = np.atleast_2d(position).astype(np.intp).clip(0, len(entries) - 1)
    if table.shape[2] == 1:
        return table[index[0], :, 0].T
    return np.take_along_axis(table, index[None], 0)[0]


def _operation(op: Primitive) -> Callable[..., Any]:
    match op:
        case Op.ADD:
            return np.add
        case Op.SUB:
            return np.subtract
        case Op.MUL:
            return np.multiply
        case Op.DIV:
            return np.divide
        case Op.MIN:
            return np.minimum
        case Op.MAX:
            return np.maximum
        case Op.EXP:
            return np.exp
        case Op.LOG:
            return np.log
        case Op.SQRT:
            return np.sqrt
        case Op.STEP:
            return lambda x: np.floor(_unbumped(x))
        case Op.TEST:
            return lambda a, b: np.greater_equal(_unbumped(a), _unbumped(b))
        case Op.AND:
            return np.logical_and
        case Op.NOT:
            return np.logical_not
        case Op.SELECT:
            return np.where
        case Op.DOT:
            return _dot
        case Op.POLYNOMIAL:
            return horner
        case Op.LOOKUP:
            return _lookup
    assert_never(op)


OPERATIONS = {op: _operation(op) for op in get_args(Primitive)}


def _branching(first: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(first(_unbumped(a), _unbumped(b)), a, b)


_BUMPED_OPERATIONS = OPERATIONS | {
    Op.MIN: _branching(np.less_equal),
    Op.MAX: _branching(np.greater_equal),
}


def _arrays_held(node: Node) -> int:
    if node.static or not node.args:
        return 0
    if node.op == Op.CALL:
        return int(node.value.width)
    return len(node.args) if node.op == Op.VECTOR else 1


class NumpyKernel(Kernel):
    def __init__(self, program: Program) -> None:
        self.program = program
        self._finished = finished_after(program.steps, program.outputs)
        live = self._most_live = 1
        for node, finished in zip(program.steps, self._finished, strict=True):
            live += _arrays_held(node) - sum(map(_arrays_held, finished))
            self._most_live = max(self._most_live, live)

    def _run(self, start: Mapping[Node, Any], rows: Rows, copies: int) -> Array:
        """Shaped (outputs, copies, paths)."""
        program = self.program
        count = len(rows[0])
        operations = _BUMPED_OPERATIONS if copies > 1 else OPERATIONS
        numbers = min(_CACHE_NUMBERS, _MEMORY_NUMBERS // self._most_live)
        chunk = max(_FEWEST_IN_A_CHUNK, numbers // copies)
        results = np.empty((len(program.outputs), copies, count))
        for first in range(0, count, chunk):
            values = dict(start)
            values.update(
                {node: rows[node.value][first : first + chunk] for node in program.normals}
            )
            with np.errstate(all="ignore"):
                for node, finished in zip(program.steps, self._finished, strict=True):
                    values[node] = evaluated(node, [values[arg] for arg in node.args], operations)
                    for done in finished:
                        del values[done]
            for result, output in zip(results, program.outputs, strict=True):
                result[:, first : first + chunk] = values[output]
        return results

    def values(self, bound: Bindings, rows: Rows) -> Array:
        return self._run(bound.numbers, rows, 1)[:, 0]

    def _bumps(self, bound: Bindings) -> tuple[Array, Array]:
        """A column for each bump, and the matrix that takes their effects back to the inputs.

        Derived inputs are many, so it is their few parameters that are bumped.
        """
        inputs = self.program.inputs
        groups: dict[Deriver | Node, list[int]] = defaultdict(list)
        for index, node in enumerate(inputs):
            groups[node.value.deriver if isinstance(node.value, Derived) else node].append(index)
        bumps = [np.zeros((len(inputs), 0))]
        back = [np.zeros((len(inputs), 0))]
        for key, members in groups.items():
            if isinstance(key, Node):
                block = np.full((1, 1), _BUMP * max(abs(bound.numbers[key]), _LEAST_BUMPED))
            else:
                slopes = bound.known.derivation(key).by_parameters()
                block = _BUMP * slopes[[inputs[index].value.row for index in members]]
                block = block[:, block.any(axis=0)]
            for columns, part in ((bumps, block), (back, np.linalg.pinv(block.T, _LEAST_SINGULAR))):
                columns.append(np.zeros((len(inputs), block.shape[1])))
                columns[-1][members] = part
        return np.hstack(bumps), np.hstack(back)

    def gradient(self, bound: Bindings, rows: Rows) -> tuple[Array, Array]:
        bumps, back = bound.known.once(self, lambda _: self._bumps(bound))
        start: dict[Node, Any] = dict(bound.numbers)
        for node, row in zip(self.program.inputs, bumps, strict=True):
            start[node] = start[node] + np.concatenate([[0], row, -row])[:, None]
        results = self._run(start, rows, 1 + 2 * bumps.shape[1])
        with np.errstate(all="ignore"):
            up, down = np.split(results[0, 1:], 2)
            is_lost = ~np.isfinite(changes := (up - down) / 2)
            gradient = back @ np.where(is_lost, 0, changes)
        if is_lost.any():  # only the inputs that a lost bump moves have no derivative
            gradient = np.where((back != 0) @ is_lost, np.nan, gradient)
        return results[:, 0], gradient
