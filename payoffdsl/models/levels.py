"""What a model says about each future level: its log, and how that moves along the line."""

from __future__ import annotations

from dataclasses import dataclass

from payoffdsl.graph.nodes import Node


@dataclass(frozen=True)
class Level:
    asset: str
    time: float
    log: Node
    slope: Node | None  # the log moves by slope × distance along the line; None if it is not affine

    def moved(self, distance: Node) -> Node:
        assert self.slope is not None
        return self.log + self.slope * distance


@dataclass(frozen=True)
class Extreme:
    """The low (side −1) or the high (side 1) of a Brownian bridge between two levels."""

    start: Level
    end: Level
    depth: Node
    side: int

    @property
    def asset(self) -> str:
        return self.end.asset

    @property
    def time(self) -> float:
        return self.end.time

    @property
    def slope(self) -> Node | None:
        return self.end.slope

    @property
    def log(self) -> Node:
        return bridge_extreme(self.start.log, self.end.log, self.depth, self.side)

    def moved(self, distance: Node) -> Node:
        ends = self.start.moved(distance), self.end.moved(distance)
        return bridge_extreme(*ends, self.depth, self.side)


def bridge_extreme(start: Node, end: Node, depth: Node, side: int) -> Node:
    """The m with (start − m)(end − m) = depth.

    A bridge of variance v passes m with chance exp(−2(start − m)(end − m)/v), so a depth of
    −v·log(U)/2, with U uniform, samples its extreme exactly.
    """
    gap = end - start
    return (start + end + (gap * gap + depth * 4 + 1e-20).sqrt() * side) * 0.5
