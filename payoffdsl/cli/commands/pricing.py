"""Prices and Greeks, of one product or of a book."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer
from payoffdsl.cli.options import (
    greeks_option,
    resume_option,
    scheduler_option,
    simulation_options,
    with_market,
    with_optional_market,
    with_product,
)
from payoffdsl.cli.output import answers


@click.command()
@answers
@with_product
@with_market
@greeks_option
@click.option(
    "--tolerance",
    type=float,
    help="Add paths until the price's and the deltas' standard errors are within this.",
)
@simulation_options
@scheduler_option
def price(**arguments: Any) -> Answer:
    """The price and the Greeks, each with a standard error."""
    return payoffdsl.price(**arguments)


@click.command()
@answers
@with_product
@with_optional_market
@click.option("--latex", is_flag=True, help="Give formulas in LaTeX.")
@simulation_options
def explain(**arguments: Any) -> Answer:
    """Lists the indicators. With a market, splits each Greek among them."""
    return payoffdsl.explain(**arguments)


@click.command()
@answers
@with_product
@with_market
@click.option(
    "--method", "methods", multiple=True, help="Run only this one beside ours. May be repeated."
)
@click.option(
    "--width", default=0.05, show_default=True, help="Of the smoothing, in standard deviations."
)
@simulation_options
def compare(methods: Sequence[str], **arguments: Any) -> Answer:
    """Takes the Greeks by our method and by its rivals."""
    if methods:
        arguments["methods"] = methods
    return payoffdsl.compare(**arguments)


@click.command()
@answers
@click.argument("book")
@with_market
@greeks_option
@resume_option
@simulation_options
@scheduler_option
def book(**arguments: Any) -> Answer:
    """Prices a book of trades. --output also takes a .parquet file."""
    return payoffdsl.price_book(**arguments)
