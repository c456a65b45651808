"""The LIBOR market model: shifted lognormal forwards, under the rolling numeraire.

Period i is τ_i years long. Its forward plus the shift is F_i, and money grows over it by
τ_i (F_i + rest_i), where rest_i = 1/τ_i − shift. As in Jamshidian (1997),

    d log F_i = vol_i Σ_{j ≤ i} ρ_ij vol_j size_j alive_j dt − vol_i²/2 dt + vol_i factors_i · dW
    size_j    = F_j / (F_j + rest_j),    ρ_ij ≈ exp(−decay × the years between their resets)

where size_j is how far the log of period j's growth moves with log F_j.

A forward lives on through its own period as the short rate, as in Lyashenko and Mercurio (2019).
`alive_j` is the fraction of period j that still lies ahead. That changes no price on the grid of
resets, and gives rates and dates off it their volatility. In its own drift a forward counts by
(1 + alive_i) / 2, and not by alive_i.

The forwards step from anchor to anchor. Each drift reads only earlier forwards, which have taken
their step already. So their sizes are averaged over the step's two ends, with no second pass.
"""

from __future__ import annotations

import bisect
import datetime
import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from payoffdsl.base import calendars, limits
from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.fitting import factors
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Derivation, Derived, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import YEAR, Curves, Step
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.specs.market_model import MarketModelSpec
from payoffdsl.models.diffusion import Driver
from payoffdsl.models.grid import between
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.levels import Track
from payoffdsl.models.rate_model import RateModel
from payoffdsl.models.rate_uses import ANCHORS_A_YEAR, RateUses

_BUMP = 1e-5  # of the decay, for the factors' slopes: between rounding error and curvature
_MOST_REPLAYED = 2500  # steps of single forwards; past it, the search is cheaper than the ray
# Of a forward's log, up to the horizon. With more, rates explode along the ray faster than an
# interpolant can follow, and a long caplet is off by over half a percent.
_MOST_VARIANCE_ON_RAY = 1.0
_VARIANCE_IN_A_STEP = 0.03  # a quarter's at a vol of 35%; less is closer, and slower in proportion
_MOST_ANCHORS_A_YEAR = 12  # what error is left then is measured and told
_POOR_FACTORS = 0.1  # a larger miss of any correlation draws a warning
_LEAST_FORWARD = 1e-6  # with its shift, for its log to be taken
_SECOND_FACTOR_WEIGHT = 0.5  # for Sobol coordinates; later factors fall off as 1/k
# Exercise rules read the rate of a yearly swap this long, so the forwards must reach so far past
# each choice: three years, and a few days to spare.
_STATE_RATE_MONTHS = 36
_STATE_RATE_DAYS = 1100
# No short rate falls below −shift by more than compounding can add. These leave room for that.
_FLOOR_SHIFTS = 1.1
_FLOOR_MARGIN = 1e-3
_LEAST_ABOVE_FLOOR = 1e-12  # for its log to be taken


def reset_times(months: int, curves: Curves, until: float) -> list[float]:
    """The days on which the forwards reset, from today to the first at or past `until`."""
    times = [0.0]
    while times[-1] < until:
        day = calendars.add_period(curves.setting.date, months * len(times), "months")
        times.append(curves.time(day))
    return times


def _spec_of(currency: str, curves: Curves) -> MarketModelSpec:
    spec = curves.setting.rate_spec(currency)
    assert isinstance(spec, MarketModelSpec)
    return spec


def _highest_vol(spec: MarketModelSpec, known: Known) -> float:
    """Before any move, so that a ladder or a bump keeps its market's steps."""
    return max(float(known.root.inputs[key]) for key in spec.vol.quotes)


def _anchors_needed(spec: MarketModelSpec, known: Known) -> int:
    """A year. The error of a step in the drift grows with the variance over it."""
    needed = int(_highest_vol(spec, known) ** 2 / _VARIANCE_IN_A_STEP)
    return min(max(needed, ANCHORS_A_YEAR), _MOST_ANCHORS_A_YEAR)


