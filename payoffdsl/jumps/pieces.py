"""Integrates a payoff's jumps out along the ray.

Seen along the ray, a condition is a few intervals, and a payment is a sum of pieces: amounts that
each count on one interval. The path's position u on the ray is a standard normal, so

    E[amount(u), if low < u < high] = (top − start) × E[amount(u′)]
    start = Φ(low),  top = Φ(high),  u′ = Φ⁻¹(start + (top − start) × Φ(u))

This is the conditioning of Glasserman and Staum (2001), done once along the ray and not at each
step. The right side is continuous in every input, so its pathwise derivative is unbiased, and it
holds each boundary term. Coincident barriers need no care: they bound an interval of no width.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Generator

from payoffdsl.graph import normal
from payoffdsl.graph.nodes import JUMP, LEVEL, NORMAL, RANDOM, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion, postorder, substitute
from payoffdsl.jumps.intervals import EVERYWHERE, Interval, Intervals, Region
from payoffdsl.jumps.inversion import inverter
from payoffdsl.jumps.polynomials import summands
from payoffdsl.jumps.roots import RootFinder
from payoffdsl.jumps.solving import Root
from payoffdsl.jumps.splitting import Splitter

Pieces = list[tuple[Interval, Node]]
# Past these, searching for the boundaries is cheaper than spelling them all out.
_MOST_CASES = 256  # combinations of pieces under one function, such as a `max` of two counts
_MOST_PIECES = 120_000  # pairs of pieces that are intersected, over the whole product
_MOST_COPIES = 400_000  # nodes that are built again at points drawn inside intervals
# What a level costs in those nodes when it must be read from an interpolant.
_COPIES_FOR_A_BENT_LEVEL = 12
# One piece against this many is an ordinary `if`. It is not counted, so long notes never run out.
_FREE_PIECES = 4
# Floors and caps in one amount that become ends of intervals. Each may double its pieces.
_MOST_NESTED_KINKS = 3


def is_kink(node: Node) -> bool:
    """Whether it is a floor or a cap: the min or max of a fixed number and a random one."""
    return node.op in (Op.MIN, Op.MAX) and node.args[0].static != node.args[1].static


class RayIntegrator:
    """Cuts payments into pieces, and then gives their expectations along the ray."""

    def __init__(self, finder: RootFinder, splitter: Splitter, parts_kinks: bool) -> None:
        """With `parts_kinks`, floors and caps become ends of intervals too."""
        self.finder = finder
        self.splitter = splitter
        self.parts_kinks = parts_kinks
        self.simulation = finder.simulation
        self.graph = finder.graph
        self.roots: dict[Node, Root] = {}
        self._sets = Intervals()
        self._region = Recursion(self._region_of)
        self._sum = Recursion(self._sum_of)
        self._cases = Recursion(self._cases_of)
        self._pieces_left = _MOST_PIECES
        self._copies_left = _MOST_COPIES
        self._ends: set[Node] = set()
        self._chance = Recursion(self._chance_below)
        self._is_known = Recursion(self._follows_from_ends)

    def _region_of(self, condition: Node) -> Generator[Node, Region | None, Region | None]:
        """Where on the ray the condition holds. None, here and below, if that cannot be said."""
        if condition.op == Op.NOT:
            return self._sets.complement((yield condition.args[0]))
        if condition.op == Op.AND:
            return self._sets.intersection((yield condition.args[0]), (yield condition.args[1]))
        root = condition.value if condition.op == Op.CONST else self.finder.root(condition)
        if root is None:
            return None
        if not isinstance(root, Root):
            return [EVERYWHERE] if root else []
        self.roots[condition] = root
        return [(root.distance, None) if root.rising else (None, root.distance)]

    def _combined(
        self, one: Pieces | None, other: Pieces | None
    ) -> list[tuple[Interval, Node, Node]] | None:
        """The overlap of each piece of one with each of the other, and the two amounts there."""
        if one is None or other is None or len(one) * len(other) > self._pieces_left:
            return None
        if min(len(one), len(other)) > 1 or max(len(one), len(other)) > _FREE_PIECES:
            self._pieces_left -= len(one) * len(other)
        return [(both, x, y) for a, x in one for b, y in other for both in self._sets.overlap(a, b)]

    def _chosen(
        self, condition: Node, then: Pieces | None, otherwise: Pieces | None
    ) -> Pieces | None:
        """The pieces of `then` where the condition holds, and of `otherwise` where it does not."""
        result: Pieces = []
        for when, pieces in ((condition, then), (~condition, otherwise)):
            region = self._region(when) if pieces else []
            parts = None if region is None else [(interval, when) for interval in region]
            if (overlaps := self._combined(pieces, parts)) is None:
                return None
            result += [(interval, amount) for interval, amount, _ in overlaps]
        return result

    def _sum_of(self, node: Node) -> Generator[Node, Pieces | None, Pieces | None]:
        """Pieces that may overlap, and add up to the node."""
        if not node.flags & JUMP:
            return [] if node is self.graph.zero else [(EVERYWHERE, node)]
        if node.op == Op.SELECT:
            return self._chosen(node.args[0], (yield node.args[1]), (yield node.args[2]))
        if node.op in (Op.ADD, Op.SUB):
            if (parts := summands(node, JUMP)) is None:
                return None
            merged: dict[Interval, Node] = defaultdict(lambda: self.graph.zero)
            for part, sign in parts:
                if (pieces := (yield part)) is None:
                    return None
                for interval, amount in pieces:
                    merged[interval] += amount * sign
            return list(merged.items())
        if node.op in (Op.MUL, Op.DIV):
            left = yield node.args[0]
            right = (yield node.args[1]) if node.op == Op.MUL else self._cases(node.args[1])
            if (overlaps := self._combined(left, right)) is None:
                return None
            return [
                (both, self.graph.make(node.op, x, y, value=node.value)) for both, x, y in overlaps
            ]
        return self._cases(node)

    def _cases_of(self, node: Node) -> Generator[Node, Pieces | None, Pieces | None]:
        """Pieces that cover the ray once, so that any function can be applied to each."""
        if not node.flags & JUMP:
            return [(EVERYWHERE, node)]
        if node.op == Op.SELECT:
            return self._chosen(node.args[0], (yield node.args[1]), (yield node.args[2]))
        if len(node.args) > 2:
            return None
        left = yield node.args[0]
        right = (yield node.args[1]) if len(node.args) == 2 else [(EVERYWHERE, node)]
        if len(left or ()) * len(right or ()) > _MOST_CASES:
            return None
        if (overlaps := self._combined(left, right)) is None:
            return None
        count = len(node.args)  # for a function of one argument, `right` was only a stand-in
        return [
            (cell, self.graph.make(node.op, *operands[:count], value=node.value))
            for cell, *operands in overlaps
        ]

    def _parted(self, interval: Interval, amount: Node, depth: int = _MOST_NESTED_KINKS) -> Pieces:
        """Either side of a kink, so that an option which few paths would reach is reached by all.

        A cap inside an interval is left whole: it is a note's par, and both its sides are common.
        """
        order = postorder([amount], lambda node: node.flags & RANDOM) if depth else []
        kinks = [
            node
            for node in order
            if is_kink(node) and (node.op == Op.MAX or interval == EVERYWHERE)
        ]
        if not kinks:
            return [(interval, amount)]
        kink = kinks[-1]
        fixed, moving = sorted(kink.args, key=lambda arg: not arg.static)
        (is_moving,) = self.splitter.split(
            [moving >= fixed if kink.op == Op.MAX else fixed >= moving]
        )
        (with_moving,) = substitute([amount], {kink: moving}, RANDOM)
        (with_fixed,) = substitute([amount], {kink: fixed}, RANDOM)
        parts = self._chosen(is_moving, [(interval, with_moving)], [(interval, with_fixed)])
        if parts is None:
            return [(interval, amount)]
        return [
            piece
            for part in parts
            if not part[1].equals(0)
            for piece in self._parted(*part, depth - 1)
        ]

    def pieces(self, payment: Node) -> Pieces | None:
        """The payment as pieces, or None if one of its jumps has no root on the ray."""
        pieces = self._sum(payment)
        if pieces and self.parts_kinks:
            pieces = [part for piece in pieces for part in self._parted(*piece)]
        for interval, amount in pieces or ():
            if interval != EVERYWHERE and not amount.static:
                moving = postorder([amount], lambda node: node.flags & LEVEL)
                levels = [self.simulation.level(node) for node in moving if node.op == Op.LEVEL]
                bent = sum(level.is_moved and not level.is_affine for level in levels)
                self._copies_left -= len(moving) + bent * _COPIES_FOR_A_BENT_LEVEL
                if amount.flags & NORMAL or self._copies_left < 0:
                    return None
        self._ends.update(end for interval, _ in pieces or () for end in interval if end)
        return pieces

    def _follows_from_ends(self, end: Node) -> Generator[Node, bool, bool]:
        """Whether this end is just the least or the greatest of other intervals' ends."""
        if end.op not in (Op.MIN, Op.MAX):
            return False
        a, b = end.args
        return (a in self._ends or (yield a)) and (b in self._ends or (yield b))

    def merged_roots(self) -> int:
        """How many roots are left: those that are not just the least or greatest of other ones."""
        return sum(not self._is_known(end) for end in self._ends)

    def _chance_below(self, end: Node) -> Generator[Node, Node, Node]:
        """Φ is monotone, so it is taken before or after a min or max, whichever is cheaper."""
        if self._is_known(end):
            return self.graph.make(end.op, (yield end.args[0]), (yield end.args[1]))
        return normal.cdf(self._distance_of(end) + self.simulation.position)

    @functools.cached_property
    def _distance_of(self) -> Recursion[Node, Node]:
        return inverter(sorted(self._ends, key=lambda end: end.serial))

    def expectation(self, pieces: Pieces) -> Node:
        """The sum of the formula above over these pieces. `pieces` must have seen every payment."""
        graph = self.graph
        position = self.simulation.position
        # The widths of intervals with one start and one amount are added up before it is taken off.
        tops: dict[tuple[Node, Node], list[Node]] = defaultdict(list)
        for (low, high), amount in pieces:
            start = self._chance(low) if low else graph.zero
            top = self._chance(high) if high else graph.one
            top = top.max(start) if low and high else top
            if (low or high) and not amount.static:
                distance = (
                    normal.inverse_cdf(start + (top - start) * normal.cdf(position)) - position
                )
                amount = self.simulation.moved(amount, distance)
            tops[amount, start].append(top)
        return graph.total(
            amount * (graph.total(ends) - start * len(ends))
            for (amount, start), ends in tops.items()
        )
