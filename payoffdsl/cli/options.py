"""Options that several commands share, and how an answer is printed."""

from __future__ import annotations

import functools
import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.base import files
from payoffdsl.base.errors import error
from payoffdsl.base.spellings import exact_number
from payoffdsl.desk.answers import Answer, render

Command = Callable[..., Any]
_QUIET_SECONDS = 1.0  # a run shorter than this shows no progress bar


def number(text: str) -> float:
    if (value := exact_number(text)) is None:
        raise error(f"`{text}` is not a number", hint="write it as 98.5 or 2%")
    return float(value)


def assignments(texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise error(f"--set {text} gives no value", hint="write --set NAME=VALUE")
    return {name.strip(): value for name, value in (text.split("=", 1) for text in texts)}


def _all(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(
        lambda inner, add: add(inner), reversed(decorators), command
    )


set_option = click.option(
    "--set", "terms", multiple=True, metavar="NAME=VALUE", help="Override a term. May be repeated."
)
greeks_option = click.option(
    "--greeks",
    type=click.Choice(["none", "first", "all"]),
    default="first",
    show_default=True,
    help="`all` adds gamma, cross-gamma, vanna and volga.",
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."
)
currency_option = click.option(
    "--currency", help="Needed if the market has several rates and the underlying names none."
)
notional_option = click.option(
    "--notional",
    type=float,
    help="Getting back less is a loss. [default: `notional`, or the largest fixed payment]",
)
simulation_options = _all(
    click.option("--paths", type=int, help="Number of paths. [default: 65536]"),
    click.option("--seed", type=int, default=0, show_default=True),
    click.option("--threads", type=int, help="[default: all cores]"),
    click.option(
        "--engine", type=click.Choice(["aadc", "numpy"]), help="[default: aadc, if installed]"
    ),
    click.option("--steps", type=int, help="Time steps a year, for models that need them."),
)


def with_product(command: Command) -> Command:
    """Turns FILE and --set into a `product`."""

    @functools.wraps(command)
    def load(file: str, terms: Sequence[str], **options: Any) -> Any:
        return command(product=payoffdsl.load_product(file, assignments(terms)), **options)

    return _all(click.argument("file"), set_option)(load)


def with_market(required: bool = True) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        @functools.wraps(command)
        def load(market: str | None, **options: Any) -> Any:
            return command(
                market=None if market is None else payoffdsl.load_market(market), **options
            )

        return click.option(
            "--market", required=required, metavar="FILE", help="The market, in TOML."
        )(load)

    return add


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    started = time.monotonic()
    bars: list[Any] = []
    with ExitStack() as stack:

        def update(done: int, total: int) -> None:
            if not bars and sys.stderr.isatty() and time.monotonic() - started > _QUIET_SECONDS:
                from rich.console import Console
                from rich.progress import Progress

                bars.append(
                    stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                )
                bars[0].add_task("Working")
            for bar in bars:
                bar.update(bar.task_ids[0], completed=done, total=total)

        yield update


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


def warn(warnings: Sequence[str]) -> None:
    for text in warnings:
        click.echo(f"warning: {text}", err=True)


def check_output(output: Path, inputs: Sequence[object]) -> None:
    """Before a long run: the file can be written, and is not one that was read."""
    if not output.parent.is_dir() or output.is_dir():
        raise error(f"cannot write {output}: it is a folder, or its folder does not exist")
    if any(isinstance(name, str) and Path(name).resolve() == output.resolve() for name in inputs):
        raise error(f"{output} is an input, and would be overwritten")


def _text(answer: Answer, form: str, is_terminal: bool) -> str:
    if form == "json":
        return json.dumps(answer.to_dict(), indent=2, allow_nan=False) + "\n"
    if form == "csv":
        return answer.to_csv()
    return (
        render(
            answer._tables(),
            shutil.get_terminal_size().columns if is_terminal else 160,
            is_terminal,
        )
        + "\n"
    )


def answers(command: Command) -> Command:
    """Gives the command a `progress` callback, and prints or saves the answer that it returns."""

    @functools.wraps(command)
    def run(as_json: bool, as_csv: bool, output: Path | None, **options: Any) -> Answer:
        if as_json and as_csv:
            raise error("give --json or --csv, and not both")
        form = (
            "json"
            if as_json
            else "csv"
            if as_csv
            else output.suffix[1:].lower()
            if output
            else "txt"
        )
        if form not in ("json", "csv", "txt", *["parquet"] * ("book" in options)):
            raise error(
                f"cannot tell what to write to {output}", hint="end its name in .json, .csv or .txt"
            )
        if output:
            check_output(output, list(options.values()))
        with _notices_to_stderr(), progress_bar() as progress:
            answer: Answer = command(progress=progress, **options)
        warn(getattr(answer, "warnings", ()))
        if output is None:
            click.echo(_text(answer, form, sys.stdout.isatty()), nl=False)
        elif form == "parquet" and isinstance(answer, payoffdsl.Book):
            answer.to_parquet(output)
        else:
            files.write_text(output, _text(answer, form, False))
        return answer

    return _all(
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
        click.option("--csv", "as_csv", is_flag=True, help="Print CSV."),
        click.option(
            "--output", "-o", type=click.Path(path_type=Path), help="Write to this file instead."
        ),
    )(run)
