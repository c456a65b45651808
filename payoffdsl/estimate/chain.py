"""Carries sensitivities to a kernel's derived inputs back to the market's own quotes."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.derived import Derived, Deriver
from payoffdsl.graph.facts import Known
from payoffdsl.graph.ops import Op

InputKey = str | Derived


def by_quote(
    compilation: Compilation, known: Known, keys: Sequence[InputKey], gradient: Array
) -> dict[str, Array]:
    """`gradient` has a row for each of `keys`."""
    rows: dict[str, Array] = defaultdict(lambda: np.zeros(gradient.shape[1:]))
    derived: dict[Deriver, dict[int, int]] = defaultdict(dict)
    for index, key in enumerate(keys):
        if isinstance(key, Derived):
            derived[key.deriver][key.row] = index
        else:
            rows[key] = gradient[index]
    for deriver, places in derived.items():
        by_parameters = known.derivation(deriver).by_parameters()[list(places)]
        pulls = np.tensordot(by_parameters, gradient[list(places.values())], (0, 0))
        names, slopes = known.once(
            ("quotes", deriver), functools.partial(_parameter_slopes, compilation, deriver)
        )
        for name, row in zip(names, np.tensordot(slopes, pulls, (0, 0)), strict=True):
            rows[name] = rows[name] + row
    return dict(rows)


def _parameter_slopes(
    compilation: Compilation, deriver: Deriver, known: Known
) -> tuple[list[str], Array]:
    """A column for each name. A cause is a quote itself, or a formula such as a forward."""
    _, _, by_causes, causes = known.derivation(deriver)
    is_quote = np.array([cause.op == Op.INPUT for cause in causes])
    formulas = [cause for cause in causes if cause.op != Op.INPUT]
    if not formulas:
        return [cause.value for cause in causes], by_causes
    graph = compilation.graph
    chosen = compilation.extra(
        ("causes", deriver), lambda: graph.make(Op.LOOKUP, graph.leaf(Op.NORMAL, 0), *formulas)
    )
    kernel = compilation.kernel("numpy", [chosen])
    slopes = kernel.gradient(kernel.program.bind(known), [np.arange(0.5, len(formulas))])[1]
    names = [x.value for x in (*causes, *kernel.program.inputs) if x.op == Op.INPUT]
    return names, np.hstack([by_causes[:, is_quote], by_causes[:, ~is_quote] @ slopes.T])
