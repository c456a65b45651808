"""One pricing run: a product and a market in, each figure's mean by scramble out."""

from __future__ import annotations

import time
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.base.parallel import on_threads
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import FAILURES, Integrand
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.estimate.second_order import Scenarios, bumps
from payoffdsl.estimate.step_error import StepError, step_warnings
from payoffdsl.estimate.tails import tail_warnings, with_unreached
from payoffdsl.sampling import batches
from payoffdsl.sampling.batches import Task
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import SCRAMBLES

# Runs tasks somewhere, and gives their sums back in order.
Dispatch = Callable[[Iterable[Task]], Iterator[Array]]

_FIRST_ROUND = 4096  # paths, at least, before a tolerance is judged; fewer could meet it by luck


@dataclass(frozen=True)
class Figures:
    """`price` and each Greek, as its mean within each scramble."""

    by_scramble: dict[str, Array]
    paths: int
    seconds: float
    warnings: tuple[Diagnostic, ...]
    step_errors: dict[str, Array]  # empty where nothing is stepped or bumped


def check_greeks(order: str) -> None:
    """Refuses an unknown choice of which Greeks to give."""
    if order not in ("none", "first", "all"):
        raise error(f"greeks must be none, first or all, not `{order}`")


class Pricing:
    """A product on a market, ready to be priced. Making one builds the kernels; `run` runs them."""

    def __init__(
        self,
        bound: Bound,
        sampling: Sampling,
        order: str,
        check_steps: bool = True,
        gammas: Container[str] = (),
    ) -> None:
        """`order` is `none`, `first` or `all`. With `first`, `gammas` names any spots to bump,
        for rough gammas that hold the exercise rules."""
        check_greeks(order)
        self.bound = bound
        self.sampling = sampling
        self.order = order
        self.integrand = integrand = Integrand.of(bound, sampling.engine, order != "none")
        self.maker = path_maker(bound, sampling, into_tails=True)
        integrand.calibrate(self.maker)
        moves = bumps(bound) if order == "all" or gammas else []
        if order != "all":
            moves = [bump for bump in moves if bump.kind == "spot" and bump.asset in gammas]
        self.scenarios = Scenarios(integrand, moves, is_rough=order != "all")
        is_checked = check_steps and StepError.is_needed(self.scenarios)
        self.step_error = StepError(self.scenarios, sampling) if is_checked else None

    def sums(self, task: Task) -> Array:
        """One batch's totals by scramble. This is all that a thread or a worker is asked for."""
        return batches.batch_sums(self.scenarios.measure, self.maker, task, self.integrand.size)

    def _locally(self, tasks: Iterable[Task]) -> Iterator[Array]:
        return on_threads(self.sums, tasks, self.sampling.threads)

    def run(self, tolerance: float | None = None, dispatch: Dispatch | None = None) -> Figures:
        """With a tolerance, the paths double until it is met, up to `sampling.paths`."""
        started = time.perf_counter()
        sampling = self.sampling
        paths = sampling.paths
        done = 0  # the paths that are already in the total
        total = None
        if tolerance is not None:
            if not tolerance > 0:
                raise error(f"the tolerance must be above zero, not {tolerance}")
            paths = min(paths, max(_FIRST_ROUND, SCRAMBLES * self.maker.most_points))
        while True:
            sums = (dispatch or self._locally)(batches.tasks_for(self.maker, paths, done))
            total = batches.accumulate(sums, paths, sampling, total)
            figures = self.scenarios.named(batches.means_of(total))
            figures, unreached = with_unreached(figures, self.integrand, self.maker, paths)
            is_met = tolerance is None or self._error(figures) <= tolerance
            if is_met or paths == sampling.paths:
                break
            done = paths
            paths = min(2 * paths, sampling.paths)
        warnings = list(self._warnings(figures, int(total[FAILURES].sum()), paths))
        warnings += tail_warnings(self.bound, unreached, paths)
        if not is_met:
            message = f"the tolerance was not reached in {paths:,} paths"
            warnings.append(warning(message, hint=f"the error is {self._error(figures):.2g}"))
        finite = {key: values for key, values in figures.items() if np.isfinite(values).all()}
        errors = self.step_error.measured(paths, finite) if self.step_error else {}
        warnings += step_warnings(self.bound, finite, errors)
        return Figures(finite, paths, time.perf_counter() - started, tuple(warnings), errors)

    def _error(self, figures: dict[str, Array]) -> float:
        """The largest standard error of the price and the deltas, each as JSON gives it."""
        keys = [key for key in figures if key == "price" or key.startswith("delta.")]
        return max(estimate_of(figures[key]).stderr for key in keys)

    def _warnings(
        self, figures: dict[str, Array], failures: int, paths: int
    ) -> Iterator[Diagnostic]:
        """The compiler's warnings, and then those of Greeks that are incomplete or left out."""
        yield from self.bound.warnings
        if failures:
            message = f"{failures:,} root searches failed in {paths:,} paths"
            yield warning(message, hint="their boundary terms may be missing from the Greeks")
        if self.order != "none" and (names := greeks.undefined(self.bound)):
            message = f"no sensitivity is given for {', '.join(names)}"
            yield warning(message, hint="at the edge of its range, an input has no derivative")
        if self.order == "all":
            for name in self.bound.compilation.simulation.models:
                if f"vega.{name}" in figures and f"volga.{name}" not in figures:
                    yield warning(f"no volga is given for {name}: its vols cannot be shifted down")
        if lost := [key for key, values in figures.items() if not np.isfinite(values).all()]:
            yield warning(f"no sensitivity is given for {', '.join(lost)}: it is not finite")
