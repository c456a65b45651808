"""What every answer can do: show itself as tables, JSON, CSV, a workbook or HTML."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from payoffdsl.answers.records import csv_text, plain_data
from payoffdsl.answers.tables import Table, render
from payoffdsl.answers.units import column_unit
from payoffdsl.answers.workbook import Tab, tab_of, workbook_bytes
from payoffdsl.base import files
from payoffdsl.base.files import PathLike

if TYPE_CHECKING:
    from payoffdsl.answers.provenance import Inputs

A = TypeVar("A", bound="Answer")
P = ParamSpec("P")


class Answer:
    """The base of every answer, which is a frozen dataclass whose fields are its JSON keys.

    A subclass gives `_tables`, for people to read. It may replace `_records`, the rows of its CSV;
    `_tabs`, the sheets of its workbook; and `_unit`, the unit of a column in those.
    """

    _inputs = cast("Inputs | None", None)

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _records(self) -> list[dict[str, Any]]:
        return [self.to_dict()]

    def _unit(self, column: str) -> str:
        return column_unit(column, self._inputs.currency if self._inputs else "")

    def _tabs(self) -> list[Tab]:
        return [tab_of("Results", self._records(), self._unit)]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        data: dict[str, Any] = plain_data(self)
        return data

    def to_csv(self) -> str:
        """What `--csv` prints."""
        return csv_text(self._records())

    def to_xlsx(self, path: PathLike) -> None:
        """A workbook with the figures, any warnings, and the inputs."""
        with files.replacing(Path(path)) as scratch:
            scratch.write_bytes(workbook_of(self))

    def __str__(self) -> str:
        return render(self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def tables_of(answer: Answer) -> list[Table]:
    return answer._tables()


def workbook_of(answer: Answer) -> bytes:
    warnings = [[text] for text in getattr(answer, "warnings", ())]
    tabs = list(answer._tabs())
    if warnings:
        tabs.append(Tab("Warnings", ["warning"], warnings))
    if answer._inputs:
        tabs += answer._inputs.tabs()
    return workbook_bytes(tabs)


def inputs_of(answer: Answer) -> Inputs:
    assert answer._inputs
    return answer._inputs


def with_inputs(answer: A, inputs: Inputs) -> A:
    object.__setattr__(answer, "_inputs", inputs)
    return answer


def noting_inputs(question: Callable[P, A]) -> Callable[P, A]:
    """Has the answer remember what it was asked with. BLAS has one thread meanwhile."""
    signature = inspect.signature(question)

    @functools.wraps(question)
    def ask(*arguments: P.args, **keywords: P.kwargs) -> A:
        # `payoff check` needs none of these.
        from payoffdsl.answers.provenance import Inputs
        from payoffdsl.base.blas import one_blas_thread
        from payoffdsl.base.parallel import allowing_threads, cores

        given = signature.bind(*arguments, **keywords).arguments
        options = given.pop("options", {})
        with one_blas_thread(), allowing_threads(options.get("threads") or cores()):
            answer = question(*arguments, **keywords)
        inputs = Inputs()
        for name, value in given.items():
            inputs.note(name, value)
        if "options" in signature.parameters:
            inputs.note_sampling(options, answer)
        return with_inputs(answer, inputs)

    return ask