def _fraction(period: Step, start: float, end: float) -> float:
    """The fraction of a period that lies between two times."""
    return (end - start) / (period.end - period.start)


class MarketModel(RateModel):
    title = "LIBOR market model"
    shift: Node

    def __init__(
        self,
        currency: str,
        curves: Curves,
        anchors: Sequence[float],
        facts: Facts,
        on_ray: bool,
        resets: list[float],
    ) -> None:
        """The `anchors` hold every reset before the last of them."""
        super().__init__(currency, curves, anchors)
        graph = self.graph
        self.spec = _spec_of(currency, curves)
        self.resets = resets
        self.shift = curves.quote(self.spec.shift)
        self.decay = curves.quote(self.spec.decay)
        self._periods = periods = between(resets)
        self._reset_years = np.array(resets[:-1]) / YEAR
        forward_steps = sum(len(periods) - self._period_at(time) for time in anchors)
        limits.FORWARD_STEPS.check(forward_steps)
        self._factor_count = self._count_factors(facts)
        if on_ray:  # asked once, so that a finer simulation has the same ray
            on_ray = facts.ask((currency, "ray"), functools.partial(self._suits_ray, forward_steps))
        self.drivers = [Driver(currency, graph.one, on_ray)]
        for k in range(1, self._factor_count):
            self.drivers.append(Driver(currency, graph.zero, weight=_SECOND_FACTOR_WEIGHT / k))
        self._vols = [curves.linear(self.spec.vol, period.start) for period in periods]
        log_growths = [curves.accrued(curves.rates[currency], *period) for period in periods]
        self._rests = [1 / period.years - self.shift for period in periods]
        self._starts = [  # each F today
            log.exp() / period.years - rest
            for log, period, rest in zip(log_growths, periods, self._rests, strict=True)
        ]
        facts.ask((currency, "forwards"), self._check_forwards)
        # Each forward's loading on each driver is an input of the kernel, worked out by `derive`.
        rows = (Derived(self, row) for row in itertools.count())
        self._factors = [[graph.leaf(Op.INPUT, next(rows)) for _ in self.drivers] for _ in periods]
        self._forwards = functools.cache(self._forwards_by_anchor)
        self._changes = functools.cache(self._changes_at_anchor)
        self._earned = functools.cache(self._earned_by_anchor)

    @classmethod
    def for_product(
        cls, currency: str, curves: Curves, uses: RateUses, facts: Facts
    ) -> MarketModel:
        spec = _spec_of(currency, curves)
        months = spec.months
        horizon = uses.resolution.horizon
        passed = [time for time in reset_times(months, curves, horizon) if time < horizon]
        needed = facts.ask((currency, "anchors"), functools.partial(_anchors_needed, spec))
        anchors = uses.anchors([*passed, horizon], needed)
        # The forwards must reach to the end of every rate that is worked out at an anchor.
        last_anchor = next(time for time in anchors if time >= max(uses.read, default=0))
        last_fixing = curves.setting.date + datetime.timedelta(last_anchor)
        ends = [curves.time(rate.periods(last_fixing)[0][-1]) for rate in uses.rates]
        ends += [time + _STATE_RATE_DAYS for time in uses.choices]
        resets = reset_times(months, curves, max([horizon, *ends]))
        # What a share earns would bend its level along the ray.
        on_ray = bool(uses.read) and not uses.assets
        return cls(currency, curves, anchors, facts, on_ray, resets)

    def _suits_ray(self, forward_steps: int, known: Known) -> bool:
        variance = _highest_vol(self.spec, known) ** 2 * self.anchors[-1] / YEAR
        return forward_steps <= _MOST_REPLAYED and variance <= _MOST_VARIANCE_ON_RAY

    def _count_factors(self, facts: Facts) -> int:
        if self.spec.factors:
            return min(self.spec.factors, len(self._periods))
        return facts.ask(
            (self.currency, len(self._periods)),
            lambda known: factors.factors_needed(self._reset_years, known.root(self.decay)),
        )

    def _check_forwards(self, known: Known) -> None:
        for start, period in zip(self._starts, self._periods, strict=True):
            if known(start) <= _LEAST_FORWARD:
                forward = known(start - self.shift)
                years = period.start / YEAR
                message = f"the {self.currency} forward in {years:.3g} years is {forward:.2%}"
                hint = f'give [lmm.{self.currency}] a larger `shift`, such as "3%"'
                raise error(f"{message}, so it cannot be lognormal", hint=hint)

    def derive(self, known: Known) -> Derivation:
        """The forwards' loadings on the drivers, and their slopes in the decay."""
        decay = float(known(self.decay))
        loadings, bumped = (
            factors.loadings(self._reset_years, value, self._factor_count).ravel()
            for value in (decay, decay * (1 + _BUMP))
        )
        slopes = (bumped - loadings) / (decay * _BUMP) if decay else np.zeros_like(loadings)
        return Derivation(loadings, lambda: slopes[:, None], np.eye(1), [self.decay])

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        """With no decay one factor is enough, but any bump of the decay would need more."""
        if self._factor_count == 1 and not self.spec.factors and len(self._periods) > 1:
            return [self.decay.value]
        return []

    def review(self, known: Known) -> Iterable[Diagnostic]:
        count = self._factor_count
        loadings = known.derivation(self).values.reshape(-1, count)
        wanted = factors.correlations(self._reset_years, float(known(self.decay)))
        miss = abs(loadings @ loadings.T - wanted).max()
        if miss > _POOR_FACTORS and not self.spec.factors:
            message = f"{count} factors miss the forwards' correlations by up to {miss:.2f}"
            yield warning(message, hint=f"give [lmm.{self.currency}] more `factors`")

    def _period_at(self, time: float) -> int:
        """The index of the period that holds a time. The last period holds its own end too."""
        return min(bisect.bisect_right(self.resets, time), len(self._periods)) - 1

    def _size(self, i: int, forward: Node) -> Node:
        return forward / (forward + self._rests[i])

    def _forwards_by_anchor(self, u: float | None) -> dict[float, list[Node]]:
        """Every F at each anchor. One whose period is over stays as it last was."""
        forwards = {0.0: self._starts}
        logs = [start.log() for start in self._starts]
        for step in between(self.anchors):
            forwards[step.end] = self._stepped(step, u, forwards[step.start], logs)
        return forwards

    def _stepped(
        self, step: Step, u: float | None, before: Sequence[Node], logs: list[Node]
    ) -> list[Node]:
        """Every F after one step. Their `logs` are stepped in place.

        `earlier` carries the drift's sum over j < i from one forward to the next, with one sum
        for each factor. ρ_ij must be factors_i · factors_j, as it is in the noise: with the true
        one in its place, bonds would not be martingales.
        """
        graph = self.graph
        motions = zip(self.motions[step.start], self.motions[step.end], strict=True)
        moves = [late - early for early, late in motions]
        push = self.pushes[step.end] - self.pushes[step.start]
        middle = (step.start + step.end) / 2
        earlier = [graph.zero] * self._factor_count
        after = list(before)
        for i in range(self._period_at(step.start), len(logs)):
            vol = self._vols[i]
            period = self._periods[i]
            loadings = self._factors[i]
            alive = min(_fraction(period, middle, period.end), 1)
            noise = vol * graph.dot(loadings, moves) - vol * vol * (step.years / 2)
            if u is not None:
                noise += vol * loadings[0] * push * (u - self.ray.position)
            size = self._size(i, before[i])
            pull = graph.dot(loadings, earlier)
            logs[i] += noise + (pull + size * (vol * ((1 + alive) / 2))) * (vol * step.years)
            after[i] = logs[i].exp()
            term = (size + self._size(i, after[i])) * (vol * (alive / 2))
            sums = zip(earlier, loadings, strict=True)
            earlier = [total + term * loading for total, loading in sums]
        return after

    def _change(self, forwards: Sequence[Node], i: int) -> Node:
        """How far the log of period i's growth has moved since today."""
        return (forwards[i] + self._rests[i]).log() - (self._starts[i] + self._rests[i]).log()

    def _changes_at_anchor(self, time: float, u: float | None) -> tuple[list[Node], list[Node]]:
        """The change of each period from the current one on, and the sum of those before each."""
        forwards = self._forwards(u)[time]
        changes = [self._change(forwards, i) for i in range(self._period_at(time), len(forwards))]
        return changes, list(itertools.accumulate(changes, initial=self.graph.zero))

    def _convexity(self, i: int, time: float, until: float) -> Node:
        """What keeps a bond that matures inside period i at today's price, on average.

        A fraction f of the period is given the growth G^f, where G is that of the whole period. By
        Jensen's inequality that would make the bond too cheap by f (1 − f) Var(log G) / 2. At
        `time`, or at the reset if that is sooner, Var(log G) is about size² (exp(vol² t) − 1).
        """
        period = self._periods[i]
        vol = self._vols[i]
        fraction = _fraction(period, period.start, until)
        size = self._size(i, self._starts[i])
        relative_variance = (vol * vol * (min(time, period.start) / YEAR)).exp() - 1
        return size * size * relative_variance * (fraction * (1 - fraction) / 2)

    def bonds(self, time: float, u: float | None, maturity: float) -> Node:
        changes, sums = self._changes(time, u)
        i = self._period_at(maturity)
        ahead = i - self._period_at(time)
        period = self._periods[i]
        fraction = _fraction(period, period.start, maturity)
        return sums[ahead] + changes[ahead] * fraction - self._convexity(i, time, maturity)

    def _earned_by_anchor(self, u: float | None) -> list[Node]:
        """Over each step the numeraire earns the current forward, averaged over the two ends."""
        totals = [self.graph.zero]
        forwards = self._forwards(u)
        for start, end in itertools.pairwise(self.anchors):
            i = self._period_at(start)
            mean = (self._change(forwards[start], i) + self._change(forwards[end], i)) * 0.5
            total = totals[-1] + mean * _fraction(self._periods[i], start, end)
            totals.append(total - (self._convexity(i, end, end) - self._convexity(i, end, start)))
        return totals

    def earned(self, time: float, u: float | None = None) -> Node:
        """It is linear in time between two anchors."""
        totals = self._earned(u)
        after = max(bisect.bisect_left(self.anchors, time), 1)
        gap = Step(self.anchors[after - 1], self.anchors[after])
        fraction = _fraction(gap, gap.start, time)
        return totals[after - 1] * (1 - fraction) + totals[after] * fraction

    def earned_track(self, time: float) -> Track:
        """Above its floor it is nearly lognormal, so it is that log which is interpolated."""
        on_curve = self.curves.accrued(self.curves.rates[self.currency], 0, time)
        below_zero = (self.shift * _FLOOR_SHIFTS + _FLOOR_MARGIN) * (time / YEAR)
        floor = -(on_curve + below_zero).held()
        points = self.ray.rate_points
        interpolant = Interpolant(
            points,
            [self.earned(time, u) for u in points],
            self.ray.position,
            lambda earned: (earned - floor).max(_LEAST_ABOVE_FLOOR).log(),
            lambda log: log.exp() + floor,
        )
        return Track(self.graph.zero, self.graph.one, interpolant)

    def loadings(self, start: float, end: float) -> list[Node]:
        """The mean of those of the forwards that the rate covers."""
        last = self._period_at(end - 0.5)  # a rate that ends on a reset has none of the next period
        covered = range(self._period_at(start), last + 1)
        vols = [self._vols[i] for i in covered]
        return [
            self.graph.dot(vols, [self._factors[i][k] for i in covered]) / len(covered)
            for k in range(self._factor_count)
        ]

    def state_rates(self) -> list[Rate]:
        currency = self.currency
        return [
            Rate(f"{currency} short rate", currency, (self.spec.months, 0)),
            Rate(f"{currency} 3y rate", currency, (_STATE_RATE_MONTHS, 0), frequency=(12, 0)),
        ]
