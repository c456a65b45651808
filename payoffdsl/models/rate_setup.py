"""Sets up the model of rates of each currency that a product needs."""

from __future__ import annotations

import pkgutil
from collections.abc import Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import Node
from payoffdsl.market.curves import Curves
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.rate_uses import RateUses
from payoffdsl.models.transforms import Resolution


def rate_models(
    needed: Sequence[Node], curves: Curves, resolution: Resolution, facts: Facts
) -> dict[str, RateModel]:
    """By currency. One that has a floating rate and no model follows today's curve."""
    models: dict[str, RateModel] = {}
    for spec in curves.setting.rate_specs:
        dynamics: type[RateModel] = pkgutil.resolve_name(spec.dynamics)
        uses = RateUses.of(spec.currency, needed, curves, resolution)
        models[spec.currency] = dynamics.for_product(spec.currency, curves, uses, facts)
    for rate in curves.setting.floating:
        if rate.currency not in models:
            models[rate.currency] = RateModel(rate.currency, curves, [0.0])
    return models
