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
_ACCURACY = 0.02  # the relative error at which methods are compared, as in `paths_for_2_percent`
# The paper's driver replays the whole path a dozen times for each indicator. This is the most
# paths × indicators × normals that it is given: its error bar, against the wait.
_PAPER_BUDGET = 200_000_000
_FEWEST_PAPER_PATHS = 1000  # on fewer, its figures would be too noisy to compare
_BIAS_IN_STDERRS = 4  # sampling alone gives a larger gap less than once in ten thousand figures
_LEAST_BIAS = 1e-9  # a smaller gap between two exact figures is rounding
_LEAST_TARGET = 1e-12  # a figure that would need a smaller error than this is taken to be zero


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
                "paths": method.paths,
                "seconds": method.seconds,
            }
            for name, method in self.methods.items()
            for key, figure in method.figures.items()
        ]

    def _tables(self) -> list[Table]:
        def row(name: str, method: Method, key: str) -> list[str]:
            figure = method.figures[key]
            needed = f"{figure.paths_for_2_percent:,}" if figure.paths_for_2_percent else "-"
            needed = "never: biased" if figure.biased else needed
            return [
                name,
                *digits(Estimate(figure.value, figure.stderr)),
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
    """Judges one method's estimate, made on this many paths, against ours."""
    wanted = _ACCURACY * abs(ours.value)
    noise = _BIAS_IN_STDERRS * math.hypot(estimate.stderr, ours.stderr)
    biased = abs(estimate.value - ours.value) > max(wanted, noise, _LEAST_BIAS)
    if biased or wanted < _LEAST_TARGET:
        needed = None
    else:
        needed = max(1, math.ceil(paths * (estimate.stderr / wanted) ** 2))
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
    """The price, deltas, vegas and rhos by each method.

    `width` is that of the smoothing, in standard deviations.
    """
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
    results = {}
    notes = list(bound.warnings)
    ours: list[Estimate] = []
    for name in [name for name in METHODS if name in methods or name == "payoffdsl"]:
        its_sampling = replace(sampling, sobol=name == "payoffdsl")
        if name == "paper":
            affordable = _PAPER_BUDGET // (
                len(rivals.boundaries.comparisons) * len(rivals.maker.ray) + 1
            )
            its_sampling = replace(its_sampling, paths=min(its_sampling.paths, affordable))
            if affordable < _FEWEST_PAPER_PATHS:
                notes.append(
                    warning(
                        "the paper's driver is left out: with so many indicators it takes too long"
                    )
                )
                continue
        measure = functools.partial(_with_squares, builders[name]())
        maker = path_maker(bound, its_sampling)
        started = time.perf_counter()
        means, squares = np.split(batches.means(measure, maker, its_sampling), 2)
        seconds = time.perf_counter() - started
        estimates = [estimate_of(row) for row in means]
        if not its_sampling.sobol:
            # Independent paths give a far better error bar than 16 groups of them.
            variances = (
                np.maximum(squares.mean(axis=1) - means.mean(axis=1) ** 2, 0) / its_sampling.paths
            )
            estimates = [
                Estimate(x.value, math.sqrt(v)) for x, v in zip(estimates, variances, strict=True)
            ]
        ours = ours or estimates
        figures = zip(["price", *keys], estimates, ours, strict=True)
        results[name] = Method(
            its_sampling.paths,
            seconds,
            {k: _figure(x, best, its_sampling.paths) for k, x, best in figures},
        )
    return Comparison(results, messages(product, options, sampling, *notes))
