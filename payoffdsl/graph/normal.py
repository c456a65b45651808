"""The normal distribution Φ and its inverse as graph formulas, good to about 1e-11.

They are plain arithmetic, so every engine runs the same formula. For a ≥ 0 and p ≤ ½,

    Φ(−a) = exp(−a²/2) × R(1 / (a + 4))
    Φ⁻¹(p) = −Q((−log p)^¼)

R and Q are so smooth in those variables that one polynomial serves for each.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from payoffdsl.graph.nodes import Node
from payoffdsl.graph.subroutines import subroutine

FAR = 8.0  # standard deviations past which nothing is left to count
_PEAK = 1 / math.sqrt(2 * math.pi)  # the density at 0
# The least chance that is inverted. It is just inside FAR, so that Φ undoes the inverse.
_RAREST = NormalDist().cdf(-7.9)
# The 4 in R's variable, which makes R nearly linear in it.
_TAIL_SHIFT = 4
# The degrees of R and Q. Each further one adds accuracy, and two operations to every use.
_TAIL_DEGREE = 11
_QUANTILE_DEGREE = 17


class Fit:
    """A polynomial through a smooth function's values at Chebyshev points."""

    def __init__(self, function: Callable[[float], float], low: float, high: float, degree: int):
        series = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
        self.middle = (low + high) / 2
        scale = (2 / (high - low)) ** np.arange(degree + 1)
        self.coefficients = (np.polynomial.chebyshev.cheb2poly(series.coef) * scale).tolist()

    def __call__(self, x: Node) -> Node:
        x = x - self.middle
        # Even and odd powers apart: two short chains of operations overlap in the processor.
        square = x * x
        even = x.graph.polynomial(self.coefficients[::2], square)
        odd = x.graph.polynomial(self.coefficients[1::2], square)
        return even + x * odd


@functools.cache
def _tail_ratio() -> Fit:
    def ratio(t: float) -> float:
        a = 1 / t - _TAIL_SHIFT
        return math.erfc(a / math.sqrt(2)) / 2 * math.exp(a * a / 2)

    return Fit(ratio, 1 / (_TAIL_SHIFT + FAR), 1 / _TAIL_SHIFT, _TAIL_DEGREE)


@functools.cache
def _quantile() -> Fit:
    def depth(w: float) -> float:
        return -NormalDist().inv_cdf(math.exp(-(w**4)))

    return Fit(depth, math.log(2) ** 0.25, (-math.log(_RAREST)) ** 0.25, _QUANTILE_DEGREE)


@subroutine
def cdf(x: Node) -> Node:
    """Φ(x). The polynomial is kept out of the reverse pass: the density carries the sensitivity."""
    held = x.held()
    side = held.test(0).select(1, -1)
    a = (held * side).min(FAR)
    bell = (a * a * -0.5).exp()
    value = (0.5 - bell * _tail_ratio()(1 / (a + _TAIL_SHIFT))) * side + 0.5
    return value + bell * _PEAK * (x - held)


@subroutine
def inverse_cdf(p: Node) -> Node:
    """Φ⁻¹(p). The last term is zero, and carries the sensitivity: one over the density."""
    held = p.held()
    side = held.test(0.5).select(1, -1)
    tail = (0.5 - (held - 0.5) * side).max(_RAREST)
    x = _quantile()((-tail.log()).sqrt().sqrt()) * side
    return x + (x * x * 0.5).exp() / _PEAK * (p - held)
