"""Each quoted vol beside the local volatility's own."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base import files
from payoffdsl.base.errors import error
from payoffdsl.base.files import PathLike
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.market.alone import setting_of_surface, with_surfaces
from payoffdsl.market.curves import Curves
from payoffdsl.models.local_vol import LocalVol

if TYPE_CHECKING:
    from payoffdsl.charts.canvas import Drawing
    from payoffdsl.compiler.cache import Bound

_PICTURES = ("png", "svg", "pdf")


@dataclass(frozen=True)
class FittedQuote:
    expiry: datetime.date
    strike: float
    quoted: float
    fitted: float | None  # None where the option is worth too little to tell a vol by
    missed_badly: bool


@dataclass(frozen=True)
class FittedSurface:
    rms_miss: float  # in vol, over the quotes whose options are worth something
    largest_miss: float
    quotes: tuple[FittedQuote, ...]
    _fit: LocalVolFit = field(repr=False, compare=False)

    @staticmethod
    def _of(model: LocalVol, known: Known) -> FittedSurface:
        fit = model.fit(known)
        quality = fit.quality
        columns = (x.tolist() for x in (quality.quoted, quality.fitted, quality.is_bad))
        quotes = tuple(
            FittedQuote(day, strike, quoted, None if math.isnan(fitted) else fitted, is_bad)
            for (day, strike), quoted, fitted, is_bad in zip(
                model.surface.points, *columns, strict=True
            )
        )
        return FittedSurface(quality.rms_miss, quality.largest_miss, quotes, fit)

    def _summary(self) -> str:
        return (
            f"{len(self.quotes)} quotes, missed by {100 * self.rms_miss:.2f} vol points "
            f"(root mean square), and by {100 * self.largest_miss:.2f} at most"
        )


def _cells(quote: FittedQuote) -> list[str]:
    known = [str(quote.expiry), amount(quote.strike), f"{quote.quoted:.2%}"]
    remark = "missed badly" if quote.missed_badly else ""
    if quote.fitted is None:
        return [*known, "", "", remark or "next to no price"]
    miss = round(100 * (quote.fitted - quote.quoted), 2) + 0.0
    return [*known, f"{quote.fitted:.2%}", f"{miss:+.2f}", remark]


@dataclass(frozen=True)
class SurfaceFit(Answer):
    underlyings: dict[str, FittedSurface]
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"underlying": name, **plain_data(quote)}
            for name, fit in self.underlyings.items()
            for quote in fit.quotes
        ]

    def _tables(self) -> list[Table]:
        header = ["expiry", "strike", "quoted", "fitted", "miss, vol points", ""]
        return [
            Table(name, header, [*map(_cells, fit.quotes)], fit._summary() + ".", (0, 5))
            for name, fit in self.underlyings.items()
        ]

    def _drawings(self) -> list[Drawing]:
        from payoffdsl.charts.smiles import smile_drawings  # Matplotlib is slow to import

        return [
            drawing
            for name, fit in self.underlyings.items()
            for drawing in smile_drawings(
                name, fit._fit, list(dict.fromkeys(str(x.expiry) for x in fit.quotes))
            )
        ]

    def _repr_html_(self) -> str:
        return smile_charts(self) + super()._repr_html_()

    def to_picture(self, path: PathLike) -> None:
        """The smiles and the local vol, in a .png, .svg or .pdf file."""
        from payoffdsl.charts.canvas import picture

        if (form := Path(path).suffix[1:].lower()) not in _PICTURES:
            raise error(f"cannot draw to {path}", hint="end its name in .png, .svg or .pdf")
        with files.replacing(Path(path)) as scratch:
            scratch.write_bytes(picture(self._drawings(), form))


def smile_charts(fit: SurfaceFit) -> str:
    from payoffdsl.charts.canvas import chart

    return "".join(chart(*drawing) for drawing in fit._drawings())


@noting_inputs
def surface(
    market: Market, underlying: str | None = None, *, currency: str | None = None
) -> SurfaceFit:
    """The fit to one underlying's volatility surface, or to all that the market has."""
    data = data_of(market)
    known = Known(data.quotes)
    notes = list(data.warnings)
    fits = {}
    for name in [underlying] if underlying else with_surfaces(data) or [""]:
        setting = setting_of_surface(data, name, currency)
        model = LocalVol(setting.assets[0], Curves(Graph(), setting))
        fits[name] = FittedSurface._of(model, known)
        notes += model.review(known)  # a fit that pricing would refuse is still shown
    return SurfaceFit(fits, tuple(item.one_line() for item in notes))


def fits_in(bound: Bound) -> SurfaceFit:
    models = bound.compilation.simulation.models.items()
    return SurfaceFit(
        {n: FittedSurface._of(x, bound.known) for n, x in models if isinstance(x, LocalVol)}, ()
    )


def models_table(bound: Bound) -> Table:
    simulation = bound.compilation.simulation
    fits = fits_in(bound).underlyings
    rows = [
        [name, model.title, fits[name]._summary() if name in fits else ""]
        for name, model in simulation.models.items()
    ]
    rows += [
        [f"{code} rates", x.title, "reprices the curve"] for code, x in simulation.rates.items()
    ]
    return Table("Models", ["", "model", "fit"], rows, text_columns=(0, 1, 2))
