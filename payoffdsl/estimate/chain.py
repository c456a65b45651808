"""Carries sensitivities to a kernel's derived inputs back to the market's own quotes.

Some inputs of a kernel are not quotes, but are derived outside it, as a local vol is by its fit.
The derived values d follow from parameters p; those from causes c; and each cause is a quote q, or
a formula of quotes such as a forward. So the chain rule gives the value V's sensitivity

    dV/dq = ∂V/∂q + (∂V/∂d) (∂d/∂p) (∂p/∂c) (∂c/∂q),

summed over the derivers. The kernel gives ∂V/∂q and ∂V/∂d. A `Derivation` gives ∂d/∂p as
`by_parameters`, and ∂p/∂c as `by_causes`.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.graph.known import Derived, Deriver, Known
from payoffdsl.graph.ops import Op

InputKey = str | Derived


def by_quote(
    compilation: Compilation, known: Known, keys: Sequence[InputKey], gradient: Array
) -> dict[str, Array]:
    """dV/dq by the name of each quote or term. `gradient` has a row for each of `keys`."""
    rows: dict[str, Array] = defaultdict(lambda: np.zeros(gradient.shape[1:]))
    # For each deriver: the rows of its values that the kernel reads, and theirs in the gradient.
    derived: dict[Deriver, dict[int, int]] = defaultdict(dict)
    for index, key in enumerate(keys):
        if isinstance(key, Derived):
            derived[key.deriver][key.row] = index
        else:
            rows[key] = gradient[index]
    for deriver, indices in derived.items():
        dv_dd = gradient[list(indices.values())]
        dd_dp = known.derivation(deriver).by_parameters()[list(indices)]
        dv_dp = np.tensordot(dd_dp, dv_dd, (0, 0))
        names, dp_dq = known.once(
            ("quotes", deriver), functools.partial(_parameter_slopes, compilation, deriver)
        )
        for name, dv_dq in zip(names, np.tensordot(dp_dq, dv_dp, (0, 0)), strict=True):
            rows[name] = rows[name] + dv_dq
    return dict(rows)


def _parameter_slopes(
    compilation: Compilation, deriver: Deriver, known: Known
) -> tuple[list[str], Array]:
    """Names of quotes, and ∂p/∂q with a column for each. A name may recur: its columns add up."""
    derivation = known.derivation(deriver)
    dp_dc = derivation.by_causes
    quotes = [cause.value for cause in derivation.causes if cause.op == Op.INPUT]
    formulas = [cause for cause in derivation.causes if cause.op != Op.INPUT]
    if not formulas:
        return quotes, dp_dc
    # A kernel differentiates one output. So that output picks a formula by the path's first
    # number, and path i is given i + ½: one run then gives each formula's gradient as a column.
    graph = compilation.graph
    chosen = compilation.extra(
        ("causes", deriver), lambda: graph.make(Op.LOOKUP, graph.leaf(Op.NORMAL, 0), *formulas)
    )
    kernel = compilation.kernel("numpy", [chosen])
    _, gradients = kernel.gradient(kernel.program.bind(known), [np.arange(0.5, len(formulas))])
    in_formulas = [node.value for node in kernel.program.inputs if node.op == Op.INPUT]
    is_quote = np.array([cause.op == Op.INPUT for cause in derivation.causes])
    dp_dq = np.hstack([dp_dc[:, is_quote], dp_dc[:, ~is_quote] @ gradients.T])
    return [*quotes, *in_formulas], dp_dq
