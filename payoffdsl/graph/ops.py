"""Every kind of node. Code that must handle them all ends its `match` in `assert_never`."""

from __future__ import annotations

import datetime
from enum import Enum
from typing import Literal, NamedTuple


class Watching(NamedTuple):
    """The period of a continuous watch, and which extreme it looks for."""

    start: datetime.date
    end: datetime.date
    side: int  # -1 for the lowest, and 1 for the highest


class Op(Enum):
    CONST = "const"  # an exact fraction, a float, or a truth value
    INPUT = "input"  # a number that gets a sensitivity: a quote, a term, or a `Derived`
    KNOWN = "known"  # one that gets none: a named one such as a fixing, or another node's value
    NORMAL = "normal"  # one of the path's random numbers

    ADD = "add"
    SUB = "sub"
    MUL = "mul"
    DIV = "div"
    MIN = "min"
    MAX = "max"
    EXP = "exp"
    LOG = "log"
    SQRT = "sqrt"
    STEP = "step"  # a plain floor, with no sensitivity
    TEST = "test"  # `a >= b` inside a formula that is continuous across it
    AND = "and"
    NOT = "not"
    SELECT = "select"
    DOT = "dot"  # (a, b, c, d): ab + cd
    POLYNOMIAL = "polynomial"  # (x, coefficients from the constant up...)
    LOOKUP = "lookup"  # (position, entries...)

    CALL = "call"  # its value is a `Subroutine`; it gives a number or a vector
    PARAMETER = "parameter"  # inside a subroutine: one argument of the call
    VECTOR = "vector"  # its arguments, as one argument or result of a call
    ENTRY = "entry"  # of a vector; its value is the index

    GE = "ge"  # `a >= b`, the only comparison, and an indicator where it depends on the path
    POW = "pow"
    ROUND = "round"  # to a whole number; sensitivities pass through it
    FLOOR = "floor"  # likewise
    RISING = "rising"  # its argument, which is known to rise by about 1 for each unit of the ray
    MISSING = "missing"  # an entry that a list does not have; a fault if a path needs it

    LEVEL = "level"  # an underlying's level on a future date
    DISCOUNT = "discount"  # the discount factor to a date
    EXTREME = "extreme"  # the lowest or highest that a formula gets; its value is a `Watching`
    CHOICE = "choice"  # whether a right is used, given these levels; its value is its number
    ROOT = "root"  # where along the ray an interpolant has a value

    __hash__ = object.__hash__  # Enum's own is slow, and every node is looked up by its op


CALLING = (Op.CALL, Op.VECTOR, Op.ENTRY)
# The arithmetic that engines have. The rest is spelt out in it, or replaced by an earlier stage.
Primitive = Literal[
    Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MIN, Op.MAX, Op.EXP, Op.LOG, Op.SQRT, Op.STEP,
    Op.TEST, Op.AND, Op.NOT, Op.SELECT, Op.DOT, Op.POLYNOMIAL, Op.LOOKUP,
]  # fmt: skip
