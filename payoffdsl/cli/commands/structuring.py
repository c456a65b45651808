"""A structurer's questions about a product."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer
from payoffdsl.base import files, limits
from payoffdsl.base.errors import error
from payoffdsl.cli.options import (
    greeks_option,
    histories,
    notional_option,
    number,
    simulation_options,
    with_market,
    with_optional_market,
    with_product,
    with_progress,
)
from payoffdsl.cli.output import answers, check_output


@click.command()
@answers
@with_product
@with_market
@click.option("--for", "term", required=True, metavar="TERM", help="The numeric term to find.")
@click.option(
    "--price", type=float, required=True, help="The price to reach, in the product's currency."
)
@simulation_options
def solve(**arguments: Any) -> Answer:
    """Finds the value of a term that gives a price."""
    return payoffdsl.solve(**arguments)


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

    name, _, points = text.partition("=")
    usual = USUAL.get(name.partition(".")[0])
    if not points and usual:
        return name, usual
    if spaced := re.fullmatch(r"([^:]+):([^:]+):([0-9]{1,9})", points):
        low, high, count = number(spaced[1]), number(spaced[2]), int(spaced[3])
        limits.LADDER_RUNGS.check(count)
        return name, [round(low + (high - low) * k / max(count - 1, 1), 12) for k in range(count)]
    if not points or ":" in points:
        raise error(f"--axis {text} gives no values", hint="write NAME=FROM:TO:COUNT or NAME=A,B,C")
    return name, [number(point) for point in points.split(",")]


@click.command()
@answers
@with_product
@with_market
@click.option(
    "--axis",
    "axes",
    multiple=True,
    metavar="NAME=VALUES",
    help="One or two of: a term, spot, vol, rates, dividends, correlation, skew, mixing, days. "
    "Such as spot=70%:130%:7 or vol.A=-5%,0,5%. [default: spot]",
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


@click.command()
@with_product
@with_market
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path),
    help="[default: the product's file name, with .html]",
)
@simulation_options
def report(output: Path | None, **arguments: Any) -> None:
    """Writes one self-contained HTML page about the product."""
    given = click.get_current_context().params
    output = output or Path(Path(given["file"]).stem + ".html")
    check_output(output, [given["file"], given["market"]])
    files.write_text(output, payoffdsl.report(**arguments))
    click.echo(f"Wrote {output}")
