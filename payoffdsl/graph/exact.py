"""Arithmetic on known values: exact fractions wherever the result is one."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, assert_never

from payoffdsl.base import limits
from payoffdsl.graph.ops import Op

Number = Fraction | float
_LARGEST = 10.0**limits.DIGITS.most  # a result may be no larger than a written number
# Daily compounding would otherwise grow a fraction's digits without end.
_MOST_BITS = 4000
# A fraction this short is below 2^900, which is within the limit, so it skips the slower check.
_SAFE_BITS = 900


def _bits(x: Fraction) -> int:
    return x.numerator.bit_length() + x.denominator.bit_length()


def _power(base: Number, exponent: Number) -> Number:
    whole = exponent == int(exponent)
    if whole and isinstance(base, Fraction) and abs(int(exponent)) * _bits(base) < _MOST_BITS:
        return base ** int(exponent)
    return _square_root(base) if exponent == 0.5 else math.pow(base, exponent)


def _square_root(x: Number) -> Number:
    """Exact for the square of a fraction."""
    if isinstance(x, Fraction) and x >= 0:
        root = Fraction(math.isqrt(x.numerator), math.isqrt(x.denominator))
        if root * root == x:
            return root
    return math.sqrt(x)


def _round_half_away(x: Number) -> Number:
    return Fraction(math.floor(abs(Fraction(x)) + Fraction(1, 2)) * (1 if x >= 0 else -1))


def horner(x: Any, *coefficients: Any) -> Any:
    """A polynomial at x, for any kind of number. Coefficients run from the constant term up."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _no_value(position: Number) -> Number:
    raise ValueError(position)


def _operation(op: Op) -> Callable[..., Any] | None:
    """None for a leaf or a part of a call, whose value does not follow from its arguments alone."""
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
            return min
        case Op.MAX:
            return max
        case Op.EXP:
            return lambda x: math.exp(x) if x else Fraction(1)
        case Op.LOG:
            return lambda x: math.log(x) if x != 1 else Fraction(0)
        case Op.SQRT:
            return _square_root
        case Op.POW:
            return _power
        case Op.ROUND:
            return _round_half_away
        case Op.FLOOR:
            return lambda x: Fraction(math.floor(x))
        case Op.STEP:
            return lambda x: Fraction(math.floor(x))
        case Op.GE:
            return operator.ge
        case Op.TEST:
            return operator.ge
        case Op.NOT:
            return operator.not_
        case Op.AND:
            return operator.and_
        case Op.SELECT:
            return lambda condition, a, b: a if condition else b
        case Op.DOT:
            return lambda *xs: sum(map(operator.mul, xs[::2], xs[1::2]))
        case Op.POLYNOMIAL:
            return horner
        case Op.MISSING:
            return _no_value
        case Op.LOOKUP:
            return lambda position, *entries: entries[int(position)]
        case Op.CONST | Op.INPUT | Op.KNOWN | Op.NORMAL | Op.LEVEL | Op.DISCOUNT:
            return None
        case Op.CALL | Op.PARAMETER | Op.VECTOR | Op.ENTRY:
            return None  # see `subroutines.evaluated`
        case Op.EXTREME | Op.RISING:
            return lambda x: x
        case Op.CHOICE:
            return lambda *levels: False
        case Op.ROOT:
            return _no_value  # it depends on the path, whatever its argument
    assert_never(op)


OPERATIONS = {op: operation for op in Op if (operation := _operation(op))}


def apply(op: Op, values: Sequence[Any]) -> Any:
    """Raises ArithmeticError outside an operation's domain, and OverflowError past the limit."""
    try:
        result = OPERATIONS[op](*values)
    except ValueError as cause:
        raise ArithmeticError(op) from cause
    if type(result) is Fraction:
        if _bits(result) < _SAFE_BITS:
            return result
        if _bits(result) > _MOST_BITS:
            result = float(result)
    if abs(result) > _LARGEST:
        raise OverflowError(op)
    return result
