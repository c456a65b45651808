"""Batches of paths. The best Sobol coordinates go to the directions that matter most."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.graph.facts import Known
from payoffdsl.models.simulation import Simulation
from payoffdsl.sampling import coupling, numbers

SCRAMBLES = 16
_SOBOL_DIMENSIONS = 512
_WHOLE_BRIDGE, _COARSE_BRIDGE = 64, 32  # a longer path keeps only its coarse shapes quasi-random
# Paths in a batch: few enough to stay near the cache, but enough to be worth a call to the kernel,
# as far as memory allows.
_CACHED_NUMBERS, _MOST_NUMBERS = 2_000_000, 12_000_000
_LARGEST_BATCH, _WORTHWHILE_BATCH = 16384, 1024
_MOST_WIDENED, _WIDEST = 4, 3.0
PADDING = 8  # rows whose length is a power of two collide in the processor's cache


@dataclass(frozen=True)
class Batch:
    """Some consecutive points of every scramble: path `scramble × points + point` is a column."""

    rows: Array  # the normals, and then the position on the ray
    seed: np.random.SeedSequence
    weights: Array | None = None  # where the tails are drawn more often than they come

    @property
    def normals(self) -> Array:
        return self.rows[:-1]

    @property
    def position(self) -> Array:
        return np.asarray(self.rows[-1])

    def parts(self, count: int) -> list[Batch]:
        """Equal runs of its columns."""
        if count == 1:
            return [self]
        size, (entropy, key) = len(self.position) // count, (self.seed.entropy, self.seed.spawn_key)
        return [
            Batch(
                self.rows[:, part],
                np.random.SeedSequence(entropy, spawn_key=(*key, index)),
                None if self.weights is None else self.weights[part],
            )
            for index in range(count)
            for part in [slice(index * size, (index + 1) * size)]
        ]


def _bisected(indices: Sequence[int]) -> list[int]:
    """The last, then the middle, then the quarters, and so on."""
    order, halves = list(indices[-1:]), deque([indices[:-1]])
    while halves:
        if part := halves.popleft():
            middle = len(part) // 2
            order.append(part[middle])
            halves += (part[:middle], part[middle + 1 :])
    return order


def _time_shapes(simulation: Simulation, key_steps: Sequence[int]) -> tuple[Array, Array]:
    """Orthonormal columns, the ray and then a Brownian bridge, and the variance of each."""
    count = len(simulation.steps)
    roots = np.sqrt([step.years for step in simulation.steps])
    keys = sorted({*key_steps, count - 1})
    # The first date on which anything is decided is the likeliest to end a callable product.
    order = list(dict.fromkeys([keys[-1], keys[0], *_bisected(keys), *_bisected(range(count))]))
    order = order[: (count if count <= _WHOLE_BRIDGE else _COARSE_BRIDGE) - 1]
    levels = [roots * (np.arange(count) <= index) for index in order]
    shapes = np.linalg.qr(np.column_stack([simulation.ray.weights, *levels]))[0]
    shapes[:, 0] = simulation.ray.weights
    paths = np.cumsum(shapes * roots[:, None], axis=0)
    return shapes, (paths**2 / np.cumsum(roots**2)[:, None])[keys].mean(axis=0)


def _driver_shapes(simulation: Simulation, known: Known) -> tuple[Array, Array]:
    """Orthonormal columns, the ray and then principal components, and the weight of each."""
    drivers = simulation.drivers
    count = len(drivers.all)
    direction = drivers.ray(known)[0]
    loadings = drivers.matrix(known) * np.array([driver.weight for driver in drivers.all])[:, None]
    others = np.linalg.qr(np.column_stack([direction, np.eye(count)]))[0][:, 1:]
    components = np.linalg.eigh((loadings @ others).T @ (loadings @ others))[1][:, ::-1]
    shapes = np.eye(simulation.width)
    shapes[:count, :count] = np.column_stack([direction, others @ components])
    weights = np.full(simulation.width, 0.02)
    weights[:count] = ((loadings @ shapes[:count, :count]) ** 2).sum(axis=0)
    return shapes, weights


class PathMaker:
    """A batch depends on the seed and on its first point alone, not on who makes it or when."""

    def __init__(
        self, simulation: Simulation, known: Known, key_steps: Sequence[int], seed: int, sobol: bool
    ) -> None:
        self.seed = seed
        self.widths: dict[int, float] = {}
        self.leader: PathMaker | None = None
        today = simulation.setting.date.toordinal()
        self.edges = today + np.array([0.0, *(step.end for step in simulation.steps)])
        self.key_steps = sorted({*key_steps, len(simulation.steps) - 1})
        self.times, time_weights = _time_shapes(simulation, key_steps)
        self.drivers, driver_weights = _driver_shapes(simulation, known)
        self.ray = np.outer(self.times[:, 0], self.drivers[:, 0]).ravel()
        importance = np.outer(time_weights, driver_weights).ravel()
        importance[0] = np.inf
        self.ranked = np.argsort(-importance.round(12), kind="stable")
        self.quasi = min(len(importance), _SOBOL_DIMENSIONS) if sobol else 0
        keys = numbers.random_bits(np.random.default_rng([seed, 0]), 3 * self.quasi * SCRAMBLES)
        self.keys = keys.reshape(self.quasi, 3, SCRAMBLES, 1).transpose(1, 0, 2, 3)
        wanted = min(max(_CACHED_NUMBERS // len(self.ray), _WORTHWHILE_BATCH), _LARGEST_BATCH)
        affordable = min(wanted, _MOST_NUMBERS // len(self.ray))
        self.most_points = (1 << (affordable.bit_length() - 1)) // SCRAMBLES

    def widen(self, simulation: Simulation, known: Known, growth: float) -> None:
        """A payoff that grows with a very volatile level has its mean far out in the tail.

        Each coordinate that moves its log by more than 1 is drawn from a wider normal.
        """
        roots = np.sqrt([step.years for step in simulation.steps])
        in_time = abs(np.cumsum(self.times * roots[:, None], axis=0)).max(axis=0)
        drivers = simulation.drivers
        loadings = drivers.matrix(known) @ self.drivers[: len(drivers.all)]
        moves = [
            model.usual_vol(known)
            * abs(
                sum(float(known(x.share)) * loadings[drivers.all.index(x)] for x in model.drivers())
            )
            for model in simulation.models.values()
        ]
        pulls = (growth * np.outer(in_time, np.max(moves, axis=0, initial=0))).ravel()
        strongest = np.argsort(-pulls)[:_MOST_WIDENED]
        self.widths = {int(k): min(float(pulls[k]), _WIDEST) for k in strongest if pulls[k] > 1}

    def follow(self, leader: PathMaker) -> None:
        """Takes the paths of the same product on another market, if it has enough drivers."""
        if len(leader.drivers) >= len(self.drivers) and leader.edges[0] <= self.edges[0]:
            self.leader, self.most_points = leader, leader.most_points
            anchor = self.edges[1 + self.key_steps[0]]
            self._clock = coupling.aligned(self.edges, leader.edges[0], anchor)
            rays = self.times[:, 0], leader.times[:, 0]
            in_time = coupling.mirror(*rays, leader.edges, self._clock, self.key_steps)
            self._mirror = np.outer(in_time, self.drivers[:, 0]).ravel()

    def _followed(self, leader: PathMaker, batch: Batch) -> Batch:
        count, width = len(batch.position), len(self.drivers)
        given = batch.normals.reshape(-1, len(leader.drivers), count)[:, :width]
        generator = np.random.Generator(np.random.SFC64(batch.seed.spawn(1)[0]))
        found = coupling.carried(
            given.reshape(len(given), -1), leader.edges, self._clock, generator
        )
        rows = np.empty((len(self.ray) + 1, count + PADDING))[:, :count]
        rows[:-1] = found.reshape(-1, count)
        if self._mirror.any():
            rows[:-1] -= np.outer(2 * self._mirror, self._mirror @ rows[:-1])
        rows[-1] = self.ray @ rows[:-1]
        return replace(batch, rows=rows)

    def _widened(self, coordinates: Array) -> Array | None:
        """In place. Gives the weights that make up for it."""
        logs = np.zeros(coordinates.shape[1])
        for index, width in self.widths.items():
            logs += np.log(width) - coordinates[index] ** 2 * (width**2 - 1) / 2
            coordinates[index] *= width
        return np.exp(logs) if self.widths else None

    def batch(self, first: int, points: int) -> Batch:
        if self.leader:
            return self._followed(self.leader, self.leader.batch(first, points))
        count = SCRAMBLES * points
        padded = count + PADDING
        (steps, shapes), width = self.times.shape, len(self.drivers)
        own, search = np.random.SeedSequence([self.seed, 1, first]).spawn(2)
        generator = np.random.Generator(np.random.SFC64(own))

        bits = np.full((shapes * width, padded), 1, dtype=np.uint32)
        block = numbers.sobol_block(self.quasi, first, points) if self.quasi else bits
        group = max(1, 65536 // count)
        for start in range(0, self.quasi, group):
            part = slice(start, min(start + group, self.quasi))
            mixed = numbers.scrambled(block[part, None, :], self.keys[:, part])
            bits[self.ranked[part], :count] = mixed.reshape(-1, count)
        rest = self.ranked[self.quasi :]
        bits[rest] = numbers.random_bits(generator, len(rest) * padded).reshape(-1, padded)
        coarse: Array = np.empty((shapes, width, padded))
        numbers.normals(bits.ravel(), coarse.ravel())
        weights = self._widened(coarse.reshape(-1, padded)[:, :count])
        rows = np.empty((steps * width + 1, padded))
        rows[-1], normals = coarse[0, 0], rows[:-1].reshape(steps, -1)
        coarse = (self.drivers @ coarse if width > 1 else coarse).reshape(shapes, -1)

        if shapes == steps:
            np.matmul(self.times, coarse, out=normals)
        else:
            # Independent noise everywhere, with its coarse shapes swapped for the Sobol ones.
            numbers.normals(numbers.random_bits(generator, normals.size), normals.ravel())
            coarse -= self.times.T @ normals
            for start in range(
                0, steps, group := max(16, _CACHED_NUMBERS // 16 // coarse.shape[1])
            ):
                normals[start : start + group] += self.times[start : start + group] @ coarse
        return Batch(rows[:, :count], search, weights)
