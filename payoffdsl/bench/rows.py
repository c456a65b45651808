"""The benchmark's answer: each measure beside its target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from payoffdsl.answers.answer import Answer
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table


@dataclass(frozen=True)
class Reading:
    measure: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    def cells(self) -> list[str]:
        target = ""
        is_met = True
        if self.at_least is not None:
            target = f"≥ {self.at_least:g}"
            is_met = self.value >= self.at_least
        elif self.at_most is not None:
            target = f"≤ {self.at_most:g}"
            is_met = self.value <= self.at_most
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return [
            self.measure,
            value,
            target,
            ("met" if is_met else "MISSED") if target else "",
            self.detail,
        ]


@dataclass(frozen=True)
class Benchmark(Answer):
    engine: str
    rows: tuple[Reading, ...]
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(row) for row in self.rows]

    def _tables(self) -> list[Table]:
        note = (
            "Publishing figures obtained with AADC needs its vendor's consent."
            if self.engine == "aadc"
            else ""
        )
        header = ["measure", "value", "target", "", "detail"]
        return [
            Table(
                f"Benchmark, {self.engine} engine",
                header,
                [x.cells() for x in self.rows],
                note,
                (0, 3, 4),
            )
        ]
