"""The price and the Greeks."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field, replace
from typing import Any, Unpack

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer, inputs_of, noting_inputs, with_inputs
from payoffdsl.answers.figures import digits
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.rights import Rights, rights_of
from payoffdsl.answers.status import status_tables
from payoffdsl.answers.tables import Table
from payoffdsl.answers.workbook import Tab
from payoffdsl.desk.valuing import valued
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.product.status import Status, status_of
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_MOST_BUCKETS_SHOWN = 12  # more would bury the main Greeks, so the table then leaves them all out
_MOST_PATHS_FOR_A_TOLERANCE = 2**26  # ends a run whose tolerance cannot be met


@dataclass(frozen=True)
class Seconds:
    compile: float
    run: float


@dataclass(frozen=True)
class Valuation(Answer):
    """Each Greek is a plain derivative, per 1.00 of its input."""

    price: Estimate
    greeks: dict[str, Estimate]
    currency: str
    paths: int
    seed: int
    engine: str
    seconds: Seconds
    warnings: tuple[str, ...]
    status: Status
    step_error: dict[str, Estimate]  # what time steps add to the price, deltas and vegas
    rights: Rights | None
    _title: str = field(repr=False, compare=False)
    _units: units.Units = field(repr=False, compare=False)
    _advice: str = field(default="", repr=False, compare=False)

    def _records(self) -> list[dict[str, Any]]:
        figures = {"price": self.price, **self.greeks}
        return [{"figure": key, **plain_data(estimate)} for key, estimate in figures.items()]

    def _tabs(self) -> list[Tab]:
        money = self.currency
        rows = [["price", *astuple(self.price), *astuple(self.price), money]]
        for key, x in self.greeks.items():
            scale, unit = self._units[key]
            rows.append([key, *astuple(x), x.value * scale, x.stderr * scale, f"{money} {unit}"])
        plain = [f"{x} ({money}; a Greek per 1.00)" for x in ("value", "std. error")]
        desk = ["value (desk unit)", "std. error (desk unit)", "desk unit"]
        return [Tab("Results", ["figure", *plain, *desk], rows)]

    def _greeks_table(self) -> Table:
        buckets = [key for key in self.greeks if units.is_bucket(key, self.greeks)]
        hidden = set(buckets) if len(buckets) > _MOST_BUCKETS_SHOWN else set()
        rows = [["price", *digits(self.price), self.currency]] + [
            [key, *digits(estimate, self._units[key][0]), f"{self.currency} {self._units[key][1]}"]
            for key, estimate in self.greeks.items()
            if key not in hidden
        ]
        note = f"{self.paths:,} paths, seed {self.seed}, {self.engine} engine."
        if self.rights:
            note += f" The exercise rule may lose about {self.rights.shortfall:.1g} to the best."
        if hidden:
            note += f" {len(hidden)} buckets are left out here; JSON and CSV have them."
        return Table(
            self._title,
            ["", "value", "std. error", "unit"],
            rows,
            f"{note} {self._advice}".strip(),
            (0, 3),
        )

    def _tables(self) -> list[Table]:
        return [self._greeks_table(), *status_tables(self.status)]


def on_a_sample_market(valuation: Valuation, advice: str) -> Valuation:
    title = f"{valuation._title} (sample market: made-up figures, not real quotes)"
    return with_inputs(replace(valuation, _title=title, _advice=advice), inputs_of(valuation))


@noting_inputs
def price(
    product: Product,
    market: Market,
    *,
    greeks: str = "first",
    tolerance: float | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> Valuation:
    """The price, with `none`, the `first` order or `all` of the Greeks.

    With a `tolerance`, paths are added until the standard errors of the price and of every delta
    are within it; `paths` is then the most to use. `scheduler` is a Dask cluster's address.
    """
    if tolerance is not None and options.get("paths") is None:
        options["paths"] = _MOST_PATHS_FOR_A_TOLERANCE
    sampling = Sampling.of(options)
    bound, figures, compiled = valued(
        product, data_of(market), sampling, greeks, tolerance, scheduler
    )
    estimates = {key: estimate_of(values) for key, values in figures.by_scramble.items()}
    spots = data_of(market).float_spots
    percents = units.percent_terms(tree_of(product))
    return Valuation(
        estimates.pop("price"),
        estimates,
        product.currency,
        figures.paths,
        sampling.seed,
        sampling.engine,
        Seconds(compiled, figures.seconds),
        messages(product, options, sampling, *figures.warnings),
        status_of(bound.compilation.payoff, bound.known, market.date),
        {key: estimate_of(values) for key, values in figures.step_errors.items()},
        rights_of(bound),
        f"{product.name}, valued on {market.date}",
        {key: units.desk_unit(key, spots, percents) for key in estimates},
    )
