"""What must be worked out to fit a product's rules, in three layers.

The levels depend on the market alone. The `simulated` formulas of them depend on the terms too, but
on no choice. The rest depend on the choices.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Generator, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import in_primitives, program_of
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import CHOSEN, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion, postorder, rewrite
from payoffdsl.models.simulation import Simulation
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.training_paths import MOST_LEVELS, NUDGED, TrainingPaths

_FEWEST_PATHS, _MOST_PATHS = 2**13, 2**17
# What a fit may cost: numbers in memory, operations to simulate, and samples to learn from.
# A rule's loss to noise halves when its paths double.
_MOST_NUMBERS, _MOST_STEPS, _MOST_SAMPLES = 60e6, 3.5e9, 5e6
_FROM_THE_MODELS = (Op.LEVEL, Op.DISCOUNT, Op.NORMAL)


def _all_below(roots: Sequence[Node]) -> list[Node]:
    """With the formulas that `known` leaves stand for."""
    order = postorder(roots)
    inner = [node.value for node in order if isinstance(node.value, Node)]
    return list(dict.fromkeys([*_all_below(inner), *order])) if inner else order


def _fingerprint(order: Sequence[Node]) -> bytes:
    """Equal for the same formulas in any graph."""
    places = {node: place for place, node in enumerate(order)}
    digest = hashlib.blake2b()
    for node in order:
        is_named = node.op in (Op.CONST, *_FROM_THE_MODELS) or isinstance(node.value, str)
        parts = node.op.name, node.value if is_named else None, [places[x] for x in node.args]
        digest.update(repr(parts).encode())
    return digest.digest()


def _outermost_conditions(formulas: Sequence[Node]) -> list[Node]:
    arithmetic = postorder(formulas, lambda node: not (node.static or node.is_condition))
    parts = [*formulas, *(arg for node in arithmetic for arg in node.args)]
    return list(dict.fromkeys(x for x in parts if x.is_condition and not x.static))


def _kernel_of(formulas: Sequence[Node], given: Mapping[Node, Node]) -> NumpyKernel:
    return NumpyKernel(program_of(rewrite(formulas, lambda node, _: given.get(node))))


def _in_double_precision(kernel: NumpyKernel, rows: Sequence[Any]) -> list[Any]:
    """The rows that it reads, so that amounts that are equal on paper still compare as equal."""
    read = {leaf.value for leaf in kernel.program.normals}
    return [row.astype(float) if index in read else row for index, row in enumerate(rows)]


# The latest script's conditions, block by block. A daily barrier is most of a script's work, and
# solving for a coupon does not change it.
_KEPT_CONDITIONS: dict[Hashable, list[Any]] = {}


class TrainingFormulas:
    """The nodes of all decisions, as the NumPy engine's operations."""

    def __init__(self, decisions: Sequence[Decision], price: Node, simulation: Simulation) -> None:
        """`price` is the value today of all the payments, under any choices."""
        self.decisions, self.price, self.simulation = decisions, price, simulation
        written = [price, *(x for d in decisions for x in (d.value, d.reach, *d.features))]
        nodes = _all_below(written)
        self.fingerprint = _fingerprint(nodes)
        self.inputs = {node.value for node in nodes if isinstance(node.value, str)}
        self.lowered = dict(zip(written, in_primitives(written), strict=True))
        self.numbers = {decision.right.choice: index for index, decision in enumerate(decisions)}
        order = postorder(self.lowered.values(), lambda node: node.flags & CHOSEN)
        earliest = Recursion(self._earliest)
        self.first = {node: earliest(node) for node in order}  # the earliest choice that each reads
        shared = (x for node in order for x in node.args if self.first.get(x, 0) > self.first[node])
        self.kept = {*shared, *self.numbers, *self.lowered.values()}
        read = [
            *self.lowered.values(),
            *(x for node in order if node.op != Op.CHOICE for x in node.args),
        ]
        self.simulated = list(dict.fromkeys(x for x in read if not (x.static or x.flags & CHOSEN)))

        graph = simulation.graph
        leaves = [x for x in postorder(self.simulated) if x.op in _FROM_THE_MODELS]
        times = {simulation.curves.time(decision.right.day) for decision in decisions}
        key_steps = [index for index, step in enumerate(simulation.steps) if step.end in times]
        self.levels = TrainingPaths(leaves, simulation, key_steps)
        # These kernels are given a row for each level, where others are given one for each normal.
        rows = {leaf: graph.leaf(Op.NORMAL, row) for row, leaf in enumerate(leaves)}
        conditions = _outermost_conditions(self.simulated)
        self._conditions = _kernel_of(conditions, rows)
        for row, condition in enumerate(conditions, len(leaves)):
            rows[condition] = graph.leaf(Op.NORMAL, row).test(0.5)
        self._formulas = _kernel_of(self.simulated, rows)

    def _earliest(self, node: Node) -> Generator[Node, int, int]:
        earliest = self.numbers.get(node, len(self.decisions))
        for arg in self.features(earliest) if node in self.numbers else node.args:
            earliest = min(earliest, (yield arg)) if arg.flags & CHOSEN else earliest
        return earliest

    def features(self, index: int) -> list[Node]:
        return [self.lowered[x] for x in self.decisions[index].features]

    @functools.cached_property
    def paths(self) -> int:
        """As many as time and memory allow."""
        switches = sum(x.right.to_go_on is None for x in self.decisions)
        operations = self.levels.operations + self._conditions.program.size
        operations += self._formulas.program.size
        affordable = min(
            _MOST_NUMBERS / (len(self.simulated) + len(self.decisions)),
            MOST_LEVELS / max(self.levels.height, 1),
            _MOST_STEPS / (operations + 10 * self.simulation.position.value),
            _MOST_SAMPLES
            / (sum(1 if x.observed > 1 else 0.2 for x in self.decisions) + switches**2 / 20),
        )
        return 1 << (min(max(int(affordable), _FEWEST_PATHS), _MOST_PATHS).bit_length() - 1)

    def simulate(self, known: Known) -> dict[Node, Any]:
        """Each of the `simulated` formulas, on the paths and then on the nudged ones."""
        direction = self.simulation.drivers.ray(known)[0]
        aimed = known.bumped({f"ray.{k}": float(x) for k, x in enumerate(direction)})
        for_conditions = self._conditions.program.bind(aimed)
        for_formulas = self._formulas.program.bind(aimed)
        levels_key, blocks = self.levels.blocks(aimed, self.paths, known.origin is not None)
        key = self.fingerprint, levels_key, tuple(for_conditions.numbers.values())
        conditions = list(_KEPT_CONDITIONS.get(key, ()))
        rows = np.empty((len(self.simulated), self.paths + NUDGED), np.float32)
        first = 0
        for index, block in enumerate(blocks):
            if index == len(conditions):
                levels = _in_double_precision(self._conditions, list(block))
                conditions.append(self._conditions.values(for_conditions, levels) > 0)
            given = _in_double_precision(self._formulas, [*block, *conditions[index]])
            last = first + block.shape[1]
            rows[:, first:last] = self._formulas.values(for_formulas, given)
            first = last
        _KEPT_CONDITIONS.clear()
        _KEPT_CONDITIONS[key] = conditions
        if not np.isfinite(rows).all():  # pricing reports a formula that has no value
            np.nan_to_num(rows, copy=False)
        return dict(zip(self.simulated, rows, strict=True))
