"""A program as CasADi functions. All derivatives are CasADi's own."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, assert_never, get_args

import casadi

from payoffdsl.engines.program import Program
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op, Primitive

Operation = Callable[..., Any]


def _direct(code: int) -> Operation:
    """Python's operators would try every overload first."""
    return functools.partial(casadi.SX.binary, code)


_add, _times, _at_most = map(_direct, (casadi.OP_ADD, casadi.OP_MUL, casadi.OP_LE))
_not = functools.partial(casadi.SX.unary, casadi.OP_NOT)


def _select(condition: Any, a: Any, b: Any) -> Any:
    """`assembly` makes a product with a comparison a choice again, so no NaN gets through it.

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


def functions_of(program: Program, has_gradient: bool) -> tuple[Any, Any]:
    """The first works out what no path changes, from the program's `inputs` and `fixed`.

    The second takes the normals and that. It gives the outputs, and then the gradient if wanted.
    """
    leaves = [*program.inputs, *program.fixed]
    numbers, normals = casadi.SX.sym("x", len(leaves)), casadi.SX.sym("z", len(program.normals))
    found: dict[Node, Any] = dict(zip(leaves, casadi.vertsplit(numbers), strict=False))
    found.update(zip(program.normals, casadi.vertsplit(normals), strict=False))
    operations = {op: _operation(op, has_gradient) for op in get_args(Primitive)}
    for node in program.steps:
        if node.op == Op.SELECT and node.args[0].static:
            found[node] = casadi.if_else(*[found[arg] for arg in node.args])
        elif node.args:
            found[node] = operations[node.op](*[found[arg] for arg in node.args])
        else:
            found[node] = casadi.SX(float(node.value))
    results = [found[node] for node in program.outputs]
    if has_gradient and program.inputs:
        inputs = casadi.vcat([found[node] for node in program.inputs])
        results.append(casadi.gradient(results[0], inputs))
    whole = casadi.densify(casadi.vcat(results))
    rest, symbols, parts = casadi.extract_parametric(whole, numbers, {"extract_trivial": True})
    once = casadi.Function("once", [numbers], [casadi.densify(casadi.vcat([casadi.SX(0), *parts]))])
    shared = casadi.vcat([casadi.SX.sym("unused"), *symbols])
    return once, casadi.Function("each", [normals, shared], [rest], {"live_variables": False})
