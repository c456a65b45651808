"""Prints or saves the answer that a command returns."""

from __future__ import annotations

import functools
import itertools
import json
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer, tables_of
from payoffdsl.answers.tables import render
from payoffdsl.base import files
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.cli.options import Command

_WIDTH_IN_A_FILE = 160  # characters; with no terminal to fit, tables should seldom wrap


@contextmanager
def _notices_to_stderr() -> Iterator[None]:
    """AADC's licence notice and DAL's banner are written to standard output, from C. They must be
    seen, but not inside the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def check_output(output: Path, inputs: Sequence[object]) -> None:
    """Before a long run: the file can be written, and is not one that was read."""
    files.check_writable(output)
    lists = (x.values() if isinstance(x, dict) else x for x in inputs if isinstance(x, list | dict))
    inputs = [*inputs, *itertools.chain.from_iterable(lists)]
    if any(isinstance(name, str) and Path(name).resolve() == output.resolve() for name in inputs):
        raise error(f"{output} is an input, and would be overwritten")


def _text(answer: Answer, form: str, is_terminal: bool) -> str:
    if form == "json":
        return json.dumps(answer.to_dict(), indent=2, allow_nan=False) + "\n"
    if form == "csv":
        return answer.to_csv()
    width = shutil.get_terminal_size().columns if is_terminal else _WIDTH_IN_A_FILE
    return render(tables_of(answer), width, is_terminal) + "\n"


def _form(as_json: bool, as_csv: bool, output: Path | None, is_book: bool) -> str:
    if as_json and as_csv:
        raise error("give --json or --csv, and not both")
    form = output.suffix[1:].lower() if output else "txt"
    if (as_json or as_csv) and form != "xlsx":
        return "json" if as_json else "csv"
    if form not in ("json", "csv", "txt", "xlsx") and not (is_book and form == "parquet"):
        hint = "end its name in .xlsx, .json, .csv or .txt"
        raise error(f"cannot tell what to write to {output}", hint=hint)
    return form


def _save(answer: Answer, form: str, output: Path) -> None:
    """If the disk has filled up meanwhile, the answer is printed, and not lost."""
    try:
        if form == "parquet" and isinstance(answer, payoffdsl.Book):
            answer.to_parquet(output)
        elif form == "xlsx":
            answer.to_xlsx(output)
        else:
            files.write_text(output, _text(answer, form, False))
    except PayoffError:
        click.echo(_text(answer, "csv" if form in ("parquet", "xlsx") else form, False), nl=False)
        raise


def answers(command: Command) -> Command:
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    @click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
    @click.option(
        "--output",
        "-o",
        type=click.Path(path_type=Path),
        help="Write a .xlsx, .json, .csv or .txt file.",
    )
    @functools.wraps(command)
    def run(as_json: bool, as_csv: bool, output: Path | None, **options: Any) -> Answer:
        form = _form(as_json, as_csv, output, is_book="book" in options)
        if output:
            check_output(output, list(options.values()))
        with _notices_to_stderr():
            answer: Answer = command(**options)
        for text in getattr(answer, "warnings", ()):
            click.echo(f"warning: {text}", err=True)
        if output is None:
            click.echo(_text(answer, form, sys.stdout.isatty()), nl=False)
        else:
            _save(answer, form, output)
        return answer

    return run
