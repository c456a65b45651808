"""Valuations as the desk's questions need them: on a market that may have been moved or aged."""

from __future__ import annotations

import datetime
import time
from dataclasses import replace
from typing import NamedTuple

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Collector
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.measurement import on_the_paths_of
from payoffdsl.estimate.pricing import Figures, Pricing
from payoffdsl.estimate.step_error import theta_warnings
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product, exercised_of
from payoffdsl.market.moves import aged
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


def worth(bound: Bound, start: datetime.date, sampling: Sampling) -> Array:
    """The price plus the cash paid from `start` on, for each scramble."""
    figures = Pricing(bound, sampling, "none", check_steps=False).run()
    return figures.by_scramble["price"] + cash_since(bound, start)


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


def after_todays_choices(
    product: Product, today: Bound, sampling: Sampling, later: MarketData
) -> Product:
    """The product with each of today's rights marked as used, if its party gains by that.

    Once today has passed, a right that is not so marked counts as unused.
    """
    date = today.compilation.setting.date
    for right in (x.right for x in today.compilation.policy.decisions if x.right.day == date):
        party = right.written.party
        used = product.with_exercised([*exercised_of(product), f"{party}={date}"])
        with Collector():  # an earlier choice of today may have ended it
            kept, taken = (
                worth(bind(x, later, sampling.steps), date, sampling).mean()
                for x in (product, used)
            )
            product = used if (taken > kept) == (party == "holder") else product
    return product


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
    later = aged(market, 1)
    sampling = on_the_paths_of(today.bound, replace(sampling, paths=figures.paths))
    product = after_todays_choices(product, today.bound, sampling, later)
    tomorrow = _run(product, later, sampling, "none", None, scheduler)
    theta = tomorrow.figures.by_scramble["price"] - figures.by_scramble["price"]
    theta += cash_since(tomorrow.bound, market.date)
    errors = dict(figures.step_errors)
    if "price" in errors:
        errors["theta"] = tomorrow.figures.step_errors.get("price", 0) - errors["price"]
    figures = replace(
        figures,
        by_scramble={**figures.by_scramble, "theta": theta},
        seconds=figures.seconds + tomorrow.figures.seconds,
        warnings=(*figures.warnings, *theta_warnings(theta, errors.get("theta"))),
        step_errors=errors,
    )
    return Valued(today.bound, figures, today.seconds_compiling + tomorrow.seconds_compiling)
