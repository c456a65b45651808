"""About trades that are running: one product, or a book."""

from __future__ import annotations

from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer
from payoffdsl.cli.options import (
    resume_option,
    scheduler_option,
    simulation_options,
    with_market,
    with_product_or_book,
)
from payoffdsl.cli.output import answers


@click.command()
@answers
@with_product_or_book
@with_market
@resume_option
@simulation_options
@scheduler_option
def status(**arguments: Any) -> Answer:
    """What has happened to a trade or a book, what comes next, and how near the barriers are."""
    return payoffdsl.status(**arguments)


@click.command()
@answers
@with_product_or_book
@click.option("--from", "earlier", required=True, metavar="FILE", help="The earlier market.")
@click.option("--to", "later", required=True, metavar="FILE", help="The later market.")
@resume_option
@simulation_options
@scheduler_option
def pnl(earlier: str, later: str, **arguments: Any) -> Answer:
    """What a trade or a book made between two markets, and why."""
    first, second = map(payoffdsl.load_market, (earlier, later))
    return payoffdsl.pnl(earlier=first, later=second, **arguments)


@click.command()
@answers
@with_product_or_book
@with_market
@click.option("--scenarios", required=True, metavar="FILE", help="Named sets of moves, in TOML.")
@resume_option
@simulation_options
@scheduler_option
def stress(**arguments: Any) -> Answer:
    """Prices a trade or a book under named scenarios."""
    return payoffdsl.stress(**arguments)
