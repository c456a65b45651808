"""What a term is worth as a coupon, read from the cash flows, however the file spells it."""

from __future__ import annotations

import datetime
import itertools
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Collection, Mapping

from payoffdsl.analysis.what_if import FlatPaths
from payoffdsl.base.errors import Collector, Span
from payoffdsl.graph.exact import Number

_NAMES = re.compile("coupon|cpn|rate|gain|interest|premium|bonus|yield", re.I)
_NOT_NAMES = re.compile("barrier|level|trigger|cap|floor", re.I)
_MOVES = (1e-9, 0.2, -0.2)  # of a share's log; the first on which the coupon is paid will do
_RATE_MOVES_LESS = 20  # so that a rate moves by one point
_STEP = 1e-3  # in the term; an amount is affine in a coupon, so any small step gives its slope
_LEAST_SLOPE = 1e-9  # anything less is rounding error
_MOST_ROLL = 5  # days; a period that is nearer than this to whole months was rolled off them
_DAY_COUNTS_DIFFER = 0.04  # the fraction by which day counts and rolls may change a period


def is_named_as_a_coupon(term: str) -> bool:
    return bool(_NAMES.search(term)) and not _NOT_NAMES.search(term)


def _years(days: float) -> float:
    """A period in years, taken as whole months if it is within a roll of them."""
    months = round(days * 12 / 365.25)
    is_whole = months and abs(days - months * 365.25 / 12) < _MOST_ROLL
    return months / 12 if is_whole else days / 365


def _slopes(
    paths: FlatPaths, inputs: Mapping[str, Number], keys: Collection[str]
) -> dict[datetime.date, float]:
    """By date, the amount's slope in the term, for the clause that most often depends on it."""
    by_clause: dict[Span, dict[datetime.date, float]] = defaultdict(dict)
    for move in _MOVES:
        moves = {
            name: move / _RATE_MOVES_LESS if name in paths.rates else move for name in paths.logs
        }
        bumped = {**inputs, **{key: inputs[key] + _STEP for key in keys}}
        usual, higher = paths.moved(moves, inputs), paths.moved(moves, bumped)
        for flow in paths.payoff.flows:
            with Collector():  # an amount may have no value where its clause does not run
                slope = float(higher(flow.amount) - usual(flow.amount)) / _STEP
                if abs(slope) > _LEAST_SLOPE:
                    by_clause[flow.span][flow.decided] = slope
        if by_clause:
            break
    return max(by_clause.values(), key=len, default={})


def coupon_scales(
    paths: FlatPaths,
    inputs: Mapping[str, Number],
    terms: Collection[str],
    notional: float | None,
    today: datetime.date,
) -> tuple[float | None, float | None]:
    """What 1.00 of the term pays in a period and in a year, as fractions of the notional."""
    is_coupon = all(map(is_named_as_a_coupon, terms))
    slopes = _slopes(paths, inputs, [f"term.{x}" for x in terms]) if is_coupon else {}
    if not (slopes and notional):
        return None, None
    days = list(slopes)
    sizes = [slope / notional for slope in slopes.values()]
    start = paths.struck or min((day for _, day in paths.payoff.fixings.values()), default=today)
    gaps = [(b - a).days for a, b in itertools.pairwise(days if days[1:] else [start, *days])]
    period = _years(statistics.median(gaps))
    rises = [b - a for a, b in itertools.pairwise(sizes)]
    # A snowball pays one more coupon on each date, so its amounts rise by about equal steps.
    is_snowball = rises and min(rises) > 0 and min(rises) > max(rises) / 2 > sizes[0] / 100
    size = statistics.median(rises if is_snowball else sizes)
    if size <= 0 or period <= 0:
        return None, None
    is_yearly = math.isclose(size, period, rel_tol=_DAY_COUNTS_DIFFER)
    return (period, 1.0) if is_yearly else (size, size / period)
