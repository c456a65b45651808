"""Integrates a payoff's jumps out along the line.

Seen along the line, a condition is a few intervals, and a payment is a sum of amounts that each
count on one interval. Its expectation is each interval's probability times its amount, taken at a
point drawn inside the interval. That is continuous in every input, so its pathwise derivative is
unbiased, and it holds each boundary term. Coincident barriers need no care: they bound an
interval of no width.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator

from payoffdsl.graph import normal
from payoffdsl.graph.nodes import JUMP, LEVEL, NORMAL, Node
from payoffdsl.graph.walk import Recursion, leaves, postorder, substitute
from payoffdsl.jumps.roots import Root, RootFinder, summands

# Ends are distances along the line; None is infinitely far.
Interval = tuple[Node | None, Node | None]
Region = list[Interval]  # disjoint
Pieces = list[tuple[Interval, Node]]
_EVERYWHERE: Interval = (None, None)
# Past these, searching for the boundaries is cheaper than spelling them all out.
_MOST_INTERVALS, _MOST_PIECES, _MOST_COPIES = 64, 120_000, 400_000


def _overlap(one: Interval, other: Interval) -> Region:
    low = one[0].max(other[0]) if one[0] and other[0] else one[0] or other[0]
    high = one[1].min(other[1]) if one[1] and other[1] else one[1] or other[1]
    is_empty = {one[0], other[0]} & {one[1], other[1]} - {None}
    return [] if is_empty else [(low, high)]


def _intersection(one: Region | None, other: Region | None) -> Region | None:
    if one is None or other is None or len(one) * len(other) > _MOST_INTERVALS:
        return None
    return [both for a in one for b in other for both in _overlap(a, b)]


def _complement(region: Region | None) -> Region | None:
    result: Region | None = None if region is None else [_EVERYWHERE]
    for low, high in region or ():
        below: Region = [(None, low)] if low else []
        above: Region = [(high.max(low) if low else high, None)] if high else []
        result = _intersection(result, below + above)
    return result


class LineIntegrator:
    def __init__(self, finder: RootFinder) -> None:
        self.finder = finder
        self.simulation = finder.simulation
        self.graph = finder.graph
        self.roots: dict[Node, Root] = {}
        self._region = Recursion(self._region_of)
        self._sum = Recursion(self._sum_of)
        self._cases = Recursion(self._cases_of)
        self._pieces_left = _MOST_PIECES
        self._copies_left = _MOST_COPIES
        self.ends: set[Node] = set()  # the roots that are left after merging
        self._chance = Recursion(self._chance_below)
        self._is_known = Recursion(self._follows_from_ends)

    def _region_of(self, condition: Node) -> Generator[Node, Region | None, Region | None]:
        if condition.op == "not":
            return _complement((yield condition.args[0]))
        if condition.op == "and":
            return _intersection((yield condition.args[0]), (yield condition.args[1]))
        root = condition.value if condition.op == "const" else self.finder.root(condition)
        if not isinstance(root, Root):
            return None if root is None else [_EVERYWHERE] * root
        self.roots[condition] = root
        return [(root.distance, None) if root.rising else (None, root.distance)]

    def _combined(
        self, one: Pieces | None, other: Pieces | None
    ) -> list[tuple[Interval, Node, Node]] | None:
        if one is None or other is None or len(one) * len(other) > self._pieces_left:
            return None
        if min(len(one), len(other)) > 1 or max(len(one), len(other)) > 4:
            self._pieces_left -= len(one) * len(other)
        return [(both, x, y) for a, x in one for b, y in other for both in _overlap(a, b)]

    def _chosen(
        self, condition: Node, then: Pieces | None, otherwise: Pieces | None
    ) -> Pieces | None:
        result: Pieces = []
        for when, pieces in ((condition, then), (~condition, otherwise)):
            region = self._region(when) if pieces else []
            parts = None if region is None else [(interval, when) for interval in region]
            if (found := self._combined(pieces, parts)) is None:
                return None
            result += [(interval, amount) for interval, amount, _ in found]
        return result

    def _sum_of(self, node: Node) -> Generator[Node, Pieces | None, Pieces | None]:
        """Pieces that may overlap, and add up to the node."""
        if not node.flags & JUMP:
            return [] if node is self.graph.zero else [(_EVERYWHERE, node)]
        if node.op == "select":
            return self._chosen(node.args[0], (yield node.args[1]), (yield node.args[2]))
        if node.op in ("add", "sub"):
            if (parts := summands(node, JUMP)) is None:
                return None
            merged: dict[Interval, Node] = defaultdict(lambda: self.graph.zero)
            for part, sign in parts:
                if (pieces := (yield part)) is None:
                    return None
                for interval, amount in pieces:
                    merged[interval] += amount * sign
            return list(merged.items())
        if node.op in ("mul", "div"):
            left = yield node.args[0]
            right = (yield node.args[1]) if node.op == "mul" else self._cases(node.args[1])
            if (found := self._combined(left, right)) is None:
                return None
            return [
                (both, self.graph.make(node.op, x, y, value=node.value)) for both, x, y in found
            ]
        return self._cases(node)

    def _cases_of(self, node: Node) -> Generator[Node, Pieces | None, Pieces | None]:
        """Pieces that cover the line once, so that any function can be applied to each."""
        if not node.flags & JUMP:
            return [(_EVERYWHERE, node)]
        if node.op == "select":
            return self._chosen(node.args[0], (yield node.args[1]), (yield node.args[2]))
        if len(node.args) > 2:
            return None
        left = yield node.args[0]
        right = (yield node.args[1]) if len(node.args) == 2 else [(_EVERYWHERE, node)]
        if len(left or ()) * len(right or ()) > 4 * _MOST_INTERVALS:
            return None
        if (found := self._combined(left, right)) is None:
            return None
        count = len(node.args)
        return [
            (cell, self.graph.make(node.op, *xs[:count], value=node.value)) for cell, *xs in found
        ]

    def pieces(self, payment: Node) -> Pieces | None:
        """None if some jump of the payment cannot be placed on the line."""
        pieces = self._sum(payment)
        for interval, amount in pieces or ():
            if interval != _EVERYWHERE and not amount.static:
                moving = postorder([amount], lambda node: node.flags & LEVEL)
                self._copies_left -= len(moving)
                levels = [self.simulation.level(node) for node in moving if node.op == "level"]
                if (
                    amount.flags & NORMAL
                    or self._copies_left < 0
                    or not all(x.slope for x in levels)
                ):
                    return None
        self.ends.update(end for interval, _ in pieces or () for end in interval if end)
        return pieces

    def _follows_from_ends(self, end: Node) -> Generator[Node, bool, bool]:
        if end.op not in ("min", "max"):
            return False
        a, b = end.args
        return (a in self.ends or (yield a)) and (b in self.ends or (yield b))

    def _chance_below(self, end: Node) -> Generator[Node, Node, Node]:
        """Φ is monotone, so it is taken before or after a min or max, whichever needs fewer of it."""
        if self._is_known(end):
            return self.graph.make(end.op, (yield end.args[0]), (yield end.args[1]))
        return normal.cdf(end + self.simulation.position)

    def expectation(self, pieces: Pieces) -> Node:
        """Call this after `pieces` has seen every payment."""
        graph, position = self.graph, self.simulation.position
        chances: dict[Node, list[Node]] = defaultdict(list)
        for (low, high), amount in pieces:
            start = self._chance(low) if low else graph.zero
            width = (self._chance(high) if high else graph.one) - start
            width = width.max(0) if low and high else width
            if (low or high) and not amount.static:
                distance = normal.inverse_cdf(start + width * normal.cdf(position)) - position
                levels = leaves([amount], "level", LEVEL)
                moved = {leaf: self.simulation.level(leaf).moved(distance).exp() for leaf in levels}
                amount = substitute([amount], moved, LEVEL)[0]
            chances[amount].append(width)
        return graph.total(amount * graph.total(widths) for amount, widths in chances.items())
