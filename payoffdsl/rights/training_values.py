"""The product's value under any choices, on the paths that rules are fitted to.

What no choice affects is simulated once. The rest is worked out as needed, and kept once all the
rules that it depends on are known.
"""

from __future__ import annotations

import functools
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.engines.numpy_engine import OPERATIONS
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion
from payoffdsl.rights.rules import Rule
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.training_formulas import TrainingFormulas
from payoffdsl.rights.training_paths import NUDGED, SEED


class TrainingValues:
    def __init__(self, formulas: TrainingFormulas, known: Known) -> None:
        self.formulas, self.known, self.paths = formulas, known, formulas.paths
        self.rules: dict[int, Rule] = {}
        self._simulated = formulas.simulate(known)
        self._settled: dict[Node, Any] = {}

    @functools.cached_property
    def _eagerness(self) -> Array:
        """How readily each path's parties choose, before their rules are known."""
        spread = np.random.default_rng(SEED).random(self.paths + NUDGED)
        return np.asarray((0.1 / len(self.formulas.decisions)) ** spread * 0.7)

    def mean(self, node: Node) -> float:
        """With every choice made by its rule."""
        return float(self.values([node], -1)[0][: self.paths].mean())

    def _explored(self, index: int) -> Any:
        """A choice that has no rule yet keeps the product alive, or else is made at random."""
        if (to_go_on := self.formulas.decisions[index].right.to_go_on) is not None:
            return to_go_on
        return np.random.default_rng([SEED, index]).random(len(self._eagerness)) < self._eagerness

    def values(self, nodes: Sequence[Node], index: int, choice: bool = False) -> list[Array]:
        """With this choice at that decision, and by their rules at the later ones."""
        formulas = self.formulas

        def step(node: Node) -> Generator[Node, Any, Any]:
            if node in self._simulated:
                return self._simulated[node].astype(float)
            if node.static:
                return float(self.known(node))
            number = formulas.numbers.get(node, -1)
            if node.op == Op.CHOICE and number <= index:
                return choice if number == index else number >= 0 and self._explored(number)
            if node in self._settled:
                return self._settled[node]
            args = []
            for arg in formulas.features(number) if node.op == Op.CHOICE else node.args:
                args.append((yield arg))
            if node.op == Op.CHOICE:
                found = Sample([*map(self._filled, args)], self._filled(0)).holds(
                    self.rules[number]
                )
            else:
                found = OPERATIONS[node.op](*args)
            if formulas.first[node] > index and node in formulas.kept:
                self._settled[node] = found
            return found

        with np.errstate(all="ignore"):
            return [
                *map(self._filled, map(Recursion(step), map(formulas.lowered.__getitem__, nodes)))
            ]

    def _filled(self, value: Any) -> Array:
        return np.broadcast_to(np.asarray(value, float), self.paths + NUDGED)
