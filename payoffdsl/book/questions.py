"""What is asked of each trade, and how its answer is written down and read back."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import json
import types
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from payoffdsl.answers.records import plain_data
from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, PayoffError
from payoffdsl.inputs.products import Product
from payoffdsl.sampling.options import Sampling

T = TypeVar("T")


@dataclass(frozen=True)
class Reply(Generic[T]):
    """The answer for one unit of one trade, with its warnings."""

    currency: str
    answer: T
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Question(Generic[T]):
    name: str
    inputs: tuple[object, ...]  # their `repr` stands for all that `ask` holds, such as its markets
    ask: Callable[[Product, Sampling, list[Diagnostic]], T]  # it adds its warnings to the list
    answer_type: type[T]  # made of dataclasses, tuples, dictionaries, arrays, dates and numbers

    def reply(self, sampling: Sampling, product: Product) -> Reply[T]:
        notes = list(product.warnings)
        answer = self.ask(product, sampling, notes)
        return Reply(product.currency, answer, tuple(note.one_line() for note in notes))

    def read(self, text: str) -> Reply[T]:
        """The reverse of `written`. The text decides only values, and never their types."""
        data = json.loads(text)
        answer = _restored(self.answer_type, data["answer"])
        return Reply(data["currency"], answer, tuple(data["warnings"]))


def written(reply: Reply[T]) -> str:
    """The reply as JSON, which keeps every digit."""
    return json.dumps(plain_data(reply), default=lambda array: array.tolist())


def fault_text(cause: Exception) -> str:
    """Why one trade has no answer."""
    if isinstance(cause, PayoffError):
        return str(cause)
    if isinstance(cause, MemoryError):
        return "error: there is not enough memory for this trade; try fewer --threads or --steps"
    return f"error: a fault in payoffdsl itself: {cause!r}"


_hints_of = functools.cache(typing.get_type_hints)


def _restored(kind: Any, data: Any) -> Any:
    """Rebuilds a value of the type `kind` from its JSON data."""
    container = typing.get_origin(kind)
    members = typing.get_args(kind)
    if container is types.UnionType and types.NoneType in members:
        return None if data is None else _restored(members[0], data)
    if kind == Array:
        return np.array(data, dtype=float)
    if kind is datetime.date:
        return datetime.date.fromisoformat(data)
    if container is tuple:
        return tuple(_restored(members[0], entry) for entry in data)
    if container is dict:
        return {key: _restored(members[1], entry) for key, entry in data.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = _hints_of(kind)
        return kind(**{name: _restored(hints[name], entry) for name, entry in data.items()})
    return data
