"""Valuations as the desk's questions need them: on a market that may have been moved or aged."""

from __future__ import annotations

import datetime
import time
from dataclasses import replace
from typing import NamedTuple

from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.moving import Mover
from payoffdsl.estimate.measurement import on_the_paths_of
from payoffdsl.estimate.pricing import Figures, Pricing
from payoffdsl.estimate.step_error import theta_warnings
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product
from payoffdsl.market.records import MarketData
from payoffdsl.product.status import status_of
from payoffdsl.sampling.options import Sampling


class Valued(NamedTuple):
    bound: Bound
    figures: Figures
    seconds_compiling: float


def cash_since(bound: Bound, start: datetime.date) -> float:
    """The cash that was paid from that day on, and so is no longer in the price."""
    status = status_of(bound.compilation.payoff, bound.known, bound.compilation.setting.date)
    return sum(payment.amount for payment in status.paid if payment.paid_on >= start)


def _run(
    product: Product,
    market: MarketData,
    sampling: Sampling,
    greeks: str,
    tolerance: float | None,
    scheduler: str | None,
) -> Valued:
    started = time.perf_counter()
    bound = bind(product, market, sampling.steps)
    pricing = Pricing(bound, sampling, greeks)
    compiled = time.perf_counter() - started
    if scheduler is None:
        return Valued(bound, pricing.run(tolerance), compiled)
    from payoffdsl.cluster import batches_on

    with batches_on(scheduler, product, market, sampling, greeks) as dispatch:
        return Valued(bound, pricing.run(tolerance, dispatch), compiled)


def valued(
    product: Product,
    market: MarketData,
    sampling: Sampling,
    greeks: str,
    tolerance: float | None = None,
    scheduler: str | None = None,
) -> Valued:
    """The price and Greeks. `all` takes in theta, from tomorrow's price on the same paths."""
    today = _run(product, market, sampling, greeks, tolerance, scheduler)
    if greeks != "all":
        return today
    figures = today.figures
    later = Mover(product, market, sampling.steps).moved({"days": 1})
    sampling = on_the_paths_of(today.bound, replace(sampling, paths=figures.paths))
    tomorrow = _run(later.product, later.market, sampling, "none", None, scheduler)
    theta = tomorrow.figures.by_scramble["price"] - figures.by_scramble["price"]
    theta += cash_since(tomorrow.bound, market.date)
    errors = dict(figures.step_errors)
    if "price" in errors:
        errors["theta"] = tomorrow.figures.step_errors.get("price", 0) - errors["price"]
    by_scramble = {**figures.by_scramble, "theta": theta}
    figures = replace(
        figures,
        by_scramble=by_scramble,
        seconds=figures.seconds + tomorrow.figures.seconds,
        warnings=(*figures.warnings, *theta_warnings(today.bound, by_scramble, errors)),
        step_errors=errors,
    )
    return Valued(today.bound, figures, today.seconds_compiling + tomorrow.seconds_compiling)
