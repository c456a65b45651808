"""A program as CasADi functions. All derivatives are CasADi's own."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, assert_never, get_args
from weakref import WeakKeyDictionary, WeakValueDictionary

import casadi
import numpy as np

from payoffdsl.engines.open.simplify import simplified_callee
from payoffdsl.engines.open.tape import Tape, TapeOp, tape_of
from payoffdsl.engines.program import Program
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op, Primitive
from payoffdsl.graph.subroutines import Subroutine

Operation = Callable[..., Any]
_REVERSE = (
    "adj1_"  # CasADi's prefix for a function's reverse. With another we would only be slower.
)
_FEWEST_GATHERED = 3  # entries of one vector; fewer are as quickly taken out one by one


def _direct(code: int) -> Operation:
    """Python's operators would try every overload first."""
    return functools.partial(casadi.SX.binary, code)


_add, _times, _at_most = map(_direct, (casadi.OP_ADD, casadi.OP_MUL, casadi.OP_LE))
_not = functools.partial(casadi.SX.unary, casadi.OP_NOT)


def _select(condition: Any, a: Any, b: Any) -> Any:
    """`simplify` makes a product with a comparison a choice again, so no NaN gets through it.

    CasADi's own choice is pushed through every product, which is quadratic in a running minimum.
    """
    return _add(_times(condition, a), _times(_not(condition), b))


def _lookup(position: Any, *entries: Any) -> Any:
    if len(entries) == 1:
        return entries[0]
    half = len(entries) // 2
    return _select(
        position < half,
        _lookup(position, *entries[:half]),
        _lookup(position - half, *entries[half:]),
    )


def _operation(op: Primitive, has_gradient: bool) -> Operation:
    match op:
        case Op.ADD:
            return _add
        case Op.SUB:
            return _direct(casadi.OP_SUB)
        case Op.MUL:
            return _times
        case Op.DIV:
            return _direct(casadi.OP_DIV)
        # CasADi's own would split the derivative at a tie.
        case Op.MIN if has_gradient:
            return lambda a, b: _select(_at_most(a, b), a, b)
        case Op.MAX if has_gradient:
            return lambda a, b: _select(_at_most(b, a), a, b)
        case Op.MIN:
            return _direct(casadi.OP_FMIN)
        case Op.MAX:
            return _direct(casadi.OP_FMAX)
        case Op.EXP:
            return functools.partial(casadi.SX.unary, casadi.OP_EXP)
        case Op.LOG:
            return functools.partial(casadi.SX.unary, casadi.OP_LOG)
        case Op.SQRT:
            return functools.partial(casadi.SX.unary, casadi.OP_SQRT)
        case Op.STEP:
            return functools.partial(casadi.SX.unary, casadi.OP_FLOOR)
        case Op.TEST:
            return lambda a, b: _at_most(b, a)
        case Op.AND:
            return _direct(casadi.OP_AND)
        case Op.NOT:
            return _not
        case Op.SELECT:
            return _select
        case Op.DOT:
            return lambda *xs: functools.reduce(_add, map(_times, xs[::2], xs[1::2]))
        case Op.POLYNOMIAL:
            return lambda x, *terms: functools.reduce(
                lambda a, b: _add(_times(a, x), b), terms[::-1]
            )
        case Op.LOOKUP:
            return _lookup
    assert_never(op)


class _Expressions(dict[Node, Any]):
    """By node. Each object that CasADi hands to Python costs microseconds, so an entry of a vector
    is taken out only if arithmetic needs it alone."""

    def __init__(self) -> None:
        self.entries: dict[Node, tuple[Any, int]] = {}  # the vector, and the index in it

    def add_entries(self, nodes: Sequence[Node], vector: Any) -> None:
        self.entries.update({node: (vector, index) for index, node in enumerate(nodes)})

    def __missing__(self, node: Node) -> Any:
        vector, index = self.entries[node]
        self[node] = vector.get(False, casadi.Slice(index))
        return self[node]

    def stacked(self, nodes: Sequence[Node]) -> Any:
        def vector_id(node: Node) -> int | None:
            return id(self.entries[node][0]) if node in self.entries else None

        parts = []
        for key, group in itertools.groupby(nodes, vector_id):
            run = list(group)
            if key is None or len(run) < _FEWEST_GATHERED:
                parts += [self[node] for node in run]
            else:
                parts.append(self.entries[run[0]][0][[self.entries[node][1] for node in run]])
        return parts[0] if len(parts) == 1 else casadi.vcat(parts)


