"""Local-stochastic volatility in a market: a surface under `vol`, `heston`, and a `mixing`.

The mixing multiplies Heston's xi, so 0 is local volatility and 1 is the variance as given. Vega
and shifts of volatility are the surface's, and leave the variance's parameters alone.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from payoffdsl.base.errors import PayoffError, error
from payoffdsl.market.specs.base import ModelMove, Quotes
from payoffdsl.market.specs.heston import HestonSpec
from payoffdsl.market.specs.local_vol import LocalVolSpec

if TYPE_CHECKING:
    from payoffdsl.market.records import Asset, MarketData
    from payoffdsl.market.underlyings import UnderlyingEntry
    from payoffdsl.vendors.entries import Entry

_LARGEST_MIXING = 2  # room for a ladder above 1, while a mixing in percent is still refused


def _with_mixing(market: MarketData, asset: Asset, mixing: float) -> Quotes:
    if not 0 <= mixing <= _LARGEST_MIXING:
        raise error(f"a mixing is between 0 and {_LARGEST_MIXING}, not {mixing:g}")
    return {asset.spec.mixing: mixing} if isinstance(asset.spec, LocalStochasticSpec) else {}


@dataclass(frozen=True)
class LocalStochasticSpec(LocalVolSpec):
    keys = ("vol", "heston", "mixing")
    greek_kinds = ("mixing",)
    moves: ClassVar[Mapping[str, ModelMove]] = {
        "mixing": ModelMove("a surface with `heston`", _with_mixing)
    }
    dynamics = "payoffdsl.models.local_stochastic:LocalStochasticVol"

    @classmethod
    def is_meant(cls, entry: UnderlyingEntry) -> bool:
        return entry.has_surface and "heston" in entry.keys

    @classmethod
    def read(cls, entry: UnderlyingEntry) -> Self:
        spec = cls(entry.name, entry.vol_surface())
        HestonSpec.read(entry)
        given = entry.keys.get("mixing")
        entry.reader.quotes[spec.mixing] = given.number(0, _LARGEST_MIXING) if given else 1.0
        return spec

    @classmethod
    def misplaced(cls, given: Entry) -> PayoffError:
        return given.wrong("needs both a surface under `vol`, and `heston`")

    @property
    def mixing(self) -> str:
        return f"mixing.{self.name}"

    @property
    def stochastic(self) -> tuple[str, ...]:
        return *HestonSpec(self.name).parameters, self.mixing
