"""Limits on input, set well above real use, so that a runaway file is refused by name."""

from __future__ import annotations

from dataclasses import dataclass

from payoffdsl.base.errors import Diagnostic, LimitError, Span


@dataclass(frozen=True)
class Limit:
    what: str
    most: int

    def check(self, amount: float, span: Span | None = None) -> None:
        if amount > self.most:
            raise self.exceeded(span)

    def exceeded(self, span: Span | None = None, subject: str = "this") -> LimitError:
        message = f"{subject} is past the limit on {self.what}, which is {self.most:,}"
        return LimitError([Diagnostic(message, span)])


PRODUCT_BYTES = Limit("the size of a product file in bytes", 500_000)
MARKET_BYTES = Limit("the size of a market file in bytes", 2_000_000)
SHEET_BYTES = Limit("the size of a fixings, surface or book file in bytes", 50_000_000)
SHEET_CELLS = Limit("the cells in a spreadsheet", 5_000_000)
SURFACE_QUOTES = Limit("the quotes in one volatility surface", 5_000)
BRACKETS = Limit("the nesting of brackets and blocks", 50)
FORMULA_DEPTH = Limit("the nesting of a formula, counting the `let`s that it uses", 400)
SCHEDULE_DATES = Limit("the dates in one schedule", 20_000)
UNDERLYINGS = Limit("the number of underlyings", 50)
DIGITS = Limit("the digits of a number", 300)
GRAPH_NODES = Limit("the size of the expression graph in nodes", 3_000_000)
FORMULA_STEPS = Limit("the graph size, in formula steps over all dates", 3_000_000)
PATH_NUMBERS = Limit("the random numbers in one path (time steps times drivers)", 200_000)
FORWARD_STEPS = Limit("a market model's forwards times its time steps", 40_000)
PATHS = Limit("the number of paths", 2**30)
LADDER_RUNGS = Limit("the points in a ladder", 2_500)
THREADS = Limit("the number of threads", 256)
