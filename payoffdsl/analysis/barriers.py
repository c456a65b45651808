"""A product's barriers: how far the underlyings must move to turn each comparison round."""

from __future__ import annotations

import datetime
import math
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

from payoffdsl.analysis.events import coupon_clauses
from payoffdsl.analysis.what_if import FlatPaths, levels_in
from payoffdsl.base.errors import Collector, Span
from payoffdsl.graph.nodes import JUMP, LEVEL, Node
from payoffdsl.graph.ops import Op, Watching
from payoffdsl.graph.walk import leaves, moving_levels, postorder, rewrite
from payoffdsl.product.notional import notional_of
from payoffdsl.product.payoff import Compared, Payoff, payments_of
from payoffdsl.product.values import entries

_DAY = datetime.timedelta(1)
_OUTWARD = (1e-9, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.2, 2.0, 3.0)  # moves of a share's log
_OF_A_RATE = 0.05  # a rate moves this much for each
_NUDGE = 1e-6


@dataclass(frozen=True)
class Barrier:
    span: Span
    kind: str  # call, coupon, knock-in (of a note's capital), or barrier
    tests: tuple[Compared, ...]  # one for each date to come
    first: datetime.date  # on which a level counts towards it
    is_watched: bool  # one breach on any of many dates is enough
    move: float  # of a share's log, or of a rate
    moving: tuple[str, ...]  # the one underlying that decides it, or all that do together
    holds: bool  # at today's levels
    is_worse_beyond: bool  # for the holder

    def crossed_by(self, day: datetime.date) -> Node:
        """That it is the other way round on some date up to this one."""
        graph = self.tests[0].holds.graph
        if self.first > day:
            return graph.false
        found, tests = graph.false, [x for x in self.tests if x.day and x.day <= day]
        for holds in dict.fromkeys(x.holds for x in tests or self.tests[: self.is_watched]):
            turned = _until(~holds if self.holds else holds, day)
            if moving_levels(holds):
                days = [x.day for x in tests if x.day and x.holds is holds]
                watch = Watching(min(days) - _DAY, max(days), 1)
                turned = graph.make(Op.EXTREME, turned.select(1, 0), value=watch) >= 1
            found |= turned
        return found


