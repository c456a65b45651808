"""The other ways to a Greek, for `payoff compare`. Each is a function of a batch of paths."""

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
from payoffdsl.market.setting import lowest_vol, vol_shifted
from payoffdsl.sampling.paths import Batch, PathMaker
from payoffdsl.search.directions import measured_scales, pilot_normals

Measure = Callable[[Batch], Array]
_BUMPS = {"delta": 0.01, "vega": 0.01, "rho": 0.001}


class Rivals:
    """Every measure gives the price and then the Greeks named in `keys`, for each path."""

    def __init__(self, bound: Bound, engine: str, maker: PathMaker, keys: Sequence[str]) -> None:
        self.bound, self.engine, self.maker = bound, engine, maker
        self.compilation = compilation = bound.compilation
        self.weights = {key: greeks.weights(bound, bound.known)[key] for key in keys}
        self.plain = compilation.value_with_jumps()
        self.boundaries = boundaries_of(self.plain, compilation.simulation, compilation.facts)
        if self.boundaries.scales:
            bound.inputs.update(
                measured_scales(
                    compilation, engine, self.boundaries, bound.known, pilot_normals(maker)
                )
            )

    def _named(self, integrand: Integrand, measured: Array) -> Array:
        found = integrand.named(measured, integrand.known)
        return np.array([found[key] for key in ("price", *self.weights)])

    def _of(self, integrand: Integrand) -> Measure:
        integrand.calibrate(self.maker)
        return lambda batch: self._named(integrand, integrand.measure(batch, integrand.known))

    def ours(self) -> Measure:
        return self._of(
            Integrand(self.bound, self.engine, self.compilation.value, self.compilation.boundaries)
        )

    def pathwise(self) -> Measure:
        return self._of(Integrand(self.bound, self.engine, self.plain, None))

    def smoothing(self, width: float) -> Measure:
        """Each comparison becomes a ramp, `width` standard deviations of its g across."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            match node.op:
                case Op.GE if args[1] is node.graph.zero:
                    return (args[0] / width + 0.5).clamp(0, 1)
                case Op.GE:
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
        sizes, scenarios = [], []
        for key, parts in self.weights.items():
            size = _BUMPS[key.partition(".")[0]] * (quotes[key] if key.startswith("delta.") else 1)
            if key in assets:
                size = min(size, lowest_vol(assets[key], quotes)) or size
            sizes.append(size)
            for shift in (size, -size):
                moved = {name: quotes[name] + shift for name in parts}
                moved = vol_shifted(assets[key], quotes, shift) if key in assets else moved
                scenarios.append(measurement.kernel.program.bind(self.bound.known.bumped(moved)))

        def measure(batch: Batch) -> Array:
            values = np.array([measurement.kernel.values(x, batch.rows)[0] for x in scenarios])
            slopes = (values[::2] - values[1::2]) / (2 * np.array(sizes))[:, None]
            return np.vstack([measurement.values(batch), slopes])

        return measure

    def paper(self) -> Measure:
        if not self.boundaries.comparisons:
            return self.pathwise()
        integrand = Integrand(self.bound, self.engine, self.plain, None)
        driver = PaperDriver(integrand, self.engine, self.boundaries, self.maker)
        return lambda batch: self._named(integrand, driver.measure(batch))
