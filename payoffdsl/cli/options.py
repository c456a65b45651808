"""Options that several commands share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.base.errors import error
from payoffdsl.cli.progress import progress_bar

Command = Callable[..., Any]
_BOOKS = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")


def assignments(texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise error(f"--set {text} gives no value", hint="write --set NAME=VALUE")
    return {name.strip(): value for name, value in (text.split("=", 1) for text in texts)}


def histories(context: object, option: object, texts: Sequence[str]) -> list[str] | dict[str, str]:
    """Files, or NAME=FILE for each underlying."""
    is_named = all("=" in text and not Path(text).exists() for text in texts)
    return assignments(texts) if is_named else list(texts)


set_option = click.option(
    "--set", "terms", multiple=True, metavar="NAME=VALUE", help="Override a term. May be repeated."
)
greeks_option = click.option(
    "--greeks",
    type=click.Choice(["none", "first", "all"]),
    default="first",
    show_default=True,
    help="`all` adds gamma, cross-gamma, vanna, volga and theta.",
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."
)
resume_option = click.option(
    "--resume/--no-resume",
    default=True,
    help="Keep a book's results as they arrive, and reuse an unfinished run's.",
)
currency_option = click.option(
    "--currency", help="Needed if the market has several rates and the underlying names none."
)
notional_option = click.option(
    "--notional",
    type=float,
    help="Getting back less is a loss. [default: `notional`, or the sum that a note pays back]",
)
_ENGINES = click.Choice(["aadc", "open", "numpy"])
engine_option = click.option(
    "--engine", type=_ENGINES, help="[default: the first that is installed]"
)
idle_engine_option = click.option(
    "--engine", type=_ENGINES, expose_value=False, help="Has no effect on this command."
)

# Each decorator below declares its options on a wrapper, which turns them into the command's
# arguments. `functools.wraps` carries along the options that the command already has.


def with_progress(command: Command) -> Command:
    @functools.wraps(command)
    def run(**options: Any) -> Any:
        with progress_bar() as progress:
            return command(progress=progress, **options)

    return run


def simulation_options(command: Command) -> Command:
    """The keywords that every function that simulates accepts."""

    @click.option("--paths", type=int, help="Number of paths. [default: 65536]")
    @click.option("--seed", type=int, default=0, show_default=True)
    @click.option("--threads", type=int, help="[default: all cores]")
    @engine_option
    @click.option("--steps", type=int, help="Time steps a year, for models that need them.")
    @with_progress
    @functools.wraps(command)
    def run(**options: Any) -> Any:
        return command(**options)

    return run


def with_product(command: Command) -> Command:
    @click.argument("file")
    @set_option
    @click.option(
        "--exercised", multiple=True, metavar="DATE", help="A right was used then. May be repeated."
    )
    @functools.wraps(command)
    def load(file: str, terms: Sequence[str], exercised: Sequence[str], **options: Any) -> Any:
        product = payoffdsl.load_product(file, assignments(terms))
        return command(
            product=product.with_exercised(exercised) if exercised else product, **options
        )

    return load


def with_product_or_book(command: Command) -> Command:
    @functools.wraps(command)
    def on_product(product: payoffdsl.Product, **options: Any) -> Any:
        return command(trades=product, **options)

    loading = with_product(on_product)

    @functools.wraps(loading)
    def load(file: str, terms: Sequence[str], exercised: Sequence[str], **options: Any) -> Any:
        if Path(file).suffix.lower() not in _BOOKS:
            return loading(file=file, terms=terms, exercised=exercised, **options)
        if terms or exercised:
            raise error(
                "--set and --exercised are for one product", hint="a book has columns for them"
            )
        return command(trades=file, **options)

    return load


def target_options(command: Command) -> Command:
    @click.option("--for", "term", required=True, metavar="TERM", help="The numeric term to find.")
    @click.option(
        "--price", required=True, help="To reach: an amount, or as 98.5% of the notional."
    )
    @click.option("--fee", default="0", help="Taken off the price: an amount, or a share.")
    @click.option("--notional", type=float, help="Of which a % is taken. [default: the product's]")
    @functools.wraps(command)
    def run(**options: Any) -> Any:
        return command(**options)

    return run


def with_market(command: Command, required: bool = True) -> Command:
    @click.option("--market", required=required, metavar="FILE", help="The market, in TOML.")
    @functools.wraps(command)
    def load(market: str | None, **options: Any) -> Any:
        return command(market=None if market is None else payoffdsl.load_market(market), **options)

    return load


with_optional_market = functools.partial(with_market, required=False)
