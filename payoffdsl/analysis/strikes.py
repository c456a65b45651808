"""Tells which closes are strikes: reference levels, against which later levels are measured.

However it is spelt, a reference works against the level that it measures. In A / A₀, A − A₀ and
A ≥ 70% × A₀, raising A₀ does what lowering A does. In an average, or a running maximum, all the
closes work the same way. So some formula must move oppositely with the two.
"""

from __future__ import annotations

import datetime
import functools
import math
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress

from payoffdsl.base.errors import PayoffError
from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder
from payoffdsl.product.made_up_paths import on_path
from payoffdsl.product.payoff import Payoff, payments_of

_EARLIER, _THAT_DAY, _LATER = 1, 2, 4  # bits, for when a level is read
_MEASURING = (Op.DIV, Op.SUB, Op.GE, Op.ADD, Op.MUL)  # the last two, of a negative or an inverse
# Of a level's log, or of a rate. Each is wide enough to reach past a usual floor or cap.
_SHARE_MOVE = 0.3
_RATE_MOVE = 0.01
_ROUNDING = 1e-12  # a formula that moves less has not moved


def _when(read: datetime.date | None, day: datetime.date) -> int:
    """A level between closes has no date. It is only ever watched from some close onwards."""
    if read is None or read > day:
        return _LATER
    return _THAT_DAY if read == day else _EARLIER


def strikes_on(
    unrun: Payoff, day: datetime.date, levels: Mapping[str, Number], rates: Container[str]
) -> set[str]:
    """The underlyings whose close on that day is a strike. `unrun` has all its dates ahead.

    A close that is itself measured against an earlier one, as at a cliquet's reset, is no strike.
    """
    roots = [*payments_of(unrun), *(test.holds for test in unrun.tests)]
    order = postorder(roots, lambda node: node.flags & LEVEL)
    logs = {name: float(x) if name in rates else math.log(x) for name, x in levels.items()}

    @functools.cache
    def path(name: str, part: int, move: float) -> Known:
        """Every level stays at today's, but one underlying's is moved in one part of time."""

        def level(other: str, read: datetime.date | None) -> float:
            is_moved = other == name and _when(read, day) == part
            return math.exp(logs[other] + (move if is_moved else 0))

        return on_path(unrun.facts.inputs, level)

    strikes = set()
    for name in {x.value[0] for x in order if x.op == Op.LEVEL and x.value[1] == day}:
        reads = _times_read(order, name, day)
        paths = functools.partial(path, name)
        move = _RATE_MOVE if name in rates else _SHARE_MOVE
        is_measured = _work_oppositely(reads, paths, move, _EARLIER, _THAT_DAY)
        if not is_measured and _work_oppositely(reads, paths, move, _THAT_DAY, _LATER):
            strikes.add(name)
    return strikes


def _times_read(order: Sequence[Node], name: str, day: datetime.date) -> dict[Node, int]:
    """For each formula, when it reads that underlying, other than through a condition."""
    reads: dict[Node, int] = {}
    for node in order:
        reads[node] = 0
        if node.op == Op.LEVEL and node.value[0] == name:
            reads[node] = _when(node.value[1], day)
        for arg in node.args:
            if not arg.is_condition:
                reads[node] |= reads.get(arg, 0)
    return reads


def _work_oppositely(
    reads: Mapping[Node, int], path: Callable[[int, float], Known], move: float, *parts: int
) -> bool:
    """Whether some formula rises with the levels in one of two parts of time, and falls with those
    in the other."""

    def value(node: Node, known: Known) -> float:
        if node.op == Op.GE:
            return float(known(node.args[0]) - known(node.args[1]))
        return float(known(node))

    for node, when in reads.items():
        if node.op in _MEASURING and all(when & part for part in parts):
            with suppress(PayoffError):  # a formula may have no value on a made-up path
                rises = [value(node, path(x, move)) - value(node, path(x, -move)) for x in parts]
                if min(rises) < -_ROUNDING and max(rises) > _ROUNDING:
                    return True
    return False