class _Recorded:
    """One subroutine's function, and by name the tapes of it and of its reverse."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.tapes: dict[str, Tape] = {}
        self.read: list[Any] = []  # CasADi would make a reverse again if nothing held it


class Recorder:
    """Keeps each subroutine as a CasADi function, and the tapes of it and of its reverse."""

    def __init__(self, has_gradient: bool) -> None:
        self.has_gradient = has_gradient
        self._operations = {op: _operation(op, has_gradient) for op in get_args(Primitive)}
        # Both forget a subroutine when the graph's own cache does.
        self._recorded: WeakKeyDictionary[Subroutine, _Recorded] = WeakKeyDictionary()
        self._by_name: WeakValueDictionary[str, _Recorded] = WeakValueDictionary()

    def _evaluate(self, steps: Sequence[Node], values: _Expressions) -> None:
        """Adds an expression to `values` for each step."""
        constants = [node for node in steps if node.op == Op.CONST]
        values.add_entries(constants, casadi.SX(casadi.DM([float(x.value) for x in constants])))
        for node in steps:
            if operation := self._operations.get(node.op):
                values[node] = operation(*[values[arg] for arg in node.args])
            elif node.op == Op.CALL:
                (values[node],) = self._function(node.value).call([values[x] for x in node.args])
            elif node.op == Op.VECTOR:
                values[node] = values.stacked(node.args)
            elif node.op == Op.ENTRY:
                values.entries[node] = values[node.args[0]], node.value

    def _function(self, body: Subroutine) -> Any:
        if body not in self._recorded:
            parameters = [casadi.SX.sym("p", size or 1) for size in body.sizes]
            values = _Expressions()
            values.update(zip(body.parameters, parameters, strict=True))
            self._evaluate(body.steps, values)
            options = {"never_inline": True, "live_variables": False}
            result = values[body.result]
            function = casadi.Function(body.name, parameters, [result], options)
            self._recorded[body] = self._by_name[body.name] = _Recorded(function)
        return self._recorded[body].function

    def _callee_tape(self, function: Any) -> Tape:
        name = function.name()
        recorded = self._by_name.get(name.removeprefix(_REVERSE)) or _Recorded(function)
        if name not in recorded.tapes:
            recorded.tapes[name] = simplified_callee(tape_of(function, self._callee_tape))
            recorded.read.append(function)
        return recorded.tapes[name]

    def tape(self, program: Program) -> Tape:
        """Its outputs are the program's, and then the gradient of the first if that is wanted."""
        leaves = [*program.inputs, *program.fixed, *program.normals]
        symbols = casadi.SX.sym("x", len(leaves))
        values = _Expressions()
        values.add_entries(leaves, symbols)
        self._evaluate(program.steps, values)
        results = [values[node] for node in program.outputs]
        if self.has_gradient and program.inputs:
            results.append(casadi.gradient(results[0], symbols[: len(program.inputs)]))
        whole = casadi.densify(casadi.vcat(results))
        function = casadi.Function("kernel", [symbols], [whole], {"live_variables": False})
        tape = tape_of(function, self._callee_tape)
        shared, normals = np.split(tape.inputs, [len(leaves) - len(program.normals)])
        tape.operations[shared] = TapeOp.SHARED
        tape.numbers[shared] = np.arange(len(shared))
        tape.operations[normals] = TapeOp.NORMAL
        tape.numbers[normals] = [node.value for node in program.normals]
        return tape
