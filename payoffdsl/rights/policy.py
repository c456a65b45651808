"""The stage's entry point: each right's `choice` becomes comparisons of what is known by then."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from payoffdsl.base.blas import one_blas_thread
from payoffdsl.base.recent import RecentFits
from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Derivation, Derived, Known
from payoffdsl.graph.nodes import CHOSEN, Node, Origin
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import rewrite
from payoffdsl.models.simulation import Simulation
from payoffdsl.product.payoff import Payoff
from payoffdsl.rights.decisions import Decision, whole_value
from payoffdsl.rights.rules import Edge, Flag, Rule, edges_of, folded, shape_of
from payoffdsl.rights.training import Training, rough_prices, trained
from payoffdsl.rights.training_formulas import TrainingFormulas

_RECENT = RecentFits[Training](32)  # enough for a ladder's rungs; a training holds no paths


def _widths(decisions: Sequence[Decision]) -> list[int]:
    """How many features each has."""
    return [len(decision.features) for decision in decisions]


def _given(known: Known) -> frozenset[tuple[str, Number]]:
    """The terms, fixings and quotes, without the inputs that only steer the estimate."""
    steering = ("ray.", "scale.")
    return frozenset((key, x) for key, x in known.inputs.items() if not key.startswith(steering))


class Policy:
    """The rules of all a product's decisions, as conditions in its graph.

    The rules' numbers are inputs of the kernel, with no sensitivity: at the best rule, its own
    movement has no first-order effect. A kernel is reused while the rules keep their shapes.
    """

    def __init__(
        self,
        decisions: Sequence[Decision],
        payoff: Payoff,
        simulation: Simulation,
        identity: Hashable,
        coarser: Policy | None = None,
    ) -> None:
        """`identity` is equal for equal products and settings, whose trainings are shared.
        `coarser` is the same product's policy on fewer time steps, whose rules serve here too."""
        self.decisions = decisions
        self.payoff = payoff
        self.simulation = simulation
        self.identity: Hashable = identity, len(simulation.steps), *_widths(decisions)
        is_alike = coarser is not None and _widths(coarser.decisions) == _widths(decisions)
        self._coarser = coarser if is_alike else None
        self._formulas = None
        if decisions and not is_alike:
            price = whole_value(payoff, decisions[0], simulation)
            self._formulas = TrainingFormulas(decisions, price, simulation)
        payoff.facts.ask(self, lambda known: tuple(map(shape_of, self.training(known).rules)))
        self._rows = 0
        self._conditions: dict[Node, Node] = {}
        for decision, rule in zip(decisions, self.training(payoff.facts.peek).rules, strict=True):
            self._conditions[decision.right.choice] = self._written(rule, decision)

    def initials(self, known: Known) -> list[float]:
        """Logs of each share's earliest fixing, or of its spot. A rate is measured from zero."""
        fixings = sorted(self.payoff.fixings.items(), key=lambda item: item[1][1], reverse=True)
        keys = {name: key for key, (name, _) in fixings}
        return [
            math.log(known.inputs[keys.get(name, f"delta.{name}")])
            if name in self.simulation.models
            else 0.0
            for name in self.underlyings
        ]

    @property
    def underlyings(self) -> list[str]:
        return [level.value[0] for level in self.decisions[-1].right.choice.args]

    def training(self, known: Known) -> Training:
        """The rules for these inputs, which are fitted when first asked for."""
        if self._coarser:
            return self._coarser.training(known)
        if self._formulas is None:
            return Training((), 0, 0.0, 0.0, "", ())
        # By identity, so that a rule can be held while a term moves into another kernel.
        return known.once((self.identity, Training), self._trained)

    def hold(self, known: Known, like: Known) -> None:
        """Gives these inputs the rules of others, in place of a fit of their own."""
        known.once((self.identity, Training), lambda _: self.training(like))

    def _trained(self, known: Known) -> Training:
        formulas = self._formulas
        assert formulas is not None
        start = self.training(known.origin) if known.origin else None
        if start and known.origin:
            moved = {key for key, _ in _given(known.origin) - _given(known)}
            if not moved or (known.is_bumped and all(map(self._is_held_for, moved))):
                return start
        initials = self.initials(known)
        key = self.identity, formulas.fingerprint, tuple(initials), self._lineage(known, formulas)
        return _RECENT.get(key, lambda: trained(formulas, known, initials, start))

    def _is_held_for(self, key: str) -> bool:
        """Whether the rules stay as they are when this input is bumped.

        A rule reads later levels, so it depends on today's spot only if the model does. And
        `solve` fits again only once it has moved a term.
        """
        models = self.simulation.models.values()
        spots = [model.asset.spot for model in models if not model.depends_on_spot]
        return key in spots or key.startswith("term.")

    def _lineage(self, known: Known, formulas: TrainingFormulas) -> Hashable:
        """All the numbers that a training depends on: its own, and those of the one it starts from.

        A fixing that no rule reads, such as today's close in a ladder, is left out.
        """
        unread = self.payoff.fixings.keys() - formulas.inputs
        numbers = frozenset((key, x) for key, x in _given(known) if key not in unread)
        earlier = self._lineage(known.origin, formulas) if known.origin else None
        return numbers, known.is_bumped, earlier

    def rough_prices(self, known: Known, beside: Known) -> tuple[float, float]:
        """Prices for two sets of terms, under quick rules for the first. They need no kernel."""
        assert self._formulas is not None
        with one_blas_thread():
            return rough_prices(self._formulas, known, beside, self.initials(known))

    def derive(self, known: Known) -> Derivation:
        """The values of the leaves that `_written` made, in the same order."""
        edges = [edge for rule in self.training(known).rules for edge in edges_of(rule)]
        values = np.concatenate([part for edge in edges for part in (edge.numbers, edge.weights)])
        return Derivation(values, lambda: np.zeros((len(values), 0)), np.zeros((0, 0)), [])

    def _leaves(self, count: int) -> list[Node]:
        """Leaves for the next so many rows of `derive`."""
        self._rows += count
        rows = range(self._rows - count, self._rows)
        return [self.payoff.graph.leaf(Op.KNOWN, Derived(self, row)) for row in rows]

    def _written(self, rule: Rule, decision: Decision) -> Node:
        """The rule as a condition in the graph."""
        graph = self.payoff.graph
        features = self.applied(decision.features)
        tests: dict[Edge, Node] = {}
        for edge in edges_of(rule):
            numbers = self._leaves(len(edge.numbers))
            weights = self._leaves(len(edge.weights))
            index = graph.dot(weights, [graph.one, *edge.basis.terms(features, numbers)])
            # An index that is marked as rising along the ray has one root, and needs no search.
            test = (graph.make(Op.RISING, index * edge.trend) if edge.trend else index) >= 0
            graph.origins[test] = Origin(decision.right.written.span, decision.right.day)
            tests[edge] = ~test if edge.trend < 0 else test

        def leaf(part: bool | Edge | Flag) -> Node:
            if isinstance(part, Flag):
                return features[part.column] >= part.least
            return graph.const(part) if isinstance(part, bool) else tests[part]

        condition: Node = folded(rule, leaf)
        return condition

    def applied(self, roots: Sequence[Node]) -> list[Node]:
        """The formulas with a rule for each choice. A right that changes no payment is not used."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            return self._conditions.get(node, node.graph.false) if node.op == Op.CHOICE else None

        return rewrite(roots, rule, lambda node: node.flags & CHOSEN)
