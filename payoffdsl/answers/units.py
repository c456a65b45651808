"""The units in which a desk reads each Greek. JSON and Python keep plain derivatives."""

from __future__ import annotations

import re
from collections.abc import Mapping

from payoffdsl.market.specs.base import PER_BASIS_POINT, PER_HUNDREDTH, PER_VOL_POINT, Unit
from payoffdsl.market.specs.registry import greek_owners
from payoffdsl.syntax import tree

Units = dict[str, Unit]

# By the first word of a Greek's name. A model's own Greeks have their units from its spec.
_BY_KIND: Units = {
    "vega": PER_VOL_POINT,
    "fx": PER_VOL_POINT,
    "volga": (1e-4, "vega per vol point"),
    "rho": PER_BASIS_POINT,
    "dividend": PER_BASIS_POINT,
    "decrement": PER_BASIS_POINT,
    "spread": PER_BASIS_POINT,
    "funding_spread": PER_BASIS_POINT,
    "correlation": PER_HUNDREDTH,
    "theta": (1.0, "a day"),
}
_OTHER_GREEKS = ("delta", "gamma", "vanna", "term", "cash_dividend", "decrement_points")
# The columns of answers' records that hold money, and those that hold fractions.
_MONEY = (
    "price",
    "amount",
    "amounts",
    "present_value",
    "total",
    "change",
    "parts",
    "unexplained",
    "cash",
)
_FRACTIONS = (
    "quoted",
    "fitted",
    "rms_error",
    "largest_error",
    "per_year",
    "per_period",
    "distance",
)


def percent_terms(file: tree.File) -> set[str]:
    """The terms that are written as percentages. A list is judged by its first and last entries."""
    names = set()
    for term in file.terms:
        if isinstance(term.value, tree.Items):
            values = [next(term.value.children()), term.value.items[-1]]
        else:
            values = [term.value]
        numbers = (value for value in values if isinstance(value, tree.Number))
        if any(re.search("%|bp", number.span.text) for number in numbers):
            names.add(term.name)
    return names


def desk_unit(key: str, spots: Mapping[str, float], percents: set[str]) -> Unit:
    """What to multiply the plain derivative by, and how to say so."""
    kind, _, subject = key.partition(".")
    if kind == "delta":
        return spots[subject] / 100, "per 1% of spot"
    if kind == "vanna":
        return spots[subject] / 1e4, "delta per vol point"
    if kind == "gamma":
        return _spots_multiplied(subject, spots) / 1e4, "delta per 1% of spot"
    if kind == "term" and subject.partition("[")[0] in percents:
        return 0.01, "per 1% of the term"
    if owner := greek_owners().get(kind):
        return owner.unit(key)
    return _BY_KIND.get(kind, (1.0, "per 1"))


def _spots_multiplied(subject: str, spots: Mapping[str, float]) -> float:
    """For a gamma `A`, or a cross gamma `A/B`. A name may hold a slash itself."""
    if subject in spots:
        return spots[subject] ** 2
    return {f"{a}/{b}": spots[a] * spots[b] for a in spots for b in spots}[subject]


def is_bucket(key: str, keys: Mapping[str, object]) -> bool:
    """Whether a Greek is one part of a parallel shift that is also given."""
    return any(key[: cut.start()] in keys for cut in re.finditer(r"[.\[]", key))


def column_unit(column: str, currency: str) -> str:
    """The unit of a column of an answer's records. A spreadsheet shows `%` as a percentage."""
    kind, dot, _ = column.removesuffix(".stderr").partition(".")
    if kind == "theta":
        return f"{currency} a day"
    if kind in _MONEY:
        return currency
    if kind in _FRACTIONS or kind.endswith("chance"):
        return "%"
    is_greek = dot and kind in (*_BY_KIND, *_OTHER_GREEKS, *greek_owners())
    return f"{currency} per 1.00" if is_greek or kind == "funding_spread" else ""
