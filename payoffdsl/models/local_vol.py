"""Local volatility, fitted to the quotes and stepped in long steps. See the `fitting` package.

The coordinate is a plain Brownian motion, and the transform holds all the rest. The level is a floor plus
a multiple of a martingale. The floor is what cash dividends still to come are worth, so the
forward is exact and the martingale does not jump on ex-dates.
"""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

from payoffdsl.base.errors import Diagnostic, error
from payoffdsl.fitting import long_steps
from payoffdsl.fitting.local_vol import LocalVolFit, fitted
from payoffdsl.fitting.long_steps import Map, Stretch
from payoffdsl.fitting.quotes import Smile
from payoffdsl.graph.derived import Derivation, Derived
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.subroutines import Vector, subroutine, vector_of
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.records import Asset, Surface
from payoffdsl.models import fit_checks
from payoffdsl.models.diffusion import Diffusion, Driver, Move
from payoffdsl.models.transforms import AssetTransform, Blend, Moment, Resolution, StepMap

_HIGHEST_FLOOR = 0.8  # of spot, and of each expiry's lowest strike
_SHORTEST_STRETCH = 45  # days; a date nearer than this to the end of another gets none of its own


class LocalVol(Diffusion):
    title = "local volatility"

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        assert isinstance(asset.vol, Surface)
        self.surface = surface = asset.vol
        self.times = [curves.time(expiry) for expiry in surface.expiries]
        cash = self.cash
        # Today's floor. Where the quotes reach below what the cash is worth, it holds only a part.
        self.reserve = cash.paid(self.times[-1])
        if cash.is_paid:
            self.reserve = self.reserve.min(curves.quote(asset.spot) * _HIGHEST_FLOOR)
            for time, strikes in zip(self.times, surface.strikes, strict=True):
                room = _HIGHEST_FLOOR * strikes[0] / cash.growth(time) + cash.paid(time)
                self.reserve = self.reserve.min(room)
        self._causes = [
            [
                *(curves.quote(surface.quote(expiry, strike)) for strike in strikes),
                cash.forward(time),
                (self.reserve - cash.paid(time)) * cash.growth(time),
            ]
            for expiry, time, strikes in zip(
                surface.expiries, self.times, surface.strikes, strict=True
            )
        ]
        self.causes = [node for nodes in self._causes for node in nodes]

    def fit(self, known: Known) -> LocalVolFit:
        return known.once(self, self._fit)

    def _fit(self, known: Known) -> LocalVolFit:
        smiles = []
        for time, strikes, nodes in zip(
            self.times, self.surface.strikes, self._causes, strict=True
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


def _marks(expiries: list[float], resolution: Resolution) -> list[float]:
    """Where stretches end. A step is most accurate at its ends, so decisions are put there."""
    marks = [0.0, *(time for time in expiries if time < resolution.horizon), resolution.horizon]
    for time in resolution.decisions:
        after = bisect.bisect_left(marks, time)
        room = min(time - marks[after - 1], marks[after] - time) if 0 < after < len(marks) else 0
        if room and room >= min(_SHORTEST_STRETCH, time / 3):
            marks.insert(after, time)
    return marks


@subroutine
def mapped(v: Node, terms: Sequence[Node]) -> Node:
    """a·v + b·r + P(v / r), with r = √(v² + scale²). See `fitting.long_steps`."""
    scale, a, b, *powers = terms
    radius = (v * v + scale * scale).sqrt()
    return a * v + b * radius + v.graph.polynomial(powers, v / radius)


class LocalVolTransform(AssetTransform):
    def __init__(self, model: LocalVol, resolution: Resolution, facts: Facts) -> None:
        super().__init__(model.cash, resolution)
        self.model = model
        marks = _marks(model.times, resolution)
        self._years = tuple(time / YEAR for time in marks[1:])
        usual = facts.ask((model.surface, self._years), self._plan)
        if resolution.steps:
            self.fineness = resolution.steps * self._years[-1] / sum(x.steps for x in usual)
        self.stretches = tuple(x.refined(self.fineness) for x in usual)
        if resolution.is_finer:
            self.stretches = tuple(x.refined(2) for x in self.stretches)
        self.edges = [0.0]
        for index, stretch in enumerate(self.stretches):
            self.edges += Step(marks[index], marks[index + 1]).cut(stretch.steps)
        self.stretches = self._with_own_maps(self.stretches)
        self._stretch_of = [
            i for i, stretch in enumerate(self.stretches) for _ in range(stretch.steps)
        ]
        self._earned = {0.0: self.curves.graph.zero}
        self._terms = functools.cache(self._terms_of)
        self._coordinate = functools.cache(self._coordinate_at_edge)

    def _plan(self, known: Known) -> tuple[Stretch, ...]:
        """A ladder or a bump keeps its market's steps, and so its kernel."""
        return long_steps.plan(self.model.fit(known.root), self._years, self.model.measure)

    def _with_own_maps(self, stretches: tuple[Stretch, ...]) -> tuple[Stretch, ...]:
        """The steps of a stretch share theirs."""
        return stretches

    def _at_start(self, long_step: int, coordinate: Node, sign: int) -> Node:
        """A coordinate with what a long step adds to it at once, or without that."""
        return coordinate

    def derive(self, known: Known) -> Derivation:
        fit = self.model.fit(known)
        steps = long_steps.long_steps(fit, self.stretches)
        return Derivation(steps.values, lambda: steps.slopes, fit.sensitivities, self.model.causes)

    def _terms_of(self, stretch: int, kind: Map) -> Vector:
        """One map's numbers. Its scale does not move with the quotes."""
        graph = self.curves.graph
        first, *rows = long_steps.position(self.stretches, stretch, kind)
        scale = graph.leaf(Op.KNOWN, Derived(self, first))
        return vector_of([scale, *(graph.leaf(Op.INPUT, Derived(self, row)) for row in rows)])

    def start(self) -> Node:
        return self.curves.graph.leaf(Op.INPUT, Derived(self, 0))

    def drift(self, step: Step, earned: Node) -> Node:
        self._earned[step.end] = self._earned[step.start] + earned
        return self.curves.graph.zero

    def step_map(self, long_step: int) -> StepMap:
        stretch, following = self._stretch_of[long_step : long_step + 2]
        kind = Map.WITHIN if stretch == following else Map.ONWARD
        return StepMap(mapped, (self._terms(stretch, kind),))

    def is_plain(self, moment: Moment) -> bool:
        return False

    def _across(self, moment: Moment, at: Callable[[int], Node]) -> Blend:
        """Linear in time, from the long step's start, `at(0)`, to its end, `at(1)`."""
        start, end = self.edges[moment.long_step : moment.long_step + 2]
        if moment.time in (start, end):
            return Blend.constant(at(moment.time == end))
        return Blend(at(0), at(1), self.curves.graph.const((moment.time - start) / (end - start)))

    def _log_scale(self, time: float) -> Node:
        carry = self.curves.carry(self.asset, 0, time) + self._earned[time]
        return (self.spot - self.model.reserve).log() + carry

    def _floor(self, paid: Node, time: float) -> Node:
        """At `time`, had only these dividends been paid."""
        return (self.model.reserve - paid - self.cash.points_paid(time)) * self.cash.growth(time)

    def log(self, moment: Moment, coordinate: Node) -> Node:
        def at_edge(side: int) -> Node:
            terms = self._terms(
                self._stretch_of[moment.long_step], (Map.LOG_AT_START, Map.LOG_AT_END)[side]
            )
            return mapped(
                coordinate if side else self._at_start(moment.long_step, coordinate, -1), terms
            )

        log = self._across(moment, at_edge).value + self._log_scale(moment.time)
        if not self.cash.is_paid:
            return log
        paid = self.cash.dividends_paid(moment.time, moment.before_cash)
        return self._log_of(log.exp() + self._floor(paid, moment.time))

    def coordinate(self, moment: Moment, log: Node) -> Node:
        return self.blended_coordinate(moment, log).value

    def blended_coordinate(self, moment: Moment, log: Node) -> Blend:
        """A fixed barrier's coordinate is worked out at the long step's ends alone, for all the days in it."""
        paid = self.cash.dividends_paid(moment.time, moment.before_cash)
        return self._across(
            moment, lambda side: self._coordinate(moment.long_step, side, paid, log)
        )

    def _coordinate_at_edge(self, long_step: int, side: int, paid: Node, log: Node) -> Node:
        time = self.edges[long_step + side]
        net = self._log_of(log.exp() - self._floor(paid, time)) if self.cash.is_paid else log
        kind = (Map.COORDINATE_AT_START, Map.COORDINATE_AT_END)[side]
        coordinate = mapped(
            net - self._log_scale(time), self._terms(self._stretch_of[long_step], kind)
        )
        return coordinate if side else self._at_start(long_step, coordinate, 1)
