"""The ray in time: when it starts to move the levels, and by how much.

A unit along the ray adds weight_i to the normal of step i. So it adds Σ weight_i × √(length_i) to
the Brownian motion. The weights make that sum proportional to √(t − start) at each time t at which
the product reads a level, and linear in between.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import Curves, Step


@dataclass(frozen=True)
class Ray:
    """The direction, in the space of normals, along which jumps are integrated out."""

    start: float  # it moves no level up to this time
    knots: frozenset[float]  # the times at which the product reads levels
    weights: list[float]  # of each step's normal; their squares add up to 1
    position: Node  # of the path, on the ray
    sharing: float  # days whose times differ by less than this fraction may share an interpolant
    rate_points: tuple[float, ...]  # at which models of rates are replayed


def time_weights(steps: Sequence[Step], knots: Collection[float], start: float) -> list[float]:
    """The weight of each step. With √t, every date moves by the same number of its own
    standard deviations, however near it is."""
    times = sorted({start, steps[-1].end, *(time for time in knots if time > start)})
    edges = np.array([0.0, *(step.end for step in steps)])
    moves = np.interp(edges, times, np.sqrt(np.array(times) - start))
    weights = np.diff(moves) / np.sqrt(np.diff(edges))
    return [float(weight) for weight in weights / np.linalg.norm(weights)]


def strike_time(order: Sequence[Node], curves: Curves) -> float:
    """The last time whose levels only serve to measure later ones against, or 0.

    A ray that starts then leaves a forward-starting note's strike alone, so that its barriers are
    as plain as those of a note struck today. `order` has each node after its arguments.
    """
    settled: dict[Node, float] = {}  # the first time that any branch of the node needs
    strikes = [0.0]  # times whose levels later ones are measured against
    judged = [math.inf]  # times whose levels are measured or compared
    for node in (node for node in order if node.flags & LEVEL):
        times = sorted(settled[arg] for arg in node.args if arg in settled)
        if node.op == Op.LEVEL:
            if node.value[1]:
                settled[node] = curves.time(node.value[1])
        elif node.op == Op.EXTREME:
            # Half a day in: a watch comes after the close on which it starts.
            settled[node] = max([curves.time(node.value.start) + 0.5, *times])
            strikes += times
        elif times:
            is_branching = node.op in (Op.MIN, Op.MAX, Op.SELECT, Op.AND)
            settled[node] = times[0] if is_branching else times[-1]
            is_measured = node.op in (Op.DIV, Op.SUB, Op.GE) and times[0] < times[-1]
            if is_measured:
                strikes.append(times[0])
            if is_measured or node.op in (Op.GE, Op.CHOICE):
                judged.append(times[-1])
    first = min(judged)
    return max(time for time in strikes if time < first) if first < math.inf else 0.0
