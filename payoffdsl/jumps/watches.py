"""Reduces each continuous watch to the extremes of continuous formulas, which models can sample.

A path is continuous, so over a period one quantity takes every value between its two extremes.
Any condition on that quantity alone, such as a band, follows from them exactly.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Generator, Iterable, Sequence
from typing import NamedTuple

from payoffdsl.base.errors import PayoffError, error
from payoffdsl.base.recursion import room_to_recurse
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.trends import trends
from payoffdsl.graph.walk import (
    Recursion,
    is_any_moment,
    moving_levels,
    postorder,
    rewrite,
    substitute,
)
from payoffdsl.jumps.splitting import Splitter
from payoffdsl.market.setting import Setting

# Times that one watch may branch on an `or`. Each can double the work, so more are refused.
_MOST_CASES = 256
_DAILY = "watch it at the closes, with `every day`"


class _Limit(NamedTuple):
    """`core` is above `level` (side 1) or below it (side -1). No moment changes `level`."""

    core: Node
    level: Node
    side: int
    is_strict: bool

    def met_by(self, value: Node) -> Node:
        high, low = (value, self.level) if self.side > 0 else (self.level, value)
        return ~(low >= high) if self.is_strict else high >= low


@room_to_recurse()
def plain_watches(roots: Sequence[Node], setting: Setting, facts: Facts) -> list[Node]:
    """Afterwards each `EXTREME` is of one level, or of a formula that has no jump."""
    reducer = _WatchReducer(setting, facts)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == Op.EXTREME:
            return reducer.reduced(node, args[0])
        if node.op == Op.GE and node.args[0].op == Op.EXTREME and args[1].equals(1):
            return _condition_of(args[0])
        return None

    return rewrite(roots, rule, lambda node: node.flags & LEVEL)


def _condition_of(node: Node) -> Node | None:
    """c, for `1 if c else 0`."""
    if node.op == Op.SELECT and set(node.args[1:]) == {node.graph.one, node.graph.zero}:
        return node.args[0] if node.args[1].equals(1) else ~node.args[0]
    return None


def _conjuncts(condition: Node) -> list[Node]:
    """The conditions that this one joins by `and`."""
    conjuncts = []
    pending = [condition]
    while pending:
        part = pending.pop()
        if part.op == Op.AND:
            pending += part.args[::-1]
        else:
            conjuncts.append(part)
    return conjuncts


def _alternatives(condition: Node) -> list[Node]:
    """The conditions that this one joins by `or`."""
    return [~part for part in _conjuncts(~condition)]


class _WatchReducer:
    """Reduces one watch at a time. Here a node "moves" if it changes from moment to moment."""

    def __init__(self, setting: Setting, facts: Facts) -> None:
        self.assets = {asset.name: asset for asset in setting.assets}
        self.facts = facts
        self.splitter = Splitter(facts, ())
        self.trend = trends(facts, lambda leaf: int(is_any_moment(leaf)))
        self.moves = Recursion(self._moves)

    def _moves(self, node: Node) -> Generator[Node, bool, bool]:
        if node.op != Op.EXTREME and node.flags & LEVEL:
            for arg in node.args:
                if (yield arg):
                    return True
        return is_any_moment(node)

    def reduced(self, watch: Node, formula: Node) -> Node:
        self.graph = watch.graph
        self.watching = watch.value
        self.origin = watch.graph.origins.get(watch)
        self.cases = _MOST_CASES
        side = self.watching.side
        if (condition := _condition_of(formula)) is None:
            return self.extreme(formula, side)
        (condition,) = self.splitter.split([condition])
        return (self.ever(condition) if side > 0 else ~self.ever(~condition)).select(1, 0)

    def _refused(self, what: str, hint: str = _DAILY) -> PayoffError:
        span = self.origin.span if self.origin else None
        return error(f"{what} cannot be watched continuously", span, hint)

    def _tagged(self, condition: Node) -> Node:
        """Gives a new comparison the watch's span in the file, and settles it if it is known."""
        if self.origin:
            comparison = condition.args[0] if condition.op == Op.NOT else condition
            self.graph.origins.setdefault(comparison, self.origin)
        return self.facts.decide(condition)

    def ever(self, condition: Node) -> Node:
        """The condition that this one holds at some moment of the watch."""
        if not self.moves(condition):
            return condition
        if len(cases := _alternatives(condition)) > 1:
            return functools.reduce(Node.__or__, map(self.ever, cases))
        parts = _conjuncts(condition)
        fixed = self._all(part for part in parts if not self.moves(part))
        return fixed & self._ever_together([part for part in parts if self.moves(part)])

    def _all(self, conditions: Iterable[Node]) -> Node:
        return functools.reduce(Node.__and__, conditions, self.graph.true)

    def _ever_together(self, parts: list[Node]) -> Node:
        """The condition that all these hold at one and the same moment."""
        logic = postorder(parts, lambda node: node.op in (Op.AND, Op.NOT))
        atoms = [arg for node in logic for arg in node.args if arg.op not in (Op.AND, Op.NOT)]
        atoms += [part for part in parts if part.op == Op.GE]
        cores = {self._limit(atom).core for atom in atoms if self.moves(atom)}
        choice = next((part for part in parts if len(_alternatives(part)) > 1), None)
        if choice and (len(cores) == 1 or not all(map(self.moves, atoms))):
            self.cases -= 1
            if self.cases < 0:
                raise self._refused("a condition with so many cases")
            rest = self._all(part for part in parts if part is not choice)
            return functools.reduce(
                Node.__or__, (self.ever(rest & case) for case in _alternatives(choice))
            )
        if len(cores) == 1:
            return self._ever_between([*map(self._limit, parts)])
        limits = [self._limit(part) for part in parts if len(_alternatives(part)) == 1]
        sides = {(limit.core, limit.side) for limit in limits}
        if len({core for core, _ in sides}) < len(sides):
            raise self._refused("a band together with a condition on something else")
        margin = self._margin(self._all(parts))
        return self._tagged(self.extreme(margin, 1) >= 0)

    def _ever_between(self, limits: list[_Limit]) -> Node:
        """The condition that one quantity is within all these limits at some moment.

        It is, if it reaches each of them and every floor lies below every ceiling: intervals have
        a point in common if each two of them have (Helly's theorem).
        """
        floors = [limit for limit in limits if limit.side > 0]
        ceilings = [limit for limit in limits if limit.side < 0]
        if floors and ceilings and self._has_ex_date(limits[0].core):
            raise self._refused("a band that a cash dividend may jump over")
        reached = [limit.met_by(self.extreme(limit.core, limit.side)) for limit in limits]
        is_open = [
            low._replace(is_strict=low.is_strict or high.is_strict).met_by(high.level)
            for low, high in itertools.product(floors, ceilings)
        ]
        return self._all(map(self._tagged, [*is_open, *reached]))

    def _has_ex_date(self, core: Node) -> bool:
        return any(
            self.watching.start < day <= self.watching.end
            for leaf in moving_levels(core)
            for day, _ in self.assets[leaf.value[0]].cash_dividends
        )

    def _limit(self, literal: Node) -> _Limit:
        """A comparison, or its negation, as a limit on one quantity. Whatever does not move is
        taken over to the level, so that different spellings share a core."""
        is_strict = literal.op == Op.NOT
        high, low = (literal.args[0] if is_strict else literal).args
        side = -1 if is_strict else 1
        if not self.moves(high) or (self.moves(low) and low.serial < high.serial):
            high, low, side = low, high, -side
        core, level = (high - low, self.graph.zero) if self.moves(low) else (high, low)
        while core.op in (Op.ADD, Op.SUB, Op.MUL, Op.DIV) and not all(map(self.moves, core.args)):
            is_first = self.moves(core.args[0])
            inner, other = core.args if is_first else core.args[::-1]
            if core.op == Op.ADD:
                level -= other
            elif core.op == Op.SUB and is_first:
                level += other
            elif core.op == Op.SUB:
                level = other - level
                side = -side
            elif (sign := self.facts.sign(other)) and (is_first or core.op == Op.MUL):
                level = level / other if core.op == Op.MUL else level * other
                side *= sign
            else:
                break
            core = inner
        return _Limit(core, level, side, is_strict)

    def _margin(self, condition: Node) -> Node:
        """A continuous formula that is positive where the condition holds. Each comparison counts
        as a fraction of its level if that is positive, so that their sizes are alike."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node:
            if node.op != Op.GE:
                return args[0].min(args[1]) if node.op == Op.AND else -args[0]
            core, level, side, _ = self._limit(node)
            return (core / level - 1 if self.facts.sign(level) == 1 else core - level) * side

        return rewrite([condition], rule, lambda node: node.is_condition)[0]

    def extreme(self, formula: Node, side: int) -> Node:
        """The formula's lowest (side −1) or highest (side 1) value over the watch.

        It is exact wherever it follows from the extremes of single underlyings.
        """
        moving = moving_levels(formula)
        if not moving:
            return formula
        if len(moving) == 1 and (trend := self.trend(formula)):
            return substitute([formula], {moving[0]: self._of(moving[0], side * trend)}, LEVEL)[0]
        if formula.op == (Op.MAX if side > 0 else Op.MIN):
            return self.graph.make(formula.op, *(self.extreme(arg, side) for arg in formula.args))
        if formula.op == Op.MAX and formula.args[1] is -formula.args[0]:  # the least of `abs`
            return self.extreme(formula.args[0], -1).max(-self.extreme(formula.args[0], 1)).max(0)
        inner = [arg for arg in formula.args if self.moves(arg)]
        if len(inner) == 1 and not inner[0].is_condition:
            # A monotone function of one moving part has its extreme where that part has.
            stand_in = self.graph.leaf(Op.LEVEL, ("", None))
            outer = substitute([formula], {inner[0]: stand_in}, LEVEL)[0]
            is_signed = self.facts.sign(inner[0]) == 1 or formula.op != Op.DIV
            if is_signed and (trend := self.trend(outer)):
                part = self.extreme(inner[0], side * trend)
                return substitute([outer], {stand_in: part}, LEVEL)[0]
        if any(node.is_condition for node in postorder([formula], self.moves)):
            hint = f"put the condition itself in `any` or `all`, or {_DAILY}"
            raise self._refused("the least or the most of a formula that jumps", hint)
        return self._of(formula, side)

    def _of(self, formula: Node, side: int) -> Node:
        return self.graph.make(Op.EXTREME, formula, value=self.watching._replace(side=side))
