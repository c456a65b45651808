"""Measures the errors that no number of paths would remove: those of steps, and of bumps.

A few paths are priced twice on the same Brownian motion: as usual, and with time steps, points on
the ray and bumps all twice as fine.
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

_SHARE_OF_PATHS, _FEWEST_PATHS, _MOST_PATHS = 16, 64, 4096
_MOST_POINTS = 32  # of each scramble, in a batch: so few paths must still be spread over threads
# What matters: a share of the notional, or of the price if there is none; and of a Greek.
_OF_NOTIONAL, _OF_PRICE, _OF_GREEK, _OF_THETA = 2e-4, 2.5e-3, 0.01, 0.05
_UNCOVERED = "which the error bar does not cover"
_SURE = 3.5  # standard errors
_SECOND_ORDER = ("gamma.", "vanna.", "volga.")


def _finer(usual: Scenarios, sampling: Sampling) -> Scenarios:
    integrand, bound = usual.integrand, usual.integrand.bound
    if not bound.compilation.simulation.is_exact:
        bound = replace(bound, compilation=driver.finer(bound.compilation))
        integrand = Integrand.of(bound, sampling.engine, integrand.has_greeks)
        integrand.calibrate(path_maker(bound, sampling))
    return Scenarios(integrand, [replace(bump, size=bump.size / 2) for bump in usual.moves])


class StepError:
    def __init__(self, usual: Scenarios, sampling: Sampling) -> None:
        self.usual, self.finer, self.sampling = usual, _finer(usual, sampling), sampling
        self.simulation = usual.integrand.bound.compilation.simulation
        bound = self.finer.integrand.bound
        self.maker = path_maker(bound, replace(sampling, leader=None), into_tails=True)
        coarse, fine = self.simulation.steps, bound.compilation.simulation.steps
        owners = np.searchsorted([step.end for step in coarse], [step.end for step in fine])
        self._firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        self._shares = np.sqrt(
            [x.years / coarse[i].years for x, i in zip(fine, owners, strict=True)]
        )

    @staticmethod
    def is_needed(usual: Scenarios) -> bool:
        return bool(usual.moves) or not usual.integrand.bound.compilation.simulation.is_exact

    def _coarsened(self, batch: Batch) -> Batch:
        count = len(batch.position)
        fine = batch.normals.reshape(len(self._shares), -1, count)
        rows = np.empty((len(self._firsts) * fine.shape[1] + 1, count + PADDING))
        normals = rows[:-1].reshape(len(self._firsts), fine.shape[1], -1)[..., :count]
        np.add.reduceat(fine * self._shares[:, None, None], self._firsts, out=normals)
        rows[-1, :count] = batch.position
        return replace(batch, rows=rows[:, :count])

    def measured(self, paths: int) -> dict[str, Array]:
        """By scramble: what the price, each delta and vega, and the second order have too much."""
        paths = min(max(paths // _SHARE_OF_PATHS, _FEWEST_PATHS), _MOST_PATHS)
        if not self.simulation.is_stepped:  # the two runs are then so alike that few paths do
            paths = min(paths, _MOST_PATHS // 2)

        def both(batch: Batch) -> Array:
            coarse = self.usual.measure(self._coarsened(batch))
            return np.concatenate([coarse, self.finer.measure(batch)])

        maker = copy.copy(self.maker)
        maker.most_points = min(maker.most_points, _MOST_POINTS)
        means = batches.means(both, maker, replace(self.sampling, paths=paths, progress=None))
        usual = self.usual.named(means[: self.usual.size])
        finer = self.finer.named(means[self.usual.size :])
        keys = [key for key in usual if key.startswith(_SECOND_ORDER)]
        if not self.simulation.is_exact:
            keys = [*greeks.headline(self.simulation), *keys]
        # Halving the steps leaves half of the error, or a quarter where it is of second order.
        whole = 2 if self.simulation.is_stepped else 4 / 3
        errors = {key: (usual[key] - finer[key]) * whole for key in keys if key in usual}
        return {key: values for key, values in errors.items() if np.isfinite(values).all()}


def _allowed(bound: Bound, figures: Mapping[str, Array], key: str) -> float:
    size = abs(figures[key].mean())
    if key == "price":
        notional = abs(notional_of(bound.compilation.payoff, bound.known, size) or 0)
        return float(_OF_NOTIONAL * max(notional, size) if notional else _OF_PRICE * size)
    kind, _, name = key.partition(".")
    if kind in ("gamma", "vanna", "volga"):  # near its zero, it is judged by the first order
        name = name.rpartition("/")[2] if f"delta.{name}" not in figures else name
        first = figures.get(f"{'delta' if kind == 'gamma' else 'vega'}.{name}", np.zeros(1))
        size += abs(first.mean()) / (1 if kind == "volga" else bound.inputs.get(f"delta.{name}", 1))
    return float(_OF_GREEK * size)


def _matters(figure: Array, errors: Array, allowed: float) -> bool:
    """It is large, the error bar does not cover it, and it is not just noise."""
    stderr, error = estimate_of(figure).stderr, estimate_of(errors)
    return abs(error.value) > max(allowed, stderr, _SURE * error.stderr, 1e-9)


def theta_warnings(theta: Array, errors: Array | None) -> Iterator[Diagnostic]:
    if errors is not None and _matters(theta, errors, _OF_THETA * abs(theta.mean())):
        message = f"time steps move theta by about {errors.mean():+.2g}, {_UNCOVERED}"
        yield warning(message, hint="take finer ones with --steps")


def _size(key: str, figure: float, error: float) -> str:
    """A Greek's is a share, since the terminal and JSON give it in different units."""
    if key == "price":
        return f"{error:+.2g}"
    if abs(error) >= abs(figure):
        return "its whole size or more"
    return f"{100 * error / abs(figure):+.1f}% of its size"


def step_warnings(
    bound: Bound, figures: Mapping[str, Array], errors: Mapping[str, Array]
) -> Iterator[Diagnostic]:
    found = []
    for key in (key for key in errors if key in figures):
        if _matters(figures[key], errors[key], _allowed(bound, figures, key)):
            found.append(f"{key} by about {_size(key, figures[key].mean(), errors[key].mean())}")
    simulation = bound.compilation.simulation
    if bumped := [text for text in found if text.startswith(_SECOND_ORDER)]:
        cause = "bumps" if simulation.is_exact else "bumps and time steps"
        yield warning(f"{cause} move {', '.join(bumped)}, {_UNCOVERED}")
    if stepped := [text for text in found if text not in bumped]:
        steps = math.ceil(3 * simulation.steps_taken * YEAR / simulation.resolution.horizon)
        message = f"time steps move {', '.join(stepped)}, {_UNCOVERED}"
        yield warning(message, hint=f"take finer ones, as with --steps {steps}")
