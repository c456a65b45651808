"""Batches of paths. The best Sobol dimensions go to the directions that matter most.

A path has a normal for each time step and driver. They are made from independent normals c as

    normal[step, driver] = Σ times[step, i] × drivers[driver, j] × c[i, j]

The columns of `times` and of `drivers` are orthonormal *shapes*, so these are independent standard
normals too. Shape 0 of each makes the ray, and c[0, 0] is the position on it. The other shapes are
a Brownian bridge in time, and principal components across drivers (Glasserman, 2004, chapters 3
and 5). Each c[i, j] is ranked by the variance that it gives to the levels on the key dates.

To sample a tail, a c is multiplied by a width s. The path's weight is then the ratio of the two
densities, s × exp(−c² (s² − 1) / 2).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.graph.known import Known
from payoffdsl.models.simulation import Simulation
from payoffdsl.sampling import coupling, numbers

SCRAMBLES = 16  # more would steady the error bar, but leave each with fewer, less even points
PADDING = 8  # rows whose length is a power of two collide in the processor's cache
_SOBOL_DIMENSIONS = 512  # later ones are no more even than pseudo-random numbers, and cost more
_WHOLE_BRIDGE = 64  # steps up to which every shape is kept; the cost grows as their square
_COARSE_BRIDGE = 32  # shapes that a longer path keeps; the rest of it is pseudo-random
_OTHER_NORMALS_WEIGHT = 0.02  # ranks a step's normals that drive no model, such as a watch's, last
_TIE_DIGITS = 12  # ranks that differ only by rounding keep their order on every machine
_CACHED_NUMBERS = 2_000_000  # normals in a batch that stays near the processor's cache
_WORTHWHILE_BATCH = 1024  # paths that are worth a call to the kernel, even beyond the cache
_MOST_NUMBERS = 12_000_000  # but never more normals than this, about 100 MB for each thread
_LARGEST_BATCH = 16384  # paths; larger batches are no faster, and leave threads idle
_SCRAMBLED_AT_ONCE = 65536  # numbers, so that the hash's temporaries stay in the cache
_ADDED_AT_ONCE = _CACHED_NUMBERS // 16  # numbers, likewise for a product of matrices
_FEWEST_STEPS_AT_ONCE = 16  # a thinner product of matrices is slow
_MOST_WIDENED = 4  # each widened normal makes the weights more uneven
_WIDEST = 3.0  # times the usual deviation; wider leaves too few paths in the middle


def power_of_two_within(number: int) -> int:
    """The largest that does not exceed the number."""
    return 1 << (number.bit_length() - 1)


@dataclass(frozen=True)
class Batch:
    """Some consecutive points of every scramble: path `scramble × points + point` is a column."""

    rows: Array  # the normals, and then the position on the ray
    seed: np.random.SeedSequence  # for whatever else is drawn on these paths, as in the search
    weights: Array | None = None  # where the tails are drawn more often than they come

    @property
    def normals(self) -> Array:
        return self.rows[:-1]

    @property
    def position(self) -> Array:
        return np.asarray(self.rows[-1])

    def parts(self, count: int) -> list[Batch]:
        """Cuts it into equal runs of columns, each with a seed of its own."""
        if count == 1:
            return [self]
        size = len(self.position) // count
        parts = []
        for index in range(count):
            columns = slice(index * size, (index + 1) * size)
            key = (*self.seed.spawn_key, index)
            seed = np.random.SeedSequence(self.seed.entropy, spawn_key=key)
            weights = None if self.weights is None else self.weights[columns]
            parts.append(Batch(self.rows[:, columns], seed, weights))
        return parts


def _bisected(indices: Sequence[int]) -> list[int]:
    """The last, then the middle, then the quarters, and so on."""
    order = list(indices[-1:])
    halves = deque([indices[:-1]])
    while halves:
        if part := halves.popleft():
            middle = len(part) // 2
            order.append(part[middle])
            halves += (part[:middle], part[middle + 1 :])
    return order


def _time_shapes(simulation: Simulation, key_steps: Sequence[int]) -> tuple[Array, Array]:
    """Orthonormal columns, the ray and then a Brownian bridge; and the fraction of the motion's
    variance that each explains, on average over the key steps."""
    count = len(simulation.steps)
    root_years = np.sqrt([step.years for step in simulation.steps])
    keys = sorted({*key_steps, count - 1})
    # The first date on which anything is decided is the likeliest to end a callable product.
    order = list(dict.fromkeys([keys[-1], keys[0], *_bisected(keys), *_bisected(range(count))]))
    shape_count = count if count <= _WHOLE_BRIDGE else _COARSE_BRIDGE
    # Each of these, times the normals, is the motion at the end of one step.
    motions = [root_years * (np.arange(count) <= index) for index in order[: shape_count - 1]]
    shapes = np.linalg.qr(np.column_stack([simulation.ray.weights, *motions]))[0]
    shapes[:, 0] = simulation.ray.weights  # QR may have flipped its sign
    paths = np.cumsum(shapes * root_years[:, None], axis=0)
    return shapes, (paths**2 / np.cumsum(root_years**2)[:, None])[keys].mean(axis=0)


def _driver_shapes(simulation: Simulation, known: Known) -> tuple[Array, Array]:
    """Orthonormal columns, the ray and then principal components, and the variance of each."""
    drivers = simulation.drivers
    count = len(drivers.all)
    direction = drivers.ray(known)[0]
    loadings = drivers.matrix(known) * np.array([driver.weight for driver in drivers.all])[:, None]
    others = np.linalg.qr(np.column_stack([direction, np.eye(count)]))[0][:, 1:]
    components = np.linalg.eigh((loadings @ others).T @ (loadings @ others))[1][:, ::-1]
    shapes = np.eye(simulation.width)
    shapes[:count, :count] = np.column_stack([direction, others @ components])
    weights = np.full(simulation.width, _OTHER_NORMALS_WEIGHT)
    weights[:count] = ((loadings @ shapes[:count, :count]) ** 2).sum(axis=0)
    return shapes, weights


class PathMaker:
    """A batch depends on the seed and on its first point alone, not on who makes it or when."""

    def __init__(
        self, simulation: Simulation, known: Known, key_steps: Sequence[int], seed: int, sobol: bool
    ) -> None:
        """`key_steps` are the indices of the steps that end on the dates that matter most."""
        self.seed = seed
        self.widths: dict[int, float] = {}  # s, by the flat index of c
        self.leader: PathMaker | None = None
        today = simulation.setting.date.toordinal()
        # The start of the first step and the end of each, as ordinal dates.
        self.edges = today + np.array([0.0, *(step.end for step in simulation.steps)])
        self.key_steps = sorted({*key_steps, len(simulation.steps) - 1})
        self.times, time_weights = _time_shapes(simulation, key_steps)
        self.drivers, driver_weights = _driver_shapes(simulation, known)
        self.ray = np.outer(self.times[:, 0], self.drivers[:, 0]).ravel()
        importance = np.outer(time_weights, driver_weights).ravel()
        importance[0] = np.inf
        self.ranked = np.argsort(-importance.round(_TIE_DIGITS), kind="stable")
        self.quasi = min(len(importance), _SOBOL_DIMENSIONS) if sobol else 0  # Sobol dimensions
        keys = numbers.random_bits(np.random.default_rng([seed, 0]), 3 * self.quasi * SCRAMBLES)
        self.keys = keys.reshape(self.quasi, 3, SCRAMBLES, 1).transpose(1, 0, 2, 3)
        wanted = min(max(_CACHED_NUMBERS // len(self.ray), _WORTHWHILE_BATCH), _LARGEST_BATCH)
        affordable = min(wanted, _MOST_NUMBERS // len(self.ray))
        self.most_points = power_of_two_within(affordable) // SCRAMBLES

    def widen(self, simulation: Simulation, known: Known, growth: float) -> None:
        """A payoff that grows with a very volatile level has its mean far out in the tail.

        Its log is about `growth` times the level's. Each c that moves that by more than 1 is drawn
        from a normal that is so many times wider.
        """
        root_years = np.sqrt([step.years for step in simulation.steps])
        in_time = abs(np.cumsum(self.times * root_years[:, None], axis=0)).max(axis=0)
        drivers = simulation.drivers
        shapes = self.drivers[: len(drivers.all)]
        vols = [  # of each level, from each of the drivers' shapes
            model.usual_vol(known) * abs(drivers.exposures(model, known) @ shapes)
            for model in simulation.models.values()
        ]
        moves = (growth * np.outer(in_time, np.max(vols, axis=0, initial=0))).ravel()
        largest = np.argsort(-moves)[:_MOST_WIDENED]
        self.widths = {int(k): min(float(moves[k]), _WIDEST) for k in largest if moves[k] > 1}

    def follow(self, leader: PathMaker) -> None:
        """Takes the paths of the same product on another market, if it has enough drivers and
        starts no later."""
        if len(leader.drivers) < len(self.drivers) or leader.edges[0] > self.edges[0]:
            return
        self.leader = leader
        self.most_points = leader.most_points
        first_key_day = self.edges[1 + self.key_steps[0]]
        self._clock = coupling.aligned(self.edges, leader.edges[0], first_key_day)
        in_time = coupling.mirror(
            self.times[:, 0], leader.times[:, 0], leader.edges, self._clock, self.key_steps
        )
        self._mirror = np.outer(in_time, self.drivers[:, 0]).ravel()

    def _followed(self, leader: PathMaker, batch: Batch) -> Batch:
        """The leader's batch, carried over to these time steps."""
        count = len(batch.position)
        given = batch.normals.reshape(-1, len(leader.drivers), count)[:, : len(self.drivers)]
        generator = np.random.Generator(np.random.SFC64(batch.seed.spawn(1)[0]))
        by_step = given.reshape(len(given), -1)
        normals = coupling.carried(by_step, leader.edges, self._clock, generator)
        rows = np.empty((len(self.ray) + 1, count + PADDING))[:, :count]
        rows[:-1] = normals.reshape(-1, count)
        if self._mirror.any():
            rows[:-1] -= np.outer(2 * self._mirror, self._mirror @ rows[:-1])
        rows[-1] = self.ray @ rows[:-1]
        return replace(batch, rows=rows)

    def _widened(self, components: Array) -> Array | None:
        """Widens the rows of c in place, and gives the paths' weights that make up for it."""
        log_weights = np.zeros(components.shape[1])
        for index, width in self.widths.items():
            log_weights += np.log(width) - components[index] ** 2 * (width**2 - 1) / 2
            components[index] *= width
        return np.exp(log_weights) if self.widths else None

    def _uniforms(self, first: int, points: int, generator: np.random.Generator) -> numbers.Bits:
        """A padded row for each c: Sobol points for the highest ranks, then pseudo-random ones."""
        count = SCRAMBLES * points
        padded = count + PADDING
        bits = np.full((len(self.ranked), padded), 1, dtype=np.uint32)  # the padding is a half
        if self.quasi:
            block = numbers.sobol_block(self.quasi, first, points)
            group = max(1, _SCRAMBLED_AT_ONCE // count)
            for start in range(0, self.quasi, group):
                part = slice(start, min(start + group, self.quasi))
                mixed = numbers.scrambled(block[part, None, :], self.keys[:, part])
                bits[self.ranked[part], :count] = mixed.reshape(-1, count)
        rest = self.ranked[self.quasi :]
        bits[rest] = numbers.random_bits(generator, len(rest) * padded).reshape(-1, padded)
        return bits

    def _spread_over_steps(
        self, by_shape: Array, generator: np.random.Generator, out: Array
    ) -> None:
        """Fills a row of normals for each step, from a row for each shape in time."""
        steps, shapes = self.times.shape
        if shapes == steps:
            np.matmul(self.times, by_shape, out=out)
            return
        # Independent noise everywhere, with its coarse shapes swapped for the given ones.
        numbers.normals(numbers.random_bits(generator, out.size), out.ravel())
        by_shape -= self.times.T @ out
        group = max(_FEWEST_STEPS_AT_ONCE, _ADDED_AT_ONCE // by_shape.shape[1])
        for start in range(0, steps, group):
            out[start : start + group] += self.times[start : start + group] @ by_shape

    def batch(self, first: int, points: int) -> Batch:
        """Points `first` onwards of every scramble. `points` is a power of two that divides it."""
        if self.leader:
            return self._followed(self.leader, self.leader.batch(first, points))
        count = SCRAMBLES * points
        padded = count + PADDING
        steps, shapes = self.times.shape
        width = len(self.drivers)
        # A seed's streams: 0 scrambles, 1 is for batches, and 2 and 3 are for the search's pilot.
        for_normals, for_search = np.random.SeedSequence([self.seed, 1, first]).spawn(2)
        generator = np.random.Generator(np.random.SFC64(for_normals))

        components: Array = np.empty((shapes, width, padded))
        numbers.normals(self._uniforms(first, points, generator).ravel(), components.ravel())
        weights = self._widened(components.reshape(-1, padded)[:, :count])
        rows = np.empty((steps * width + 1, padded))
        rows[-1] = components[0, 0]
        by_shape = (self.drivers @ components if width > 1 else components).reshape(shapes, -1)
        self._spread_over_steps(by_shape, generator, out=rows[:-1].reshape(steps, -1))
        return Batch(rows[:, :count], for_search, weights)
