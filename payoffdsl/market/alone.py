"""One underlying with a surface, apart from any product."""

from __future__ import annotations

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.market.records import MarketData, Surface
from payoffdsl.market.setting import Setting


def with_surfaces(market: MarketData) -> list[str]:
    return [name for name, asset in market.assets.items() if isinstance(asset.vol, Surface)]


def setting_of_surface(market: MarketData, name: str | None, currency: str | None) -> Setting:
    """Either name may be left out where the market leaves no doubt."""
    names = with_surfaces(market)
    name = name or (names[0] if len(names) == 1 else "")
    if name not in names:
        hint = did_you_mean(name, names) or f"those with one are: {', '.join(names) or 'none'}"
        raise error(f"name an underlying of {market.name} that has a volatility surface", hint=hint)
    asset = market.assets[name]
    others = [code for code in market.rates if code != asset.foreign_currency]
    if len(others) > 1:  # a currency that some underlying names is a quanto's
        others = [x for x in others if all(a.currency != x for a in market.assets.values())]
    code = asset.currency or (currency or "").upper() or (others[0] if len(others) == 1 else "")
    if not {code, asset.foreign_currency or code} <= set(market.rates):
        hint = 'give it a `currency = "..."` that has a rate, or use --currency'
        raise error(f"it is not clear which rate {name} earns", hint=hint)
    return Setting(market.date, code, (asset,), tuple(market.rates.items()), (), (), (), False)
