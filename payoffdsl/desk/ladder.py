"""The price and Greeks across spots, vols or terms, all on the same paths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer
from payoffdsl.answers.figures import digits, with_error
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base import limits
from payoffdsl.base.errors import Diagnostic, did_you_mean, error
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.inputs.binding import bind, spots_of
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import lowest_vol, setting_for, vol_shifted
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

SPOTS = (0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2)
VOLS = (-0.04, -0.02, 0.0, 0.02, 0.04)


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

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(rung) for rung in self.rungs]

    def _label(self, axis: str, value: float) -> str:
        if axis.partition(".")[0] == "vol":
            return f"{100 * value:+.4g} pts"
        is_percent = axis.partition(".")[0] == "spot" or axis.partition("[")[0] in self._percents
        return f"{100 * value:.6g}%" if is_percent else f"{value:.6g}"

    def _tables(self) -> list[Table]:
        shown = [
            key
            for key in self.rungs[0].greeks
            if key.startswith(("delta.", "gamma.", "vega."))
            and key.partition(".")[2] in self._spots
        ]
        scales = {key: units.desk_unit(key, self._spots, set())[0] for key in shown}
        note = f"In {self.currency}. Delta and gamma are per 1% of today's spot; vega per point."
        note += " Strikes stay fixed as spot moves."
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


def _moved(market: MarketData, product: Product, axis: str, value: float) -> MarketData:
    """Only the quotes move. Fixings stay, and so does today's, which may be a strike."""
    kind, _, name = axis.partition(".")
    if name and name not in product.underlyings:
        raise error(
            f"the product has no underlying `{name}`", hint=did_you_mean(name, product.underlyings)
        )
    quotes = dict(market.quotes)
    for asset in (market.assets[x] for x in ([name] if name else product.underlyings)):
        if kind == "spot":
            if not 0 < value <= 10:
                raise error(
                    f"a spot ladder is in multiples of today's spot, not {value:g}",
                    hint="write 80% or 0.8",
                )
            quotes[asset.spot] *= value
        elif not lowest_vol(asset, quotes) + value >= 0 or value >= 1:
            message = f"the vol of {asset.name} cannot be shifted by {100 * value:g} points"
            raise error(message, hint="a vol ladder is in shifts: write -5% for five points less")
        else:
            quotes |= vol_shifted(asset, quotes, value)
    return replace(market, quotes=quotes, unmoved=market.unmoved or market.quotes)


def ladder(
    product: Product,
    market: Market,
    axes: Mapping[str, Sequence[float]] | None = None,
    *,
    greeks: str = "first",
    **options: Unpack[Options],
) -> Ladder:
    """One or two axes: `spot` or `spot.A` in multiples, `vol` or `vol.A` in shifts, or a term."""
    grid = {name: tuple(map(float, points)) for name, points in (axes or {"spot": SPOTS}).items()}
    if len(grid) > 2 or not all(grid.values()):
        raise error("a ladder has one or two axes, each with at least one value")
    count = math.prod(map(len, grid.values()))
    limits.LADDER_RUNGS.check(count)
    sampling = Sampling.of(options)
    setting_for(data_of(market), tree_of(product))
    rungs: list[Rung] = []
    notes: list[Diagnostic] = []
    for point in itertools.product(*grid.values()):
        at, varied, data = dict(zip(grid, point, strict=True)), product, data_of(market)
        for axis, value in at.items():
            if axis.partition(".")[0] in ("spot", "vol"):
                data = _moved(data, product, axis, value)
            else:
                varied = varied.with_terms({axis.removeprefix("term."): value})

        def progress(done: int, total: int) -> None:
            if sampling.progress:
                sampling.progress(len(rungs) * total + done, count * total)

        bound = bind(varied, data, sampling.steps)
        figures = Pricing(bound, replace(sampling, progress=progress), greeks).run()
        found = {key: estimate_of(values) for key, values in figures.by_scramble.items()}
        rungs.append(Rung(at, found.pop("price"), found))
        notes += [*varied.warnings, *figures.warnings]
    spots = spots_of(product, market)
    warnings = messages(product, options, sampling, *notes)
    return Ladder(
        grid, tuple(rungs), product.currency, warnings, spots, units.percent_terms(tree_of(product))
    )
