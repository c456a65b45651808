"""Finds the value of a term at which a product has a given price."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer
from payoffdsl.answers.figures import amount, digits
from payoffdsl.answers.notices import messages
from payoffdsl.answers.tables import Table
from payoffdsl.base.errors import PayoffError, did_you_mean, error, warning
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.graph.nodes import Node
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.product import values
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_FREE_STEPS, _BRACKETED_STEPS = 8, 60
_SCAN = (0.5, 2, 0.75, 1.5, 0.25, 4, 0.1, 10, 0, 100, 1e3, 1e6, -1, -10, -1e3, -1e6)


@dataclass(frozen=True)
class Solution(Answer):
    """For a term that is a list, all its entries move together, and `value` is the first."""

    term: str
    value: float
    stderr: float
    warnings: tuple[str, ...]
    _text: str = field(repr=False, compare=False)  # to write in the file
    _row: tuple[str, ...] = field(repr=False, compare=False)

    def _tables(self) -> list[Table]:
        return [Table("", ["term", "value", "std. error", "price"], [self._row])]


def as_written(solution: Solution) -> str:
    """The value as it would stand in the file."""
    return solution._text


class _Trial(NamedTuple):
    at: float
    miss: float
    slope: float
    stderr: float


class _Search:
    """Newton's method on the adjoint. Every trial uses the same paths, so the price is smooth."""

    def __init__(
        self, product: Product, market: Market, term: str, target: float, sampling: Sampling
    ):
        self.product, self.market, self.term = product, market, term
        self.target, self.sampling = target, sampling
        self.trials: list[_Trial] = []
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
        self.start = next(iter(self.entries.values()))
        self.scale = abs(self.start) or (
            0.01 if name in units.percent_terms(tree_of(product)) else 1.0
        )

    def overrides(self, at: float) -> dict[str, float]:
        return {name: at + (value - self.start) for name, value in self.entries.items()}

    def attempt(self, at: float) -> _Trial | None:
        """None where the product refuses the value, as a `require` may."""
        try:
            product = self.product.with_terms(self.overrides(at))
            bound = bind(product, self.market, self.sampling.steps)
            figures = Pricing(bound, self.sampling, "first", check_steps=False).run()
        except PayoffError:
            if not self.trials:
                raise
            return None
        price, slope = (
            estimate_of(figures.by_scramble["price"]),
            figures.by_scramble.get(f"term.{self.term}"),
        )
        gradient = 0.0 if slope is None else float(slope.mean())
        self.trials.append(_Trial(at, price.value - self.target, gradient, price.stderr))
        return self.trials[-1]

    @property
    def best(self) -> _Trial:
        return min(self.trials, key=lambda trial: abs(trial.miss))

    @property
    def is_done(self) -> bool:
        return abs(self.best.miss) <= max(1e-10 * abs(self.target), 1e-4 * self.best.stderr, 1e-13)

    def bracket(self) -> tuple[_Trial, _Trial] | None:
        pairs = [p for p in itertools.pairwise(sorted(self.trials)) if p[0].miss * p[1].miss < 0]
        return min(
            pairs, key=lambda pair: abs(pair[0].at + pair[1].at - 2 * self.start), default=None
        )

    def run(self) -> _Trial:
        trial = self.attempt(self.start)
        for _ in range(_FREE_STEPS):
            if self.is_done or self.bracket() or trial is None or trial.slope == 0:
                break
            reach = max(abs(trial.at), self.scale) / 2
            trial = self.attempt(trial.at + min(max(-trial.miss / trial.slope, -reach), reach))
        for multiple in _SCAN:
            if not (self.is_done or self.bracket()):
                self.attempt(multiple * math.copysign(self.scale, self.start))
        for count in range(_BRACKETED_STEPS):
            if self.is_done or not (ends := self.bracket()):
                break
            low, high = ends
            near = min(ends, key=lambda end: abs(end.miss))
            step = near.at - near.miss / near.slope if near.slope and count % 4 < 3 else math.nan
            if (
                count >= 8 and abs(near.miss) < 0.02 * near.stderr
            ) or high.at - low.at < 1e-9 * self.scale:
                break
            if not self.attempt(step if low.at < step < high.at else (low.at + high.at) / 2):
                break
        if not (self.is_done or self.bracket()):
            prices = sorted(trial.miss + self.target for trial in self.trials)
            low_at, high_at = min(self.trials).at, max(self.trials).at
            raise error(
                f"no value of `{self.term}` reaches a price of {self.target:g}",
                hint=f"from {low_at:g} to {high_at:g} it gives prices "
                f"between {prices[0]:.6g} and {prices[-1]:.6g}",
            )
        return self.best


def solve(
    product: Product, market: Market, term: str, price: float, **options: Unpack[Options]
) -> Solution:
    """The value of a numeric term, or of an entry such as `autocall[2]`, that gives this price."""
    if not math.isfinite(price):
        raise error(f"the price to solve for must be a number, not {price}")
    sampling = Sampling.of(options)
    search = _Search(product, market, term, price, sampling)
    found = search.run()
    if found.slope == 0 and search.is_done:
        raise error(f"the price is already {price:g} and does not move with `{term}`")
    solved = bind(product.with_terms(search.overrides(found.at)), market, sampling.steps)
    notes = list(Pricing(solved, sampling, "none").run().warnings)
    if abs(found.miss) > max(found.stderr, 1e-8 * abs(price)):
        notes.append(
            warning(f"the price jumps past the target; the nearest is {found.miss + price:.8g}")
        )
    if found.at * search.start < 0:
        notes.append(warning(f"`{term}` has had to change its sign"))
    stderr = abs(found.stderr / found.slope) if found.slope else 0.0
    is_percent = term.partition("[")[0] in units.percent_terms(tree_of(product))
    scale, sign = (100, "%") if is_percent else (1, "")
    texts = [f"{value * scale:.7g}{sign}" for value in search.overrides(found.at).values()]
    row = (
        term,
        *(x + sign for x in digits(Estimate(found.at, stderr), scale)),
        amount(round(found.miss + price, 4)),
    )
    text = f"[{', '.join(texts)}]" if len(texts) > 1 else texts[0]
    return Solution(term, found.at, stderr, messages(product, options, sampling, *notes), text, row)
