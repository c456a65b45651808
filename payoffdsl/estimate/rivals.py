"""The other ways to a Greek, for `payoff compare`. Each is a function of a batch of paths.

With P the discounted payoff on a path, and θ an input:

    pathwise:   ∂P/∂θ, which misses every jump
    smoothing:  ∂P/∂θ, with each 1{g ≥ 0} replaced by the ramp clamp(g / width + ½, 0, 1)
    bump:       (P(θ + h) − P(θ − h)) / 2h
    paper:      ∂P/∂θ plus the boundary terms, as `paper.py` finds them
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import Integrand
from payoffdsl.estimate.measurement import Measurement
from payoffdsl.estimate.paper import PaperDriver
from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import rewrite
from payoffdsl.jumps.boundaries import boundaries_of
from payoffdsl.sampling.paths import Batch, PathMaker
from payoffdsl.search.directions import measured_scales, pilot_normals

Measure = Callable[[Batch], Array]
# The sizes that desks commonly bump by. Smaller ones have less bias, but more noise at a jump.
_BUMPS = {
    "delta": 0.01,  # a fraction of spot
    "vega": 0.01,  # a vol point
    "rho": 0.001,  # 10bp
}


class Rivals:
    """Every measure gives the price and then the Greeks named in `keys`, for each path."""

    def __init__(self, bound: Bound, engine: str, maker: PathMaker, keys: Sequence[str]) -> None:
        self.bound = bound
        self.engine = engine
        self.maker = maker
        self.compilation = compilation = bound.compilation
        self.weights = {key: greeks.weights(bound, bound.known)[key] for key in keys}
        self.plain = compilation.value_with_jumps()
        self.boundaries = boundaries_of(self.plain, compilation.simulation, compilation.facts)
        if self.boundaries.scales:  # these put each g in units of its standard deviation
            pilot = pilot_normals(maker)
            scales = measured_scales(compilation, engine, self.boundaries, bound.known, pilot)
            bound.inputs.update(scales)

    def _named(self, integrand: Integrand, measured: Array) -> Array:
        figures = integrand.named(measured, integrand.known)
        return np.array([figures[key] for key in ("price", *self.weights)])

    def _of(self, integrand: Integrand) -> Measure:
        integrand.calibrate(self.maker)
        return lambda batch: self._named(integrand, integrand.measure(batch, integrand.known))

    def ours(self) -> Measure:
        """The method that `price` uses."""
        return self._of(Integrand.of(self.bound, self.engine, has_greeks=True))

    def pathwise(self) -> Measure:
        """The derivative of the payoff as written, with no boundary terms."""
        return self._of(Integrand(self.bound, self.engine, self.plain, None))

    def smoothing(self, width: float) -> Measure:
        """Each comparison becomes a ramp, `width` standard deviations of its g across."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            match node.op:
                case Op.GE if args[1] is node.graph.zero:
                    return (args[0] / width + 0.5).clamp(0, 1)
                case Op.GE:  # not one of the boundaries, so it stays sharp
                    return (args[0] >= args[1]).select(1, 0)
                case Op.NOT:
                    return 1 - args[0]
                case Op.AND:
                    return args[0] * args[1]
                case Op.SELECT if not args[0].is_condition:
                    return args[2] + args[0] * (args[1] - args[2])
            return None

        smooth = rewrite([self.boundaries.payoff], rule, lambda node: node.flags & JUMP)[0]
        return self._of(Integrand(self.bound, self.engine, smooth, None))

    def bump(self) -> Measure:
        """Central differences of the payoff as written: 1% of spot, a vol point, 10bp of rate."""
        measurement = Measurement(self.bound, self.engine, [self.plain])
        quotes = self.bound.quotes
        assets = {f"vega.{asset.name}": asset for asset in self.compilation.setting.assets}
        sizes = []
        scenarios = []  # the kernel's inputs, bumped up and then down for each Greek
        for key, parts in self.weights.items():
            kind = key.partition(".")[0]
            size = _BUMPS[kind] * quotes[key] if kind == "delta" else _BUMPS[kind]
            if key in assets:  # no vol is bumped below zero, unless it is zero already
                size = min(size, assets[key].spec.lowest_vol(quotes)) or size
            sizes.append(size)
            for shift in (size, -size):
                if key in assets:
                    moved = assets[key].spec.vol_shifted(quotes, shift)
                else:
                    moved = {name: quotes[name] + shift for name in parts}
                scenarios.append(measurement.kernel.program.bind(self.bound.known.bumped(moved)))

        def measure(batch: Batch) -> Array:
            kernel = measurement.kernel
            values = np.array([kernel.values(inputs, batch.rows)[0] for inputs in scenarios])
            slopes = (values[::2] - values[1::2]) / (2 * np.array(sizes))[:, None]
            return np.vstack([measurement.values(batch), slopes])

        return measure

    def paper(self) -> Measure:
        """The paper's own driver, which finds one root for each comparison on each path."""
        if not self.boundaries.comparisons:
            return self.pathwise()
        integrand = Integrand(self.bound, self.engine, self.plain, None)
        driver = PaperDriver(integrand, self.engine, self.boundaries, self.maker)
        return lambda batch: self._named(integrand, driver.measure(batch))
