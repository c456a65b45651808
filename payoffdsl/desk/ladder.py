"""The price and Greeks across spots, vols or terms, all on the same paths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

from payoffdsl.analysis.barriers import marks_of
from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import digits, with_error
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base import limits
from payoffdsl.base.errors import Diagnostic, error
from payoffdsl.desk.moving import Mover
from payoffdsl.desk.outlook import barriers_in, flat_paths
from payoffdsl.desk.valuing import valued
from payoffdsl.estimate.measurement import on_the_paths_of
from payoffdsl.inputs.binding import bind, spots_of
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.scenarios import as_moves, move_kind
from payoffdsl.market.moves import KINDS
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

# The points of an axis that is named with no values: moves that a desk commonly looks at.
SPOTS = (0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2)
VOLS = (-0.04, -0.02, 0.0, 0.02, 0.04)
RATES = (-0.01, -0.005, 0.0, 0.005, 0.01, 0.02)
USUAL = {
    "spot": SPOTS,
    "vol": VOLS,
    "rates": RATES,
    "dividends": RATES[:-1],
    "correlation": (-0.2, -0.1, 0.0, 0.1, 0.2),
    "skew": (-0.01, -0.005, 0.0, 0.005, 0.01),
    "mixing": (0.0, 0.5, 1.0),
    "days": (0, 7, 30, 91),
}
# The kinds of move whose shifts are shown in these units.
_IN_BASIS_POINTS = ("rates", "dividends", "decrement", "spread", "funding_spread")
_IN_POINTS = ("vol", "fx", "skew", "correlation")
# For the axis that `axis_around` chooses. Its reach is how far it always goes either side of today.
_USUAL_RUNGS = 9  # detail, against a pricing for each rung
_RATE_REACH = 0.01  # the 100 bp of a usual rates ladder
_LEAST_SPOT_REACH = 0.02  # so that a trade about to expire still has a ladder
_MOST_SPOT_REACH = 0.25  # so that a long trade's rungs are not too far apart
_FURTHEST_BARRIER = 3.6  # reaches from today; at the most reach, that is a fall of 90%
_BARRIER_MARGINS_IN_A_REACH = 3  # the axis goes a third of a reach past a barrier
_SLACK = 0.2  # of the gap between rungs: an end may fall this far short, to save a rung


@dataclass(frozen=True)
class Rung:
    at: dict[str, float]
    price: Estimate
    greeks: dict[str, Estimate]


@dataclass(frozen=True)
class Ladder(Answer):
    axes: dict[str, tuple[float, ...]]
    rungs: tuple[Rung, ...]  # the last axis changes fastest
    currency: str
    warnings: tuple[str, ...]
    _spots: dict[str, float] = field(repr=False, compare=False)
    _percents: set[str] = field(repr=False, compare=False)
    _kinds: dict[str, str | None] = field(repr=False, compare=False)

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(rung) for rung in self.rungs]

    def _unit(self, column: str) -> str:
        if (axis := column.removeprefix("at.")) not in self._kinds:
            return super()._unit(column)
        is_percent_move = self._kinds[axis] in ("spot", *_IN_BASIS_POINTS, *_IN_POINTS)
        is_percent = is_percent_move or axis.partition("[")[0] in self._percents
        return "%" if is_percent else ""

    def _label(self, axis: str, value: float) -> str:
        kind = self._kinds[axis]
        if kind in _IN_BASIS_POINTS:
            return f"{1e4 * value:+.4g}bp"
        if kind in _IN_POINTS:
            return f"{100 * value:+.4g} pts"
        if kind and kind not in KINDS:  # a shift of a Greek's input
            return f"{value:+.6g}"
        is_percent = kind == "spot" or axis.partition("[")[0] in self._percents
        return f"{100 * value:.6g}%" if is_percent else f"{value:.6g}"

    def _tables(self) -> list[Table]:
        shown = [
            key
            for key in self.rungs[0].greeks
            if key.startswith(("delta.", "gamma.", "vega."))
            and key.partition(".")[2] in self._spots
        ]
        if not self._spots or "rates" in self._kinds.values():
            shown += [x for x in self.rungs[0].greeks if x.startswith("rho.") and x.count(".") == 1]
        scales = {key: units.desk_unit(key, self._spots, set())[0] for key in shown}
        if self._spots:
            note = f"In {self.currency}. Delta and gamma are per 1% of today's spot; "
            note += "vega per point. Strikes stay fixed as spot moves."
        else:
            note = f"In {self.currency}. Rho is per basis point."
        if "days" in self._kinds.values():
            note += " Cash paid meanwhile is not in the price."
        first, *second = self.axes

        def cell(rung: Rung, key: str) -> str:
            return digits(rung.greeks[key], scales[key])[0] if key in rung.greeks else ""

        if not second:
            rows = [
                [
                    self._label(first, r.at[first]),
                    with_error(r.price),
                    *(cell(r, key) for key in shown),
                ]
                for r in self.rungs
            ]
            return [Table(f"Ladder in {first}", [first, "price", *shown], rows, note)]
        across = self.axes[second[0]]
        header = [f"{first} \\ {second[0]}", *(self._label(second[0], x) for x in across)]
        grid = [self.rungs[i : i + len(across)] for i in range(0, len(self.rungs), len(across))]
        return [
            Table(
                key,
                header,
                [
                    [self._label(first, row[0].at[first])]
                    + [digits(r.price)[0] if key == "price" else cell(r, key) for r in row]
                    for row in grid
                ],
                note if key == "price" else "",
            )
            for key in ("price", *shown)
        ]


def _usual_axis(product: Product, market: Market) -> dict[str, Sequence[float]]:
    return {"spot": SPOTS} if spots_of(product, market) else {"rates": RATES}


def axis_around(product: Product, market: Market) -> tuple[str, list[float], dict[float, str]]:
    """Chooses an axis that takes in a usual move and the barriers, with rungs at round numbers.

    Gives its name, its points, and the name of each barrier by its position on the axis.
    """
    data = data_of(market)
    paths = flat_paths(product, data)
    of_rates = not spots_of(product, market)
    marks = marks_of(barriers_in(product, paths), data.floating, of_rates)
    if of_rates:
        name = f"rates.{data.floating[product.underlyings[0]].currency}"
        today = 0.0
        reach = _RATE_REACH
    else:
        name = "spot"
        today = 1.0
        bound = bind(product, market, None)
        years = (paths.payoff.dates[-1] - data.date).days / 365
        vol = max(x.usual_vol(bound.known) for x in bound.compilation.simulation.models.values())
        deviation = vol * math.sqrt(max(years, 0))
        reach = min(max(deviation, _LEAST_SPOT_REACH), _MOST_SPOT_REACH)
    marks = {x: kind for x, kind in marks.items() if abs(x - today) < _FURTHEST_BARRIER * reach}
    margin = reach / _BARRIER_MARGINS_IN_A_REACH
    low = min([today - reach, *(mark - margin for mark in marks)])
    high = max([today + reach, *(mark + margin for mark in marks)])
    round_gaps = (x * 10.0**power for power in range(-4, 1) for x in (1, 2, 2.5, 5))
    gap = next(x for x in round_gaps if (high - low) / x <= _USUAL_RUNGS)
    first = math.floor((low - today) / gap + _SLACK)
    last = math.ceil((high - today) / gap - _SLACK)
    points = [round(today + k * gap, 10) for k in range(first, last + 1)]
    return name, [point for point in points if of_rates or point > 0], marks


@noting_inputs
def ladder(
    product: Product,
    market: Market,
    axes: Mapping[str, Sequence[float]] | None = None,
    *,
    greeks: str = "first",
    **options: Unpack[Options],
) -> Ladder:
    """The price and Greeks at each point of one or two axes.

    An axis is a term; `spot`, in multiples of today's; `vol`, `rates`, `dividends`, `correlation`
    or `skew`, in shifts; `mixing`; or `days` passed. `spot.A` and the like move one alone. The name
    of a Greek, such as `heston.A.xi`, is an axis of shifts of its input.
    """
    grid = {
        name: tuple(map(float, points))
        for name, points in (axes or _usual_axis(product, market)).items()
    }
    if len(grid) > 2 or not all(grid.values()):
        raise error("a ladder has one or two axes, each with at least one value")
    count = math.prod(map(len, grid.values()))
    limits.LADDER_RUNGS.check(count)
    sampling = Sampling.of(options)
    mover = Mover(product, data_of(market), sampling.steps)
    kinds = {axis: move_kind(product, axis) for axis in grid}
    # Other moves may reshape the paths, as a correlation does.
    if any(kind not in (None, "spot", "vol", "rates", "dividends") for kind in kinds.values()):
        sampling = on_the_paths_of(bind(product, market, sampling.steps), sampling)
    rungs: list[Rung] = []
    notes: list[Diagnostic] = []
    for point in itertools.product(*grid.values()):
        at = dict(zip(grid, point, strict=True))
        moved = mover.moved_along(as_moves(product, at))
        part = sampling.part(len(rungs), count)
        figures = valued(moved.product, moved.market, part, greeks).figures
        estimates = {key: estimate_of(values) for key, values in figures.by_scramble.items()}
        rungs.append(Rung(at, estimates.pop("price"), estimates))
        notes += [*moved.product.warnings, *moved.warnings, *figures.warnings]
    spots = spots_of(product, market)
    warnings = messages(product, options, sampling, *notes)
    return Ladder(
        grid,
        tuple(rungs),
        product.currency,
        warnings,
        spots,
        units.percent_terms(tree_of(product)),
        kinds,
    )
