"""One decision on some paths: what was known on each, and what exercising gained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.rules import Edge, Flag, Rule, folded


def weighted(weights: Array, terms: Array) -> Array:
    """Σ weight × term, on each path, in the precision of the terms."""
    return weights.astype(terms.dtype) @ terms


class Sample:
    """A row for each feature, and the gains. It remembers the terms and indices worked out."""

    def __init__(self, features: Sequence[Array], gains: Array) -> None:
        """Single precision is ample beside the noise in the gains, and twice as fast."""
        self.features: list[Any] = [np.asarray(x, np.float32) for x in features]
        self.gains = gains
        self._terms: dict[object, Any] = {}
        self._indices: dict[Edge, Array] = {}

    def __len__(self) -> int:
        return len(self.gains)

    def where(self, chosen: Any) -> Sample:
        """The paths in a slice, or where a mask is true."""
        if not isinstance(chosen, slice):
            if chosen.all():
                return self
            chosen = np.flatnonzero(chosen)  # far faster to index by than a mask
        part = Sample([x[chosen] for x in self.features], self.gains[chosen])
        if isinstance(chosen, slice):
            part._terms = {key: terms[:, chosen] for key, terms in self._terms.items()}
        return part

    def terms(self, edge: Edge) -> Array:
        """A row for each of the edge's weights: ones, and then the terms of its basis."""
        key = edge.basis, edge.numbers.tobytes()
        if key not in self._terms:
            rows = edge.basis.terms(self.features, edge.numbers.tolist())
            self._terms[key] = np.array([np.ones(len(self), np.float32), *rows])
        terms: Array = self._terms[key]
        return terms

    def index(self, edge: Edge) -> Array:
        """The edge's index on each path."""
        if edge not in self._indices:
            self._indices[edge] = weighted(edge.weights, self.terms(edge))
        return self._indices[edge]

    def holds(self, rule: Rule, forced: Edge | None = None, to: bool = False) -> Any:
        """Whether the rule exercises on each path. A `forced` edge is set `to` true or false."""

        def leaf(part: bool | Edge | Flag) -> Any:
            if part is forced:
                return np.full(len(self), to)
            if isinstance(part, bool):
                return np.full(len(self), part)
            if isinstance(part, Flag):
                return self.features[part.column] >= part.least
            return self.index(part) >= 0

        return folded(rule, leaf)

    def decided_by(self, edge: Edge, rule: Rule) -> Any:
        """The paths on which the rest of the rule leaves the matter to this edge."""
        return self.holds(rule, edge, True) & ~self.holds(rule, edge, False)
