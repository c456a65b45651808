"""Measures the errors that no number of paths would remove: those of steps, and of bumps.

A few paths are priced twice on the same Brownian motion: as usual, and with time steps, replay
points and bumps all twice as fine. If a figure with steps of size h is F(h) = F + c hᵖ, then
Richardson's extrapolation gives the error of the usual run:

    F(h) − F = (F(h) − F(h/2)) / (1 − 2⁻ᵖ)

The order p is 1 where a model or a watch takes short time steps, and otherwise 2. The finer run's
normals Zⱼ, over steps Δtⱼ, give the normal of the usual step Δt that holds them:

    Z = Σⱼ √(Δtⱼ / Δt) Zⱼ
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.compiler import driver
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import Integrand
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.estimate.second_order import Scenarios
from payoffdsl.market.curves import YEAR
from payoffdsl.product.notional import notional_of
from payoffdsl.sampling import batches
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import PADDING, Batch

_ONE_PATH_IN = 16  # a path of both runs costs about three, so this adds a fifth to the time
_FEWEST_PATHS = 64  # four in each scramble, the least that gives an error bar worth having
_MOST_PATHS = 4096  # more would only measure errors that are too small to warn of
_MOST_POINTS = 32  # of each scramble, in a batch: so few paths must still be spread over threads

# The least error that is worth a warning, as a fraction of each of these.
_OF_NOTIONAL = 2e-4  # 2bp, well inside a note's bid and offer
_OF_PRICE = 2.5e-3  # where there is no notional; it is 2bp for an option worth 8% of one
_OF_GREEK = 0.01  # finer than a hedge is adjusted
_OF_THETA = 0.05  # looser, since theta is a small difference of two prices
_ROUNDING = 1e-9  # not a fraction: an error below this is the arithmetic's
_SURE = 3.5  # standard errors, which noise alone passes in about one figure of 600

_FINER_STEPS = 3  # the hint asks for this many times the steps, which leaves a third of the error
_UNCOVERED = "which the error bar does not cover"
_SECOND_ORDER = ("gamma.", "vanna.", "volga.")


def _finer(usual: Scenarios, sampling: Sampling) -> Scenarios:
    """The same scenarios with half the bumps, and with half the steps unless those are exact."""
    integrand = usual.integrand
    bound = integrand.bound
    if not bound.compilation.simulation.is_exact:
        bound = replace(bound, compilation=driver.finer(bound.compilation))
        integrand = Integrand.of(bound, sampling.engine, integrand.has_greeks)
        integrand.calibrate(path_maker(bound, sampling))
    return Scenarios(integrand, [replace(bump, size=bump.size / 2) for bump in usual.moves])


def paths_to_check(paths: int, is_stepped: bool) -> int:
    """How many paths to run twice, for a pricing on that many."""
    # With no short time steps the two runs are so alike that fewer paths will do.
    most = _MOST_PATHS if is_stepped else _MOST_PATHS // 2
    return min(max(paths // _ONE_PATH_IN, _FEWEST_PATHS), most)


def extrapolated(usual: Array, finer: Array, is_stepped: bool) -> Array:
    """The error of the usual run: F(h) − F, from F(h) and F(h/2)."""
    order = 1 if is_stepped else 2
    return (usual - finer) * (1 / (1 - 0.5**order))


class StepError:
    """A pricing's scenarios beside finer ones. Making one builds the finer kernel."""

    def __init__(self, usual: Scenarios, sampling: Sampling) -> None:
        self.usual = usual
        self.finer = _finer(usual, sampling)
        self.sampling = sampling
        self.simulation = usual.integrand.bound.compilation.simulation
        finer_bound = self.finer.integrand.bound
        self.maker = path_maker(finer_bound, replace(sampling, leader=None), into_tails=True)

        coarse = self.simulation.steps
        fine = finer_bound.compilation.simulation.steps
        # For each fine step, the index of the usual step that holds it.
        owners = np.searchsorted([step.end for step in coarse], [step.end for step in fine])
        self._firsts = np.flatnonzero(np.diff(owners, prepend=-1))  # in each usual step
        self._weights = np.sqrt(  # √(Δtⱼ / Δt)
            [step.years / coarse[owner].years for step, owner in zip(fine, owners, strict=True)]
        )

    @staticmethod
    def is_needed(usual: Scenarios) -> bool:
        """Whether anything is bumped or stepped."""
        return bool(usual.moves) or not usual.integrand.bound.compilation.simulation.is_exact

    def coarsened(self, batch: Batch) -> Batch:
        """The finer run's batch as the usual run takes it: the same Brownian motion."""
        paths = len(batch.position)
        fine = batch.normals.reshape(len(self._weights), -1, paths)  # step, driver, path
        steps = len(self._firsts)
        drivers = fine.shape[1]
        rows = np.empty((steps * drivers + 1, paths + PADDING))
        normals = rows[:-1].reshape(steps, drivers, -1)[..., :paths]
        np.add.reduceat(fine * self._weights[:, None, None], self._firsts, out=normals)
        rows[-1, :paths] = batch.position
        return replace(batch, rows=rows[:, :paths])

    def measured(self, paths: int) -> dict[str, Array]:
        """By scramble, how much too high each headline figure and second-order Greek is."""
        is_stepped = self.simulation.is_stepped

        def both(batch: Batch) -> Array:
            coarse = self.usual.measure(self.coarsened(batch))
            return np.concatenate([coarse, self.finer.measure(batch)])

        maker = copy.copy(self.maker)
        maker.most_points = min(maker.most_points, _MOST_POINTS)
        sampling = replace(self.sampling, paths=paths_to_check(paths, is_stepped), progress=None)
        means = batches.means(both, maker, sampling)
        usual = self.usual.named(means[: self.usual.size])
        finer = self.finer.named(means[self.usual.size :])
        keys = [key for key in usual if key.startswith(_SECOND_ORDER)]
        if not self.simulation.is_exact:
            keys = [*greeks.headline(self.simulation), *keys]
        errors = {
            key: extrapolated(usual[key], finer[key], is_stepped) for key in keys if key in usual
        }
        return {key: values for key, values in errors.items() if np.isfinite(values).all()}


