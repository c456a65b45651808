"""Times pricing runs in this process."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from payoffdsl.bench.cases import Case
from payoffdsl.desk.price import Valuation, price
from payoffdsl.inputs.markets import Market, market_from_dict
from payoffdsl.inputs.products import Product, parse_product


def nearest_power_of_two(paths: float) -> int:
    return 1 << max(9, round(math.log2(paths)))


def loaded(case: Case, model: str = "black_scholes") -> tuple[Product, Market]:
    return parse_product(case.text), market_from_dict(case.market(model))


class Timer:
    def __init__(self, engine: str, seconds: float, folder: Path) -> None:
        self.engine = engine
        self.seconds = seconds
        self.folder = folder

    def scaled(self, count: int) -> int:
        """Runs of under a second shrink the work of a fixed size too."""
        return max(int(count * min(self.seconds, 1)), 1)

    def scaled_paths(self, paths: int) -> int:
        return nearest_power_of_two(self.scaled(paths))

    def median(self, measure: Callable[[], float]) -> float:
        """Of three measurements, or of one where runs are short."""
        return statistics.median(measure() for _ in range(3 if self.seconds >= 1 else 1))

    def timed(
        self, inputs: tuple[Product, Market], threads: int = 1, **options: Any
    ) -> tuple[Valuation, float]:
        started = time.perf_counter()
        valuation = price(*inputs, engine=self.engine, threads=threads, **options)
        return valuation, time.perf_counter() - started

    def paths_for(self, inputs: tuple[Product, Market], **options: Any) -> int:
        """Enough for one timed run. Compiles on the way."""
        self.timed(inputs, paths=512, **options)
        return nearest_power_of_two(
            8192 * self.seconds / self.timed(inputs, paths=8192, **options)[0].seconds.run
        )

    def per_path(self, case: Case, model: str = "black_scholes", **options: Any) -> float:
        """Microseconds, at the best of three runs."""
        inputs = loaded(case, model)
        # With fewer paths, a costly model's pilot run would weigh more than it does in real use.
        paths = max(self.paths_for(inputs, **options), nearest_power_of_two(16384 * self.seconds))
        return min(self.timed(inputs, paths=paths, **options)[1] for _ in range(3)) / paths * 1e6
