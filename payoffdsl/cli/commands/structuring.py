"""A structurer's questions about a product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer
from payoffdsl.base import files
from payoffdsl.base.errors import error
from payoffdsl.cli.options import (
    Command,
    greeks_option,
    histories,
    notional_option,
    simulation_options,
    target_options,
    with_market,
    with_optional_market,
    with_product,
    with_progress,
)
from payoffdsl.cli.output import answers, check_output
from payoffdsl.inputs.axes import axes_in, axis_in, number


@click.command()
@answers
@with_product
@with_market
@target_options
@simulation_options
def solve(**arguments: Any) -> Answer:
    """Finds the value of a term that gives a price."""
    return payoffdsl.solve(**arguments)


@click.command()
@answers
@with_product
@with_market
@target_options
@click.option(
    "--axis",
    "axes",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="Such as knock_in=50%,60%, tenor=12m,18m,2y or underlyings=A+B,A+C. May be repeated.",
)
@simulation_options
def quote(axes: tuple[str, ...], **arguments: Any) -> Answer:
    """Solves for one term over a grid of others."""
    return payoffdsl.quote(axes=axes_in(axes), **arguments)


@click.command()
@answers
@with_product
@with_market
@notional_option
@simulation_options
def outcomes(**arguments: Any) -> Answer:
    """Expected cash flows, and risk-neutral chances of calls, coupons and a loss."""
    return payoffdsl.outcomes(**arguments)


def _axis(text: str) -> tuple[str, Sequence[float]]:
    from payoffdsl.desk.ladder import USUAL
    from payoffdsl.market.moves import kind_of

    name, _, values = text.partition("=")
    if not values and (usual := USUAL.get(kind_of(name) or "")):
        return name, usual
    name, points = axis_in(text)
    return name, [*map(number, points)]


@click.command()
@answers
@with_product
@with_market
@click.option(
    "--axis",
    "axes",
    multiple=True,
    metavar="NAME=VALUES",
    help="One or two of: a term, spot, vol, rates, dividends, correlation, skew, mixing, days, "
    "or a Greek's name. Such as spot=70%:130%:7 or vol.A=-5%,0,5%. [default: spot]",
)
@greeks_option
@simulation_options
def ladder(axes: Sequence[str], **arguments: Any) -> Answer:
    """The price and Greeks against the market or a term, on common paths."""
    return payoffdsl.ladder(axes=dict(map(_axis, axes)), **arguments)


@click.command()
@answers
@with_product
@click.option(
    "--history",
    "--fixings",
    required=True,
    multiple=True,
    callback=histories,
    metavar="[NAME=]FILE",
    help="Historical closes, as CSV or xlsx. May be repeated.",
)
@with_optional_market
@notional_option
@with_progress
def backtest(**arguments: Any) -> Answer:
    """Launches the product on every date of a history."""
    return payoffdsl.backtest(**arguments)


def _write_page(output: Path | None, ending: str, make: Callable[[], str]) -> None:
    given = click.get_current_context().params
    output = output or Path(Path(given["file"]).stem + ending)
    check_output(output, [given["file"], given.get("market")])
    if output.suffix.lower() in (".xlsx", ".pdf", ".docx"):
        raise error(f"{output} would hold a web page", hint="write a .html file, and print that")
    files.write_text(output, make())
    click.echo(f"Wrote {output}")


def _page_option(ending: str) -> Callable[[Command], Command]:
    default = f"[default: the product's file name, with {ending}]"
    return click.option("--output", "-o", type=click.Path(path_type=Path), help=default)


@click.command()
@with_product
@with_market
@_page_option(".html")
@simulation_options
def report(output: Path | None, **arguments: Any) -> None:
    """Writes one self-contained HTML page about the product."""
    _write_page(output, ".html", lambda: payoffdsl.report(**arguments))


@click.command()
@with_product
@_page_option("-client.html")
def client(product: payoffdsl.Product, output: Path | None) -> None:
    """Writes a short page for the client: the terms in plain words, and worked examples."""
    _write_page(output, "-client.html", lambda: payoffdsl.client_page(product))
