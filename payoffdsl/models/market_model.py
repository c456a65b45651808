"""The LIBOR market model: shifted lognormal forwards, under the rolling numeraire.

A forward lives on through its own period as the short rate, as in Lyashenko and Mercurio's model.
That changes no price on the grid, and gives rates and dates off it their volatility. Each forward's
drift reads only earlier ones, so it is averaged over a step with no second pass.
"""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from payoffdsl.base import calendars, limits
from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.fitting import factors
from payoffdsl.graph.derived import Derivation, Derived
from payoffdsl.graph.facts import Facts, Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import YEAR, Curves
from payoffdsl.market.rate_indices import Rate
from payoffdsl.models.diffusion import Driver
from payoffdsl.models.grid import between
from payoffdsl.models.interpolants import Interpolant
from payoffdsl.models.levels import Track
from payoffdsl.models.rate_model import RateModel

_BUMP = 1e-5
_MOST_REPLAYED = 2500  # steps of single forwards; past it, the search is cheaper than the ray
_POOR_FACTORS = 0.1  # the largest miss of a correlation


def reset_times(months: int, curves: Curves, until: float) -> list[float]:
    """From today to the first at or past `until`."""
    times = [0.0]
    while times[-1] < until:
        times.append(
            curves.time(calendars.add_period(curves.setting.date, months * len(times), "months"))
        )
    return times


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
        self.record, self.resets, graph = dict(curves.setting.lmm)[currency], resets, self.graph
        self.shift, self.decay = (curves.quote(f"lmm.{currency}.{x}") for x in ("shift", "decay"))
        self._periods = periods = between(resets)
        self._years = np.array(resets[:-1]) / YEAR
        work = sum(len(periods) - self._period_at(time) for time in anchors)
        limits.FORWARD_STEPS.check(work)
        self._count = (
            min(self.record.factors, len(periods))
            if self.record.factors
            else facts.ask(
                (currency, len(periods)),
                lambda known: factors.factors_needed(self._years, known.root(self.decay)),
            )
        )
        self.drivers = [Driver(currency, graph.one, on_ray and work <= _MOST_REPLAYED)]
        self.drivers += [
            Driver(currency, graph.zero, weight=0.5 / k) for k in range(1, self._count)
        ]
        self._vols = [curves.linear(self.record.vol, x.start) for x in periods]
        self._logs = [curves.accrued(curves.rates[currency], *x) for x in periods]
        # Each shifted forward, and what to add to it for (1 + the period's interest) / its length.
        self._rests = [1 / x.years - self.shift for x in periods]
        self._starts = [
            log.exp() / x.years - rest
            for log, x, rest in zip(self._logs, periods, self._rests, strict=True)
        ]
        facts.ask((currency, "forwards"), self._check_forwards)
        rows = (Derived(self, row) for row in itertools.count())
        self._factors = [[graph.leaf(Op.INPUT, next(rows)) for _ in self.drivers] for _ in periods]
        self._replay = functools.cache(self._forwards)
        self._moves = functools.cache(self._changes)
        self._earned = functools.cache(self._earned_by_anchor)

    def _check_forwards(self, known: Known) -> None:
        for start, period in zip(self._starts, self._periods, strict=True):
            if known(start) <= 1e-6:
                forward, years = known(start - self.shift), period.start / YEAR
                message = f"the {self.currency} forward in {years:.3g} years is {forward:.2%}"
                raise error(
                    f"{message}, so it cannot be lognormal",
                    hint=f'give [lmm.{self.currency}] a larger `shift`, such as "3%"',
                )

    def derive(self, known: Known) -> Derivation:
        decay = float(known(self.decay))
        found, bumped = (
            factors.loadings(self._years, x, self._count).ravel()
            for x in (decay, decay * (1 + _BUMP))
        )
        slopes = (bumped - found) / (decay * _BUMP or 1)
        return Derivation(found, lambda: slopes[:, None], np.eye(1), [self.decay])

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        return (
            [self.decay.value]
            if self._count == 1 and not self.record.factors and self._periods[1:]
            else []
        )

    def review(self, known: Known) -> Iterable[Diagnostic]:
        found = known.derivation(self).values.reshape(-1, self._count)
        miss = abs(
            found @ found.T - factors.correlations(self._years, float(known(self.decay)))
        ).max()
        if miss > _POOR_FACTORS and not self.record.factors:
            message = f"{self._count} factors miss the forwards' correlations by up to {miss:.2f}"
            yield warning(message, hint=f"give [lmm.{self.currency}] more `factors`")

    def _period_at(self, time: float) -> int:
        return min(bisect.bisect_right(self.resets, time), len(self._periods)) - 1

    def _forwards(self, u: float | None) -> dict[float, list[Node]]:
        """The shifted forwards at each anchor."""
        found, logs = {0.0: self._starts}, [start.log() for start in self._starts]
        for step in between(self.anchors):
            forwards = found[step.end] = list(found[step.start])
            moves = [
                b - a for a, b in zip(self.motions[step.start], self.motions[step.end], strict=True)
            ]
            push = self.pushes[step.end] - self.pushes[step.start]
            first, earlier = (
                self._period_at(step.start),
                [self.graph.zero] * (self._count if self.record.factors else 1),
            )
            for i in range(first, len(logs)):
                vol, period, own = self._vols[i], self._periods[i], self._factors[i]
                alive = min(
                    (period.end - (step.start + step.end) / 2) / (period.end - period.start), 1
                )
                noise = vol * self.graph.dot(own, moves) - vol * vol * (step.years / 2)
                if u is not None:
                    noise += vol * own[0] * push * (u - self.ray.position)
                before = forwards[i] / (forwards[i] + self._rests[i])
                pull = self.graph.dot(own, earlier) if self.record.factors else earlier[0]
                logs[i] += noise + (pull + before * (vol * ((1 + alive) / 2))) * (vol * step.years)
                forwards[i] = logs[i].exp()
                mean = (before + forwards[i] / (forwards[i] + self._rests[i])) * (vol * (alive / 2))
                if self.record.factors:
                    earlier = [total + mean * x for total, x in zip(earlier, own, strict=True)]
                else:  # the factors stand for the true correlations, which make this a recursion
                    earlier = [(earlier[0] + mean) * (self.decay * -period.years).exp()]
        return found

    def _changes(self, time: float, u: float | None) -> tuple[list[Node], list[Node]]:
        """In each period's log growth, from the current one on; and their running sums."""
        first, forwards = self._period_at(time), self._replay(u)[time]
        changes = [self._change(forwards, i) for i in range(first, len(forwards))]
        return changes, list(itertools.accumulate(changes, initial=self.graph.zero))

    def _change(self, forwards: Sequence[Node], i: int) -> Node:
        return (forwards[i] + self._rests[i]).log() - (self._starts[i] + self._rests[i]).log()

    def _convexity(self, i: int, time: float, until: float) -> Node:
        """A part of a period's growth is not that part of its log, by this much."""
        period, start = self._periods[i], self._starts[i]
        share, size = (
            (until - period.start) / (period.end - period.start),
            start / (start + self._rests[i]),
        )
        spread = (self._vols[i] * self._vols[i] * (min(time, period.start) / YEAR)).exp() - 1
        return size * size * spread * (share * (1 - share) / 2)

    def bonds(self, time: float, u: float | None, maturity: float) -> Node:
        (changes, sums), i = self._moves(time, u), self._period_at(maturity)
        period, index = self._periods[i], i - self._period_at(time)
        share = (maturity - period.start) / (period.end - period.start)
        return sums[index] + changes[index] * share - self._convexity(i, time, maturity)

    def _earned_by_anchor(self, u: float | None) -> list[Node]:
        totals, forwards = [self.graph.zero], self._replay(u)
        for start, end in itertools.pairwise(self.anchors):
            i = self._period_at(start)
            mean = (self._change(forwards[start], i) + self._change(forwards[end], i)) * 0.5
            share = (end - start) / (self._periods[i].end - self._periods[i].start)
            totals.append(
                totals[-1]
                + mean * share
                - (self._convexity(i, end, end) - self._convexity(i, end, start))
            )
        return totals

    def earned(self, time: float, u: float | None = None) -> Node:
        after, totals = max(bisect.bisect_left(self.anchors, time), 1), self._earned(u)
        share = (time - self.anchors[after - 1]) / (self.anchors[after] - self.anchors[after - 1])
        return totals[after - 1] * (1 - share) + totals[after] * share

    def earned_track(self, time: float) -> Track:
        """Above its floor it is nearly lognormal."""
        floor = -(
            self.curves.accrued(self.curves.rates[self.currency], 0, time)
            + (self.shift * 1.1 + 1e-3) * (time / YEAR)
        ).held()
        points = self.ray.rate_points
        values = [self.earned(time, u) for u in points]
        interpolant = Interpolant(
            points,
            values,
            self.ray.position,
            lambda x: (x - floor).max(1e-12).log(),
            lambda x: x.exp() + floor,
        )
        return Track(self.graph.zero, self.graph.one, interpolant)

    def loadings(self, start: float, end: float) -> list[Node]:
        span = range(self._period_at(start), self._period_at(end - 0.5) + 1)
        vols = [self._vols[i] for i in span]
        return [
            self.graph.dot(vols, [self._factors[i][k] for i in span]) / len(span)
            for k in range(self._count)
        ]

    def state_rates(self) -> list[Rate]:
        months = self.record.months
        return [
            Rate(f"{self.currency} short rate", self.currency, (months, 0)),
            Rate(f"{self.currency} 3y rate", self.currency, (36, 0), (12, 0)),
        ]
