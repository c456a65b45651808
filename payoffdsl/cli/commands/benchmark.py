"""About payoffdsl itself."""

from __future__ import annotations

from typing import Any

import click

from payoffdsl.answers.answer import Answer
from payoffdsl.cli.options import engine_option, with_progress
from payoffdsl.cli.output import answers


@click.command()
@answers
@click.option(
    "--only",
    multiple=True,
    metavar="SECTION",
    help="Such as new_text, speed, surfaces or unlike_book; docs/benchmark.md lists them.",
)
@click.option(
    "--seconds",
    default=1.0,
    show_default=True,
    help="For each timed run. Below 1, the books and the paths shrink too.",
)
@engine_option
@with_progress
def bench(**arguments: Any) -> Answer:
    """Measures speed and accuracy, beside DAL if it is installed."""
    from payoffdsl.bench.suite import run

    return run(**arguments)
