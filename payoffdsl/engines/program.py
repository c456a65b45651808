"""A graph as a straight list of the few operations that every engine has."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from payoffdsl.base.arrays import Array
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import CHECKED, DERIVED, INPUT, RANDOM, Node
from payoffdsl.graph.ops import CALLING, Op, Primitive
from payoffdsl.graph.subroutines import cost_of
from payoffdsl.graph.walk import postorder, rewrite

# Sums that are equal on paper may differ in their last binary digits. They must compare as equal.
_RELATIVE_TIE = 1e-12  # thousands of roundings, and far below any digit that a term sheet gives
_ABSOLUTE_TIE = 1e-13  # the same, for a sum that cancels to zero
_TINY = 1e-300  # keeps a log, a root or a divisor off zero, with room to take its reciprocal
_LARGEST_LOG = 690  # a power is capped at its exponential, about 1e300, so that it stays finite

Rows = Sequence[Array] | Array


@dataclass(frozen=True)
class Bindings:
    """The numbers of a program's `inputs` and `fixed`, and where they came from."""

    numbers: dict[Node, float]
    known: Known
    derived: dict[object, Array] = field(default_factory=dict, init=False)  # by a kernel, once


@dataclass(frozen=True, eq=False)
class Program:
    steps: list[Node]  # each after its arguments, apart from the leaves below
    outputs: list[Node]
    inputs: list[Node]  # these get sensitivities
    fixed: list[Node]  # the same on every path, with no sensitivity: worked out once, exactly
    normals: list[Node]

    @functools.cached_property
    def size(self) -> int:
        """The operations that one path costs."""
        return sum(map(cost_of, self.steps))

    def bind(self, known: Known) -> Bindings:
        return Bindings({node: float(known(node)) for node in (*self.inputs, *self.fixed)}, known)


class Kernel(Protocol):
    """`rows[i]` holds normal number i for every path. Results have one column for each path."""

    program: Program

    def prepare(self, has_gradient: bool) -> None:
        """Does now any compiling that the first call would do."""
        return None

    def values(self, bound: Bindings, rows: Rows) -> Array:
        """A row for each output."""

    def gradient(self, bound: Bindings, rows: Rows) -> tuple[Array, Array]:
        """The values, and a row for each input: the pathwise derivative of the first output.

        Rows of derived inputs need only be right in the directions that their parameters move them.
        """


def _whole(op: Op, x: Node) -> Node:
    """A floor or a rounding of x that has x's own derivative: whole + (x − x held fixed)."""
    graph = x.graph
    if x.static:
        exact = graph.leaf(Op.KNOWN, graph.make(op, x))
        return exact + (x - graph.leaf(Op.KNOWN, x))
    nudge = x.abs() * _RELATIVE_TIE + _ABSOLUTE_TIE
    shifted = x + nudge if op == Op.FLOOR else x + 0.5 + x.test(0).select(nudge, -nudge)
    return graph.make(Op.STEP, shifted) + (x - x.held())


def _simpler(node: Node, args: tuple[Node, ...]) -> Node | None:
    """Operations are kept inside their domains, since a branch not taken still has an adjoint."""
    if not node.flags & (RANDOM | INPUT | CHECKED):
        return node
    graph = node.graph
    checked = node.value == "checked"
    match node.op:
        case Op.GE if args[0].static:
            return (args[0] + (args[0].abs() * _RELATIVE_TIE + _ABSOLUTE_TIE)).test(args[1])
        case Op.GE:
            return args[0].test(args[1] - (args[1].abs() * _RELATIVE_TIE + _ABSOLUTE_TIE))
        case Op.ROUND | Op.FLOOR:
            return _whole(node.op, args[0])
        case Op.POW:
            return (args[0].max(_TINY).log() * args[1]).min(_LARGEST_LOG).exp()
        case Op.DIV if checked:
            return args[0] / args[1].abs().test(_TINY).select(args[1], 1)
        case Op.LOG | Op.SQRT if checked:
            return graph.make(node.op, args[0].max(_TINY))
        case Op.MISSING:
            return graph.zero
        case Op.RISING:
            return args[0]
        case Op.LEVEL | Op.DISCOUNT | Op.EXTREME | Op.CHOICE | Op.ROOT:
            raise AssertionError(f"an earlier stage left {node} in the graph")
        case Op.CONST | Op.INPUT | Op.KNOWN | Op.NORMAL:
            return None
        case Op.CALL | Op.PARAMETER | Op.VECTOR | Op.ENTRY:
            return None
    _: Primitive = node.op  # a new operation that no engine has fails the type check here
    return None


def in_primitives(roots: Sequence[Node]) -> list[Node]:
    return rewrite(roots, _simpler, lambda node: node.flags & DERIVED)


def program_of(outputs: Sequence[Node]) -> Program:
    program = Program([], in_primitives(outputs), [], [], [])
    kinds = {Op.INPUT: program.inputs, Op.NORMAL: program.normals}

    def is_step(node: Node) -> bool:
        if node.op == Op.CONST or (node.args and node.flags & (RANDOM | INPUT)):
            return True
        if node.op in CALLING or (node.args and node.is_condition):
            return True
        kinds.get(node.op, program.fixed).append(node)
        return False

    program.steps.extend(postorder(program.outputs, is_step))
    return program
