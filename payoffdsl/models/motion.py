"""Sums one underlying's moves over a run of time steps.

With the step's normals z, and the spot driver's row L of the Cholesky factor,

    offset += drift + vol × √years × (L · z)
    slope  += vol × √years × weight × reach + rate_slope

The offset is how far the coordinate has moved on the path itself. The slope is how much further it
would have moved, were the path one unit further along the ray.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.subroutines import subroutine
from payoffdsl.market.curves import Step


class Increment(NamedTuple):
    """What one time step adds to a coordinate, in the symbols above."""

    step: Step
    drift: Node
    vol: Node
    variance: Node
    rate_slope: Node  # what a rate that the ray moves adds to the slope


class Motion(NamedTuple):
    """One underlying's moves. `increments` and `normals` have an entry for each time step."""

    increments: Sequence[Increment]
    normals: Sequence[Sequence[Node]]
    loadings: list[Node]
    reach: Node  # how far a unit of the ray moves the spot driver

    def offsets(self, steps: range, start: Node) -> Sequence[Node]:
        """The offset after each of these steps, from `start` before them."""
        increments = self.increments[steps.start : steps.stop]
        return _offsets(
            start,
            self.loadings,
            [z for index in steps for z in self.normals[index][: len(self.loadings)]],
            [increment.drift for increment in increments],
            [increment.vol for increment in increments],
            [start.graph.const(math.sqrt(increment.step.years)) for increment in increments],
        )

    def slopes(self, steps: range, start: Node, weights: Sequence[float]) -> Sequence[Node]:
        """The slope after each of these steps. `weights` are the ray's, for all steps."""
        increments = self.increments[steps.start : steps.stop]
        pairs = zip(increments, weights[steps.start : steps.stop], strict=True)
        return _slopes(
            start,
            self.reach,
            [increment.vol for increment in increments],
            [start.graph.const(math.sqrt(move.step.years) * weight) for move, weight in pairs],
            [increment.rate_slope for increment in increments],
        )


@subroutine
def _offsets(
    offset: Node,
    loadings: Sequence[Node],
    normals: Sequence[Node],
    drifts: Sequence[Node],
    vols: Sequence[Node],
    root_years: Sequence[Node],
) -> Sequence[Node]:
    offsets = []
    width = len(loadings)
    for index, (drift, vol, root) in enumerate(zip(drifts, vols, root_years, strict=True)):
        shock = offset.graph.dot(loadings, normals[index * width : (index + 1) * width])
        offset += drift + vol * root * shock
        offsets.append(offset)
    return offsets


@subroutine
def _slopes(
    slope: Node,
    reach: Node,
    vols: Sequence[Node],
    pushes: Sequence[Node],
    rate_slopes: Sequence[Node],
) -> Sequence[Node]:
    slopes = []
    for vol, push, rate_slope in zip(vols, pushes, rate_slopes, strict=True):
        slope += vol * reach * push + rate_slope
        slopes.append(slope)
    return slopes
