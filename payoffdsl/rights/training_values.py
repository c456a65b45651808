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
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion
from payoffdsl.rights.rules import Rule
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.training_formulas import TrainingFormulas
from payoffdsl.rights.training_paths import NUDGED, SEED

# A right that only changes a state is used at random until its rule is known, so that later rules
# see all states. The chance on each date differs by path, evenly in its log, between these bounds.
_MOST_EAGER = 0.7
_LEAST_EAGER = 0.1  # times that, over all the dates together: most such paths never exercise
_BEFORE_ALL = -1  # as a decision's index: every choice is then made by its rule


class TrainingValues:
    """Evaluates formulas on the training paths. The caller fills in `rules`, from the last back."""

    def __init__(self, formulas: TrainingFormulas, known: Known) -> None:
        self.formulas = formulas
        self.known = known
        self.paths = formulas.paths
        self.rules: dict[int, Rule] = {}
        self._simulated = formulas.simulate(known)
        self._settled: dict[Node, Any] = {}

    @functools.cached_property
    def _eagerness(self) -> Array:
        """How readily each path's parties choose, before their rules are known."""
        uniform = np.random.default_rng(SEED).random(self.paths + NUDGED)
        return np.asarray((_LEAST_EAGER / len(self.formulas.decisions)) ** uniform * _MOST_EAGER)

    def under_the_rules(self, node: Node) -> Array:
        """Its value on each path, with every choice made by its rule."""
        return self.values([node], _BEFORE_ALL)[0][: self.paths]

    def mean(self, node: Node) -> float:
        return float(self.under_the_rules(node).mean())

    def _explored(self, index: int) -> Any:
        """A choice that has no rule yet keeps the product alive, or else is made at random."""
        if (to_go_on := self.formulas.decisions[index].right.to_go_on) is not None:
            return to_go_on
        generator = np.random.default_rng([SEED, 1 + index])  # [SEED, 0] is `_eagerness`'s stream
        return generator.random(len(self._eagerness)) < self._eagerness

    def values(self, nodes: Sequence[Node], index: int, choice: bool = False) -> list[Array]:
        """Each node on the paths and then the nudged ones, with `choice` made at decision `index`.
        Later decisions follow their rules, and earlier ones are explored."""
        formulas = self.formulas

        def step(node: Node) -> Generator[Node, Any, Any]:
            if node in self._simulated:
                return self._simulated[node].astype(float)
            if node.static:
                return float(self.known(node))
            if node.op == Op.CHOICE:
                if node not in formulas.indices:
                    return False  # no payment depends on it
                if formulas.indices[node] == index:
                    return choice
                if formulas.indices[node] < index:
                    return self._explored(formulas.indices[node])
            if node in self._settled:
                return self._settled[node]
            args = []
            for arg in formulas.read_by(node):
                args.append((yield arg))
            if node.op == Op.CHOICE:
                sample = Sample([self._filled(arg) for arg in args], self._filled(0))
                value = sample.holds(self.rules[formulas.indices[node]])
            else:
                value = OPERATIONS[node.op](*args)
            if formulas.earliest_choice[node] > index and node in formulas.worth_keeping:
                self._settled[node] = value
            return value

        with np.errstate(all="ignore"):
            evaluate = Recursion(step)
            return [self._filled(evaluate(formulas.lowered[node])) for node in nodes]

    def _filled(self, value: Any) -> Array:
        """A value for every path, even if they all have the same."""
        return np.broadcast_to(np.asarray(value, float), self.paths + NUDGED)
