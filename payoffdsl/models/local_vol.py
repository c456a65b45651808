"""Local volatility, fitted to the quotes and stepped in long steps. See the `fitting` package.

The coordinate w is a plain Brownian motion, and the transform holds all the rest. Cash is treated
as in Buehler's affine model (2010). With x(w) the log of a martingale that starts at 1,

    level(t) = floor(t) + (spot − reserve)·growth(t)·exp(x),
    floor(t) = (reserve − paid(t))·growth(t).

Here growth(t) is what the carry makes of 1, and paid(t) is today's worth of the cash paid up to t.
The reserve is today's floor: the worth of the cash up to the last expiry. The level's mean is then
(spot − paid(t))·growth(t), so the forward is exact, and the martingale does not jump on ex-dates.
On a day inside a long step, x is interpolated in time, and is a martingale only to within the
step error.
"""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

from payoffdsl.base.errors import Diagnostic, error
from payoffdsl.fitting import long_steps
from payoffdsl.fitting.local_vol import LocalVolFit, fitted
from payoffdsl.fitting.long_steps import Stretch
from payoffdsl.fitting.quotes import Smile
from payoffdsl.fitting.step_maps import Map
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Derivation, Derived, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import Vector, subroutine, vector_of
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Asset, Curve, Surface
from payoffdsl.models import fit_checks
from payoffdsl.models.diffusion import Diffusion, Driver, Move
from payoffdsl.models.transforms import AssetTransform, Blend, Moment, Resolution, StepMap

# Of spot, and of each expiry's lowest strike. The level never falls below its floor, so a quote
# near the floor would need an enormous local vol.
_HIGHEST_FLOOR = 0.8
# A decision nearer than both of these to the end of a stretch gets no stretch of its own, since
# each stretch costs compile time and a step map on every path.
_SHORTEST_STRETCH = 45  # days
_SHORTEST_PART = 3  # one in this many, of the time from today to the decision
# Long steps a year, and from today to any time. A barrier between closes feels the local vol within
# a long step: at half as many, a one-touch is off by 8bp.
_IF_WATCHED = (16, 24)


class LocalVol(Diffusion):
    """An underlying whose `vol` is a surface."""

    title = "local volatility"
    depends_on_spot = True  # the quotes stay at their strikes, so the local vol must change

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        assert isinstance(asset.vol, Surface)
        self.surface = asset.vol
        self.times = [curves.time(expiry) for expiry in self.surface.expiries]
        self.reserve = self._reserve()
        self._smile_nodes = [self._nodes_of_smile(index) for index in range(len(self.times))]
        # All that the fit depends on, in the order of its `sensitivities`.
        self.causes = [node for nodes in self._smile_nodes for node in nodes]

    def _reserve(self) -> Node:
        """Today's floor. Where quotes reach below what the cash is worth, it holds only a part."""
        cash = self.cash
        reserve = cash.paid(self.times[-1])
        if cash.is_paid:
            reserve = reserve.min(self.curves.quote(self.asset.spot) * _HIGHEST_FLOOR)
            for time, strikes in zip(self.times, self.surface.strikes, strict=True):
                room = _HIGHEST_FLOOR * strikes[0] / cash.growth(time) + cash.paid(time)
                reserve = reserve.min(room)
        return reserve

    def _nodes_of_smile(self, index: int) -> list[Node]:
        """One expiry's vols, then its forward, then its floor."""
        expiry = self.surface.expiries[index]
        time = self.times[index]
        keys = [self.surface.quote(expiry, strike) for strike in self.surface.strikes[index]]
        vols = [self.curves.quote(key) for key in keys]
        forward = self.cash.forward(time)
        floor = (self.reserve - self.cash.paid(time)) * self.cash.growth(time)
        return [*vols, forward, floor]

    def fit(self, known: Known) -> LocalVolFit:
        return known.once(self, self._fit)

    def _fit(self, known: Known) -> LocalVolFit:
        smiles = []
        for time, strikes, nodes in zip(
            self.times, self.surface.strikes, self._smile_nodes, strict=True
        ):
            *vols, forward, floor = (float(known(node)) for node in nodes)
            smiles.append(Smile(time / YEAR, strikes, tuple(vols), forward, floor))
        fit_checks.check_forwards(self.asset.name, self.surface, smiles)
        start = self.fit(known.origin) if known.origin else None
        if start and start.smiles == tuple(smiles):
            return start
        try:
            return fitted(tuple(smiles), start, known.is_bumped)
        except ValueError:  # no quote has a price to fit, or none that is finite
            hint = "check that its strikes are around spot, and that its vols are decimals"
            message = f"no local vol comes near the quotes of {self.asset.name}"
            raise error(message, self.surface.span, hint) from None

    def usual_vol(self, known: Known) -> float:
        return self.fit(known).smiles[-1].usual_vol

    @functools.cached_property
    def _at_the_money(self) -> Curve:
        """Each expiry's vol at its forward, linear in strike between the quotes."""
        pillars = {}
        rows = zip(self.surface.expiries, self.surface.strikes, self._smile_nodes, strict=True)
        for expiry, strikes, (*vols, forward, _) in rows:
            pillars[expiry] = vols[0]
            for k in range(len(strikes) - 1):
                passed = ((forward - strikes[k]) / (strikes[k + 1] - strikes[k])).clamp(0, 1)
                pillars[expiry] += (vols[k + 1] - vols[k]) * passed
        return self.curves.curve_through(f"at the money.{self.asset.name}", pillars)

    def at_the_money_vol(self, step: Step) -> Node:
        return self.curves.forward_vol(self._at_the_money, step)

    def key_times(self) -> list[float]:
        return self.times

    def review(self, known: Known) -> Iterable[Diagnostic]:
        return fit_checks.misses(self.asset.name, self.surface, self.fit(known))

    def beyond_expiries(self, time: float) -> Iterable[tuple[str, str]]:
        return fit_checks.beyond_expiries(self.asset.name, self.surface, self.times, time)

    def beyond_strikes(self, known: Known, time: float, level: float) -> Iterable[tuple[str, str]]:
        return fit_checks.beyond_strikes(self.asset.name, self.fit(known), time / YEAR, level)

    def transform(self, resolution: Resolution, facts: Facts) -> AssetTransform:
        return LocalVolTransform(self, resolution, facts)

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        years = self.graph.const(step.years)
        return Move(self.graph.zero, years, self.graph.one)


