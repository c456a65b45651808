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
from payoffdsl.desk.outlook import barriers_in, flat_paths
from payoffdsl.desk.valuing import valued
from payoffdsl.estimate.measurement import on_the_paths_of
from payoffdsl.inputs.binding import bind, spots_of
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.scenarios import Mover, move_kind
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

SPOTS = (0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2)
VOLS = (-0.04, -0.02, 0.0, 0.02, 0.04)
RATES = (-0.01, -0.005, 0.0, 0.005, 0.01, 0.02)
_USUAL_RUNGS = 9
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
        kind = self._kinds[axis]
        is_percent = axis.partition("[")[0] in self._percents or kind not in (
            None,
            "days",
            "mixing",
        )
        return "%" if is_percent else ""

    def _label(self, axis: str, value: float) -> str:
        kind = self._kinds[axis]
        if kind in ("vol", "skew", "correlation", "rates", "dividends"):
            return (
                f"{1e4 * value:+.4g}bp"
                if kind in ("rates", "dividends")
                else f"{100 * value:+.4g} pts"
            )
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
        note = f"In {self.currency}. Delta and gamma are per 1% of today's spot; vega per point."
        note += " Strikes stay fixed as spot moves."
        note = note if self._spots else f"In {self.currency}. Rho is per basis point."
        note += " Cash paid meanwhile is not in the price." * ("days" in self._kinds.values())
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
        lines = [self.rungs[i : i + len(across)] for i in range(0, len(self.rungs), len(across))]
        return [
            Table(
                key,
                header,
                [
                    [self._label(first, line[0].at[first])]
                    + [digits(r.price)[0] if key == "price" else cell(r, key) for r in line]
                    for line in lines
                ],
                note if key == "price" else "",
            )
            for key in ("price", *shown)
        ]


def _usual_axis(product: Product, market: Market) -> dict[str, Sequence[float]]:
    return {"spot": SPOTS} if spots_of(product, market) else {"rates": RATES}


def axis_around(product: Product, market: Market) -> tuple[str, list[float], dict[float, str]]:
    """An axis that takes in a usual move and the barriers: its name, its points, and theirs."""
    data = data_of(market)
    paths, of_rates = flat_paths(product, data), not spots_of(product, market)
    marks = marks_of(barriers_in(product, paths), data.floating, of_rates)
    if of_rates:
        name, today, reach = f"rates.{data.floating[product.underlyings[0]].currency}", 0.0, 0.01
    else:
        bound, years = bind(product, market, None), (paths.payoff.dates[-1] - data.date).days / 365
        vol = max(x.usual_vol(bound.known) for x in bound.compilation.simulation.models.values())
        name, today, reach = "spot", 1.0, min(max(vol * math.sqrt(max(years, 0)), 0.02), 0.25)
    marks = {x: kind for x, kind in marks.items() if abs(x - today) < 3.6 * reach}
    low = min([today - reach, *(x - reach / 3 for x in marks)])
    high = max([today + reach, *(x + reach / 3 for x in marks)])
    gaps = (x * 10.0**power for power in range(-4, 1) for x in (1, 2, 2.5, 5))
    gap = next(x for x in gaps if (high - low) / x <= _USUAL_RUNGS)
    counts = range(math.floor((low - today) / gap + 0.2), math.ceil((high - today) / gap - 0.2) + 1)
    points = [round(today + k * gap, 10) for k in counts]
    return name, [x for x in points if of_rates or x > 0], marks


@noting_inputs
def ladder(
    product: Product,
    market: Market,
    axes: Mapping[str, Sequence[float]] | None = None,
    *,
    greeks: str = "first",
    **options: Unpack[Options],
) -> Ladder:
    """One or two axes: a term; `spot` in multiples; `vol`, `rates`, `dividends`, `correlation`
    or `skew` in shifts; `mixing`; or `days` passed. `spot.A` and the like move one alone."""
    grid = {
        name: tuple(map(float, points))
        for name, points in (axes or _usual_axis(product, market)).items()
    }
    if len(grid) > 2 or not all(grid.values()):
        raise error("a ladder has one or two axes, each with at least one value")
    count = math.prod(map(len, grid.values()))
    limits.LADDER_RUNGS.check(count)
    sampling = Sampling.of(options)
    mover, kinds = Mover(product, data_of(market)), {x: move_kind(product, x) for x in grid}
    if any(kind in ("days", "correlation") for kind in kinds.values()):  # these reshape the paths
        sampling = on_the_paths_of(bind(product, market, sampling.steps), sampling)
    rungs: list[Rung] = []
    notes: list[Diagnostic] = []
    for point in itertools.product(*grid.values()):
        at = dict(zip(grid, point, strict=True))
        varied = product.with_terms({x.removeprefix("term."): at[x] for x in at if not kinds[x]})
        data = mover.moved({x: at[x] for x in at if kinds[x]}, is_strict=True)
        figures = valued(varied, data, sampling.part(len(rungs), count), greeks).figures
        found = {key: estimate_of(values) for key, values in figures.by_scramble.items()}
        rungs.append(Rung(at, found.pop("price"), found))
        notes += [*varied.warnings, *figures.warnings]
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
