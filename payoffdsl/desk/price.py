"""The price and the Greeks."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

from payoffdsl.base.errors import Diagnostic
from payoffdsl.desk import units
from payoffdsl.desk.answers import Answer, Table, amount, digits, plain_data, shown
from payoffdsl.desk.inputs import Market, Product, bind
from payoffdsl.engines.choice import SLOW_PATH_NOTICE
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.running import Estimate, Options, Settings, estimate_of
from payoffdsl.product.status import Status, status_of

_MOST_BUCKETS_SHOWN = 12
_MOST_PATHS_FOR_A_TOLERANCE = 2**26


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
    _title: str = field(repr=False, compare=False)
    _units: units.Units = field(repr=False, compare=False)
    _advice: str = field(default="", repr=False, compare=False)

    def _on_a_sample_market(self, advice: str) -> Valuation:
        title = f"{self._title} (sample market: made-up figures, not real quotes)"
        return replace(self, _title=title, _advice=advice)

    def _records(self) -> list[dict[str, Any]]:
        figures = {"price": self.price, **self.greeks}
        return [{"figure": key, **plain_data(estimate)} for key, estimate in figures.items()]

    def _greeks_table(self) -> Table:
        buckets = [key for key in self.greeks if units.is_bucket(key, self.greeks)]
        hidden = set(buckets) if len(buckets) > _MOST_BUCKETS_SHOWN else set()
        rows = [["price", *digits(self.price), self.currency]] + [
            [key, *digits(estimate, self._units[key][0]), f"{self.currency} {self._units[key][1]}"]
            for key, estimate in self.greeks.items()
            if key not in hidden
        ]
        note = f"{self.paths:,} paths, seed {self.seed}, {self.engine} engine."
        note += (
            f" {len(hidden)} buckets are left out here; JSON and CSV have them." if hidden else ""
        )
        return Table(
            self._title,
            ["", "value", "std. error", "unit"],
            rows,
            f"{note} {self._advice}".strip(),
            (0, 3),
        )

    def _tables(self) -> list[Table]:
        return [self._greeks_table(), *status_tables(self.status)]


def status_tables(status: Status) -> list[Table]:
    if not (status.has_started or status.watched):
        return []
    rows = [[f"state {name}", shown(value)] for name, value in status.states.items()]
    for item in status.watched:
        settled = isinstance(item.value, bool) and item.value == item.formula.lower().startswith(
            "any"
        )
        when = f", since {item.date}" if settled else " so far"
        rows.append([f"line {item.line}: {item.formula}", shown(item.value) + when])
    for verb, payments in (("paid", status.paid), ("fixed, to be paid", status.unpaid)):
        rows += [[f"{p.label}, {verb} on {p.paid_on}", amount(p.amount)] for p in payments[-12:]]
    ending = "ended early" if status.ended_early else "ended"
    title = f"Status: {ending} on {status.ended_on}" if status.ended_on else "Status: running"
    earlier = status.paid[:-12]
    note = f"{len(earlier)} earlier payments came to {amount(sum(p.amount for p in earlier))}."
    return [Table(title, ["", "value"], rows, note if earlier else "")]


def engine_notice(options: Options, settings: Settings) -> list[str]:
    return (
        [SLOW_PATH_NOTICE] if settings.engine == "numpy" and options.get("engine") is None else []
    )


def messages(
    product: Product, options: Options, settings: Settings, *found: Diagnostic
) -> tuple[str, ...]:
    """Every warning once, on one line each."""
    lines = [item.one_line() for item in (*product.warnings, *found)]
    return tuple(dict.fromkeys([*engine_notice(options, settings), *lines]))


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
    started = time.perf_counter()
    if tolerance is not None and options.get("paths") is None:
        options["paths"] = _MOST_PATHS_FOR_A_TOLERANCE
    settings = Settings.of(options)
    bound = bind(product, market, settings.steps)
    pricing = Pricing(bound, settings, greeks)
    compiled = time.perf_counter() - started
    if scheduler is None:
        figures = pricing.run(tolerance)
    else:
        from payoffdsl.desk.cluster import batches_on

        with batches_on(scheduler, product, market, settings, greeks) as dispatch:
            figures = pricing.run(tolerance, dispatch)
    estimates = {key: estimate_of(values) for key, values in figures.by_scramble.items()}
    spots = {name: float(bound.inputs[f"delta.{name}"]) for name in product.underlyings}
    percents = units.percent_terms(product._file)
    return Valuation(
        estimates.pop("price"),
        estimates,
        product.currency,
        figures.paths,
        settings.seed,
        settings.engine,
        Seconds(compiled, figures.seconds),
        messages(product, options, settings, *figures.warnings),
        status_of(bound.compilation.payoff, bound.known, market.date),
        {key: estimate_of(values) for key, values in figures.step_errors.items()},
        f"{product.name}, valued on {market.date}",
        {key: units.desk_unit(key, spots, percents) for key in estimates},
    )
