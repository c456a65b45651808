"""The other ways to a Greek, for `payoff compare`. Each is a function of a batch of paths."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.estimate import greeks
from payoffdsl.estimate.boundaries import measured_scales, pilot_normals
from payoffdsl.estimate.compilation import Bound
from payoffdsl.estimate.crossings import Lines
from payoffdsl.estimate.paths import Batch, PathMaker
from payoffdsl.estimate.valuation import FIRST_INPUT, Measurement, Valuation
from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.walk import rewrite
from payoffdsl.jumps.surfaces import OFFSET, surfaces_of
from payoffdsl.market.setting import lowest_vol, vol_shifted

Measure = Callable[[Batch], Array]
_SCREEN = 20.0
_BUMPS = {"delta": 0.01, "vega": 0.01, "rho": 0.001}


class Rivals:
    """Every measure gives the price and then the Greeks named in `keys`, for each path."""

    def __init__(self, bound: Bound, engine: str, maker: PathMaker, keys: Sequence[str]) -> None:
        self.bound, self.engine, self.maker = bound, engine, maker
        self.compilation = compilation = bound.compilation
        self.weights = {key: greeks.weights(bound, bound.known)[key] for key in keys}
        self.plain = compilation.value_with_jumps()
        self.surfaces = surfaces_of(self.plain, compilation.simulation, compilation.facts)
        if self.surfaces.scales:
            bound.inputs.update(
                measured_scales(
                    compilation, engine, self.surfaces, bound.known, pilot_normals(maker)
                )
            )

    def _named(self, valuation: Valuation, measured: Array) -> Array:
        found = valuation.named(measured, valuation.known)
        return np.array([found[key] for key in ("price", *self.weights)])

    def _of(self, valuation: Valuation) -> Measure:
        valuation.calibrate(self.maker)
        return lambda batch: self._named(valuation, valuation.measure(batch, valuation.known))

    def ours(self) -> Measure:
        return self._of(
            Valuation(self.bound, self.engine, self.compilation.value, self.compilation.surfaces)
        )

    def pathwise(self) -> Measure:
        return self._of(Valuation(self.bound, self.engine, self.plain, None))

    def smoothing(self, width: float) -> Measure:
        """Each comparison becomes a ramp, `width` standard deviations of its g across."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
            match node.op:
                case "ge" if args[1] is node.graph.zero:
                    return (args[0] / width + 0.5).clamp(0, 1)
                case "ge":
                    return (args[0] >= args[1]).select(1, 0)
                case "not":
                    return 1 - args[0]
                case "and":
                    return args[0] * args[1]
                case "select" if not args[0].is_condition:
                    return args[2] + args[0] * (args[1] - args[2])
            return None

        smooth = rewrite([self.surfaces.payoff], rule, lambda node: node.flags & JUMP)[0]
        return self._of(Valuation(self.bound, self.engine, smooth, None))

    def bump(self) -> Measure:
        """Central differences of the payoff as written: 1% of spot, a vol point, 10bp of rate."""
        measurement = Measurement(self.bound, self.engine, [self.plain])
        quotes = self.bound.quotes
        assets = {f"vega.{asset.name}": asset for asset in self.compilation.setting.assets}
        sizes, scenarios = [], []
        for key, parts in self.weights.items():
            size = _BUMPS[key.partition(".")[0]] * (quotes[key] if key.startswith("delta.") else 1)
            sizes.append(
                size := min(size, lowest_vol(assets[key], quotes)) or size
                if key in assets
                else size
            )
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
        """Lakshtanov's driver: a direction for each indicator, screening, Newton, jump by replay.

        Two faults are mended. A `min` is split first, so that each underlying in it has its own
        indicator and direction; and coincident barriers are parted, so no jump counts twice.
        """
        from scipy.optimize import newton

        compilation, known = self.compilation, self.bound.known
        gs = list(self.surfaces.comparisons.values())
        if not gs:
            return self.pathwise()
        valuation = Valuation(self.bound, self.engine, self.plain, None)
        payoff = compilation.kernel(self.engine, [self.surfaces.payoff])
        single = compilation.kernel(
            self.engine, [compilation.graph.make("lookup", compilation.simulation.position, *gs)]
        )
        valuation.names += [
            x.value for x in single.program.inputs if x.value not in valuation.names
        ]
        for_payoff, for_g = payoff.program.bind(known), single.program.bind(known)

        def g(index: int, points: Array) -> Array:
            values: Array = single.values(for_g, [*points, np.full(points.shape[1], index + 0.5)])[
                0
            ]
            return values

        size = len(self.maker.line)
        origin = (
            pilot_normals(self.maker)[:, :1] * 1e-2
        )  # beside Z = 0, where a square has no slope
        around = origin + np.eye(size, size + 1) * 1e-6
        gradients = [
            (values[:-1] - values[-1]) / 1e-6 for values in (g(i, around) for i in range(len(gs)))
        ]

        def add_boundary(measured: Array, normals: Array, index: int, steepness: float) -> None:
            near = np.flatnonzero(abs(g(index, normals)) < _SCREEN * steepness)
            if len(near) < 2:
                return
            lines = Lines.through(normals[:, near], gradients[index][:, None] / steepness)
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                try:
                    roots = newton(
                        lambda u: g(index, lines.at(u.clip(-9, 9))),
                        lines.position,
                        tol=1e-10,
                        maxiter=15,
                    )
                except RuntimeError:  # no path has a root
                    return
                roots, probe = np.nan_to_num(roots).clip(-9, 9), OFFSET / 100
                below, above = lines.at(roots - probe), lines.at(roots + probe)
                jump = (
                    payoff.values(for_payoff, list(above))[0]
                    - payoff.values(for_payoff, list(below))[0]
                )
                low, high = g(index, below), g(index, above)
                density = np.exp(-roots * roots / 2) / np.sqrt(2 * np.pi)
                weight = np.where(low * high < 0, jump * density * 2 * probe / (high - low), 0)
            gradient = single.gradient(for_g, [*lines.at(roots), np.full(len(near), index + 0.5)])[
                1
            ]
            measured[np.ix_(FIRST_INPUT + np.array(valuation.rows_of(single)), near)] += (
                gradient * weight
            )

        def measure(batch: Batch) -> Array:
            measured = valuation.pathwise(batch, known)
            for index, gradient in enumerate(gradients):
                add_boundary(measured, batch.normals, index, float(np.linalg.norm(gradient)))
            return self._named(valuation, measured)

        return measure