def _until(root: Node, day: datetime.date) -> Node:
    """As if every level stood still after that day."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == Op.EXTREME and node.value.end > day:
            watch = node.value._replace(start=min(node.value.start, day - _DAY), end=day)
            return node.graph.make(Op.EXTREME, *args, value=watch)
        if node.op == Op.LEVEL and node.value[1] and node.value[1] > day:
            return node.graph.leaf(Op.LEVEL, (node.value[0], day))
        return None

    return rewrite([root], rule, lambda node: node.flags & LEVEL)[0]


def _atoms(nodes: Sequence[Node]) -> set[Node]:
    return set(leaves(nodes, Op.GE, JUMP))


def _atom(holds: Node) -> Node:
    return holds.args[0] if holds.op == Op.NOT else holds


def _series(payoff: Payoff) -> Iterator[list[Compared]]:
    """The tests that still matter: of each comparison, and of each entry if it is of lists."""
    live = _atoms([*payments_of(payoff), *(x.condition for x in payoff.endings)])
    by_day: dict[object, list[Node]] = defaultdict(list)
    found: dict[object, list[Compared]] = defaultdict(list)
    for test in payoff.tests:
        sides = [
            x for side in (test.left, test.right) for x in entries(side) if isinstance(x, Node)
        ]
        if test.holds in (seen := by_day[test[:3]]) or any(x.is_condition for x in sides):
            continue
        seen.append(test.holds)
        if _atom(test.holds) in live:
            found[(*test[:2], len(seen))].append(test)
    for tests in found.values():
        holds, day = tests[0].holds, tests[0].day
        # A count over dates is no barrier, but a count of underlyings is.
        is_plain = len(_atoms([holds])) == 1 or {x for _, x in levels_in([holds])} == {day}
        if is_plain:
            yield tests


def _turning_move(paths: FlatPaths, holds: Node, names: Sequence[str]) -> float | None:
    """The smallest move of all these that turns it round."""
    unit, now = _OF_A_RATE if names[0] in paths.rates else 1.0, paths.moved({})(holds)

    def is_turned(move: float) -> bool:
        with Collector():  # a formula may have no value that far out
            return bool(paths.moved(dict.fromkeys(names, move))(holds) != now)
        return False

    def bisected(near: float, far: float) -> float:
        while abs(far - near) > 1e-10:
            middle = (near + far) / 2
            near, far = (near, middle) if is_turned(middle) else (middle, far)
        return far

    for near, far in zip((0.0, *_OUTWARD), _OUTWARD, strict=False):
        if sides := [side * unit for side in (-1, 1) if is_turned(side * unit * far)]:
            return min((bisected(side * near, side * far) for side in sides), key=abs)
    return None


def _deciding(paths: FlatPaths, holds: Node, names: Sequence[str], move: float) -> Sequence[str]:
    """The one that alone turns it at the barrier, as the worst of several does; or else all."""
    for nudge in (math.copysign(_NUDGE, move), math.copysign(_NUDGE, -move)):
        beside = dict.fromkeys(names, move - nudge)
        usual = paths.moved(beside)(holds)
        for name in names:
            if paths.moved(beside | {name: move + nudge / 50})(holds) != usual:
                return [name]
    return names


def _kind(payoff: Payoff, unrun: Payoff, test: Compared, is_summed: bool) -> str:
    """Short of telling a knock-in from other barriers."""
    atom, clauses = _atom(test.holds), coupon_clauses(unrun, by_label=False)
    if atom in _atoms([x.guard for x in payoff.endings if x.day == test.day or is_summed]):
        return "call"
    own = [x for flow in payoff.flows if flow.span in clauses for x in (flow.guard, flow.amount)]
    recurs = len({x.day for x in unrun.tests if x.expr is test.expr}) > 1
    return "coupon" if recurs and atom in _atoms(own) else "barrier"


def _stakes(paths: FlatPaths, day: datetime.date, names: Sequence[str], move: float) -> list[float]:
    """What is paid from that day on, just short of the barrier and just beyond it."""
    amounts = [x.guard.select(x.amount, 0) for x in paths.payoff.flows if x.decided >= day]
    with Collector():
        nudge = math.copysign(_NUDGE, move)
        sides = (paths.moved(dict.fromkeys(names, move + x)) for x in (-nudge, nudge))
        return [float(sum(map(known, amounts))) for known in sides]
    return [0.0, 0.0]


def _barrier(paths: FlatPaths, unrun: Payoff, tests: list[Compared]) -> Barrier | None:
    holds, day = tests[0].holds, tests[0].day
    reads = [x for x in levels_in([holds]) if x[1] is None or x[1] != paths.struck]
    names = [name for name in paths.logs if name in dict(reads)]
    shares = [name for name in names if name not in paths.rates]
    groups = [shares] * (len(shares) > 1) + [[name] for name in names]
    moves = ((group, _turning_move(paths, holds, group)) for group in groups)
    group, move = next((x for x in moves if x[1] is not None), ([], None))
    if move is None or day is None:
        return None
    order = postorder([holds], lambda x: x.flags & LEVEL)
    starts = {x.value.start + _DAY for x in order if x.op == Op.EXTREME}
    days = {x for _, x in reads if x} | starts
    is_summed = any(x.op == Op.ADD and not any(a.static for a in x.args) for x in order)
    is_extreme = (len(days) > 1 or bool(starts)) and not is_summed
    kind, stakes = _kind(paths.payoff, unrun, tests[0], is_summed), _stakes(paths, day, group, move)
    is_watched = is_extreme or (kind == "barrier" and len(tests) > 1)
    if kind == "barrier" and not is_watched and math.isclose(*stakes, rel_tol=1e-3, abs_tol=1e-9):
        return None  # a strike, where nothing jumps
    notional = notional_of(unrun, unrun.facts.peek) or math.inf
    return Barrier(
        tests[0].expr.span,
        "knock-in" if kind == "barrier" and min(stakes) > notional / 5 else kind,
        tuple(tests),
        min(days) if is_extreme else day,
        is_watched,
        move if abs(move) > 2e-9 else 0.0,
        tuple(_deciding(paths, holds, group, move)),
        bool(paths.moved({})(holds)),
        stakes[1] < stakes[0],
    )


def barriers_on(paths: FlatPaths, unrun: Payoff) -> list[Barrier]:
    """Each as it stands on its next date. `unrun` is the product with all its dates ahead."""
    return [x for tests in _series(paths.payoff) if (x := _barrier(paths, unrun, tests))]


def marks_of(
    barriers: Sequence[Barrier], rates: Container[str], of_rates: bool
) -> dict[float, str]:
    """For an axis on which all shares move by a multiple, or all rates by a shift."""
    marks: dict[float, dict[str, None]] = defaultdict(dict)
    for barrier in (x for x in barriers if (x.moving[0] in rates) == of_rates):
        marks[round(barrier.move if of_rates else math.exp(barrier.move), 6)][barrier.kind] = None
    return {place: ", ".join(marks[place]) for place in sorted(marks)}
