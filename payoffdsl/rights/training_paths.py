"""The levels on the paths that rules are fitted to. No term changes them, so they are kept."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from payoffdsl.base.parallel import one_ahead
from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import Bindings, program_of
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.models.simulation import Simulation
from payoffdsl.sampling.paths import SCRAMBLES, PathMaker

Block = NDArray[np.float32]  # a column for each of some paths

NUDGED, NUDGE = 1024, 0.5  # the first paths come again at the end, this much further along the ray
SEED = 2**40 + 1  # apart from any that a user would give for pricing
# Numbers that are kept, of four bytes each: more would suit longer products, and cost memory.
MOST_LEVELS, _MOST_NORMALS = 100e6, 60e6
# A block is long enough to hide Python's cost for each operation, as far as memory allows.
_BLOCK_PATHS, _BLOCK_NUMBERS = 8192, 13e6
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


_LEVELS, _NORMALS = _Latest(MOST_LEVELS), _Latest(_MOST_NORMALS)


def _drawn(maker: PathMaker, paths: int) -> Iterator[Block]:
    """The normals of the paths, and then a block of the nudged ones."""
    height = len(maker.ray) + 1
    affordable = int(min(max(_BLOCK_NUMBERS / height, NUDGED), _BLOCK_PATHS, paths // 2))
    width = 1 << (affordable.bit_length() - 1)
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
    def __init__(
        self, leaves: Sequence[Node], simulation: Simulation, key_steps: Sequence[int]
    ) -> None:
        """`leaves` are the levels, discount factors and normals that the product reads."""
        self.simulation, self.key_steps = simulation, key_steps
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
        maker = PathMaker(self.simulation, known, self.key_steps, SEED, True)
        draws = paths, *(x.tobytes() for x in (maker.times, maker.drivers, maker.ranked))
        bindings = self.kernel.program.bind(known)

        def normals() -> Iterator[Block]:
            drawn = one_ahead(_drawn(maker, paths))
            yield from (
                _NORMALS.get(draws, len(maker.ray) * paths, drawn) if keep_normals else drawn
            )

        key = self._structure, draws, tuple(bindings.numbers.values())
        return key, _LEVELS.get(key, self.height * paths, self._simulated(bindings, normals()))

    def _simulated(self, double: Bindings, normals: Iterable[Block]) -> Iterator[Block]:
        """Single precision takes half the time, but some models' formulas cancel too much."""
        with np.errstate(all="ignore"):
            rounded: dict[Node, Any] = {node: np.float32(x) for node, x in double.numbers.items()}
        single = replace(double, numbers=rounded)
        is_single_enough = None
        block: Any
        for block in normals:
            if is_single_enough is not False:
                levels = self.kernel.values(single, block)
            if is_single_enough is None:
                exact = self.kernel.values(double, block[:, :_CHECKED_PATHS].astype(float))
                allowed = _ROUNDING * (exact.std(axis=1) + _ROUNDING * abs(exact).mean(axis=1))
                errors = abs(levels[:, :_CHECKED_PATHS] - exact).mean(axis=1)
                is_single_enough = bool((errors <= allowed).all())
            if not is_single_enough:
                levels = self.kernel.values(double, block.astype(float))
            yield levels.astype(np.float32)
