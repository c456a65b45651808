"""The commands. Each hands its arguments to the function of the same name in the Python API."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import payoffdsl
from payoffdsl.base import files, limits
from payoffdsl.base.errors import PayoffError, error
from payoffdsl.cli import options as shared
from payoffdsl.cli.options import (
    answers,
    greeks_option,
    simulation_options,
    with_market,
    with_product,
)
from payoffdsl.desk import library
from payoffdsl.desk.answers import Answer


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="payoffdsl")
def payoff() -> None:
    """Prices a structured product from its term sheet, with unbiased Greeks. Try `payoff demo`."""


@payoff.command()
@answers
@with_product
@with_market()
@greeks_option
@click.option(
    "--tolerance",
    type=float,
    help="Add paths until the price's and the deltas' standard errors are within this.",
)
@simulation_options
@shared.scheduler_option
def price(**arguments: Any) -> Answer:
    """The price and the Greeks, each with a standard error."""
    return payoffdsl.price(**arguments)


@payoff.command()
@click.argument("file")
@shared.set_option
@click.option(
    "--market",
    metavar="FILE",
    help="Check this market too, and that it has all that the product needs.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(file: str, terms: Sequence[str], market: str | None, as_json: bool) -> None:
    """Reports every mistake in a product, without pricing it."""
    from payoffdsl.desk.inputs import bind

    found: list[payoffdsl.Diagnostic] = []
    try:
        product = payoffdsl.load_product(file, shared.assignments(terms))
        found += product.warnings
    except PayoffError as cause:
        found += cause.diagnostics
    try:
        loaded = None if market is None else payoffdsl.load_market(market)
        if loaded and not any(item.severity == "error" for item in found):
            found += bind(product, loaded, None).warnings
    except PayoffError as cause:
        found += cause.diagnostics
    found = list(dict.fromkeys(found))
    errors, warnings = (
        [x.one_line() for x in found if x.severity == kind] for kind in ("error", "warning")
    )
    if as_json:
        click.echo(json.dumps({"errors": errors, "warnings": warnings}, indent=2))
    if errors:
        raise PayoffError(found)
    for item in found:
        click.echo(f"{item}\n", err=True)
    if not as_json:
        click.echo(f"{file}: no errors" + (f"; see the {len(warnings)} above" if warnings else ""))


@payoff.command()
@answers
@click.argument("name", default=library.DEFAULT)
@shared.set_option
@greeks_option
@simulation_options
def demo(name: str, terms: Sequence[str], **arguments: Any) -> Answer:
    """Prices a bundled product on its sample market, with few paths. `payoff new` lists them."""
    from payoffdsl.engines.choice import choose_engine

    product, market = library.paths(name)
    loaded = payoffdsl.load_product(product, shared.assignments(terms))
    if arguments["paths"] is None:  # a first look should take seconds
        arguments["paths"] = 256 if choose_engine(arguments["engine"]) == "numpy" else 16_384
    valuation = payoffdsl.price(loaded, payoffdsl.load_market(market), **arguments)
    return valuation._on_a_sample_market(f"To start from this product: payoff new {product.stem}")


@payoff.command()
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
    copies = [stem.with_suffix(source.suffix) for source in sources]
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


@payoff.command()
@answers
@with_product
@click.option("--fixings", required=True, metavar="FILE", help="The path, as CSV or xlsx.")
def replay(progress: object, **arguments: Any) -> Answer:
    """Runs a product on one path, and lists each comparison and payment."""
    return payoffdsl.replay(**arguments)


@payoff.command()
@answers
@with_product
@with_market(required=False)
@click.option("--latex", is_flag=True, help="Give formulas in LaTeX.")
@simulation_options
def explain(**arguments: Any) -> Answer:
    """Lists the indicators. With a market, splits each Greek among them."""
    return payoffdsl.explain(**arguments)


@payoff.command()
@answers
@with_product
@with_market()
@click.option(
    "--method", "methods", multiple=True, help="Run only this one beside ours. May be repeated."
)
@click.option(
    "--width", default=0.05, show_default=True, help="Of the smoothing, in standard deviations."
)
@simulation_options
def compare(methods: Sequence[str], **arguments: Any) -> Answer:
    """Takes the Greeks by our method and by its rivals."""
    return payoffdsl.compare(**arguments, **({"methods": methods} if methods else {}))  # type: ignore[arg-type]


@payoff.command()
@answers
@with_market()
@click.option("--underlying", help="Needed if several have a surface.")
@shared.currency_option
def calibrate(progress: object, **arguments: Any) -> Answer:
    """Fits Heston's model to a volatility surface."""
    return payoffdsl.calibrate(**arguments)


