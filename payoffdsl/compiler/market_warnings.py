"""Warnings that need both the product and the market, but nothing that is simulated."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator

from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import Setting
from payoffdsl.market.specs.registry import RATE_SPECS
from payoffdsl.product.baskets import reductions_of_spot
from payoffdsl.syntax import tree


def beyond_their_ends(compilation: Compilation, market: MarketData) -> Iterator[Diagnostic]:
    """Curves from QuantLib that are needed past their last date, where it would refuse to go."""
    setting = compilation.setting
    last_read = setting.date + datetime.timedelta(compilation.simulation.resolution.horizon)
    keys = [f"{kind}.{asset.name}" for asset in setting.assets for kind in ("vega", "dividend")]
    keys += [curve.key for _, curve in setting.rates]
    needed_until = dict.fromkeys(keys, last_read)
    last_paid = max([last_read, *(flow.paid for flow in compilation.flows)])
    needed_until[f"rho.{setting.currency}"] = last_paid
    for key, day in needed_until.items():
        if key in market.ends and day > market.ends[key]:
            message = f"the QuantLib term structure for `{key}` ends on {market.ends[key]}"
            hint = "it is kept level from there; call enableExtrapolation() to use its own"
            yield warning(f"{message}, but is needed until {day}", hint=hint)


def _joined_underlyings(compilation: Compilation, *ops: Op) -> list[tuple[str, str]]:
    """Pairs that one of these operations joins, with one alone on each side. Both ways round."""
    read_by: dict[Node, frozenset[str]] = {}  # the underlyings that each node reads
    pairs = []
    for node in postorder(compilation.due.payments, lambda node: node.flags & LEVEL):
        if node.op == Op.LEVEL:
            read_by[node] = frozenset([node.value[0]])
            continue
        sides = [read_by.get(arg, frozenset()) for arg in node.args]
        read_by[node] = frozenset().union(*sides)
        if node.op in ops and len(sides[0]) == len(sides[1]) == 1 and sides[0] != sides[1]:
            (left,), (right,) = sides
            pairs += [(left, right), (right, left)]
    return pairs


def one_factor_spreads(compilation: Compilation) -> list[Diagnostic]:
    """Two rates of one currency are subtracted or compared, and its model has only one factor."""
    setting = compilation.setting
    one_factor = {spec.currency for spec in setting.rate_specs if spec.has_one_factor}
    currencies = {x.name: x.currency for x in setting.floating if x.currency in one_factor}
    if not currencies:
        return []
    section = next(spec.section for spec in RATE_SPECS if spec.can_have_several_factors)
    return [
        warning(
            f"under one factor, {one} and {other} move together, and their spread hardly moves",
            hint=f"price it under [{section}.{currencies[one]}], with several factors",
        )
        for one, other in dict.fromkeys(_joined_underlyings(compilation, Op.SUB, Op.GE))
        if one < other and one in currencies and currencies[one] == currencies.get(other)
    ]


def unconverted(compilation: Compilation) -> list[Diagnostic]:
    """A share that is multiplied by an exchange rate is foreign, but its entry does not say so."""
    assets = compilation.setting.assets
    exchange_rates = {asset.name for asset in assets if asset.foreign_currency}
    without_currency = {asset.name for asset in assets if not asset.currency}
    if not exchange_rates or not without_currency:
        return []
    converted_by = {
        one: other
        for one, other in _joined_underlyings(compilation, Op.MUL, Op.DIV)
        if one in without_currency and other in exchange_rates
    }
    return [
        warning(
            f"{name} is converted by {pair}, but names no currency, so it earns the "
            f"{compilation.setting.currency} rate",
            hint=f'if it is a foreign index, add `currency = "..."` to {name} in the market',
        )
        for name, pair in converted_by.items()
    ]


def mixed_baskets(file: tree.File, setting: Setting) -> Iterator[Diagnostic]:
    """`spot` is used as a basket of shares, but holds a funding rate or a conversion rate too."""
    pairs = {quanto.pair for _, quanto in setting.quantos}
    shares = [asset.name for asset in setting.assets if not asset.foreign_currency]
    shares = [name for name in shares if name not in pairs]
    others = [rate.name for rate in setting.floating]
    others += [asset.name for asset in setting.assets if asset.name in pairs]
    if not shares or not others:
        return
    written = {x.name: x.alias or x.span.text for x in file.underlyings}
    basket = ", ".join(written[name] for name in shares)
    wording = f"[{basket}]" if len(shares) > 1 else basket
    for call in reductions_of_spot(file):
        message = f"`spot` holds every underlying, so this takes in {' and '.join(others)} too"
        hint = f"for the shares alone, write `{wording}` in place of `spot`"
        if (rewritten := re.sub(r"\bspot\b", lambda _: wording, call.span.text)) != call.span.text:
            hint = f"for the shares alone, write `{rewritten}`"
        yield warning(message, call.span, hint)
