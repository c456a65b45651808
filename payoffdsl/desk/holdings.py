"""Puts one question to a product, or to each trade of a book."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from payoffdsl.base.errors import Diagnostic, PayoffError
from payoffdsl.base.files import PathLike
from payoffdsl.compiler.cache import Compiler
from payoffdsl.inputs.books import read_book, with_cells
from payoffdsl.inputs.products import Product, checked_product
from payoffdsl.sampling.options import Sampling

T = TypeVar("T")
Subject = Product | PathLike  # a product, or a book file
Question = Callable[[Product, Sampling, list[Diagnostic]], T]  # it adds its warnings to the list


@dataclass(frozen=True)
class FailedTrade:
    id: str
    error: str


@dataclass(frozen=True)
class Holding(Generic[T]):
    id: str
    quantity: float
    currency: str
    answer: T


@dataclass(frozen=True)
class Holdings(Generic[T]):
    done: list[Holding[T]]
    failed: list[FailedTrade]
    warnings: tuple[str, ...]


def each_trade(subject: Subject, question: Question[T], sampling: Sampling) -> Holdings[T]:
    """In a book, a bad trade is reported and the others are still asked."""
    notes: list[Diagnostic] = []

    def asked(name: str, quantity: float, product: Product, part: Sampling) -> Holding[T]:
        notes.extend(product.warnings)
        return Holding(name, quantity, product.currency, question(product, part, notes))

    done, failed, warnings = list[Holding[T]](), list[FailedTrade](), list[str]()
    if isinstance(subject, Product):
        done.append(asked(subject.name, 1.0, subject, sampling))
    else:
        (trades, warnings), compiler = read_book(Path(subject)), Compiler(most_nodes=600_000)
        product_in = functools.lru_cache(8)(lambda source: checked_product(source, {}, compiler))
        for index, trade in enumerate(trades):
            cause = trade.error
            try:
                if trade.source:
                    product = with_cells(product_in(trade.source), trade.terms)
                    part = sampling.part(index, len(trades))
                    done.append(asked(trade.id, trade.quantity, product, part))
            except PayoffError as raised:
                cause = str(raised)
            failed += [FailedTrade(trade.id, f"{trade.place}: {cause}")] * bool(cause)
        warnings += [f"{len(failed)} of {len(trades)} trades are left out"] * bool(failed)
    lines = (*warnings, *(note.one_line() for note in notes))
    return Holdings(done, failed, tuple(dict.fromkeys(lines)))
