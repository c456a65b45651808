"""Sets of points on the ray, whose ends are graph nodes. This is where roots are merged.

    (a, b) and (c, d) = (max(a, c), min(b, d))
    not (a, b)        = (−∞, a) or (max(a, b), ∞)

On some paths an interval's ends come in the wrong order. It is then empty.
"""

from __future__ import annotations

import itertools

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op

# Ends are distances along the ray; None is infinitely far.
Interval = tuple[Node | None, Node | None]
Region = list[Interval]  # disjoint
EVERYWHERE: Interval = (None, None)
# In one region. Each `and` multiplies their number, and past this the search is cheaper.
_MOST_INTERVALS = 64


class Intervals:
    """An operation gives None if it was given None, or if its result would be too long."""

    def __init__(self) -> None:
        self._merged: dict[tuple[Op, Node, Node], Node] = {}

    def _merge(self, op: Op, a: Node | None, b: Node | None) -> Node | None:
        """The min or the max of two ends.

        If a = min(p, q) and b = min(r, s), and p was merged with r before, only q and s are new.
        So two running minima become one, and neither has to be worked out by itself.
        """
        if a is None or b is None:
            return a or b
        if (op, a, b) not in self._merged:
            make = a.graph.make
            splits = [(end.args, end.args[::-1]) if end.op == op else () for end in (a, b)]
            for (p, q), (r, s) in itertools.product(*splits):
                if (op, p, r) in self._merged:
                    self._merged[op, a, b] = make(op, self._merged[op, p, r], make(op, q, s))
                    break
            else:
                self._merged[op, a, b] = make(op, a, b)
        return self._merged[op, a, b]

    def overlap(self, one: Interval, other: Interval) -> Region:
        # If one starts at the very node at which either ends, nothing is left on any path.
        if ({one[0], other[0]} & {one[1], other[1]}) - {None}:
            return []
        return [(self._merge(Op.MAX, one[0], other[0]), self._merge(Op.MIN, one[1], other[1]))]

    def intersection(self, one: Region | None, other: Region | None) -> Region | None:
        if one is None or other is None or len(one) * len(other) > _MOST_INTERVALS:
            return None
        return [both for a in one for b in other for both in self.overlap(a, b)]

    def complement(self, region: Region | None) -> Region | None:
        result: Region | None = None if region is None else [EVERYWHERE]
        for low, high in region or ():
            below: Region = [(None, low)] if low else []
            above: Region = [(self._merge(Op.MAX, high, low), None)] if high else []
            result = self.intersection(result, below + above)
        return result
