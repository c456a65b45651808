"""A running trade's barriers, and what may happen by its next date."""

from __future__ import annotations

import datetime
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from payoffdsl.analysis.barriers import Barrier, barriers_on
from payoffdsl.analysis.what_if import FlatPaths
from payoffdsl.compiler.cache import bound_as_compiled
from payoffdsl.compiler.driver import compile_amounts
from payoffdsl.desk.outcomes import outcomes
from payoffdsl.estimate.measurement import Measurement, path_maker
from payoffdsl.graph.nodes import CHOSEN, Node
from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import setting_for
from payoffdsl.product.payoff import Payoff
from payoffdsl.sampling import batches
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Sampling

_LEAST_VARIANCE = 1e-14  # of a move; anything less is rounding, and nothing moves


@dataclass(frozen=True)
class Distance:
    """One barrier that still matters, and how far away it is."""

    line: int
    formula: str
    kind: str  # call, coupon, knock-in or barrier
    underlying: str | None  # None where several decide it together
    level: float | None
    distance: float  # from today's level to it: a fraction of that level, or a change of a rate
    is_rate: bool
    date: datetime.date  # on which it is next observed
    by: datetime.date  # that date, or the trade's next if that is later
    deviations: float | None  # of the move until then; None if nothing moves
    chance: Estimate  # that it is crossed by the trade's next date


@dataclass(frozen=True)
class Outlook:
    barriers: tuple[Distance, ...] = ()
    call_chance: Estimate | None = None
    knock_in_chance: Estimate | None = None


def flat_paths(product: Product, market: MarketData) -> FlatPaths:
    levels = {name: market.levels[name] for name in product.underlyings if name in market.levels}
    return FlatPaths(lowered(product, market), levels, market.floating)


def barriers_in(product: Product, paths: FlatPaths) -> list[Barrier]:
    return barriers_on(paths, lowered(product))


def _means(
    product: Product, market: MarketData, payoff: Payoff, nodes: Sequence[Node], sampling: Sampling
) -> list[Estimate]:
    """The mean of each amount, or the chance of each condition.

    Paths are simulated only as far as the last date that the nodes read.
    """
    setting, quotes, _ = setting_for(market, tree_of(product))
    payoff.facts.inputs.update(quotes)
    like = replace(payoff.flows[-1], decided=market.date, paid=market.date)
    amounts = [x.select(1, 0) if x.is_condition else x for x in nodes]
    bound = bound_as_compiled(compile_amounts(payoff, setting, sampling.steps, amounts, like))
    measurement = Measurement(bound, sampling.engine, bound.compilation.amounts())
    means = batches.means(measurement.values, path_maker(bound, sampling), sampling)
    return [*map(estimate_of, means)]


def _move(paths: FlatPaths, barrier: Barrier, day: datetime.date) -> Node:
    """The change in the log of the barrier's underlyings by that day, averaged over them."""
    graph = paths.payoff.graph
    logs = (graph.leaf(Op.LEVEL, (x, day)).log() - paths.logs[x] for x in barrier.moving)
    return graph.total(logs) / len(barrier.moving)


def _distance(
    paths: FlatPaths, barrier: Barrier, by: datetime.date, chance: Estimate, variance: float
) -> Distance:
    name = barrier.moving[0]
    is_rate = name in paths.rates
    is_one = len(barrier.moving) == 1
    log = paths.logs[name] + barrier.move
    # Rounding takes off the last digits of the search, so that a barrier at 70 reads 70.
    return Distance(
        barrier.span.line,
        " ".join(barrier.span.text.split()),
        barrier.kind,
        name if is_one else None,
        float(f"{round(log, 9) if is_rate else math.exp(log):.8g}") if is_one else None,
        round(barrier.move if is_rate else math.expm1(barrier.move), 8),
        is_rate,
        barrier.first,
        by,
        barrier.move / math.sqrt(variance) if variance > _LEAST_VARIANCE else None,
        chance,
    )


def outlook(
    product: Product,
    market: Market,
    paths: FlatPaths,
    unrun: Payoff,
    until: datetime.date,
    sampling: Sampling,
) -> Outlook:
    """The distance to each barrier, and the chances of a call and of a knock-in by `until`."""
    payoff = paths.payoff
    data = data_of(market)
    false = payoff.graph.false
    barriers = [] if paths.struck else barriers_on(paths, unrun)
    crossings = [barrier.crossed_by(until) for barrier in barriers]
    knock_ins = [
        crossed if x.is_watched or x.is_worse_beyond or x.first > until else ~crossed
        for x, crossed in zip(barriers, crossings, strict=True)
        if x.kind == "knock-in" or (x.kind == "barrier" and x.is_watched)
    ]
    calls = [x.condition for x in payoff.endings if x.day <= until and x.day < payoff.dates[-1]]
    call, knock_in = (functools.reduce(Node.__or__, x, false) for x in (calls, knock_ins))
    nodes = [false if call.flags & CHOSEN else call, knock_in]
    for barrier, crossed in zip(barriers, crossings, strict=True):
        move = _move(paths, barrier, max(barrier.first, until))
        nodes += [crossed, move, move * move]
    called, knocked, *rest = _means(product, data, payoff, nodes, sampling)
    if call.flags & CHOSEN:  # whether a right is used depends on the whole of the trade's life
        call_dates = outcomes(product, market, **sampling.options).calls
        chances = [x.chance for x in call_dates if x.date <= until]
        called = Estimate(sum(x.value for x in chances), sum(x.stderr for x in chances))
    distances = (
        _distance(paths, x, max(x.first, until), chance, square.value - mean.value**2)
        for x, chance, mean, square in zip(barriers, rest[::3], rest[1::3], rest[2::3], strict=True)
    )
    return Outlook(
        tuple(distances), called if payoff.endings else None, knocked if knock_ins else None
    )
