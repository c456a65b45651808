"""Gathers the commands. One that is defined in any of these modules is offered."""

from __future__ import annotations

import click

from payoffdsl.cli.commands import benchmark, following, markets, pricing, structuring, writing
from payoffdsl.cli.options import idle_engine_option

_MODULES = (benchmark, following, markets, pricing, structuring, writing)
_COMMANDS = [
    x for module in _MODULES for x in vars(module).values() if isinstance(x, click.Command)
]
# A script may give every command the same `--engine`.
for _command in _COMMANDS:
    if all(option.name != "engine" for option in _command.params):
        idle_engine_option(_command)


@click.group(
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="payoffdsl")
def payoff() -> None:
    """Prices a structured product from its term sheet, with unbiased Greeks. Try `payoff demo`."""


@payoff.result_callback()
def _report_failed_trades(answer: object) -> None:
    failed = [trade for trade in getattr(answer, "trades", ()) if hasattr(trade, "error")]
    for trade in failed:
        click.echo(f"trade {trade.id}, {trade.error}\n", err=True)
    if failed:
        raise SystemExit(2)
