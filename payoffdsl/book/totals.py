"""Adds trades up, by currency."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import error

_LARGEST = 1e140  # of a position's figure: the squares in a total's error bar must not overflow


def position(figures: Mapping[str, Array], quantity: float) -> dict[str, Array]:
    """The figures of the whole quantity, from those of one unit."""
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = {key: quantity * values for key, values in figures.items()}
    if not all(abs(values).max() < _LARGEST for values in scaled.values()):
        raise error("the position is too large to hold", hint="check the quantity")
    return scaled


class Totals:
    """Trades share their paths, so they are added scramble by scramble."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[str, Array]] = {}

    def add(self, currency: str, figures: Mapping[str, Array]) -> None:
        """All of them, or none if it raises."""
        sums = self._sums.get(currency, {})
        changed = {key: sums.get(key, 0.0) + values for key, values in figures.items()}
        self._sums[currency] = sums | changed

    def by_currency(self) -> dict[str, dict[str, Array]]:
        return dict(sorted(self._sums.items()))
