"""The levels on the paths that rules are fitted to. No term changes them, so they are kept."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.arrays import Array
from payoffdsl.base.parallel import one_ahead
from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import Bindings, program_of
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.models.simulation import Simulation
from payoffdsl.sampling.paths import SCRAMBLES, PathMaker, power_of_two_within

Block = NDArray[np.float32]  # a column for each of some paths

# The first paths come again at the end, further along the ray, to show which way an index moves.
NUDGED = 1024  # paths: enough to see a slope that has the wrong sign on one path in fifty
NUDGE = 0.5  # deviations along the ray: far enough to see past a small wiggle
SEED = 2**40 + 1  # apart from any that a user would give for pricing
# Numbers that are kept, of four bytes each: more would suit longer products, and cost memory.
MOST_LEVELS = 100e6
_MOST_NORMALS = 60e6
_BLOCK_PATHS = 8192  # enough to hide Python's cost for each operation
_BLOCK_NUMBERS = 13e6  # a long path gets a narrower block, to keep its normals to about 50 MB
_CHECKED_PATHS = 64  # in both precisions; cancellation spoils all paths alike, so few will do
_ROUNDING = 1e-3  # of a level's spread: far more than single precision loses, and no harm to a rule


class _Latest:
    """Keeps the blocks that were last asked for, unless they are too large."""

    def __init__(self, most_numbers: float) -> None:
        self._most_numbers = most_numbers
        self._kept: dict[Hashable, list[Block]] = {}

    def get(self, key: Hashable, numbers: int, blocks: Iterator[Block]) -> Iterable[Block]:
        """`blocks` is a generator, which does no work unless it is needed."""
        if (kept := self._kept.get(key)) is not None:
            return kept
        if numbers > self._most_numbers:
            return blocks
        self._kept = {}  # first, so that two sets are never in memory
        kept = list(blocks)
        self._kept = {key: kept}
        return kept


_LEVELS = _Latest(MOST_LEVELS)
_NORMALS = _Latest(_MOST_NORMALS)


def _is_close(rounded: Array, exact: Array) -> bool:
    """Whether each row's error is small beside its spread, or its size if it has no spread."""
    allowed = _ROUNDING * (exact.std(axis=1) + _ROUNDING * abs(exact).mean(axis=1))
    return bool((abs(rounded - exact).mean(axis=1) <= allowed).all())


def _drawn(maker: PathMaker, paths: int) -> Iterator[Block]:
    """The normals of the paths, and then a block of the nudged ones."""
    height = len(maker.ray) + 1
    affordable = int(min(max(_BLOCK_NUMBERS / height, NUDGED), _BLOCK_PATHS, paths // 2))
    width = power_of_two_within(affordable)
    batch = min(maker.most_points * SCRAMBLES, width)
    for first in range(0, paths, width):
        block = np.empty((height, width), np.float32)
        for start in range(0, width, batch):
            rows = maker.batch((first + start) // SCRAMBLES, batch // SCRAMBLES).rows
            block[:, start : start + batch] = rows
        if first == 0:
            nudged = block[:, :NUDGED] + NUDGE * np.append(maker.ray, 1)[:, None]
        yield block
    yield nudged.astype(np.float32)


class TrainingPaths:
    """Simulates the levels that a product reads, in blocks of paths."""

    def __init__(
        self, leaves: Sequence[Node], simulation: Simulation, key_steps: Sequence[int]
    ) -> None:
        """`leaves` are the levels, discount factors and normals that the product reads."""
        self.simulation = simulation
        self.key_steps = key_steps
        self.kernel = NumpyKernel(program_of(simulation.realised(leaves)))
        self.operations = self.kernel.program.size
        self.height = len(leaves)
        # Equal in any compilation that would simulate the same.
        self._structure = (
            simulation.setting,
            tuple(simulation.steps),
            simulation.resolution.decisions,
            tuple((leaf.op, leaf.value) for leaf in leaves),
            self.operations,
        )

    def blocks(
        self, known: Known, paths: int, keep_normals: bool
    ) -> tuple[Hashable, Iterable[Block]]:
        """A key that is equal for equal levels, and blocks with a row for each leaf. Normals are
        worth keeping if other markets are to follow."""
        maker = PathMaker(self.simulation, known, self.key_steps, SEED, sobol=True)
        draws = paths, *(x.tobytes() for x in (maker.times, maker.drivers, maker.ranked))
        bindings = self.kernel.program.bind(known)

        def normals() -> Iterator[Block]:
            drawn = one_ahead(_drawn(maker, paths))
            if keep_normals:
                yield from _NORMALS.get(draws, len(maker.ray) * paths, drawn)
            else:
                yield from drawn

        key = self._structure, draws, tuple(bindings.numbers.values())
        return key, _LEVELS.get(key, self.height * paths, self._simulated(bindings, normals()))

    def _simulated(self, double: Bindings, normals: Iterable[Block]) -> Iterator[Block]:
        """Single precision takes half the time, but some models' formulas cancel too much."""
        with np.errstate(all="ignore"):
            rounded: dict[Node, Any] = {node: np.float32(x) for node, x in double.numbers.items()}
        single = replace(double, numbers=rounded)
        is_single_enough = None  # until the first block has been tried both ways
        block: Any
        for block in normals:
            if is_single_enough is not False:
                levels = self.kernel.values(single, block)
            if is_single_enough is None:
                exact = self.kernel.values(double, block[:, :_CHECKED_PATHS].astype(float))
                is_single_enough = _is_close(levels[:, :_CHECKED_PATHS], exact)
            if not is_single_enough:
                levels = self.kernel.values(double, block.astype(float))
            yield levels.astype(np.float32)
