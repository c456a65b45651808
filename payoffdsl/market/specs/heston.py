"""Heston's model in a market: `heston = { v0, kappa, theta, xi, rho }`.

It has no one vol, so a shift of volatility moves √v0 and √theta together. By the chain rule,

    vega = 2 √v0 × ∂price/∂v0 + 2 √theta × ∂price/∂theta.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from payoffdsl.market.specs.base import GreekWeights, QuoteKind, Quotes, VolSpec, single_greeks

if TYPE_CHECKING:
    from payoffdsl.base.errors import PayoffError
    from payoffdsl.graph.exact import Number
    from payoffdsl.market.underlyings import UnderlyingEntry
    from payoffdsl.vendors.entries import Entry

HESTON_PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")

_VARIANCE = QuoteKind("variance", suspect_from=2)  # which is a vol of 141%
_LARGEST = 1000  # of any parameter but rho: far above any fit, and far below an overflow
# The scheme divides by kappa, xi and the variance. Values so small change no printed digit.
_LEAST_VOL = 1e-4
_FLOORS = {"v0": 1e-8, "kappa": 1e-4, "theta": 1e-8, "xi": 1e-4}


@dataclass(frozen=True)
class HestonSpec(VolSpec):
    keys = ("heston",)
    greek_kinds = ("heston",)
    dynamics = "payoffdsl.models.heston:HestonModel"

    @classmethod
    def is_meant(cls, entry: UnderlyingEntry) -> bool:
        return "heston" in entry.keys and "vol" not in entry.keys

    @classmethod
    def read(cls, entry: UnderlyingEntry) -> Self:
        spec = cls(entry.name)
        reader = entry.reader
        parameters = entry.keys["heston"].keys(HESTON_PARAMETERS, [], reader.problems)
        for parameter, given in parameters.items():
            if parameter == "rho":
                value = given.number(-1, 1)
            else:
                value = max(given.number(0, _LARGEST), _FLOORS[parameter])
            if parameter in ("v0", "theta"):
                reader.check_size(value, given, _VARIANCE)
            reader.quotes[spec.quote(parameter)] = value
        return spec

    @classmethod
    def misplaced(cls, given: Entry) -> PayoffError:
        hint = "keep one of the two, or give `vol` strikes for local-stochastic volatility"
        return given.wrong("goes alone or with a surface, and not both with a plain `vol`", hint)

    @classmethod
    def range_of(cls, greek: str) -> tuple[float, float]:
        parameter = greek.rpartition(".")[2]
        return (-1, 1) if parameter == "rho" else (_FLOORS[parameter], _LARGEST)

    def quote(self, parameter: str) -> str:
        return f"heston.{self.name}.{parameter}"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its quotes, in the order of `HESTON_PARAMETERS`."""
        return tuple(map(self.quote, HESTON_PARAMETERS))

    @property
    def variances(self) -> tuple[str, str]:
        """The names of the quotes of today's variance and of the long-run one."""
        return self.quote("v0"), self.quote("theta")

    def greeks(self, quotes: Mapping[str, Number]) -> GreekWeights:
        vega = {key: 2 * math.sqrt(quotes[key]) for key in self.variances}
        return {f"vega.{self.name}": vega, **single_greeks(self.parameters)}

    def vol_shifted(self, quotes: Mapping[str, Number], shift: float) -> Quotes:
        return {key: max(math.sqrt(quotes[key]) + shift, _LEAST_VOL) ** 2 for key in self.variances}

    def lowest_vol(self, quotes: Mapping[str, Number]) -> float:
        return math.sqrt(min(self.vol_shifted(quotes, 0.0).values()))
