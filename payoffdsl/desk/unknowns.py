"""A term as an unknown, and the search for the value at which a product has a given price."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from payoffdsl.answers import units
from payoffdsl.base.errors import Diagnostic, PayoffError, did_you_mean, error, warning
from payoffdsl.base.spellings import exact_number
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.targets import Trial, Trials, meeting_points, on_a_straight_line
from payoffdsl.graph.nodes import Node
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.product import values
from payoffdsl.product.coupons import coupon_scales
from payoffdsl.product.notional import notional_of
from payoffdsl.product.what_if import FlatPaths
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Sampling

_ROUGH_SHARE, _FEWEST_ROUGH_PATHS = 32, 512
_MOST_REFITS, _SETTLED = 6, 5e-4  # a rule that is this near its price loses next to nothing


class OutOfReach(PayoffError):
    """The product is sound, but no value of the term gives the price."""


@dataclass(frozen=True)
class Target:
    """A price less a fee. Text with `%` or `bp` is a share of the notional."""

    price: float | str
    fee: float | str = 0
    notional: float | None = None

    def __post_init__(self) -> None:
        for name, given in (("price", self.price), ("fee", self.fee)):
            number = exact_number(given) if isinstance(given, str) else given
            if number is None or not math.isfinite(number):
                message = f"the {name} to solve for must be a number, not {given}"
                raise error(message, hint="write it as 985, or as 98.5% of the notional")

    def amount(self, notional: float | None) -> float:
        def in_money(given: float | str) -> float:
            if not isinstance(given, str):
                return given
            is_share = given.strip().lower().endswith(("%", "bp", "bps"))
            if is_share and notional is None:
                hint = "name a term `notional`, give --notional, or give an amount"
                raise error(f"{given} of what? The notional is not clear", hint=hint)
            return float(exact_number(given) or 0) * (notional if is_share and notional else 1)

        return in_money(self.price) - in_money(self.fee)


@dataclass(frozen=True)
class Solved:
    at: Estimate
    price: float
    bound: Bound  # at that value
    others: tuple[float, ...]
    doubts: list[Diagnostic]
    per_period: Estimate | None
    per_year: Estimate | None


class Unknown:
    def __init__(self, product: Product, market: MarketData, term: str, sampling: Sampling) -> None:
        self.product, self.market, self.term, self.sampling = product, market, term, sampling
        self.bound = bound = bind(product, market, sampling.steps)
        payoff, key = bound.compilation.payoff, f"term.{term}"
        name = term.partition("[")[0]
        names = payoff.term_inputs.get(f"term.{name}", [])
        names = [x for x in names if key in (x, f"term.{name}")]
        if not names:
            numeric = [known.removeprefix("term.") for known in payoff.term_inputs]
            hint = (
                did_you_mean(term, numeric)
                or f"its numeric terms are: {', '.join(numeric) or 'none'}"
            )
            raise error(f"`{term}` is not a numeric term of {product.name}", hint=hint)
        if bound.compilation.facts.structural.intersection(names):
            raise error(f"`{term}` sets dates or counts, so the price has no slope to solve along")
        nodes = [x for x in values.entries(payoff.terms[name]) if isinstance(x, Node)]
        current = dict(zip(payoff.term_inputs[f"term.{name}"], nodes, strict=True))
        self.entries = {x.removeprefix("term."): float(bound.known(current[x])) for x in names}
        self.has_rights = bool(bound.compilation.policy.decisions)
        self.start = next(iter(self.entries.values()))
        self._fitted_at = self.start  # of the last rule, from which a run on more paths goes on
        self.is_percent = name in units.percent_terms(tree_of(product))
        self.scale = abs(self.start) or (0.01 if self.is_percent else 1.0)

    def overrides(self, at: float) -> dict[str, float]:
        return {name: at + (value - self.start) for name, value in self.entries.items()}

    def _bound_at(self, at: float, near: Bound | None = None) -> Bound:
        product = self.product.with_terms(self.overrides(at))
        return bind(product, self.market, self.sampling.steps, near=near)

    def _trials(self, target: float, sampling: Sampling, near: Bound | None, greeks: str) -> Trials:
        def evaluate(at: float) -> Trial:
            pricing = Pricing(self._bound_at(at, near), sampling, greeks, check_steps=False)
            figures = pricing.run().by_scramble
            price, slope = estimate_of(figures["price"]), figures.get(f"term.{self.term}")
            gradient = 0.0 if slope is None else float(slope.mean())
            return Trial(at, price.value - target, gradient, price.stderr)

        return Trials(evaluate, target, self.scale)

    def _root(self, price: float) -> tuple[Trial, list[float], Bound | None]:
        """Exercise rules are held while the term moves, and fitted again where it ends up."""
        sampling, start = self.sampling, self._fitted_at
        few = min(max(sampling.paths // _ROUGH_SHARE, _FEWEST_ROUGH_PATHS), sampling.paths)
        fewer = replace(sampling, paths=few, progress=None)
        landmarks = [
            float(x) for k, x in self.market.spots.items() if k in self.product.underlyings
        ]
        for _ in range(_MOST_REFITS):
            near = self._bound_at(start) if self.has_rights else None
            full, rough = (self._trials(price, x, near, "first") for x in (sampling, fewer))
            plain = self._trials(price, sampling, near, "none")
            found, others = on_a_straight_line(plain, start), list[float]()
            if not found:
                found, others = meeting_points(full, rough, start, landmarks)
            tried = [*full.done.values(), *rough.done.values()]
            best = found or min(tried, key=lambda x: abs(x.miss))
            if not near or abs((best.at - start) * best.slope) <= _SETTLED * abs(price):
                break
            start = self._fitted_at = best.at
        if found is None:
            raise _out_of_reach(self.term, price, tried)
        if found.slope == 0 and full.is_root(found):
            raise error(f"the price is already {price:g} and does not move with `{self.term}`")
        return found, others, near

    def _doubts(self, found: Trial, others: Sequence[float], price: float) -> Iterator[Diagnostic]:
        if abs(found.miss) > max(found.stderr, 1e-8 * abs(price)):
            yield warning(
                f"the price jumps past the target; the nearest is {found.miss + price:.8g}"
            )
        if found.at * self.start < 0:
            yield warning(f"`{self.term}` has had to change its sign")
        if others:
            scale, sign = (100, "%") if self.is_percent else (1, "")
            listed = " and ".join(f"{value * scale:.4g}{sign}" for value in others)
            message = f"`{self.term}` also gives this price at about {listed}"
            yield warning(message, hint="the value given is the one nearest to its own")

    def solved(self, target: Target) -> Solved:
        payoff, known = self.bound.compilation.payoff, self.bound.known
        notional = target.notional or notional_of(payoff, known)
        found, others, near = self._root(price := target.amount(notional))
        doubts = list(self._doubts(found, others, price))
        if notional and 50 <= price <= 150 and notional >= 500 and "%" not in str(target.price):
            message = f"a price of {price:g} is {price / notional:.2%} of the notional"
            doubts.append(warning(message, hint=f"did you mean {target.price}%?"))
        at = Estimate(found.at, abs(found.stderr / found.slope) if found.slope else 0.0)
        bound = self._bound_at(found.at, near)
        levels = {name: self.market.levels[name] for name in self.product.underlyings}
        with bound.compilation.lock:
            paths = FlatPaths(bound.compilation.payoff, levels, self.market.floating)
            scales = coupon_scales(paths, bound.inputs, self.entries, notional, self.market.date)
        period, year = (x and Estimate(at.value * x, at.stderr * x) for x in scales)
        return Solved(
            at, found.miss + price, bound, tuple(others), doubts, period or None, year or None
        )


def _out_of_reach(term: str, target: float, trials: Sequence[Trial]) -> PayoffError:
    prices = sorted(trial.miss + target for trial in trials)
    found = error(
        f"no value of `{term}` reaches a price of {target:g}",
        hint=f"from {min(trials).at:g} to {max(trials).at:g} it gives prices "
        f"between {prices[0]:.6g} and {prices[-1]:.6g}",
    )
    return OutOfReach(found.diagnostics)
