"""The units in which a desk reads each Greek. JSON and Python keep plain derivatives."""

from __future__ import annotations

import re
from collections.abc import Mapping

from payoffdsl.syntax import tree

_BASIS_POINT = (1e-4, "per basis point")
_VOL_POINT = (0.01, "per vol point")
_BY_KIND = {
    "vega": _VOL_POINT,
    "fx": _VOL_POINT,
    "volga": (1e-4, "vega per vol point"),
    "rho": _BASIS_POINT,
    "dividend": _BASIS_POINT,
    "decrement": _BASIS_POINT,
    "spread": _BASIS_POINT,
    "funding_spread": _BASIS_POINT,
    "correlation": (0.01, "per 0.01"),
    "heston": (0.01, "per 0.01"),
    "mixing": (0.01, "per 0.01"),
    "theta": (1.0, "a day"),
}
_OTHER_GREEKS = (
    "delta", "gamma", "vanna", "term", "hull_white", "lmm", "cash_dividend", "decrement_points",
)  # fmt: skip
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
_SHARES = ("quoted", "fitted", "rms_error", "largest_error", "per_year", "per_period", "distance")
Units = dict[str, tuple[float, str]]


def percent_terms(file: tree.File) -> set[str]:
    """The terms that are written as percentages."""
    found = set()
    for term in file.terms:
        first = next(term.value.children()) if isinstance(term.value, tree.Items) else term.value
        last = term.value.items[-1] if isinstance(term.value, tree.Items) else first
        if any(
            isinstance(x, tree.Number) and re.search("%|bp", x.span.text) for x in (first, last)
        ):
            found.add(term.name)
    return found


def desk_unit(key: str, spots: Mapping[str, float], percents: set[str]) -> tuple[float, str]:
    """What to multiply the plain derivative by, and how to say so."""
    kind, _, subject = key.partition(".")
    if kind == "delta":
        return spots[subject] / 100, "per 1% of spot"
    if kind == "vanna":
        return spots[subject] / 1e4, "delta per vol point"
    if kind == "gamma":
        pairs = {f"{a}/{b}": spots[a] * spots[b] for a in spots for b in spots}
        return (
            spots[subject] ** 2 if subject in spots else pairs[subject]
        ) / 1e4, "delta per 1% of spot"
    if kind == "hull_white":
        return _BASIS_POINT if key.endswith("sigma") else (0.01, "per 0.01")
    if kind == "lmm":
        return {"vol": _VOL_POINT, "shift": _BASIS_POINT}.get(key.split(".")[2], (0.01, "per 0.01"))
    if kind == "term" and subject.partition("[")[0] in percents:
        return 0.01, "per 1% of the term"
    return _BY_KIND.get(kind, (1.0, "per 1"))


def is_bucket(key: str, keys: Mapping[str, object]) -> bool:
    """Whether a Greek is one part of a parallel shift that is also given."""
    return any(key[: cut.start()] in keys for cut in re.finditer(r"[.\[]", key))


def column_unit(column: str, currency: str) -> str:
    """Of a column of an answer's records. `%` is for a share that a spreadsheet shows as one."""
    kind, dot, _ = column.removesuffix(".stderr").partition(".")
    if kind in _MONEY or kind == "theta":
        return currency + " a day" * (kind == "theta")
    if kind in _SHARES or kind.endswith("chance"):
        return "%"
    is_greek = (dot and kind in (*_BY_KIND, *_OTHER_GREEKS)) or kind == "funding_spread"
    return f"{currency} per 1.00" if is_greek else ""
