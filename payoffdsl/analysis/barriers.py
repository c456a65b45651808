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
_AT_THE_BARRIER = 1e-9  # a move so small that a comparison which it turns is on its barrier now
# The moves of a share's log that are tried in turn: densest near today, and out to a factor of 20.
_OUTWARD = (_AT_THE_BARRIER, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.2, 2.0, 3.0)
_OF_A_RATE = 0.05  # a rate's move for each unit of those, so that it goes 15 points either way
_PRECISION = 1e-10  # of a move; far finer than a level is shown
_NUDGE = 1e-6  # surely to one side of a barrier, yet too little to reach another
_JUST_PAST = 50  # one underlying is put past a barrier by a nudge over this; the rest stay short
_NO_JUMP = 1e-3  # payments on the two sides that agree to this fraction differ only by the nudge
_CAPITAL_IN = 5  # a knock-in has over one part in this of the notional at stake: no coupon has


@dataclass(frozen=True)
class Barrier:
    """One comparison of the file, as it stands against today's levels."""

    span: Span
    kind: str  # call, coupon, knock-in (of a note's capital), or barrier
    tests: tuple[Compared, ...]  # one for each date to come
    first: datetime.date  # on which a level counts towards it
    is_watched: bool  # one breach on any of many dates is enough
    move: float  # from today's level to the barrier: of a share's log, or of a rate
    moving: tuple[str, ...]  # the one underlying that decides it, or all that do together
    holds: bool  # at today's levels
    is_worse_beyond: bool  # for the holder

    def crossed_by(self, day: datetime.date) -> Node:
        """The event that the comparison is the other way round on some date up to this one."""
        graph = self.tests[0].holds.graph
        if self.first > day:
            return graph.false
        tests = [test for test in self.tests if test.day and test.day <= day]
        conditions = dict.fromkeys(test.holds for test in tests)
        if not tests and self.is_watched:  # it is judged later, but on levels that count already
            conditions = {self.tests[0].holds: None}
        crossed = graph.false
        for holds in conditions:
            turned = _until(~holds if self.holds else holds, day)
            if moving_levels(holds):
                days = [test.day for test in tests if test.day and test.holds is holds]
                watch = Watching(min(days) - _DAY, max(days), 1)
                turned = graph.make(Op.EXTREME, turned.select(1, 0), value=watch) >= 1
            crossed |= turned
        return crossed


