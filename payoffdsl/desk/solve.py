"""Finds the value of a term at which a product has a given price."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Unpack

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer
from payoffdsl.answers.figures import amount, digits
from payoffdsl.answers.notices import messages
from payoffdsl.answers.tables import Table
from payoffdsl.base.errors import PayoffError, did_you_mean, error, warning
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.estimate.targets import Trial, Trials, meeting_points
from payoffdsl.graph.nodes import Node
from payoffdsl.inputs.binding import bind, spots_of
from payoffdsl.inputs.markets import Market
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.product import values
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_ROUGH_SHARE, _FEWEST_ROUGH_PATHS = 32, 512
_MOST_REFITS, _SETTLED = 6, 5e-4  # a rule that is this near its price loses next to nothing


@dataclass(frozen=True)
class Solution(Answer):
    """For a term that is a list, all its entries move together, and `value` is the first."""

    term: str
    value: float
    stderr: float
    warnings: tuple[str, ...]
    others: tuple[float, ...]  # further values that give the price, roughly
    _text: str = field(repr=False, compare=False)  # to write in the file
    _row: tuple[str, ...] = field(repr=False, compare=False)

    def _tables(self) -> list[Table]:
        return [Table("", ["term", "value", "std. error", "price"], [self._row])]


def as_written(solution: Solution) -> str:
    """The value as it would stand in the file."""
    return solution._text


class _Unknown:
    """The term to solve for."""

    def __init__(self, product: Product, market: Market, term: str, sampling: Sampling) -> None:
        self.product, self.market, self.term = product, market, term
        bound = bind(product, market, sampling.steps)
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
        self.scale = abs(self.start) or (
            0.01 if name in units.percent_terms(tree_of(product)) else 1.0
        )

    def overrides(self, at: float) -> dict[str, float]:
        return {name: at + (value - self.start) for name, value in self.entries.items()}

    def bound_at(self, at: float, sampling: Sampling, near: Bound | None = None) -> Bound:
        return bind(
            self.product.with_terms(self.overrides(at)), self.market, sampling.steps, near=near
        )

    def trials(self, target: float, sampling: Sampling, near: Bound | None) -> Trials:
        def evaluate(at: float) -> Trial:
            pricing = Pricing(
                self.bound_at(at, sampling, near), sampling, "first", check_steps=False
            )
            figures = pricing.run().by_scramble
            price, slope = estimate_of(figures["price"]), figures.get(f"term.{self.term}")
            gradient = 0.0 if slope is None else float(slope.mean())
            return Trial(at, price.value - target, gradient, price.stderr)

        return Trials(evaluate, target, self.scale)


def _out_of_reach(term: str, target: float, trials: Sequence[Trial]) -> PayoffError:
    prices = sorted(trial.miss + target for trial in trials)
    return error(
        f"no value of `{term}` reaches a price of {target:g}",
        hint=f"from {min(trials).at:g} to {max(trials).at:g} it gives prices "
        f"between {prices[0]:.6g} and {prices[-1]:.6g}",
    )


def solve(
    product: Product, market: Market, term: str, price: float, **options: Unpack[Options]
) -> Solution:
    """The value of a numeric term, or of an entry such as `autocall[2]`, that gives this price."""
    if not math.isfinite(price):
        raise error(f"the price to solve for must be a number, not {price}")
    sampling = Sampling.of(options)
    unknown = _Unknown(product, market, term, sampling)
    few = min(max(sampling.paths // _ROUGH_SHARE, _FEWEST_ROUGH_PATHS), sampling.paths)
    samplings = sampling, replace(sampling, paths=few, progress=None)
    start, landmarks = unknown.start, list(spots_of(product, market).values())
    # Exercise rules are held while the term moves, and fitted again where it ends up.
    for _ in range(_MOST_REFITS):
        near = unknown.bound_at(start, sampling) if unknown.has_rights else None
        full, rough = (unknown.trials(price, x, near) for x in samplings)
        found, others = meeting_points(full, rough, start, landmarks)
        best = found or min([*full.done.values(), *rough.done.values()], key=lambda x: abs(x.miss))
        if not near or abs((best.at - start) * best.slope) <= _SETTLED * abs(price):
            break
        start = best.at
    if found is None:
        raise _out_of_reach(term, price, [*full.done.values(), *rough.done.values()])
    if found.slope == 0 and full.is_root(found):
        raise error(f"the price is already {price:g} and does not move with `{term}`")
    notes = list(
        Pricing(unknown.bound_at(found.at, sampling, near), sampling, "none").run().warnings
    )
    if abs(found.miss) > max(found.stderr, 1e-8 * abs(price)):
        notes.append(
            warning(f"the price jumps past the target; the nearest is {found.miss + price:.8g}")
        )
    if found.at * unknown.start < 0:
        notes.append(warning(f"`{term}` has had to change its sign"))
    stderr = abs(found.stderr / found.slope) if found.slope else 0.0
    is_percent = term.partition("[")[0] in units.percent_terms(tree_of(product))
    scale, sign = (100, "%") if is_percent else (1, "")
    if others:
        listed = " and ".join(f"{value * scale:.4g}{sign}" for value in others)
        message = f"`{term}` also gives this price at about {listed}"
        notes.append(warning(message, hint="the value given is the one nearest to its own"))
    texts = [f"{value * scale:.7g}{sign}" for value in unknown.overrides(found.at).values()]
    row = (
        term,
        *(x + sign for x in digits(Estimate(found.at, stderr), scale)),
        amount(round(found.miss + price, 4)),
    )
    text = f"[{', '.join(texts)}]" if len(texts) > 1 else texts[0]
    warnings = messages(product, options, sampling, *notes)
    return Solution(term, found.at, stderr, warnings, tuple(others), text, row)
