"""A product and a market after some moves, and files of named sets of moves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market import moves
from payoffdsl.market.entries import Entry
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import setting_for
from payoffdsl.product import checking
from payoffdsl.product.payoff import History

Moves = Mapping[str, float]


def move_kind(product: Product, axis: str) -> str | None:
    """None for a term. A product's own term called `rate` or `days` comes first."""
    is_term = axis not in ("spot", "vol") and any(x.name == axis for x in tree_of(product).terms)
    return None if is_term else moves.kind_of(axis)


class Mover:
    def __init__(self, product: Product, market: MarketData) -> None:
        self.product, self.market = product, market
        setting_for(market, tree_of(product))
        payoff = checking.lower(
            tree_of(product), History(market.date, market.close, rates=market.floating)
        )
        self.observed = {name for name, day in payoff.fixings.values() if day < market.date}

    def moved(self, given: Moves, is_strict: bool = False) -> MarketData:
        """Days pass last, so that their closes are at the moved spots."""
        market = self.market
        for axis, value in sorted(given.items(), key=lambda item: moves.kind_of(item[0]) == "days"):
            before, market = (
                market,
                moves.moved(market, self.product.underlyings, axis, value, self.observed),
            )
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


def scenarios_in(document: Entry) -> dict[str, dict[str, float]]:
    """A table for each. A spot with a sign is a change, and one without is a multiple."""
    if not document.items():
        raise error(
            "there are no scenarios", document.span, 'write [crash], and under it spot = "-30%"'
        )
    return {name: dict(_moves_in(entry)) for name, entry in document.items().items()}
