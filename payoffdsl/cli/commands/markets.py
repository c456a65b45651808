"""The commands that need a market and no product."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer
from payoffdsl.cli.options import currency_option, with_market
from payoffdsl.cli.output import answers
from payoffdsl.market.specs.registry import rate_calibrations


@click.command()
@answers
@with_market
@click.option("--underlying", help="Needed if several have a surface.")
@currency_option
@click.option(
    "--model",
    type=click.Choice(["heston", *rate_calibrations()]),
    help="[default: heston, unless the market has vols of rates alone]",
)
def calibrate(
    market: payoffdsl.Market, model: str | None, underlying: str | None, currency: str | None
) -> Answer:
    """Fits Heston's model to a surface, or a model of rates to caplets and swaptions."""
    from payoffdsl.inputs.markets import data_of
    from payoffdsl.market.alone import with_surfaces

    data = data_of(market)
    has_rate_vols_alone = data.rate_options and not with_surfaces(data)
    if model is None and (underlying or not has_rate_vols_alone):
        model = "heston"
    if model == "heston":
        return payoffdsl.calibrate(market, underlying, currency=currency)
    return payoffdsl.calibrate_rates(market, model, currency=currency)


@click.command()
@answers
@with_market
@click.option("--underlying", help="[default: all that have a surface]")
@currency_option
@click.option(
    "--picture",
    type=click.Path(path_type=Path),
    help="Draw the smiles and the local vol in this .png, .svg or .pdf file.",
)
def surface(picture: Path | None, **arguments: Any) -> Answer:
    """Each quoted vol beside the fitted local volatility's, as a table and a picture."""
    fit = payoffdsl.surface(**arguments)
    if picture:
        fit.to_picture(picture)
    hint = "To draw the smiles and the local vol, add --picture smiles.png"
    click.echo(f"Wrote {picture}" if picture else hint, err=True)
    return fit
