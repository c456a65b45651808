"""The models that a market may ask for. A new one is added to one of these lists.

Their order is that of the keys in messages, and of the Greeks of models of rates.
"""

from __future__ import annotations

from payoffdsl.market.specs.base import RateSpec, Spec, VolSpec
from payoffdsl.market.specs.black_scholes import BlackScholesSpec
from payoffdsl.market.specs.heston import HestonSpec
from payoffdsl.market.specs.hull_white import HullWhiteSpec
from payoffdsl.market.specs.local_stochastic import LocalStochasticSpec
from payoffdsl.market.specs.local_vol import LocalVolSpec
from payoffdsl.market.specs.market_model import MarketModelSpec

VOL_SPECS: list[type[VolSpec]] = [
    BlackScholesSpec,
    LocalVolSpec,
    HestonSpec,
    LocalStochasticSpec,
]
RATE_SPECS: list[type[RateSpec]] = [
    HullWhiteSpec,
    MarketModelSpec,
]


def greek_owners() -> dict[str, type[Spec]]:
    """The model that each kind of Greek belongs to, by the first word of the Greek's name."""
    specs: list[type[Spec]] = [*VOL_SPECS, *RATE_SPECS]
    return {kind: spec for spec in specs for kind in spec.greek_kinds}


def rate_calibrations() -> dict[str, str]:
    """The function that fits each model of rates that has one, by the model's section."""
    return {spec.section: spec.calibration for spec in RATE_SPECS if spec.calibration}
