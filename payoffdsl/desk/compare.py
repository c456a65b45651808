"""The same product by each way of taking Greeks."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import digits
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import did_you_mean, error, warning
from payoffdsl.estimate import greeks
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.estimate.rivals import Measure, Rivals
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market
from payoffdsl.inputs.products import Product
from payoffdsl.sampling import batches
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling
from payoffdsl.sampling.paths import Batch

METHODS = ("payoffdsl", "payoffdsl-pseudo", "paper", "pathwise", "smoothing", "bump")
_ACCURACY = 0.02
# The paper's driver replays the whole path a dozen times for each indicator.
_PAPER_BUDGET = 200_000_000


@dataclass(frozen=True)
class Figure:
    value: float
    stderr: float
    biased: bool  # it misses our figure by over 2%, and by more than sampling can explain
    paths_for_2_percent: int | None  # None if it is biased, or if the figure is zero


@dataclass(frozen=True)
class Method:
    paths: int
    seconds: float
    figures: dict[str, Figure]


@dataclass(frozen=True)
class Comparison(Answer):
    methods: dict[str, Method]
    warnings: tuple[str, ...]

    def _unit(self, column: str) -> str:
        return super()._unit("delta.any" if column in ("value", "stderr") else column)

    def _records(self) -> list[dict[str, Any]]:
        return [
            {
                "method": name,
                "figure": key,
                **plain_data(figure),
                "paths": m.paths,
                "seconds": m.seconds,
            }
            for name, m in self.methods.items()
            for key, figure in m.figures.items()
        ]

    def _tables(self) -> list[Table]:
        def row(name: str, method: Method, key: str) -> list[str]:
            x = method.figures[key]
            needed = f"{x.paths_for_2_percent:,}" if x.paths_for_2_percent else "-"
            needed = "never: biased" if x.biased else needed
            return [
                name,
                *digits(Estimate(x.value, x.stderr)),
                f"{method.paths:,}",
                f"{method.seconds:.3f}",
                needed,
            ]

        header = ["method", "value", "std. error", "paths", "seconds", "paths for 2%"]
        note = "Plain derivatives. Only the first row uses Sobol points. 2% is one standard error."
        keys = self.methods["payoffdsl"].figures
        tables = [
            Table(key, header, [row(*item, key) for item in self.methods.items()]) for key in keys
        ]
        return [*tables, Table("", [], [], note)]


def _with_squares(measure: Measure, batch: Batch) -> Array:
    values = measure(batch)
    return np.vstack([values, values * values])


def _figure(estimate: Estimate, ours: Estimate, paths: int) -> Figure:
    wanted = _ACCURACY * abs(ours.value)
    biased = abs(estimate.value - ours.value) > max(
        wanted, 4 * math.hypot(estimate.stderr, ours.stderr), 1e-9
    )
    needed = (
        None
        if biased or wanted < 1e-12
        else max(1, math.ceil(paths * (estimate.stderr / wanted) ** 2))
    )
    return Figure(estimate.value, estimate.stderr, biased, needed)


@noting_inputs
def compare(
    product: Product,
    market: Market,
    *,
    methods: Sequence[str] = METHODS,
    width: float = 0.05,
    **options: Unpack[Options],
) -> Comparison:
    """Price, deltas, vegas and rhos by each method. `width` is the smoothing's, in deviations."""
    for name in set(methods) - set(METHODS):
        raise error(f"there is no method `{name}`", hint=did_you_mean(name, METHODS))
    if not width > 0:
        raise error(f"the smoothing width must be above zero, not {width}")
    sampling = Sampling.of(options)
    bound = bind(product, market, sampling.steps, alone=True)
    weights = greeks.weights(bound, bound.known)
    keys = [
        k
        for k in weights
        if k.startswith(("delta.", "vega.", "rho.")) and not units.is_bucket(k, weights)
    ]
    rivals = Rivals(bound, sampling.engine, path_maker(bound, sampling), keys)
    builders: dict[str, Callable[[], Measure]] = {
        "payoffdsl": rivals.ours,
        "payoffdsl-pseudo": rivals.ours,
        "paper": rivals.paper,
        "pathwise": rivals.pathwise,
        "smoothing": functools.partial(rivals.smoothing, width),
        "bump": rivals.bump,
    }
    results, notes = {}, list(bound.warnings)
    ours: list[Estimate] = []
    for name in [name for name in METHODS if name in methods or name == "payoffdsl"]:
        own = replace(sampling, sobol=name == "payoffdsl")
        if name == "paper":
            affordable = _PAPER_BUDGET // (
                len(rivals.boundaries.comparisons) * len(rivals.maker.ray) + 1
            )
            own = replace(own, paths=min(own.paths, affordable))
            if affordable < 1000:
                notes.append(
                    warning(
                        "the paper's driver is left out: with so many indicators it takes too long"
                    )
                )
                continue
        measure, maker = functools.partial(_with_squares, builders[name]()), path_maker(bound, own)
        started = time.perf_counter()
        means, squares = np.split(batches.means(measure, maker, own), 2)
        seconds = time.perf_counter() - started
        estimates = [estimate_of(row) for row in means]
        if not own.sobol:  # independent paths give a far better error bar than 16 groups of them
            variances = np.maximum(squares.mean(axis=1) - means.mean(axis=1) ** 2, 0) / own.paths
            estimates = [
                Estimate(x.value, math.sqrt(v)) for x, v in zip(estimates, variances, strict=True)
            ]
        ours = ours or estimates
        figures = zip(["price", *keys], estimates, ours, strict=True)
        results[name] = Method(
            own.paths, seconds, {k: _figure(x, best, own.paths) for k, x, best in figures}
        )
    return Comparison(results, messages(product, options, sampling, *notes))
