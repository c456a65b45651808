"""What an error bar from the paths alone would miss: events that none of them has reached."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, PayoffError, warning
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import Integrand
from payoffdsl.graph.nodes import LEVEL
from payoffdsl.market.curves import YEAR
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.paths import SCRAMBLES, Batch, PathMaker

_PROBE_PATHS, _PROBE_WIDTH = 256, 3.0
_ALIKE = 1e-9
_ARITHMETIC = 1e-11  # what the graph's normal distribution is good to
_FURTHEST = 4.2  # deviations of the log of a payoff; the ray ends at 8


def _spread(values: Array, stderr: float) -> Array:
    """The same mean, with about this standard error."""
    signs = np.resize([1.0, -1.0], len(values))
    return np.asarray(values + signs * stderr / estimate_of(signs).stderr)


def _probed(integrand: Integrand, maker: PathMaker, paths: int) -> dict[str, Array]:
    """The figures on each of some paths that stray far further than usual."""
    batch = maker.batch(0, min(maker.most_points, max(min(paths, _PROBE_PATHS) // SCRAMBLES, 1)))
    wide = Batch(batch.rows * _PROBE_WIDTH, batch.seed)
    try:
        return integrand.named(integrand.measure(wide, integrand.known), integrand.known)
    except PayoffError:  # out there a formula may have no value
        return {}


def with_unreached(
    figures: Mapping[str, Array], integrand: Integrand, maker: PathMaker, paths: int
) -> tuple[dict[str, Array], list[str]]:
    """Gives an error bar to each figure on which all paths agree, and names those that differ
    further out. One path more might have been such a one."""
    compilation, found, unreached = integrand.bound.compilation, dict(figures), []
    is_simulated = any(payment.flags & LEVEL for payment in compilation.payments)
    alike = [
        key
        for key in greeks.headline(compilation.simulation)
        if is_simulated and key in figures and np.ptp(figures[key]) <= _ALIKE * abs(figures[key][0])
    ]
    far = _probed(integrand, maker, paths) if alike else {}
    for key in alike:
        value = float(figures[key][0])
        gaps = abs(np.nan_to_num(far.get(key, np.zeros(0)) - value, posinf=0, neginf=0))
        gaps = gaps[gaps > 1e-6 * abs(value) + 1e-12]
        stderr = float(np.median(gaps)) / paths if len(gaps) else 0.0
        unreached += [key] * (stderr > 1e-6 * abs(value))
        least = _ARITHMETIC * (abs(value) or key == "price")
        found[key] = _spread(figures[key], max(stderr, least))
    return found, unreached


def tail_warnings(bound: Bound, unreached: Sequence[str], paths: int) -> Iterator[Diagnostic]:
    if unreached:
        message = f"all {paths:,} paths give the same {', '.join(unreached)}, but rarer ones do not"
        yield warning(message, hint="the error bar allows for one such path; take more paths")
    simulation, growth = bound.compilation.simulation, bound.compilation.growth
    for name, model in simulation.models.items():
        years = simulation.resolution.horizon / YEAR
        if growth * model.usual_vol(bound.known) * math.sqrt(years) > _FURTHEST:
            message = f"the price rests on levels of {name} so high that no path reaches them"
            yield warning(message, hint="it may be too low, by more than its error bar")
