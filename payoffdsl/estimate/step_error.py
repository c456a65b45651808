"""Measures the error from time steps and from interpolation along the line.

A few paths are priced twice on the same Brownian motion: as usual, and twice as finely.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.compiler import driver
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.integrand import Integrand
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.models.curves import YEAR
from payoffdsl.product.payoff import notional_of
from payoffdsl.sampling import batches
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import PADDING, Batch

_SHARE_OF_PATHS, _FEWEST_PATHS, _MOST_PATHS = 16, 64, 2048
_EXTRAPOLATION = 4 / 3  # halving the steps leaves a quarter of the error
# What matters: a share of the notional, or of the price if there is none; and of a Greek.
_OF_NOTIONAL, _OF_PRICE, _OF_GREEK = 2e-4, 2.5e-3, 0.01


class StepError:
    def __init__(self, usual: Integrand, sampling: Sampling) -> None:
        self.usual, self.sampling, bound = usual, sampling, usual.bound
        finer = replace(bound, compilation=driver.finer(bound.compilation))
        self.finer = Integrand.of(finer, sampling.engine, usual.has_greeks)
        self.maker = path_maker(finer, sampling)
        self.finer.calibrate(self.maker)
        coarse, fine = (x.compilation.simulation.steps for x in (bound, finer))
        owners = np.searchsorted([step.end for step in coarse], [step.end for step in fine])
        self._firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        self._shares = np.sqrt(
            [x.years / coarse[i].years for x, i in zip(fine, owners, strict=True)]
        )

    def _coarsened(self, batch: Batch) -> Batch:
        count = len(batch.position)
        fine = batch.normals.reshape(len(self._shares), -1, count)
        normals = np.empty((len(self._firsts), fine.shape[1], count + PADDING))
        np.add.reduceat(fine * self._shares[:, None, None], self._firsts, out=normals[..., :count])
        return replace(batch, normals=normals.reshape(-1, count + PADDING)[:, :count])

    def measured(self, paths: int) -> dict[str, Array]:
        """By scramble: what the price, each delta and each vega have too much."""
        paths = min(max(paths // _SHARE_OF_PATHS, _FEWEST_PATHS), _MOST_PATHS)
        sampling = replace(self.sampling, paths=paths, progress=None)

        def both(batch: Batch) -> Array:
            coarse = self.usual.measure(self._coarsened(batch), self.usual.known)
            return np.concatenate([coarse, self.finer.measure(batch, self.finer.known)])

        means = batches.means(both, self.maker, sampling)
        usual = self.usual.named(means[: self.usual.size], self.usual.known)
        finer = self.finer.named(means[self.usual.size :], self.finer.known)
        names = [asset.name for asset in self.usual.bound.compilation.setting.assets]
        keys = ["price", *(f"{kind}.{name}" for kind in ("delta", "vega") for name in names)]
        errors = {key: (usual[key] - finer[key]) * _EXTRAPOLATION for key in keys if key in usual}
        return {key: values for key, values in errors.items() if np.isfinite(values).all()}


def step_warnings(
    bound: Bound, figures: Mapping[str, Array], errors: Mapping[str, Array]
) -> Iterator[Diagnostic]:
    """Of errors that matter, that the error bar does not cover, and that are not just noise."""
    notional = abs(notional_of(bound.compilation.payoff, bound.known))
    found = []
    for key in (key for key in errors if key in figures):
        figure, error = estimate_of(figures[key]), estimate_of(errors[key])
        allowed = _OF_GREEK * abs(figure.value)
        if key == "price":
            allowed = _OF_NOTIONAL * max(notional, abs(figure.value))
            allowed = allowed if notional else _OF_PRICE * abs(figure.value)
        if abs(error.value) > max(allowed, figure.stderr, 3 * error.stderr, 1e-9):
            found.append(f"{key} by about {error.value:+.2g}")
    if found:
        simulation = bound.compilation.simulation
        steps = math.ceil(3 * simulation.steps_taken * YEAR / simulation.resolution.horizon)
        message = f"time steps move {', '.join(found)}, which the error bar does not cover"
        yield warning(message, hint=f"take finer ones, as with --steps {steps}")
