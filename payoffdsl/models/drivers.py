"""Correlates the models' Brownian motions, and chooses the ray among them.

With L the Cholesky factor of the drivers' correlations, and z one step's independent normals,

    shocks = L × z + the quanto shift
    the quanto shift = ∓ the correlation with the exchange rate × that rate's vol × √years

The ray's direction is the unit vector d for which L × d moves every underlying's motion alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import Curves, Step
from payoffdsl.models.diffusion import Diffusion, Driver
from payoffdsl.models.quantos import FxVols

# A driver with less variance of its own than this has none: what is left is rounding.
_LEAST_PIVOT = 1e-9
# Directions that move the underlyings less than this, relative to the best, are left out of the
# ray. Two nearly opposite underlyings could otherwise turn it to where it hardly moves anything.
_LEAST_SINGULAR_VALUE = 1e-2
# A solution shorter than this is rounding, and has no direction.
_LEAST_LENGTH = 1e-6


class Drivers:
    """All the Brownian motions of a simulation, and the Cholesky factor of their correlations.

    Those that the ray must leave alone come first. The factor is lower triangular, so the ray's
    normals then never reach them.
    """

    def __init__(self, drivers: Sequence[Driver], curves: Curves, facts: Facts) -> None:
        self.curves = curves
        self.fx_vols = FxVols(curves)
        self.graph = curves.graph
        self.all = sorted(drivers, key=lambda driver: driver.on_ray)
        self.singular = False
        self.factor = self._cholesky(facts)
        self.direction = [
            self.graph.leaf(Op.KNOWN, f"ray.{column}") if driver.on_ray else self.graph.zero
            for column, driver in enumerate(self.all)
        ]

    def correlation(self, one: str, other: str) -> Node:
        if one == other:
            return self.graph.one
        return self.curves.quote(self.curves.setting.correlation(one, other))

    def _covariance(self, one: Driver, other: Driver) -> Node:
        if one.name == other.name:
            return self.graph.const(int(one is other))
        if self.graph.zero in (one.exposure, other.exposure):
            return self.graph.zero
        return one.exposure * other.exposure * self.correlation(one.name, other.name)

    def _cholesky(self, facts: Facts) -> list[list[Node]]:
        graph = self.graph
        rows: list[list[Node]] = []
        for driver in self.all:
            row: list[Node] = []
            for other, above in zip(self.all, rows, strict=False):
                rest = self._covariance(driver, other) - graph.dot(row, above[:-1])
                row.append(graph.zero if above[-1] is graph.zero else rest / above[-1])
            pivot = 1 - graph.dot(row, row)
            # At a correlation of 1 a driver has no noise of its own.
            has_own = facts.decide(pivot >= _LEAST_PIVOT).value
            self.singular |= not has_own
            rows.append([*row, pivot.max(_LEAST_PIVOT / 2).sqrt() if has_own else graph.zero])
        return rows

    def mixed(self, normals: Sequence[Node]) -> dict[Driver, Node]:
        """L × normals, by driver."""
        return {
            driver: self.graph.dot(row, normals[: len(row)])
            for driver, row in zip(self.all, self.factor, strict=True)
        }

    def quanto_shift(self, driver: Driver, step: Step) -> Node:
        """Seen from the product's currency, a foreign driver's shock has this mean."""
        quanto = dict(self.curves.setting.quantos).get(driver.name)
        if quanto is None:
            return self.graph.zero
        vol = self.fx_vols.vol(quanto.pair, step)
        pull = self.correlation(driver.name, quanto.pair) * vol * driver.exposure
        return pull * (-quanto.sign * math.sqrt(step.years))

    def loadings(self, driver: Driver) -> list[Node]:
        """Its row of the Cholesky factor: its shock is these times a step's first normals."""
        return self.factor[self.all.index(driver)]

    def matrix(self, known: Known) -> NDArray[np.float64]:
        """L, in numbers."""
        matrix = np.zeros((len(self.all),) * 2)
        for index, row in enumerate(self.factor):
            matrix[index, : len(row)] = [known(entry) for entry in row]
        return matrix

    def exposures(self, model: Diffusion, known: Known) -> NDArray[np.float64]:
        """The unit vector whose product with a step's normals is that underlying's own shock."""
        matrix = self.matrix(known)
        rows = [float(known(x.exposure)) * matrix[self.all.index(x)] for x in model.drivers()]
        return np.asarray(np.sum(rows, axis=0))

    def ray(self, known: Known) -> tuple[NDArray[np.float64], dict[str, float]]:
        """The unit direction that moves every underlying up alike, and how far it moves each."""
        moving = [index for index, driver in enumerate(self.all) if driver.on_ray]
        exposures = np.array([float(known(self.all[index].exposure)) for index in moving])
        loadings = self.matrix(known)[np.ix_(moving, moving)] * exposures[:, None]
        best = np.linalg.lstsq(loadings, np.ones(len(moving)), rcond=_LEAST_SINGULAR_VALUE)[0]
        if np.linalg.norm(best) < _LEAST_LENGTH:
            # No direction raises them all, as at a correlation of −1, so it follows the first.
            best = np.eye(len(moving))[0]
        direction = np.zeros(len(self.all))
        direction[moving] = best / np.linalg.norm(best)
        reaches = loadings @ direction[moving]
        names = [self.all[index].name for index in moving]
        return direction, dict(zip(names, map(float, reaches), strict=True))


class Shocks(Mapping[Driver, Node]):
    """One step's correlated shocks. Each is built only if a model asks for it."""

    def __init__(self, drivers: Drivers, step: Step, normals: Sequence[Node]) -> None:
        self.drivers = drivers
        self.step = step
        self.normals = normals

    def __getitem__(self, driver: Driver) -> Node:
        loadings = self.drivers.loadings(driver)
        shock = self.drivers.graph.dot(loadings, self.normals[: len(loadings)])
        return shock + self.drivers.quanto_shift(driver, self.step)

    def __iter__(self) -> Iterator[Driver]:
        return iter(self.drivers.all)

    def __len__(self) -> int:
        return len(self.drivers.all)
