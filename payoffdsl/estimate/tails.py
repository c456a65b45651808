"""What an error bar from the paths alone would miss: events that none of them has reached.

If all N paths give a figure the same value, their spread is zero, though a rarer path may differ.
So a few paths are run again with their normals widened. Had one of those that differ been among
the N, it would have moved the mean by its gap over N. The error bar is therefore

    stderr = median |wide figure − figure| / N, over the wide paths that differ.
"""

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

_PROBE_PATHS = 256  # cheap beside a pricing, and with the width below they reach 8 deviations
_PROBE_WIDTH = 3.0  # multiplies the normals, so that one path in 20 passes 5 deviations
_ALIKE = 1e-9  # scrambles that differ by this fraction of a figure differ only by rounding
_NOTICEABLE = 1e-6  # a smaller fraction of a figure does not show in its printed digits
_LEAST_GAP = 1e-12  # rounding error, for a figure of zero
_ARITHMETIC = 1e-11  # what the graph's normal distribution is good to: the least error bar
# A payoff exp(s Z) has its mean from paths around Z = s, and the ray ends at 8. Past this s, the
# part that lies beyond that end is about a basis point, and grows quickly.
_FURTHEST = 4.2


def _with_error_bar(values: Array, stderr: float) -> Array:
    """Equal values by scramble, spread out to have the same mean and this standard error."""
    signs = np.resize([1.0, -1.0], len(values))
    return np.asarray(values + signs * stderr / estimate_of(signs).stderr)


def _probed(integrand: Integrand, maker: PathMaker, paths: int) -> dict[str, Array]:
    """The figures on each of some paths that stray far further than usual."""
    points = max(min(paths, _PROBE_PATHS) // SCRAMBLES, 1)
    batch = maker.batch(0, min(maker.most_points, points))
    wide = Batch(batch.rows * _PROBE_WIDTH, batch.seed)
    try:
        return integrand.named(integrand.measure(wide, integrand.known), integrand.known)
    except PayoffError:  # out there a formula may have no value
        return {}


def _usual_gap(value: float, on_wide_paths: Array) -> float:
    """The median distance from the value, over the wide paths that differ; zero if none does."""
    gaps = abs(np.nan_to_num(on_wide_paths - value, posinf=0, neginf=0))
    gaps = gaps[gaps > _NOTICEABLE * abs(value) + _LEAST_GAP]
    return float(np.median(gaps)) if len(gaps) else 0.0


def with_unreached(
    figures: Mapping[str, Array], integrand: Integrand, maker: PathMaker, paths: int
) -> tuple[dict[str, Array], list[str]]:
    """Gives an error bar to each headline figure on which all paths agree.

    It returns all the figures, and the names of those that rarer paths would noticeably change.
    """
    compilation = integrand.bound.compilation
    widened = dict(figures)
    unreached: list[str] = []
    if not any(payment.flags & LEVEL for payment in compilation.payments):
        return widened, unreached  # no payment is simulated, so the paths are right to agree
    alike = [
        key
        for key in greeks.headline(compilation.simulation)
        if key in figures and np.ptp(figures[key]) <= _ALIKE * abs(figures[key][0])
    ]
    wide = _probed(integrand, maker, paths) if alike else {}
    for key in alike:
        value = float(figures[key][0])
        stderr = _usual_gap(value, wide[key]) / paths if key in wide else 0.0
        if stderr > _NOTICEABLE * abs(value):
            unreached.append(key)
        # A Greek of zero may be exact, but a simulated price of zero is not known to be.
        size = 1.0 if key == "price" and value == 0 else abs(value)
        widened[key] = _with_error_bar(figures[key], max(stderr, _ARITHMETIC * size))
    return widened, unreached


def tail_warnings(bound: Bound, unreached: Sequence[str], paths: int) -> Iterator[Diagnostic]:
    """Warns of figures that rarer paths would change, and of a price that lies beyond all paths."""
    if unreached:
        message = f"all {paths:,} paths give the same {', '.join(unreached)}, but rarer ones do not"
        yield warning(message, hint="the error bar allows for one such path; take more paths")
    simulation = bound.compilation.simulation
    power = bound.compilation.growth  # the payoff grows like this power of a level
    years = simulation.resolution.horizon / YEAR
    for name, model in simulation.models.items():
        if power * model.usual_vol(bound.known) * math.sqrt(years) > _FURTHEST:
            message = f"the price rests on levels of {name} so high that no path reaches them"
            yield warning(message, hint="it may be too low, by more than its error bar")
