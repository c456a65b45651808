"""A term as an unknown, and the search for the value at which a product has a given price.

The search solves price(term) = target on common paths, so the price is the same function at every
trial. It finds a rough root on a few paths, and polishes that on all of them. Exercise rules are
held while the term moves, and are fitted again if it ends up far away. The root's standard error is
the price's, divided by the slope of the price in the term.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from payoffdsl.analysis.coupons import coupon_scales
from payoffdsl.analysis.what_if import FlatPaths
from payoffdsl.answers import units
from payoffdsl.base.errors import Collector, Diagnostic, PayoffError, did_you_mean, error, warning
from payoffdsl.base.spellings import exact_number
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.reruns import Reruns
from payoffdsl.estimate.targets import (
    Trial,
    Trials,
    affine_root,
    approached,
    meeting_points,
    polished,
)
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.product import terms, values
from payoffdsl.product.notional import notional_of
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Sampling

# A rough root is found first, on a few of the paths, so that all are priced only near the root.
_PATHS_FOR_EACH_ROUGH_PATH = 32  # the cost of the rough search, against how near it lands
_FEWEST_ROUGH_PATHS = 512  # on fewer, noise would decide where it lands
_MOST_REFITS = 6  # of exercise rules; two or three are usual, and this ends a search that cycles
_NOISE = 4  # standard errors, within which two roots are taken for the same
# An exercise rule's loss grows as the square of how far the term moves the price after the fit.
_SETTLED = 2e-3  # of the price: after a move this small the loss is under a bp, and needs no refit
_APPROACHED = 1e-2  # of the price: Newton's step from a miss this small lands within `_SETTLED`
_SLOPE_STEP = 0.02  # of the term: wide enough to pass many paths' barriers, yet nearly linear
_EXACT = 1e-8  # of the price: a smaller miss is rounding, even where the price has no noise
_LIKE_A_PERCENTAGE = (50, 150)  # a price in this range may have been typed without its % sign
_LARGE_NOTIONAL = 500  # from here up, such a price is too small to be meant as an amount


class OutOfReach(PayoffError):
    """The product is sound, but no value of the term gives the price."""


@dataclass(frozen=True)
class Target:
    """A price less a fee. Text with `%` or `bp` is a fraction of the notional."""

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
            is_fraction = given.strip().lower().endswith(("%", "bp", "bps"))
            if is_fraction and notional is None:
                hint = "name a term `notional`, give --notional, or give an amount"
                raise error(f"{given} of what? The notional is not clear", hint=hint)
            return float(exact_number(given) or 0) * (notional if is_fraction and notional else 1)

        return in_money(self.price) - in_money(self.fee)


@dataclass(frozen=True)
class Solved:
    """The value of the term that gives the price, and what else the search learnt."""

    at: Estimate
    price: float
    bound: Bound  # at that value
    fitted: Bound | None  # at the value that its exercise rules were fitted for
    others: tuple[float, ...]
    warnings: list[Diagnostic]
    per_period: Estimate | None
    per_year: Estimate | None
    # The warnings of a pricing at the root, with the step error measured.
    checked: Callable[[Sampling], tuple[Diagnostic, ...]]


@dataclass(frozen=True)
class _Root:
    trial: Trial
    others: list[float]
    priced_at: float  # the nearest value that was priced on all the paths
    near: Bound | None  # whose rules were held


def _can_lend_rules(like: Bound, product: Product) -> bool:
    """Whether it has exercise rules, and with them held, a kernel that serves this product."""
    compilation = like.compilation
    inputs = {**like.inputs, **terms.literal_inputs(tree_of(product))}
    held = Known(inputs, like.known, is_bumped=True)
    return bool(compilation.policy.decisions) and compilation.facts.hold_for(held)


def _moved_from(like: Bound, market: MarketData) -> MarketData:
    """On this market, rules start from those for the other terms, as a ladder's do."""
    before: dict[str, Any] = {k: x for k, x in like.inputs.items() if k.startswith("term.")}
    return replace(market, unmoved={**(market.unmoved or market.quotes), **before})


