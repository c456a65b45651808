"""The paths on which rules are fitted, and the product's value on them under any choices.

What no choice affects is simulated once. The rest is worked out as needed, and kept once all the
rules that it depends on are known.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.numpy_engine import OPERATIONS, NumpyKernel
from payoffdsl.engines.program import in_primitives, program_of
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import CHOSEN, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion, postorder
from payoffdsl.models.simulation import Simulation
from payoffdsl.rights.decisions import Decision
from payoffdsl.rights.rules import Rule
from payoffdsl.rights.samples import Sample
from payoffdsl.sampling.paths import SCRAMBLES, PathMaker

NUDGED, NUDGE = 1024, 0.5  # the first paths come again at the end, this much further along the line
_SEED = 2**40 + 1  # apart from any that a user would give for pricing
_FEWEST_PATHS, _MOST_PATHS = 2**13, 2**17
_MOST_NUMBERS, _MOST_STEPS, _MOST_SAMPLES = 60e6, 3e9, 5e6


class Script:
    """The nodes of all decisions, as the NumPy engine's operations."""

    def __init__(self, decisions: Sequence[Decision], simulation: Simulation) -> None:
        self.decisions, self.simulation = decisions, simulation
        written = [x for d in decisions for x in (d.value, d.reach, *d.features)]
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
        self.kernel = NumpyKernel(program_of(simulation.realised(self.simulated)))

    def _earliest(self, node: Node) -> Generator[Node, int, int]:
        found = self.numbers.get(node, len(self.decisions))
        for arg in self.features(found) if node in self.numbers else node.args:
            found = min(found, (yield arg)) if arg.flags & CHOSEN else found
        return found

    def features(self, index: int) -> list[Node]:
        return [self.lowered[x] for x in self.decisions[index].features]

    @property
    def paths(self) -> int:
        """As many as time and memory allow."""
        switches = sum(x.right.to_go_on is None for x in self.decisions)
        affordable = min(
            _MOST_NUMBERS / (len(self.simulated) + len(self.decisions)),
            _MOST_STEPS / (self.kernel.program.size + 10 * self.simulation.position.value),
            _MOST_SAMPLES
            / (sum(1 if x.observed > 1 else 0.2 for x in self.decisions) + switches**2 / 20),
        )
        return 1 << (min(max(int(affordable), _FEWEST_PATHS), _MOST_PATHS).bit_length() - 1)


class Rehearsal:
    def __init__(self, script: Script, known: Known) -> None:
        self.script, self.known, self.paths = script, known, script.paths
        self.rules: dict[int, Rule] = {}
        self._simulated = dict(zip(script.simulated, self._simulate(), strict=True))
        self._settled: dict[Node, Any] = {}
        # How readily each path's parties choose, before their rules are known.
        spread = np.random.default_rng(_SEED).random(self.paths + NUDGED)
        self._eagerness = (0.1 / len(script.decisions)) ** spread * 0.7

    def _simulate(self) -> Any:
        script, simulation = self.script, self.script.simulation
        times = {simulation.curves.time(decision.right.day) for decision in script.decisions}
        keys = [index for index, step in enumerate(simulation.steps) if step.end in times]
        direction = simulation.drivers.line(self.known)[0]
        known = self.known.bumped({f"line.{k}": float(x) for k, x in enumerate(direction)})
        maker, bound = (
            PathMaker(simulation, known, keys, _SEED, True),
            script.kernel.program.bind(known),
        )
        points = min(maker.most_points, self.paths // SCRAMBLES // 2)
        rows = np.empty((len(script.simulated), self.paths + NUDGED), np.float32)
        for first in range(0, self.paths // SCRAMBLES, points):
            batch, start = maker.batch(first, points), first * SCRAMBLES
            rows[:, start : start + points * SCRAMBLES] = script.kernel.values(bound, batch.rows)
            if (count := min(NUDGED - start, points * SCRAMBLES)) > 0:
                moved = batch.rows[:, :count] + NUDGE * np.append(maker.line, 1)[:, None]
                rows[:, self.paths + start :][:, :count] = script.kernel.values(bound, moved)
        return np.nan_to_num(rows, copy=False)  # pricing reports a formula that has no value

    def _explored(self, index: int) -> Any:
        """A choice that has no rule yet keeps the product alive, or else is made at random."""
        if (to_go_on := self.script.decisions[index].right.to_go_on) is not None:
            return to_go_on
        return np.random.default_rng([_SEED, index]).random(len(self._eagerness)) < self._eagerness

    def values(self, nodes: Sequence[Node], index: int, choice: bool = False) -> list[Array]:
        """With this choice at that decision, and by their rules at the later ones."""
        script = self.script

        def step(node: Node) -> Generator[Node, Any, Any]:
            if node in self._simulated:
                return self._simulated[node].astype(float)
            if node.static:
                return float(self.known(node))
            if node in self._settled:
                return self._settled[node]
            number = script.numbers.get(node, -1)
            if node.op == Op.CHOICE and number <= index:
                return choice if number == index else number >= 0 and self._explored(number)
            args = []
            for arg in script.features(number) if node.op == Op.CHOICE else node.args:
                args.append((yield arg))
            if node.op == Op.CHOICE:
                found = Sample([*map(self._filled, args)], self._filled(0)).holds(
                    self.rules[number]
                )
            else:
                found = OPERATIONS[node.op](*args)
            if script.first[node] > index and node in script.kept:
                self._settled[node] = found
            return found

        with np.errstate(all="ignore"):
            return [
                *map(self._filled, map(Recursion(step), map(script.lowered.__getitem__, nodes)))
            ]

    def _filled(self, value: Any) -> Array:
        return np.broadcast_to(np.asarray(value, float), self.paths + NUDGED)
