"""A product and a market after some moves, and files of named sets of moves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from payoffdsl.base import files, limits
from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.base.files import PathLike
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market import moves
from payoffdsl.market.records import MarketData
from payoffdsl.product.payoff import payments_of
from payoffdsl.vendors.entries import Entry, parse_toml

Moves = Mapping[str, float]
ScenarioSource = PathLike | Mapping[str, Mapping[str, Any]]


def move_kind(product: Product, axis: str) -> str | None:
    """The kind of market move that an axis names, or None if it names a term.

    A product's own term called `rate` or `days` comes before the move of that name.
    """
    is_term = axis not in ("spot", "vol") and any(x.name == axis for x in tree_of(product).terms)
    return None if is_term else moves.kind_of(axis)


class Mover:
    """Applies a scenario's or a ladder's moves to the market of one product."""

    def __init__(self, product: Product, market: MarketData) -> None:
        self.product = product
        self.market = market
        payoff = lowered(product, market)
        # Today's close is a strike if it is the first, and later payments are measured against it.
        measures = {leaf.value for leaf in leaves(payments_of(payoff), Op.KNOWN)}
        self.observed = {
            name
            for key, (name, day) in payoff.fixings.items()
            if day < market.date or key not in measures
        }

    def moved(self, given: Moves, is_strict: bool = False) -> MarketData:
        """Days pass last, so that their closes are at the moved spots."""
        market = self.market
        for axis, value in sorted(given.items(), key=lambda item: moves.kind_of(item[0]) == "days"):
            before = market
            market = moves.moved(market, self.product.underlyings, axis, value, self.observed)
            if is_strict and market is before and (kind := moves.kind_of(axis)) != "days":
                need = moves.NEEDS.get(kind or "", "that share among its underlyings")
                hint = (
                    "for a product on rates, use the axis `rates`" if self.market.floating else None
                )
                raise error(f"`{axis}` moves nothing: the product needs {need}", hint=hint)
        return market


def _moves_in(entry: Entry, prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, item in entry.items().items():
        if (kind := moves.kind_of(prefix + key)) is None:
            hint = did_you_mean(key, moves.KINDS) or "the moves are " + ", ".join(moves.KINDS)
            raise item.wrong("is not a move of a market", hint)
        if isinstance(item.value, Mapping):
            yield from _moves_in(item, f"{prefix}{key}.")
        elif kind == "spot" and (item.number() < 0 or str(item.value).lstrip().startswith("+")):
            yield prefix + key, float(1 + item.exact())
        else:
            yield prefix + key, item.number()


def read_scenarios(given: ScenarioSource) -> dict[str, dict[str, float]]:
    if isinstance(given, Mapping):
        return scenarios_in(Entry(given))
    return scenarios_in(parse_toml(files.read_source(Path(given), limits.MARKET_BYTES)))


def scenarios_in(document: Entry) -> dict[str, dict[str, float]]:
    """Reads a table for each scenario. A spot is a change if signed, and else a multiple."""
    if not document.items():
        raise error(
            "there are no scenarios", document.span, 'write [crash], and under it spot = "-30%"'
        )
    return {name: dict(_moves_in(entry)) for name, entry in document.items().items()}
