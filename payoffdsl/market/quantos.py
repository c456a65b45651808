"""Finds the exchange rate between a foreign underlying's currency and the product's."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple

from payoffdsl.base.errors import Collector
from payoffdsl.market.records import Asset, Curve, MarketData


class Quanto(NamedTuple):
    """The exchange rate between a driver's own currency and the product's."""

    pair: str
    source: Curve | Asset  # its vols alone, from [fx]; or the pair as an underlying of the market
    sign: int  # 1 if the pair is quoted in the product's currency, and else -1

    @property
    def curve(self) -> Curve | None:
        """Its vols, if they depend on time alone."""
        vol = self.source.vol if isinstance(self.source, Asset) else self.source
        return vol if isinstance(vol, Curve) else None

    @property
    def entry(self) -> str:
        """How a message names it."""
        if isinstance(self.source, Asset):
            return f"the underlying {self.pair}"
        return f"[fx.{self.pair}]"


def _candidates(market: MarketData, home: str, paid: str) -> list[Quanto]:
    """It may be quoted either way round, under [fx] or as an underlying."""
    quantos = []
    for foreign, domestic, sign in ((home, paid, 1), (paid, home, -1)):
        pair = foreign + domestic
        if pair in market.fx_vols:
            quantos.append(Quanto(pair, market.fx_vols[pair], sign))
        for name, asset in market.assets.items():
            currencies = asset.foreign_currency, asset.currency or paid
            if name == pair or currencies == (foreign, domestic):
                quantos.append(Quanto(name, asset, sign))
    return quantos


def _are_alike(market: MarketData, one: Quanto, other: Quanto) -> bool:
    if one.curve is None or other.curve is None or one.curve.dates != other.curve.dates:
        return False
    keys = zip(one.curve.quotes, other.curve.quotes, strict=True)
    return all(market.quotes[a] == market.quotes[b] for a, b in keys)


def quanto_for(
    market: MarketData,
    name: str,
    home: str,
    paid: str,
    underlyings: Container[str],
    problems: Collector,
) -> Quanto | None:
    """Of several, it is the one that the product simulates, or else one that has a smile."""
    span = market.spans.get("underlyings")
    candidates = _candidates(market, home, paid)
    if not candidates:
        message = f"{name} is in {home} and the product pays {paid}, so it is quanto"
        hint = f'add [fx.{home}{paid}] with a `vol`, and the correlation "{name}/{home}{paid}"'
        problems.error(f"{message}, but there is no FX vol", span, hint)
        return None

    def rank(quanto: Quanto) -> tuple[bool, bool]:
        return isinstance(quanto.source, Asset) and quanto.pair in underlyings, not quanto.curve

    chosen = max(candidates, key=rank)
    for other in candidates:
        if other is not chosen and not _are_alike(market, chosen, other):
            message = f"the rate between {home} and {paid} has two vols"
            message += f": that of {chosen.entry} is used, and not that of {other.entry}"
            problems.warn(message, market.spans.get("fx", span), "keep one of the two")
    return chosen
