"""Brings a product and a market to the compiler."""

from __future__ import annotations

from typing import TYPE_CHECKING

from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, compiler_of, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import setting_for
from payoffdsl.product import checking
from payoffdsl.product.payoff import History, Payoff

if TYPE_CHECKING:
    from payoffdsl.compiler.cache import Bound


def bind(
    product: Product,
    market: Market | MarketData,
    steps: int | None,
    alone: bool = False,
    near: Bound | None = None,
) -> Bound:
    """The product compiled for this market, together with the values of its inputs.

    `alone` compiles afresh, for a caller that will add to the graph. With `near`, the exercise
    rules fitted for that one are held.
    """
    from payoffdsl.compiler.cache import Compiler  # `payoff check` needs none of it

    compiler = Compiler() if alone else compiler_of(product)
    data = data_of(market) if isinstance(market, Market) else market
    return compiler.bind(tree_of(product), data, steps, near.known if near else None)


def spots_of(product: Product, market: Market) -> dict[str, float]:
    """The spot of each of the product's underlyings that is not a rate."""
    spots = data_of(market).spots
    return {name: float(spots[name]) for name in product.underlyings if name in spots}


def lowered(product: Product, market: MarketData | None = None) -> Payoff:
    """Its cash flows, with no model: as of the market's date, or as if all lay ahead."""
    if market is None:
        return checking.lower(tree_of(product), History())
    setting_for(market, tree_of(product))
    return checking.lower(
        tree_of(product), History(market.date, market.close, rates=market.floating)
    )
