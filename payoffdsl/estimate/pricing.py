"""One pricing run: a product and a market in, each figure's mean by scramble out."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.base.parallel import on_threads
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import FAILURES, Integrand
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.estimate.step_error import StepError, step_warnings
from payoffdsl.sampling import batches
from payoffdsl.sampling.batches import Task
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import SCRAMBLES, Batch

# Runs tasks somewhere, and gives their sums back in order.
Dispatch = Callable[[Iterable[Task]], Iterator[Array]]


@dataclass(frozen=True)
class Figures:
    """`price` and each Greek, as its mean within each scramble."""

    by_scramble: dict[str, Array]
    paths: int
    seconds: float
    warnings: tuple[Diagnostic, ...]
    step_errors: dict[str, Array]  # empty where the models are exact


def check_greeks(order: str) -> None:
    if order not in ("none", "first", "all"):
        raise error(f"greeks must be none, first or all, not `{order}`")


class Pricing:
    """Making one builds the kernels; `run` does the rest."""

    def __init__(
        self, bound: Bound, sampling: Sampling, order: str, check_steps: bool = True
    ) -> None:
        check_greeks(order)
        self.bound, self.sampling, self.order = bound, sampling, order
        self.integrand = integrand = Integrand.of(bound, sampling.engine, order != "none")
        self.maker = path_maker(bound, sampling)
        integrand.calibrate(self.maker)
        self.bumps = greeks.bumps(bound) if order == "all" else []
        moves = [{}, *(changes for bump in self.bumps for changes in (bump.up, bump.down))]
        self.scenarios = [integrand.known.bumped(changes) for changes in moves]
        for known in self.scenarios:  # fits are made here, and not by every thread at once
            known.once(integrand.kernel.program, integrand.kernel.program.bind)
        is_checked = check_steps and not bound.compilation.simulation.is_exact
        self.step_error = StepError(integrand, sampling) if is_checked else None

    def _measure(self, batch: Batch) -> Array:
        parts = [self.integrand.measure(batch, known) for known in self.scenarios]
        return np.concatenate(parts) if self.bumps else parts[0]

    def sums(self, task: Task) -> Array:
        return batches.batch_sums(self._measure, self.maker, task, self.integrand.size)

    def _locally(self, tasks: Iterable[Task]) -> Iterator[Array]:
        return on_threads(self.sums, tasks, self.sampling.threads)

    def run(self, tolerance: float | None = None, dispatch: Dispatch | None = None) -> Figures:
        """With a tolerance, the paths double until it is met, up to `sampling.paths`."""
        started, sampling = time.perf_counter(), self.sampling
        paths, done, total = sampling.paths, 0, None
        if tolerance is not None:
            if not tolerance > 0:
                raise error(f"the tolerance must be above zero, not {tolerance}")
            paths = min(paths, max(4096, SCRAMBLES * self.maker.most_points))
        while True:
            sums = (dispatch or self._locally)(batches.tasks_for(self.maker, paths, done))
            total = batches.accumulate(sums, paths, sampling, total)
            figures = self._named(total[:-1] / total[-1])
            is_met = tolerance is None or self._error(figures) <= tolerance
            if is_met or paths == sampling.paths:
                break
            done, paths = paths, min(2 * paths, sampling.paths)
        warnings = list(self._warnings(figures, int(total[FAILURES].sum()), paths))
        if not is_met:
            message = f"the tolerance was not reached in {paths:,} paths"
            warnings.append(warning(message, hint=f"the error is {self._error(figures):.2g}"))
        finite = {key: values for key, values in figures.items() if np.isfinite(values).all()}
        errors = self.step_error.measured(paths) if self.step_error else {}
        warnings += step_warnings(self.bound, finite, errors) if errors else ()
        return Figures(finite, paths, time.perf_counter() - started, tuple(warnings), errors)

    def _named(self, means: Array) -> dict[str, Array]:
        parts = np.split(means, len(self.scenarios))
        unbumped, *bumped = map(self.integrand.named, parts, self.scenarios)
        return {**unbumped, **greeks.second_order(self.bumps, bumped)}

    def _error(self, figures: dict[str, Array]) -> float:
        """The largest standard error of the price and the deltas, each as JSON gives it."""
        keys = [key for key in figures if key == "price" or key.startswith("delta.")]
        return max(estimate_of(figures[key]).stderr for key in keys)

    def _warnings(
        self, figures: dict[str, Array], failures: int, paths: int
    ) -> Iterator[Diagnostic]:
        yield from self.bound.warnings
        if failures:
            message = f"{failures:,} root searches failed in {paths:,} paths"
            yield warning(message, hint="their boundary terms may be missing from the Greeks")
        if self.order != "none" and (names := greeks.undefined(self.bound)):
            message = f"no sensitivity is given for {', '.join(names)}"
            yield warning(message, hint="at the edge of its range, an input has no derivative")
        if lost := [key for key, values in figures.items() if not np.isfinite(values).all()]:
            yield warning(f"no sensitivity is given for {', '.join(lost)}: it is not finite")
