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
_MOVES = (1e-9, 0.2, -0.2)  # the first on which the coupon is paid will do
_STEP = 1e-3


def is_named_as_a_coupon(term: str) -> bool:
    return bool(_NAMES.search(term)) and not re.search(
        "barrier|level|trigger|cap|floor", term, re.I
    )


def _years(days: float) -> float:
    """Rolled dates are a few days off their whole months."""
    months = round(days * 12 / 365.25)
    return months / 12 if months and abs(days - months * 365.25 / 12) < 5 else days / 365


def _slopes(
    paths: FlatPaths, inputs: Mapping[str, Number], keys: Collection[str]
) -> dict[datetime.date, float]:
    """Of the amounts of the clause that most often depends on the term."""
    found: dict[Span, dict[datetime.date, float]] = defaultdict(dict)
    for move in _MOVES:
        moves = {name: move / (20 if name in paths.rates else 1) for name in paths.logs}
        bumped = {**inputs, **{key: inputs[key] + _STEP for key in keys}}
        usual, higher = paths.moved(moves, inputs), paths.moved(moves, bumped)
        for flow in paths.payoff.flows:
            with Collector():  # an amount may have no value where its clause does not run
                if abs(slope := float(higher(flow.amount) - usual(flow.amount)) / _STEP) > 1e-9:
                    found[flow.span][flow.decided] = slope
        if found:
            break
    return max(found.values(), key=len, default={})


def coupon_scales(
    paths: FlatPaths,
    inputs: Mapping[str, Number],
    terms: Collection[str],
    notional: float | None,
    today: datetime.date,
) -> tuple[float | None, float | None]:
    """What 1.00 of the term pays in a period and in a year, as shares of the notional."""
    is_coupon = all(map(is_named_as_a_coupon, terms))
    slopes = _slopes(paths, inputs, [f"term.{x}" for x in terms]) if is_coupon else {}
    if not (slopes and notional):
        return None, None
    days, sizes = list(slopes), [x / notional for x in slopes.values()]
    start = paths.struck or min((day for _, day in paths.payoff.fixings.values()), default=today)
    gaps = [(b - a).days for a, b in itertools.pairwise(days if days[1:] else [start, *days])]
    period = _years(statistics.median(gaps))
    rises = [b - a for a, b in itertools.pairwise(sizes)]
    is_snowball = rises and min(rises) > 0 and min(rises) > max(rises) / 2 > sizes[0] / 100
    size = statistics.median(rises if is_snowball else sizes)
    if size <= 0 or period <= 0:
        return None, None
    is_yearly = math.isclose(size, period, rel_tol=0.04)  # by whatever day count
    return (period, 1.0) if is_yearly else (size, size / period)