@payoff.command()
@answers
@with_market()
@click.option("--underlying", help="[default: all that have a surface]")
@shared.currency_option
@click.option(
    "--picture",
    type=click.Path(path_type=Path),
    help="Draw the smiles and the local vol in this .png, .svg or .pdf file.",
)
def surface(progress: object, picture: Path | None, **arguments: Any) -> Answer:
    """Each quoted vol beside the fitted local volatility's, as a table and a picture."""
    found = payoffdsl.surface(**arguments)
    if picture:
        found.to_picture(picture)
    hint = "To draw the smiles and the local vol, add --picture smiles.png"
    click.echo(f"Wrote {picture}" if picture else hint, err=True)
    return found


@payoff.command()
@answers
@with_product
@with_market()
@click.option("--for", "term", required=True, metavar="TERM", help="The numeric term to find.")
@click.option(
    "--price", type=float, required=True, help="The price to reach, in the product's currency."
)
@simulation_options
def solve(**arguments: Any) -> Answer:
    """Finds the value of a term that gives a price."""
    return payoffdsl.solve(**arguments)


@payoff.command()
@answers
@with_product
@with_market()
@shared.notional_option
@simulation_options
def outcomes(**arguments: Any) -> Answer:
    """Expected cash flows, and risk-neutral chances of calls, coupons and a loss."""
    return payoffdsl.outcomes(**arguments)


def _axis(text: str) -> tuple[str, Sequence[float]]:
    from payoffdsl.desk.ladder import SPOTS, VOLS

    name, _, points = text.partition("=")
    usual = {"spot": SPOTS, "vol": VOLS}.get(name.partition(".")[0])
    if not points and usual:
        return name, usual
    if spaced := re.fullmatch(r"([^:]+):([^:]+):([0-9]{1,9})", points):
        low, high, count = shared.number(spaced[1]), shared.number(spaced[2]), int(spaced[3])
        limits.LADDER_RUNGS.check(count)
        return name, [round(low + (high - low) * k / max(count - 1, 1), 12) for k in range(count)]
    if not points or ":" in points:
        raise error(f"--axis {text} gives no values", hint="write NAME=FROM:TO:COUNT or NAME=A,B,C")
    return name, [shared.number(point) for point in points.split(",")]


@payoff.command()
@answers
@with_product
@with_market()
@click.option(
    "--axis",
    "axes",
    multiple=True,
    metavar="NAME=VALUES",
    help="Such as spot=70%:130%:7, vol.A=-5%,0,5% or coupon=1%:3%:5. One or two. [default: spot]",
)
@greeks_option
@simulation_options
def ladder(axes: Sequence[str], **arguments: Any) -> Answer:
    """The price and Greeks against spot, vol or a term, on common paths."""
    return payoffdsl.ladder(axes=dict(map(_axis, axes)), **arguments)


@payoff.command()
@answers
@with_product
@click.option(
    "--history",
    "--fixings",
    required=True,
    metavar="FILE",
    help="Historical closes, as CSV or xlsx.",
)
@with_market(required=False)
@shared.notional_option
def backtest(**arguments: Any) -> Answer:
    """Launches the product on every date of a history."""
    return payoffdsl.backtest(**arguments)


@payoff.command()
@with_product
@with_market()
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
    shared.check_output(output, [given["file"], given["market"]])
    with shared.progress_bar() as progress:
        files.write_text(output, payoffdsl.report(progress=progress, **arguments))
    click.echo(f"Wrote {output}")


@payoff.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8765,
    show_default=True,
    help="0 takes any free one.",
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def serve(port: int, no_browser: bool) -> None:
    """Opens the workbench, a local page for editing and pricing."""
    import threading
    import webbrowser

    from payoffdsl.web.server import make_server

    with make_server(port) as server:
        address = f"http://127.0.0.1:{server.server_port}/"
        click.echo(f"The workbench is at {address} (Ctrl-C stops it)")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.serve_forever()


@payoff.command()
@answers
@click.argument("book")
@with_market()
@greeks_option
@click.option(
    "--resume/--no-resume",
    default=True,
    help="Keep results as they arrive, and reuse an unfinished run's.",
)
@simulation_options
@shared.scheduler_option
def book(**arguments: Any) -> Answer:
    """Prices a book of trades. --output also takes a .parquet file."""
    return payoffdsl.price_book(**arguments)


@payoff.result_callback()
def _report_failed_trades(answer: object) -> None:
    failed = [trade for trade in getattr(answer, "trades", ()) if hasattr(trade, "error")]
    for trade in failed:
        click.echo(f"trade {trade.id}, {trade.error}\n", err=True)
    if failed:
        raise SystemExit(2)


@payoff.command()
@answers
@click.option(
    "--only",
    multiple=True,
    metavar="SECTION",
    help="accuracy, speed, surfaces, bump, dates, models, threads, memory, start or book.",
)
@click.option("--seconds", default=1.0, show_default=True, help="For each timed run.")
@click.option(
    "--engine", type=click.Choice(["aadc", "numpy"]), help="[default: aadc, if installed]"
)
def bench(**arguments: Any) -> Answer:
    """Measures speed and accuracy, beside DAL if it is installed."""
    from payoffdsl.bench.suite import run

    return run(**arguments)