def _stretch_edges(expiries: list[float], resolution: Resolution) -> list[float]:
    """Today, and the day on which each stretch ends.

    The local vol changes on expiries. A long step is most accurate at its ends, so the product's
    decisions end stretches too, where there is room.
    """
    edges = [0.0, *(time for time in expiries if time < resolution.horizon), resolution.horizon]
    for time in resolution.decisions:
        if not 0 < time < resolution.horizon:
            continue
        after = bisect.bisect_left(edges, time)
        room = min(time - edges[after - 1], edges[after] - time)
        if room >= min(_SHORTEST_STRETCH, time / _SHORTEST_PART):
            edges.insert(after, time)
    return edges


@subroutine
def mapped(v: Node, numbers: Sequence[Node]) -> Node:
    """a·v + b·r + P(v / r), with r = √(v² + scale²). See `fitting.step_maps`."""
    scale, a, b, *powers = numbers
    r = (v * v + scale * scale).sqrt()
    return a * v + b * r + v.graph.polynomial(powers, v / r)


class LocalVolTransform(AssetTransform):
    """Between w and the level, by fitted maps whose numbers are inputs of the kernel."""

    def __init__(self, model: LocalVol, resolution: Resolution, facts: Facts) -> None:
        super().__init__(model.cash, resolution)
        self.model = model
        self._is_watched = resolution.is_watched
        days = _stretch_edges(model.times, resolution)
        self._ends = tuple(time / YEAR for time in days[1:])
        usual = facts.ask((model.surface, self._ends), self.plan)
        if resolution.steps:
            usual_steps = sum(stretch.steps for stretch in usual)
            self.fineness = resolution.steps * self._ends[-1] / usual_steps
        stretches = tuple(stretch.refined(self.fineness) for stretch in usual)
        if resolution.is_finer:
            stretches = tuple(stretch.refined(2) for stretch in stretches)
        self.edges = [0.0]
        for index, stretch in enumerate(stretches):
            self.edges += Step(days[index], days[index + 1]).cut(stretch.steps)
        self.stretches = self.sharing_maps(stretches)
        self._stretch_of = [
            index for index, stretch in enumerate(self.stretches) for _ in range(stretch.steps)
        ]
        self._earned = {0.0: self.curves.graph.zero}  # by a random rate beyond its curve, by day
        self.map_numbers = functools.cache(self._map_numbers)
        self._edge_coordinate = functools.cache(self._coordinate_at_edge)

    def plan(self, known: Known) -> tuple[Stretch, ...]:
        """The usual stretches. A ladder or a bump keeps its market's, and so keeps its kernel."""
        stretches = long_steps.plan(self.model.fit(known.root), self._ends, self.model.measure)
        if self._is_watched:
            return tuple(stretch.at_least(*_IF_WATCHED) for stretch in stretches)
        return stretches

    def sharing_maps(self, stretches: tuple[Stretch, ...]) -> tuple[Stretch, ...]:
        """The runs of long steps that can use the same maps. Here, those of a stretch can."""
        return stretches

    def with_clock(self, long_step: int, coordinate: Node, sign: int) -> Node:
        """Adds, or with a sign of −1 takes off, what a random clock gives at a long step's start.

        Local volatility has no random clock.
        """
        return coordinate

    def derive(self, known: Known) -> Derivation:
        """The numbers of all the maps, with what takes their Greeks back to the quotes."""
        fit = self.model.fit(known)
        steps = long_steps.long_steps(fit, self.stretches)
        return Derivation(steps.values, lambda: steps.slopes, fit.sensitivities, self.model.causes)

    def _map_numbers(self, stretch: int, kind: Map) -> Vector:
        """One map's numbers, as leaves of the graph. Its scale does not move with the quotes."""
        graph = self.curves.graph
        first, *rows = long_steps.indices_of(self.stretches, stretch, kind)
        scale = graph.leaf(Op.KNOWN, Derived(self, first))
        return vector_of([scale, *(graph.leaf(Op.INPUT, Derived(self, row)) for row in rows)])

    def start(self) -> Node:
        return self.curves.graph.leaf(Op.INPUT, Derived(self, 0))

    def drift(self, step: Step, earned: Node) -> Node:
        """The coordinate has none. What a random rate earned goes into the level's growth."""
        self._earned[step.end] = self._earned[step.start] + earned
        return self.curves.graph.zero

    def step_map(self, long_step: int) -> StepMap:
        stretch = self._stretch_of[long_step]
        kind = Map.WITHIN if stretch == self._stretch_of[long_step + 1] else Map.ONWARD
        return StepMap(mapped, (self.map_numbers(stretch, kind),))

    def is_plain(self, moment: Moment) -> bool:
        return False

    def _across(self, moment: Moment, at_edge: Callable[[bool], Node]) -> Blend:
        """Interpolates in time between a long step's edges. `at_edge` is told if it is the end."""
        start, end = self.edges[moment.long_step : moment.long_step + 2]
        if moment.time in (start, end):
            return Blend.constant(at_edge(moment.time == end))
        elapsed = (moment.time - start) / (end - start)
        return Blend(at_edge(False), at_edge(True), self.curves.graph.const(elapsed))

    def _log_scale(self, time: float) -> Node:
        """The log of (spot − reserve)·growth(t), which multiplies the martingale."""
        carry = self.curves.carry(self.asset, 0, time) + self._earned[time]
        return (self.spot - self.model.reserve).log() + carry

    def _floor(self, dividends: Node, time: float) -> Node:
        """The floor at `time`, if the dividends paid so far are worth this much today."""
        left = self.model.reserve - dividends - self.cash.points_paid(time)
        return left * self.cash.growth(time)

    def log(self, moment: Moment, coordinate: Node) -> Node:
        stretch = self._stretch_of[moment.long_step]

        def x_at_edge(is_end: bool) -> Node:
            if is_end:
                return mapped(coordinate, self.map_numbers(stretch, Map.LOG_AT_END))
            numbers = self.map_numbers(stretch, Map.LOG_AT_START)
            return mapped(self.with_clock(moment.long_step, coordinate, -1), numbers)

        log = self._across(moment, x_at_edge).value + self._log_scale(moment.time)
        if not self.cash.is_paid:
            return log
        dividends = self.cash.dividends_paid(moment.time, moment.before_cash)
        return self._log_of(log.exp() + self._floor(dividends, moment.time))

    def coordinate(self, moment: Moment, log: Node) -> Node:
        return self.blended_coordinate(moment, log).value

    def blended_coordinate(self, moment: Moment, log: Node) -> Blend:
        """A fixed barrier's coordinate is worked out at a long step's edges, for all its days."""
        dividends = self.cash.dividends_paid(moment.time, moment.before_cash)
        return self._across(
            moment, lambda is_end: self._edge_coordinate(moment.long_step, is_end, dividends, log)
        )

    def _coordinate_at_edge(self, long_step: int, is_end: bool, dividends: Node, log: Node) -> Node:
        """The w at which the level has this log, at the start or the end of a long step."""
        time = self.edges[long_step + 1] if is_end else self.edges[long_step]
        if self.cash.is_paid:
            log = self._log_of(log.exp() - self._floor(dividends, time))
        x = log - self._log_scale(time)
        stretch = self._stretch_of[long_step]
        if is_end:
            return mapped(x, self.map_numbers(stretch, Map.COORDINATE_AT_END))
        coordinate = mapped(x, self.map_numbers(stretch, Map.COORDINATE_AT_START))
        return self.with_clock(long_step, coordinate, 1)