def _until(root: Node, day: datetime.date) -> Node:
    """The same formula, as if every level stood still after that day."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == Op.EXTREME and node.value.end > day:
            watch = node.value._replace(start=min(node.value.start, day - _DAY), end=day)
            return node.graph.make(Op.EXTREME, *args, value=watch)
        if node.op == Op.LEVEL and node.value[1] and node.value[1] > day:
            return node.graph.leaf(Op.LEVEL, (node.value[0], day))
        return None

    return rewrite([root], rule, lambda node: node.flags & LEVEL)[0]


def _atoms(nodes: Sequence[Node]) -> set[Node]:
    """The comparisons of future levels in these formulas."""
    return set(leaves(nodes, Op.GE, JUMP))


def _atom(holds: Node) -> Node:
    return holds.args[0] if holds.op == Op.NOT else holds


def _series(payoff: Payoff) -> Iterator[list[Compared]]:
    """The tests that still matter: of each comparison, and of each entry if it is of lists."""
    live = _atoms([*payments_of(payoff), *(x.condition for x in payoff.endings)])
    by_day: dict[object, list[Node]] = defaultdict(list)
    series: dict[object, list[Compared]] = defaultdict(list)
    for test in payoff.tests:
        sides = [
            x for side in (test.left, test.right) for x in entries(side) if isinstance(x, Node)
        ]
        if test.holds in (seen := by_day[test[:3]]) or any(x.is_condition for x in sides):
            continue
        seen.append(test.holds)
        if _atom(test.holds) in live:
            series[(*test[:2], len(seen))].append(test)
    for tests in series.values():
        holds = tests[0].holds
        days_read = {day for _, day in levels_in([holds])}
        # A count over dates is no barrier, but a count of underlyings is.
        if len(_atoms([holds])) == 1 or days_read == {tests[0].day}:
            yield tests


def _turning_move(paths: FlatPaths, holds: Node, names: Sequence[str]) -> float | None:
    """The smallest move of these underlyings together that turns the comparison round."""
    unit = _OF_A_RATE if names[0] in paths.rates else 1.0
    now = paths.moved({})(holds)

    def is_turned(move: float) -> bool:
        with Collector():  # a formula may have no value that far out
            return bool(paths.moved(dict.fromkeys(names, move))(holds) != now)
        return False

    def bisected(near: float, far: float) -> float:
        # Not SciPy's, which gives a point on either side: this one must be on the far side.
        while abs(far - near) > _PRECISION:
            middle = (near + far) / 2
            if is_turned(middle):
                far = middle
            else:
                near = middle
        return far

    for near, far in zip((0.0, *_OUTWARD), _OUTWARD, strict=False):
        if sides := [side * unit for side in (-1, 1) if is_turned(side * unit * far)]:
            return min((bisected(side * near, side * far) for side in sides), key=abs)
    return None


def _deciding(paths: FlatPaths, holds: Node, names: Sequence[str], move: float) -> Sequence[str]:
    """The underlying that alone turns the comparison, as the worst of several does; or else all."""
    for nudge in (math.copysign(_NUDGE, move), math.copysign(_NUDGE, -move)):
        beside = dict.fromkeys(names, move - nudge)
        usual = paths.moved(beside)(holds)
        for name in names:
            if paths.moved(beside | {name: move + nudge / _JUST_PAST})(holds) != usual:
                return [name]
    return names


def _kind(payoff: Payoff, unrun: Payoff, test: Compared, is_summed: bool) -> str:
    """`call`, `coupon` or `barrier`. The last includes knock-ins, which the caller tells apart."""
    atom = _atom(test.holds)
    clauses = coupon_clauses(unrun, by_label=False)
    if atom in _atoms([x.guard for x in payoff.endings if x.day == test.day or is_summed]):
        return "call"
    coupons = [flow for flow in payoff.flows if flow.span in clauses]
    in_coupons = _atoms([node for flow in coupons for node in (flow.guard, flow.amount)])
    recurs = len({x.day for x in unrun.tests if x.expr is test.expr}) > 1
    return "coupon" if recurs and atom in in_coupons else "barrier"


def _stakes(paths: FlatPaths, day: datetime.date, names: Sequence[str], move: float) -> list[float]:
    """What is paid from that day on, just short of the barrier and just beyond it."""
    amounts = [x.guard.select(x.amount, 0) for x in paths.payoff.flows if x.decided >= day]
    with Collector():
        nudge = math.copysign(_NUDGE, move)
        sides = (paths.moved(dict.fromkeys(names, move + x)) for x in (-nudge, nudge))
        return [float(sum(map(known, amounts))) for known in sides]
    return [0.0, 0.0]


def _barrier(paths: FlatPaths, unrun: Payoff, tests: list[Compared]) -> Barrier | None:
    """The barrier that one comparison's tests make; None if no move turns it, or nothing jumps."""
    holds = tests[0].holds
    day = tests[0].day
    reads = [(name, on) for name, on in levels_in([holds]) if on is None or on != paths.struck]
    names = [name for name in paths.logs if name in dict(reads)]
    shares = [name for name in names if name not in paths.rates]
    groups = [[name] for name in names]
    if len(shares) > 1:
        groups.insert(0, shares)  # all shares together are tried first, and then each name alone
    for group in groups:
        if (move := _turning_move(paths, holds, group)) is not None:
            break
    else:
        return None
    if day is None:
        return None
    order = postorder([holds], lambda x: x.flags & LEVEL)
    starts = {x.value.start + _DAY for x in order if x.op == Op.EXTREME}
    days = {on for _, on in reads if on} | starts
    is_summed = any(x.op == Op.ADD and not any(a.static for a in x.args) for x in order)
    is_extreme = (len(days) > 1 or bool(starts)) and not is_summed
    kind = _kind(paths.payoff, unrun, tests[0], is_summed)
    short, beyond = _stakes(paths, day, group, move)
    is_watched = is_extreme or (kind == "barrier" and len(tests) > 1)
    is_continuous = math.isclose(short, beyond, rel_tol=_NO_JUMP, abs_tol=1e-9)
    if kind == "barrier" and not is_watched and is_continuous:
        return None  # a strike, where nothing jumps
    notional = notional_of(unrun, unrun.facts.peek) or math.inf
    if kind == "barrier" and min(short, beyond) > notional / _CAPITAL_IN:
        kind = "knock-in"
    return Barrier(
        span=tests[0].expr.span,
        kind=kind,
        tests=tuple(tests),
        first=min(days) if is_extreme else day,
        is_watched=is_watched,
        move=move if abs(move) > 2 * _AT_THE_BARRIER else 0.0,
        moving=tuple(_deciding(paths, holds, group, move)),
        holds=bool(paths.moved({})(holds)),
        is_worse_beyond=beyond < short,
    )


def barriers_on(paths: FlatPaths, unrun: Payoff) -> list[Barrier]:
    """Each barrier as it stands on its next date. `unrun` is the product with all dates ahead."""
    barriers = (_barrier(paths, unrun, tests) for tests in _series(paths.payoff))
    return [barrier for barrier in barriers if barrier]


def marks_of(
    barriers: Sequence[Barrier], rates: Container[str], of_rates: bool
) -> dict[float, str]:
    """The kinds of barrier by position, on an axis of multiples of spot or of shifts of rates."""
    marks: dict[float, dict[str, None]] = defaultdict(dict)
    for barrier in (x for x in barriers if (x.moving[0] in rates) == of_rates):
        marks[round(barrier.move if of_rates else math.exp(barrier.move), 6)][barrier.kind] = None
    return {position: ", ".join(marks[position]) for position in sorted(marks)}
