"""For whoever is writing a product."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.answers.answer import Answer
from payoffdsl.base import files
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.cli.options import (
    assignments,
    engine_option,
    greeks_option,
    histories,
    set_option,
    simulation_options,
    with_product,
)
from payoffdsl.cli.output import answers
from payoffdsl.inputs import library

# A first look should take seconds, and the NumPy engine is far slower than the compiled ones.
_DEMO_PATHS = 16_384
_DEMO_PATHS_WITH_NUMPY = 256


@click.command()
@click.argument("file")
@set_option
@click.option(
    "--market",
    metavar="FILE",
    help="Check this market too, and that it has all that the product needs.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(file: str, terms: Sequence[str], market: str | None, as_json: bool) -> None:
    """Reports every mistake in a product, without pricing it."""
    from payoffdsl.inputs.binding import bind

    problems: list[payoffdsl.Diagnostic] = []
    searched: list[str] = []
    try:
        product = payoffdsl.load_product(file, assignments(terms))
        problems += product.warnings
    except PayoffError as cause:
        problems += cause.diagnostics
    try:
        loaded = None if market is None else payoffdsl.load_market(market)
        if loaded and not any(item.severity == "error" for item in problems):
            from payoffdsl.compiler.review import searched_comparisons

            bound = bind(product, loaded, None)
            problems += bound.warnings
            searched = [f"line {x.line}: {x.text}" for x in searched_comparisons(bound.compilation)]
    except PayoffError as cause:
        problems += cause.diagnostics
    problems = list(dict.fromkeys(problems))
    errors = [item.one_line() for item in problems if item.severity == "error"]
    warnings = [item.one_line() for item in problems if item.severity == "warning"]
    if as_json:
        click.echo(
            json.dumps({"errors": errors, "warnings": warnings, "searched": searched}, indent=2)
        )
    if errors:
        raise PayoffError(problems)
    for item in problems:
        click.echo(f"{item}\n", err=True)
    if not as_json:
        click.echo(f"{file}: no errors" + (f"; see the {len(warnings)} above" if warnings else ""))
        if searched:
            click.echo("These comparisons need the search, which is slower and noisier:")
            click.echo("\n".join(f"  {text}" for text in searched))
        elif market:
            click.echo("No comparison needs the search.")


@click.command()
@answers
@click.argument("name", default=library.DEFAULT)
@set_option
@greeks_option
@simulation_options
def demo(name: str, terms: Sequence[str], **arguments: Any) -> Answer:
    """Prices a bundled product on its sample market, with few paths. `payoff new` lists them."""
    from payoffdsl.desk.price import on_a_sample_market
    from payoffdsl.engines.choice import choose_engine

    product, market = library.paths(name)
    loaded = payoffdsl.load_product(product, assignments(terms))
    if arguments["paths"] is None:
        is_numpy = choose_engine(arguments["engine"]) == "numpy"
        arguments["paths"] = _DEMO_PATHS_WITH_NUMPY if is_numpy else _DEMO_PATHS
    valuation = payoffdsl.price(loaded, payoffdsl.load_market(market), **arguments)
    return on_a_sample_market(valuation, f"To start from this product: payoff new {product.stem}")


@click.command()
@click.argument("name", required=False)
@click.argument("target", required=False, type=click.Path(path_type=Path))
def new(name: str | None, target: Path | None) -> None:
    """Copies a bundled product and its sample market to start from, or lists them."""
    if name is None:
        for known in library.names():
            summary = library.paths(known)[0].read_text(encoding="utf-8").partition("\n")[0]
            click.echo(f"{known:28}{summary.lstrip('# ')}")
        return
    sources = library.paths(name)
    stem = (target or Path()) / sources[0].stem if target is None or target.is_dir() else target
    stem = stem.with_suffix("") if stem.suffix in (".payoff", ".toml") else stem
    copies = [stem.with_name(stem.name + source.suffix) for source in sources]
    for copy in copies:
        if copy.exists():
            raise error(
                f"{copy} already exists", hint=f"give another name: payoff new {name} my_note"
            )
    for source, copy in zip(sources, copies, strict=True):
        files.write_text(copy, source.read_text(encoding="utf-8"))
    click.echo(
        f"Wrote {copies[0]} and a sample market. Next:\n"
        f"  payoff price {copies[0]} --market {copies[1]}"
    )


@click.command()
@answers
@with_product
@click.option(
    "--fixings",
    multiple=True,
    callback=histories,
    metavar="[NAME=]FILE",
    help="The path, as CSV or xlsx. May be repeated.",
)
@click.option(
    "--levels",
    metavar="A%,B%",
    help="In place of a file: a level in % of initial for each observation.",
)
def replay(product: payoffdsl.Product, fixings: Any, levels: str | None) -> Answer:
    """Runs a product on one path, and lists each comparison and payment."""
    from payoffdsl.inputs.examples import percentages_in

    if bool(fixings) == bool(levels):
        raise error("give the path with either --fixings or --levels")
    return payoffdsl.replay(product, percentages_in(levels) if levels else fixings)


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8765,
    show_default=True,
    help="0 takes any free one.",
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@engine_option
def serve(port: int, no_browser: bool, engine: str | None) -> None:
    """Opens the workbench, a local page for editing and pricing."""
    import threading
    import webbrowser

    from payoffdsl.web.server import make_server

    with make_server(port, engine) as server:
        address = f"http://127.0.0.1:{server.server_port}/"
        click.echo(f"The workbench is at {address} (Ctrl-C stops it)")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.serve_forever()
