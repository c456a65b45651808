"""sympy solves each shape of boundary once; its solution is then written into the graph."""

from __future__ import annotations

import functools
import operator
from fractions import Fraction
from typing import Any

from payoffdsl.graph.nodes import Node


@functools.cache
def solution(shape: str) -> Any:
    """The distance u along the line at which g = 0, in terms of the shape's symbols."""
    import sympy  # slow to import, and a product with no comparison does not need it

    u, a, b, p, q, c = sympy.symbols("u a b p q c")
    if shape == "affine":  # the log of a ratio of levels to a barrier
        return sympy.solve_linear(a + b * u, symbols=[u])[1]
    if shape == "barrier":  # one level's place reaches c
        return sympy.together(sympy.solve_linear(a + b * u - c, symbols=[u])[1])
    if shape == "first bridge":  # a bridge from a known level; see `models.levels`
        return sympy.solve_linear(p * (a + b * u) - c, symbols=[u])[1]
    # Both ends of a bridge move, and would reach the barrier at u = p and u = q.
    roots = sympy.roots(sympy.Poly((u - p) * (u - q) - c, u), multiple=True)
    ordered = sorted(roots, key=lambda root: root.subs({p: 0, q: 0, c: 1}))
    return ordered[{"bridge high": 0, "bridge low": 1}[shape]]


def root(shape: str, **symbols: Node) -> Node:
    graph = next(iter(symbols.values())).graph

    def build(expr: Any) -> Node:
        if expr.is_Symbol:
            return symbols[expr.name]
        if expr.is_Rational:
            return graph.const(Fraction(expr.p, expr.q))
        if expr.is_Add:
            plus, minus = (graph.total(map(build, terms)) for terms in _terms(expr))
            return plus - minus
        if expr.is_Pow and expr.exp == 2:
            return build(expr.base) * build(expr.base)
        if expr.is_Pow and 2 * expr.exp == 1:
            return build(expr.base).max(1e-20).sqrt()
        result = graph.one
        for factor, divides in _factors(expr):
            result = (operator.truediv if divides else operator.mul)(result, build(factor))
        return result

    return build(solution(shape))


@functools.cache
def _terms(total: Any) -> tuple[list[Any], list[Any]]:
    minus = [term for term in total.args if term.could_extract_minus_sign()]
    return [term for term in total.args if term not in minus], [-term for term in minus]


@functools.cache
def _factors(product: Any) -> list[tuple[Any, bool]]:
    assert product.is_Mul, f"no graph operation for {product}"
    factors = [(f.base, True) if f.is_Pow and f.exp == -1 else (f, False) for f in product.args]
    return sorted(factors, key=lambda factor: factor[1])