class Unknown:
    """One numeric term of a product, to be solved for. A list moves as a whole."""

    def __init__(
        self,
        product: Product,
        market: MarketData,
        term: str,
        sampling: Sampling,
        like: Bound | None = None,
    ) -> None:
        """`like` is the product with other terms on this market. Its kernel may be kept."""
        self.product = product
        self.term = term
        self.sampling = sampling
        if like and not _can_lend_rules(like, product):
            like = None
        self.bound = bound = bind(product, market, sampling.steps, near=like)
        self.market = _moved_from(like, market) if like else market
        payoff = bound.compilation.payoff
        key = f"term.{term}"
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
        key = f"term.{next(iter(self.entries))}"
        self._move_to_like = float(like.inputs[key] - bound.inputs[key]) if like else 0.0
        self.has_rights = bool(bound.compilation.policy.decisions)
        self.start = next(iter(self.entries.values()))
        self._rough_roots: dict[tuple[float, float], tuple[Trial | None, list[float], Trials]] = {}
        self._fitted_at: float | None = None  # a run on more paths goes on from the last rule
        self._bounds: dict[tuple[float, Known | None], Bound] = {}
        self._reruns = Reruns()
        self.is_percent = name in units.percent_terms(tree_of(product))
        self.scale = abs(self.start) or (0.01 if self.is_percent else 1.0)

    def overrides(self, at: float) -> dict[str, float]:
        """The value of each of the term's entries when the first is `at`."""
        return {name: at + (value - self.start) for name, value in self.entries.items()}

    def _bound_at(self, at: float, near: Bound | None = None) -> Bound:
        if near and near is self._bounds.get((at, None)):
            return near
        key = at, near.known if near else None
        if key not in self._bounds:
            product = self.product.with_terms(self.overrides(at))
            self._bounds[key] = bind(product, self.market, self.sampling.steps, near=near)
        return self._bounds[key]

    def _trials(self, target: float, sampling: Sampling, near: Bound | None, greeks: str) -> Trials:
        def evaluate(at: float) -> Trial:
            pricing = Pricing(self._bound_at(at, near), sampling, greeks, check_steps=False)
            figures = self._reruns.run(pricing).by_scramble
            price = estimate_of(figures["price"])
            slope = figures.get(f"term.{self.term}")
            gradient = 0.0 if slope is None else float(slope.mean())
            return Trial(at, price.value - target, gradient, price.stderr, (*figures["price"],))

        return Trials(evaluate, target, self.scale)

    def _first_guess(self, price: float) -> float:
        """Where to fit exercise rules: at the root on their own paths, which needs no kernel.

        At the best rule, its own movement does not move the price. So the slope with the rule held
        is the slope of the price.
        """
        policy = self.bound.compilation.policy

        def known_at(at: float) -> Known:
            move = Fraction(at - self.start)
            keys = [f"term.{name}" for name in self.entries]
            return self.bound.known.bumped({key: self.bound.inputs[key] + move for key in keys})

        def miss_and_slope(at: float) -> tuple[float, float]:
            step = _SLOPE_STEP * max(abs(at), self.scale)
            here, there = policy.rough_prices(known_at(at), known_at(at + step))
            return here - price, (there - here) / step

        with Collector():  # the product may refuse a value
            first = self.start + self._move_to_like
            guess = approached(miss_and_slope, first, self.scale, _APPROACHED * abs(price))
            if guess is not None:
                self._bound_at(guess)
                return guess
        return self.start

    def _rough_root(
        self, price: float, start: float, near: Bound | None
    ) -> tuple[Trial | None, list[float], Trials]:
        """On a few of the paths: the nearest root, any others, and the trials that had slopes."""
        if (price, start) not in self._rough_roots:
            paths = self.sampling.paths
            few = min(max(paths // _PATHS_FOR_EACH_ROUGH_PATH, _FEWEST_ROUGH_PATHS), paths)
            fewer = replace(self.sampling, paths=few, progress=None)
            sloped = self._trials(price, fewer, near, "first")
            root = affine_root(self._trials(price, fewer, near, "none"), start)
            others: list[float] = []
            if root is None:
                root, others = meeting_points(sloped, sloped, start, self._landmarks)
            self._rough_roots[price, start] = root, others, sloped
        return self._rough_roots[price, start]

    @property
    def _landmarks(self) -> list[float]:
        spots = self.market.spots
        return [float(spots[name]) for name in spots if name in self.product.underlyings]

    def _held_root(self, price: float, start: float, near: Bound | None) -> _Root | list[Trial]:
        """The root with the exercise rules of `near` held, or if there is none, every trial."""
        rough, others, few = self._rough_root(price, start, near)
        plain = self._trials(price, self.sampling, near, "none")
        if rough and rough.slope:
            if near and abs((rough.at - start) * rough.slope) < _NOISE * rough.stderr:
                rough = rough._replace(at=start)  # the first guess had more paths
            # Without rights, the price at the root can be had again to its last digits.
            if root := polished(plain, rough, may_extrapolate=near is not None):
                last_priced = list(plain.done)[-1]
                return _Root(root, others, last_priced, near)
        full = self._trials(price, self.sampling, near, "first")
        root, others = meeting_points(full, few, start, self._landmarks)
        if root is None:
            return [*full.done.values(), *few.done.values()]
        if root.slope == 0 and full.is_root(root):
            raise error(f"the price is already {price:g} and does not move with `{self.term}`")
        return _Root(root, others, root.at, near)

    def _root(self, price: float) -> _Root:
        """Exercise rules are held while the term moves, and fitted again if it ends up far away."""
        if self._fitted_at is None:
            self._fitted_at = self._first_guess(price) if self.has_rights else self.start
        for _ in range(_MOST_REFITS):
            start = self._fitted_at
            near = self._bound_at(start) if self.has_rights else None
            outcome = self._held_root(price, start, near)
            tried = [outcome.trial] if isinstance(outcome, _Root) else outcome
            best = min(tried, key=lambda x: abs(x.miss))
            if not near or _is_settled(best, start, price):
                break
            self._fitted_at = best.at
        if not isinstance(outcome, _Root):
            raise _out_of_reach(self.term, price, outcome)
        return outcome

    def _checked(self, bound: Bound, sampling: Sampling) -> tuple[Diagnostic, ...]:
        return self._reruns.run(Pricing(bound, sampling, "none")).warnings

    def _warnings(
        self, trial: Trial, others: Sequence[float], price: float
    ) -> Iterator[Diagnostic]:
        if abs(trial.miss) > max(trial.stderr, _EXACT * abs(price)):
            yield warning(
                f"the price jumps past the target; the nearest is {trial.miss + price:.8g}"
            )
        if trial.at * self.start < 0:
            yield warning(f"`{self.term}` has had to change its sign")
        if others:
            scale, sign = (100, "%") if self.is_percent else (1, "")
            listed = " and ".join(f"{value * scale:.4g}{sign}" for value in others)
            message = f"`{self.term}` also gives this price at about {listed}"
            yield warning(message, hint="the value given is the one nearest to its own")

    def solved(self, target: Target) -> Solved:
        notional = target.notional or notional_of(self.bound.compilation.payoff, self.bound.known)
        price = target.amount(notional)
        root = self._root(price)
        trial = root.trial
        others = root.others
        warnings = list(self._warnings(trial, others, price))
        low, high = _LIKE_A_PERCENTAGE
        may_lack_its_sign = low <= price <= high and "%" not in str(target.price)
        if notional and notional >= _LARGE_NOTIONAL and may_lack_its_sign:
            message = f"a price of {price:g} is {price / notional:.2%} of the notional"
            warnings.append(warning(message, hint=f"did you mean {target.price}%?"))
        at = Estimate(trial.at, abs(trial.stderr / trial.slope) if trial.slope else 0.0)
        bound = self._bound_at(trial.at, root.near)
        levels = {name: self.market.levels[name] for name in self.product.underlyings}
        with bound.compilation.lock:
            paths = FlatPaths(bound.compilation.payoff, levels, self.market.floating)
            scales = coupon_scales(paths, bound.inputs, self.entries, notional, self.market.date)
        period, year = (x and Estimate(at.value * x, at.stderr * x) for x in scales)
        return Solved(
            at=at,
            price=trial.miss + price,
            bound=bound,
            fitted=root.near,
            others=tuple(others),
            warnings=warnings,
            per_period=period or None,
            per_year=year or None,
            checked=functools.partial(self._checked, self._bound_at(root.priced_at, root.near)),
        )


def _is_settled(root: Trial, fitted_at: float, price: float) -> bool:
    """Whether the root is so near to where the rules were fitted that they need no refit."""
    return abs((root.at - fitted_at) * root.slope) <= _SETTLED * abs(price)


def _out_of_reach(term: str, target: float, trials: Sequence[Trial]) -> PayoffError:
    prices = sorted(trial.miss + target for trial in trials)
    failure = error(
        f"no value of `{term}` reaches a price of {target:g}",
        hint=f"from {min(trials).at:g} to {max(trials).at:g} it gives prices "
        f"between {prices[0]:.6g} and {prices[-1]:.6g}",
    )
    return OutOfReach(failure.diagnostics)
