"""One trade's work, as a worker does it: wherever that worker is."""

from __future__ import annotations

import gc
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from payoffdsl.base.blas import one_blas_thread
from payoffdsl.base.errors import Source
from payoffdsl.base.parallel import allowing_threads
from payoffdsl.book.questions import Question, fault_text, written
from payoffdsl.compiler.cache import Compiler
from payoffdsl.inputs.books import with_cells
from payoffdsl.inputs.products import Product, checked_product
from payoffdsl.sampling.options import Sampling

_MOST_NODES = 600_000  # in the graphs kept for one file: memory, against compiling again
_BETWEEN_COLLECTIONS = 1.0  # seconds: the garbage made meanwhile, against the collector's time


@dataclass(frozen=True)
class Order:
    """One trade, as it is sent to a worker."""

    key: str  # a hash of all that the answer depends on
    source: Source
    terms: Mapping[str, str]


@dataclass(frozen=True)
class Receipt:
    """What a worker sends back for an order: a reply or an error."""

    key: str
    reply: str | None = None  # as it is stored
    error: str | None = None


class Clerk:
    """Answers one question for one trade after another.

    It keeps the kernels of the latest product file alone, since a file's trades come together.
    """

    def __init__(self, question: Question[Any], sampling: Sampling, owns_process: bool) -> None:
        self._question = question
        self._sampling = sampling
        self._may_freeze = owns_process
        self._source: Source | None = None
        self._product: Product | None = None
        self._collected_at = time.monotonic()

    def fill(self, order: Order) -> Receipt:
        try:
            with one_blas_thread(), allowing_threads(self._sampling.threads):
                return Receipt(order.key, reply=self._reply(order))
        except Exception as cause:  # one trade must not cost the rest of the book
            receipt = Receipt(order.key, error=fault_text(cause))
            if isinstance(cause, MemoryError):
                self._product = None
                self._collected_at = -_BETWEEN_COLLECTIONS
            return receipt

    def _reply(self, order: Order) -> str:
        if order.source != self._source:
            self._product = None
            self._source = order.source
        self._collect_garbage()
        if self._product is None:
            self._product = checked_product(order.source, {}, Compiler(_MOST_NODES))
        product = with_cells(self._product, order.terms)
        return written(self._question.reply(self._sampling, product))

    def _collect_garbage(self) -> None:
        """A graph is full of cycles, and too old for any but a full collection to free it."""
        if time.monotonic() < self._collected_at + _BETWEEN_COLLECTIONS:
            return
        gc.collect()
        if self._may_freeze and self._product is None:
            gc.freeze()  # what is left is the libraries, which later collections need not search
            self._may_freeze = False
        self._collected_at = time.monotonic()
