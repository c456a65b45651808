"""Gathers the commands. One that is defined in any of these modules is offered."""

from __future__ import annotations

import click

from payoffdsl.base.identity import version
from payoffdsl.cli.commands import benchmark, following, markets, pricing, structuring, writing
from payoffdsl.cli.options import idle_engine_option

_MODULES = (benchmark, following, markets, pricing, structuring, writing)
_COMMANDS = [
    member
    for module in _MODULES
    for member in vars(module).values()
    if isinstance(member, click.Command)
]
# A script may give every command the same `--engine`.
for _command in _COMMANDS:
    if all(option.name != "engine" for option in _command.params):
        idle_engine_option(_command)


def _show_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    """Click's own option would have the version worked out for every command."""
    if is_asked and not context.resilient_parsing:
        click.echo(f"payoff, version {version()}")
        context.exit()


@click.group(
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
def payoff() -> None:
    """Prices a structured product from its term sheet, with unbiased Greeks. Try `payoff demo`."""


@payoff.result_callback()
def _report_failed_trades(answer: object) -> None:
    failed = [trade for trade in getattr(answer, "trades", ()) if hasattr(trade, "error")]
    for trade in failed:
        click.echo(f"trade {trade.id}, {trade.error}\n", err=True)
    if failed:
        raise SystemExit(2)
