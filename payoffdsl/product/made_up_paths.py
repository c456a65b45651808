"""Works a product's formulas out on one path that is made up, with no model."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping
from typing import Any

from payoffdsl.graph.exact import Number
from payoffdsl.graph.known import Known

# The day is None between closes. A rate is the log of what this gives.
LevelAt = Callable[[str, datetime.date | None], float]


class _Inputs(dict[Any, Number]):
    def __init__(self, inputs: Mapping[str, Number], level: LevelAt) -> None:
        super().__init__(inputs)
        self.level = level

    def __missing__(self, leaf: Any) -> Number:
        return self.level(*leaf) if isinstance(leaf, tuple) else False  # no right is used


def on_path(inputs: Mapping[str, Number], level: LevelAt) -> Known:
    return Known(_Inputs(inputs, level))
