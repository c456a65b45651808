"""Warnings that need both the product and the market, but no model."""

from __future__ import annotations

import datetime
from collections.abc import Iterator

from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder
from payoffdsl.market.records import MarketData


def beyond_their_ends(compilation: Compilation, market: MarketData) -> Iterator[Diagnostic]:
    """QuantLib itself would refuse to go past a curve's last date."""
    setting, horizon = compilation.setting, compilation.simulation.resolution.horizon
    read = setting.date + datetime.timedelta(horizon)
    needs = {f"{kind}.{x.name}": read for x in setting.assets for kind in ("vega", "dividend")}
    needs |= {curve.key: read for _, curve in setting.rates}
    needs[f"rho.{setting.currency}"] = max([read, *(flow.paid for flow in compilation.flows)])
    for key, day in needs.items():
        if day > market.ends.get(key, day):
            message = f"the QuantLib term structure for `{key}` ends on {market.ends[key]}"
            hint = "it is kept level from there; call enableExtrapolation() to use its own"
            yield warning(f"{message}, but is needed until {day}", hint=hint)


def _meetings(compilation: Compilation, *ops: Op) -> Iterator[tuple[Node, str, str]]:
    """Each of these operations that joins one underlying to another, both ways round."""
    names: dict[Node, frozenset[str]] = {}
    for node in postorder(compilation.due.payments, lambda x: x.flags & LEVEL):
        parts = [names.get(arg, frozenset()) for arg in node.args]
        names[node] = (
            frozenset([node.value[0]]) if node.op == Op.LEVEL else frozenset().union(*parts)
        )
        if node.op in ops and len(parts[0]) == len(parts[1]) == 1 and parts[0] != parts[1]:
            yield from ((node, min(one), min(other)) for one, other in (parts, parts[::-1]))


def one_factor_spreads(compilation: Compilation) -> list[Diagnostic]:
    setting = compilation.setting
    codes = {*setting.hull_white, *(code for code, model in setting.lmm if model.factors == 1)}
    homes = {rate.name: rate.currency for rate in setting.floating if rate.currency in codes}
    return [
        warning(
            f"under one factor, {one} and {other} move together, and their spread hardly moves",
            hint=f"price it under [lmm.{homes[one]}], with several factors",
        )
        for one, other in dict.fromkeys(
            x[1:] for x in (_meetings(compilation, Op.SUB, Op.GE) if homes else ())
        )
        if one < other and homes.get(one, "") == homes.get(other)
    ]


def unconverted(compilation: Compilation) -> list[Diagnostic]:
    """A share that is multiplied by an exchange rate is foreign, but its entry does not say so."""
    assets = compilation.setting.assets
    pairs = {x.name for x in assets if x.foreign_currency}
    plain = {x.name for x in assets if not x.currency}
    found = {
        one: other
        for _, one, other in (_meetings(compilation, Op.MUL, Op.DIV) if pairs and plain else ())
        if one in plain and other in pairs
    }
    return [
        warning(
            f"{name} is converted by {pair}, but names no currency, so it earns the "
            f"{compilation.setting.currency} rate",
            hint=f'if it is a foreign index, add `currency = "..."` to {name} in the market',
        )
        for name, pair in found.items()
    ]
