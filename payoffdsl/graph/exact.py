"""Arithmetic on known values: exact fractions wherever the result is one."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from payoffdsl.base import limits

Number = Fraction | float
_LARGEST = 10.0**limits.DIGITS.most
# Daily compounding would otherwise grow a fraction's digits without end.
_MOST_BITS = 4000


def _bits(x: Fraction) -> int:
    return x.numerator.bit_length() + x.denominator.bit_length()


def _power(base: Number, exponent: Number) -> Number:
    whole = exponent == int(exponent)
    if whole and isinstance(base, Fraction) and abs(int(exponent)) * _bits(base) < _MOST_BITS:
        return base ** int(exponent)
    return _square_root(base) if exponent == 0.5 else math.pow(base, exponent)


def _square_root(x: Number) -> Number:
    if isinstance(x, Fraction) and x >= 0:
        root = Fraction(math.isqrt(x.numerator), math.isqrt(x.denominator))
        if root * root == x:
            return root
    return math.sqrt(x)


def _round_half_away(x: Number) -> Number:
    return Fraction(math.floor(abs(Fraction(x)) + Fraction(1, 2)) * (1 if x >= 0 else -1))


def horner(x: Any, *coefficients: Any) -> Any:
    """For any kind of number. Coefficients run from the constant term up."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _no_value(position: Number) -> Number:
    raise ValueError(position)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "min": min,
    "max": max,
    "exp": lambda x: math.exp(x) if x else Fraction(1),
    "log": lambda x: math.log(x) if x != 1 else Fraction(0),
    "sqrt": _square_root,
    "pow": _power,
    "round": _round_half_away,
    "floor": lambda x: Fraction(math.floor(x)),
    "step": lambda x: Fraction(math.floor(x)),
    "ge": operator.ge,
    "test": operator.ge,
    "not": operator.not_,
    "and": operator.and_,
    "select": lambda condition, a, b: a if condition else b,
    "dot": lambda *xs: sum(map(operator.mul, xs[::2], xs[1::2])),
    "polynomial": horner,
    "missing": _no_value,
    "lookup": lambda position, *entries: entries[int(position)],
}


def apply(op: str, values: Sequence[Any]) -> Any:
    """Raises ArithmeticError outside an operation's domain, and OverflowError past the limit."""
    try:
        result = _OPERATIONS[op](*values)
    except ValueError as cause:
        raise ArithmeticError(op) from cause
    if type(result) is Fraction:
        if _bits(result) < 900:
            return result
        if _bits(result) > _MOST_BITS:
            result = float(result)
    if abs(result) > _LARGEST:
        raise OverflowError(op)
    return result
