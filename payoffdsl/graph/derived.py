"""Inputs of a kernel that are worked out from other inputs, such as a fit's coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from payoffdsl.base.arrays import Array
    from payoffdsl.graph.facts import Known
    from payoffdsl.graph.nodes import Node


class Derivation(NamedTuple):
    """The numbers follow from some parameters, and those from nodes that no path changes."""

    values: Array
    by_parameters: Callable[[], Array]  # a row for each value; a price alone does not ask for it
    by_causes: Array  # a row for each parameter
    causes: Sequence[Node]


class Deriver(Protocol):
    def derive(self, known: Known) -> Derivation: ...


class Derived(NamedTuple):
    """What an `input` or a `known` leaf holds in place of a name."""

    deriver: Deriver
    row: int
