"""Finds the value of a term at which a product has a given price."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Unpack

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, digits
from payoffdsl.answers.notices import messages
from payoffdsl.answers.tables import Table
from payoffdsl.desk.unknowns import Target, Unknown
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product
from payoffdsl.sampling.estimates import Estimate
from payoffdsl.sampling.options import Options, Sampling


@dataclass(frozen=True)
class Solution(Answer):
    """For a term that is a list, all its entries move together, and `value` is the first."""

    term: str
    value: float
    stderr: float
    warnings: tuple[str, ...]
    others: tuple[float, ...]  # further values that give the price, roughly
    per_period: Estimate | None  # a coupon, as a fraction of the notional
    per_year: Estimate | None
    _text: str = field(repr=False, compare=False)  # to write in the file
    _is_percent: bool = field(repr=False, compare=False)
    _price: float = field(repr=False, compare=False)

    def _unit(self, column: str) -> str:
        is_percent = self._is_percent and column in ("value", "stderr")
        return "%" if is_percent else super()._unit(column)

    def _tables(self) -> list[Table]:
        scale, sign = (100, "%") if self._is_percent else (1, "")
        texts = (x + sign for x in digits(Estimate(self.value, self.stderr), scale))
        row = [self.term, *texts, amount(round(self._price, 4))]
        note = ""
        if self.per_period and self.per_year:
            period, year = (digits(x, 100)[0] for x in (self.per_period, self.per_year))
            note = f"That is {period}% of the notional a period, and {year}% a year."
        return [Table("", ["term", "value", "std. error", "price"], [row], note)]


def as_written(solution: Solution) -> str:
    """The value as it would stand in the file."""
    return solution._text


@noting_inputs
def solve(
    product: Product,
    market: Market,
    term: str,
    price: float | str,
    *,
    fee: float | str = 0,
    notional: float | None = None,
    **options: Unpack[Options],
) -> Solution:
    """The value of a numeric term, or of an entry such as `autocall[2]`, that gives this price
    less the fee. Either may be a fraction of the notional, such as `"98.5%"`."""
    sampling = Sampling.of(options)
    unknown = Unknown(product, data_of(market), term, sampling)
    solved = unknown.solved(Target(price, fee, notional))
    notes = solved.checked(sampling)
    scale, sign = (100, "%") if unknown.is_percent else (1, "")
    texts = [f"{value * scale:.7g}{sign}" for value in unknown.overrides(solved.at.value).values()]
    return Solution(
        term,
        solved.at.value,
        solved.at.stderr,
        messages(product, options, sampling, *notes, *solved.warnings),
        solved.others,
        solved.per_period,
        solved.per_year,
        f"[{', '.join(texts)}]" if len(texts) > 1 else texts[0],
        unknown.is_percent,
        solved.price,
    )
