"""Named sets of moves, as scenario files give them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from payoffdsl.base import files, limits
from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.base.files import PathLike
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market import moves
from payoffdsl.product.terms import overridden
from payoffdsl.vendors.entries import Entry, parse_toml

Moves = Mapping[str, float]
ScenarioSource = PathLike | Mapping[str, Mapping[str, Any]]


def move_kind(product: Product, axis: str) -> str | None:
    """The kind of market move that an axis names, or None if it names a term.

    A product's own term called `rate` or `days` comes before the move of that name.
    """
    is_term = axis not in ("spot", "vol") and any(x.name == axis for x in tree_of(product).terms)
    return None if is_term else moves.kind_of(axis)


def as_moves(product: Product, point: Moves) -> dict[str, float]:
    """A point of a ladder, with each term under the name of its Greek, as a scenario has it."""
    terms = {x.removeprefix("term."): point[x] for x in point if not move_kind(product, x)}
    overridden(tree_of(product), terms)  # which refuses a name that is no term
    of_market = {axis: value for axis, value in point.items() if move_kind(product, axis)}
    return {f"term.{name}": value for name, value in terms.items()} | of_market


def _move(axis: str, item: Entry) -> tuple[str, float]:
    kind = moves.kind_of(axis)
    has_plus = str(item.value).lstrip().startswith("+")
    if kind is None and has_plus:
        raise item.wrong("is the term's new value, and not a change", "write it without the +")
    if kind == "delta" and "%" in str(item.value):  # of spot, since a level is no percentage
        return axis.replace("delta", "spot", 1), float(1 + item.exact())
    if kind == "spot" and (item.number() < 0 or has_plus):
        return axis, float(1 + item.exact())
    return axis, item.number()


def _moves_in(entry: Entry, prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, item in entry.items().items():
        axis = prefix + key
        if moves.kind_of(axis) is None and axis.partition(".")[0] != "term":
            listed = f"the moves are {', '.join(moves.KINDS)}, and any Greek, such as term.{key}"
            raise item.wrong("is not a move of a market", did_you_mean(key, moves.KINDS) or listed)
        if isinstance(item.value, Mapping):
            yield from _moves_in(item, f"{axis}.")
        else:
            yield _move(axis, item)


def read_scenarios(given: ScenarioSource) -> dict[str, dict[str, float]]:
    if isinstance(given, Mapping):
        return scenarios_in(Entry(given))
    return scenarios_in(parse_toml(files.read_source(Path(given), limits.MARKET_BYTES)))


def scenarios_in(document: Entry) -> dict[str, dict[str, float]]:
    """Reads a table for each scenario. A spot is a change if signed, and else a multiple."""
    if not document.items():
        raise error(
            "there are no scenarios", document.span, 'write [crash], and under it spot = "-30%"'
        )
    return {name: dict(_moves_in(entry)) for name, entry in document.items().items()}
