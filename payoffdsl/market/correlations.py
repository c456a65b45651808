"""The correlations that one product needs, and the check that some market could have them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from payoffdsl.base.errors import Collector
from payoffdsl.market.records import MarketData

Correlations = dict[tuple[str, str], float]

_ROUNDING = 1e-10  # an eigenvalue may be this far below zero, as at a correlation of exactly 1
_MOST_LISTED = 10  # pairs in one message


def correlations_for(
    market: MarketData,
    assets: Sequence[str],
    currencies: Sequence[str],
    quanto_pairs: Mapping[str, str],
    problems: Collector,
) -> Correlations:
    """Among these assets and currencies with random rates, and with each quanto's exchange rate."""
    span = market.spans.get("correlations")
    names = [*assets, *currencies]
    correlations: Correlations = {}
    for one, other in itertools.combinations(names, 2):
        default = 0.0 if other in currencies else market.default_correlation
        value = market.correlation(one, other)
        if value is None:
            value = default
        if value is None:
            message = f"{market.name} has no correlation between {one} and {other}"
            hint = f'add "{one}/{other}" = ... under [correlations], or a `default`'
            problems.error(message, span, hint)
        correlations[one, other] = value or 0.0
    for name, pair in quanto_pairs.items():
        if name == pair or (name, pair) in correlations or (pair, name) in correlations:
            continue
        value = market.correlation(name, pair)
        if value is None:
            message = f"there is no correlation `{name}/{pair}` for the quanto; 0 is used"
            problems.warn(message, span)
        correlations[name, pair] = value or 0.0
    if not problems.errors and _is_impossible(names, correlations):
        pairs = list(itertools.combinations(_culprits(names, correlations), 2))[:_MOST_LISTED]
        listed = ", ".join(f"{one}/{other} = {correlations[one, other]:g}" for one, other in pairs)
        message = f"the correlation matrix is impossible: no market can have {listed}"
        problems.error(message, span, "change one of these, to make it positive semi-definite")
    return correlations


def _is_impossible(names: Sequence[str], correlations: Correlations) -> bool:
    matrix = np.eye(len(names))
    for (i, one), (j, other) in itertools.combinations(enumerate(names), 2):
        matrix[i, j] = matrix[j, i] = correlations[one, other]
    return bool(names) and bool(np.linalg.eigvalsh(matrix)[0] < -_ROUNDING)


def _culprits(names: Sequence[str], correlations: Correlations) -> Sequence[str]:
    """Leaves out each name without which the matrix is still impossible."""
    culprits = names
    for name in names:
        rest = [other for other in culprits if other != name]
        if _is_impossible(rest, correlations):
            culprits = rest
    return culprits
