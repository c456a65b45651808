"""What every answer can do: show itself as tables, JSON, CSV or HTML."""

from __future__ import annotations

from typing import Any

from payoffdsl.answers.records import csv_text, plain_data
from payoffdsl.answers.tables import Table, render


class Answer:
    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _records(self) -> list[dict[str, Any]]:
        return [self.to_dict()]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        data: dict[str, Any] = plain_data(self)
        return data

    def to_csv(self) -> str:
        """What `--csv` prints."""
        return csv_text(self._records())

    def __str__(self) -> str:
        return render(self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def tables_of(answer: Answer) -> list[Table]:
    return answer._tables()
