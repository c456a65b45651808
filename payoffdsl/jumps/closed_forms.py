"""sympy solves each shape of boundary once; its solution is then written into the graph.

    affine                     a + b × u = 0
    barrier                    a + b × u = c
    first bridge               p × (a + b × u) = c
    bridge high, bridge low    (u − p) × (u − q) = c, the lesser and the greater root

Loading sympy takes longer than most compilations, so solutions are kept in the user's cache folder.
"""

from __future__ import annotations

import contextlib
import functools
import json
import operator
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

from payoffdsl.base import files
from payoffdsl.base.errors import PayoffError
from payoffdsl.base.identity import digest
from payoffdsl.graph.nodes import Node

# ["symbol", name], ["fraction", top, bottom], or an operation's name and then its operands.
Formula = list[Any]
# Keeps a square root's derivative finite at a double root, and moves the root by only 1e-10.
_LEAST_SQUARE = 1e-20
_OPERATIONS: dict[str, Callable[..., Node]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "sqrt": lambda x: x.max(_LEAST_SQUARE).sqrt(),
}


def solution(shape: str) -> Any:
    """The distance u along the ray at which g = 0, in terms of the shape's symbols."""
    import sympy

    u, a, b, p, q, c = sympy.symbols("u a b p q c")
    if shape == "affine":  # the log of a ratio of levels to a barrier
        return sympy.solve_linear(a + b * u, symbols=[u])[1]
    if shape == "barrier":  # one level's coordinate reaches c
        return sympy.together(sympy.solve_linear(a + b * u - c, symbols=[u])[1])
    if shape == "first bridge":  # a bridge from a known level; see `models.levels`
        return sympy.solve_linear(p * (a + b * u) - c, symbols=[u])[1]
    # Both ends of a bridge move, and would reach the barrier at u = p and u = q.
    roots = sympy.roots(sympy.Poly((u - p) * (u - q) - c, u), multiple=True)
    ordered = sorted(roots, key=lambda root: root.subs({p: 0, q: 0, c: 1}))
    return ordered[{"bridge high": 0, "bridge low": 1}[shape]]


def _folded(operation: str, operands: list[Formula], first: Formula) -> Formula:
    return functools.reduce(lambda left, right: [operation, left, right], operands, first)


def _as_formula(expr: Any) -> Formula:
    """A sympy expression as nested lists, which can be stored and read without sympy."""
    if expr.is_Symbol:
        return ["symbol", expr.name]
    if expr.is_Rational:
        return ["fraction", int(expr.p), int(expr.q)]
    if expr.is_Add:
        plus = [_as_formula(x) for x in expr.args if not x.could_extract_minus_sign()]
        minus = [_as_formula(-x) for x in expr.args if x.could_extract_minus_sign()]
        return ["-", *(_folded("+", terms, ["fraction", 0, 1]) for terms in (plus, minus))]
    if expr.is_Pow and expr.exp == 2:
        return ["*", _as_formula(expr.base), _as_formula(expr.base)]
    if expr.is_Pow and 2 * expr.exp == 1:
        return ["sqrt", _as_formula(expr.base)]
    assert expr.is_Mul, f"no graph operation for {expr}"
    divisors = [x for x in expr.args if x.is_Pow and x.exp == -1]
    factors = [_as_formula(x) for x in expr.args if x not in divisors]
    product = _folded("*", factors, ["fraction", 1, 1])
    return _folded("/", [_as_formula(x.base) for x in divisors], product)


@functools.cache
def _formula_for(shape: str) -> Formula:
    """The solution. A stored one is used only if it is whole, and this very module wrote it."""
    folder = files.cache_folder()
    if folder is None:
        return _as_formula(solution(shape))
    path = folder / f"{shape}.json"
    author = Path(__file__).read_text(encoding="utf-8")
    with contextlib.suppress(OSError, ValueError, TypeError):
        seal, formula = json.loads(path.read_text(encoding="utf-8"))
        if seal == digest(author, shape, repr(formula)):
            return list(formula)
    formula = _as_formula(solution(shape))
    with contextlib.suppress(OSError, PayoffError), files.replacing(path) as scratch:
        scratch.write_text(json.dumps([digest(author, shape, repr(formula)), formula]))
    return formula


def root(shape: str, **symbols: Node) -> Node:
    """The solution for u of one of the equations above, with these nodes for its symbols."""
    graph = next(iter(symbols.values())).graph

    def build(formula: Formula) -> Node:
        kind, *parts = formula
        if kind == "symbol":
            return symbols[parts[0]]
        if kind == "fraction":
            return graph.const(parts[0] if parts[1] == 1 else Fraction(*parts))
        return _OPERATIONS[kind](*map(build, parts))

    return build(_formula_for(shape))
