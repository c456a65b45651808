"""Gathers the commands. One that is defined in any of these modules is offered."""

from __future__ import annotations

import click

from payoffdsl.cli.commands import benchmark, following, markets, pricing, structuring, writing

_MODULES = (benchmark, following, markets, pricing, structuring, writing)
_COMMANDS = [
    x for module in _MODULES for x in vars(module).values() if isinstance(x, click.Command)
]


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