def _allowed(bound: Bound, figures: Mapping[str, Array], key: str) -> float:
    """The largest error in that figure that is not worth a warning."""
    size = abs(figures[key].mean())
    if key == "price":
        notional = abs(notional_of(bound.compilation.payoff, bound.known, size) or 0)
        return float(_OF_NOTIONAL * max(notional, size) if notional else _OF_PRICE * size)
    if key.startswith(_SECOND_ORDER):
        size += _first_order_size(bound, figures, key)
    return float(_OF_GREEK * size)


def _first_order_size(bound: Bound, figures: Mapping[str, Array], key: str) -> float:
    """What a second-order Greek is judged by near its own zero.

    It is the Greek that was differenced, in the same units: delta over spot for a gamma, vega over
    spot for vanna, and vega for volga.
    """
    kind, _, name = key.partition(".")
    if f"delta.{name}" not in figures:  # a cross gamma, `gamma.A/B`
        name = name.rpartition("/")[2]
    differenced = f"delta.{name}" if kind == "gamma" else f"vega.{name}"
    if differenced not in figures:
        return 0.0
    spot = bound.inputs.get(f"delta.{name}", 1)  # an input has the name of its Greek
    size = abs(figures[differenced].mean())
    return float(size if kind == "volga" else size / spot)


def _matters(figure: Array, errors: Array, allowed: float) -> bool:
    """Whether the error is large, is not covered by the error bar, and is not just noise."""
    error_bar = estimate_of(figure).stderr
    error = estimate_of(errors)
    return abs(error.value) > max(allowed, error_bar, _SURE * error.stderr, _ROUNDING)


def theta_warnings(theta: Array, errors: Array | None) -> Iterator[Diagnostic]:
    """A warning if theta's step error matters. Both are given by scramble."""
    if errors is not None and _matters(theta, errors, _OF_THETA * abs(theta.mean())):
        message = f"time steps move theta by about {errors.mean():+.2g}, {_UNCOVERED}"
        yield warning(message, hint="take finer ones with --steps")


def _in_words(key: str, figure: float, error: float) -> str:
    """A Greek's error is a percentage, since the terminal and JSON give it in different units."""
    if key == "price":
        return f"{error:+.2g}"
    if abs(error) >= abs(figure):
        return "its whole size or more"
    return f"{100 * error / abs(figure):+.1f}% of its size"


def step_warnings(
    bound: Bound, figures: Mapping[str, Array], errors: Mapping[str, Array]
) -> Iterator[Diagnostic]:
    """One warning for the second-order Greeks whose errors matter, and one for all other such."""
    bumped: list[str] = []
    stepped: list[str] = []
    for key, error in errors.items():
        if key in figures and _matters(figures[key], error, _allowed(bound, figures, key)):
            phrases = bumped if key.startswith(_SECOND_ORDER) else stepped
            phrases.append(f"{key} by about {_in_words(key, figures[key].mean(), error.mean())}")
    simulation = bound.compilation.simulation
    if bumped:
        cause = "bumps" if simulation.is_exact else "bumps and time steps"
        yield warning(f"{cause} move {', '.join(bumped)}, {_UNCOVERED}")
    if stepped:
        horizon = simulation.resolution.horizon
        steps_a_year = math.ceil(_FINER_STEPS * simulation.steps_taken * YEAR / horizon)
        message = f"time steps move {', '.join(stepped)}, {_UNCOVERED}"
        yield warning(message, hint=f"take finer ones, as with --steps {steps_a_year}")
