"""Dupire's local volatility, worked out on each path from the implied quotes.

The quotes are the inputs, so delta holds each strike's implied volatility fixed.
"""

from __future__ import annotations

import bisect
import datetime
import math
from collections.abc import Iterable, Mapping

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.market.records import Asset, Surface
from payoffdsl.models.curves import YEAR, Curves
from payoffdsl.models.diffusion import Diffusion, Driver, Move, Step
from payoffdsl.models.smiles import Smile, call_price

# Bounds for where the spline or its wings leave Dupire's formula without meaning.
_LEAST_VARIANCE, _MOST_VARIANCE, _LEAST_DENSITY = 1e-4, 25.0, 0.02
# Arbitrage worth less than this share of the forward is put down to rounding in the quotes.
_ROUNDING, _NOISE = 1e-4, 1e-7


class LocalVol(Diffusion):
    """Diffuses the level with its cash payouts added back, which has no jumps on ex-dates."""

    steps_per_year = 52
    is_costly = True

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        assert isinstance(asset.vol, Surface)
        self.surface = asset.vol
        self.smiles = [self._smile(expiry) for expiry in self.surface.expiries]
        self._last: tuple[float, Node, Node] | None = None

    def key_times(self) -> list[float]:
        return [self.curves.time(expiry) for expiry in self.surface.expiries]

    def _log_forward(self, time: float) -> Node:
        return self.curves.quote(self.asset.spot).log() + self.curves.carry(self.asset, 0, time)

    def _smile(self, expiry: datetime.date) -> Smile:
        time = self.curves.time(expiry)
        cash = self.curves.cash_out(self.asset, 0, time)
        places, variances = [], []
        for strike in self.surface.strikes:
            vol = self.curves.quote(self.surface.quote(expiry, strike))
            variance = vol * vol * (time / YEAR)
            if cash is not self.graph.zero:
                forward = (self._log_forward(time).exp() - cash).max(1e-6 * strike)
                variance = _displaced(variance, forward, self.graph.const(strike), cash)
            places.append((cash + strike).log() - self._log_forward(time))
            variances.append(variance)
        return Smile(places, variances)

    def _local(self, time: float, y: Node) -> tuple[Node, Node]:
        """Local variance, and roughly the slope of the log of its root."""
        times = self.key_times()
        after = bisect.bisect_left(times, time)
        if after in (0, len(times)):
            nearest = -1 if after else 0
            rates = [part * (YEAR / times[nearest]) for part in self.smiles[nearest].at(y)]
            w, slope, bend = (rate * (time / YEAR) for rate in rates)
        else:
            early, late = self.smiles[after - 1].at(y), self.smiles[after].at(y)
            gap, elapsed = (
                (times[after] - times[after - 1]) / YEAR,
                (time - times[after - 1]) / YEAR,
            )
            rates = [(b - a) * (1 / gap) for a, b in zip(early, late, strict=True)]
            w, slope, bend = (a + rate * elapsed for a, rate in zip(early, rates, strict=True))
        inverse = 0.5 / w.max(1e-10)
        skew = slope * inverse
        core = 1 - y * skew
        density = core * core - slope * (skew * 0.5 + slope * 0.0625) + bend * 0.5
        forward = rates[0].max(_LEAST_VARIANCE)
        variance = (forward / density.max(_LEAST_DENSITY)).min(_MOST_VARIANCE)
        tilt = (skew + y * (bend * inverse - skew * skew * 2)) / core.max(0.2)
        return variance, tilt + rates[1] * 0.5 / forward

    def advance(self, step: Step, log_level: Node, shocks: Mapping[Driver, Node]) -> Move:
        cash = self.curves.cash_out(self.asset, 0, step.start)
        has_cash = cash is not self.graph.zero
        gross = (log_level.exp() + cash).log() if has_cash else log_level
        y, share = gross - self._log_forward(step.start), 0.5
        if self._last:
            # Stretching the last move spreads y as it will be in mid-step, at no further cost.
            # That supplies part of the step's skew, and Milstein's term the rest.
            years, noise, variance = self._last
            stretch = math.sqrt(1 + step.years / years / 2) - 1
            y += noise * stretch - variance * (step.years / years / 4)
            share -= stretch * years / step.years
        local, tilt = self._local((step.start + step.end) / 2, y)
        variance, shock = local * step.years, shocks[self.spot_driver]
        deviation = variance.sqrt()
        # Milstein's term is taken out of the step's variance, and the
        # drift is the one that keeps the step a martingale.
        curl = (tilt * deviation * share).clamp(-0.1, 0.1)
        linear = deviation * (1 - curl * curl)
        square = curl * deviation
        drift = linear * linear * 0.5 / (1 - square * 2) + square * (square + 1)
        change = (square * shock + linear) * shock - drift
        self._last = step.years, linear * shock, variance
        if has_cash:
            gearing = (gross - log_level).exp()
            change = (gearing * (change.exp() - 1) + 1).max(1e-6).log()
            variance = variance * gearing * gearing
        return Move(change, variance, None)

    def review(self, known: Known) -> Iterable[Diagnostic]:
        strikes = self.surface.strikes
        for index, (expiry, smile) in enumerate(
            zip(self.surface.expiries, self.smiles, strict=True)
        ):
            quoted = [(float(known(y)), float(known(w))) for y, w in smile.quoted]
            # A call struck at zero is worth the forward.
            ks = [0.0, *(math.exp(y) for y, _ in quoted)]
            calls = [1.0, *(call_price(y, w) for y, w in quoted)]
            for i, strike in enumerate(strikes, 1):
                gains = {"call spread": calls[i] - calls[i - 1]}
                if i < len(strikes):
                    share = (ks[i + 1] - ks[i]) / (ks[i + 1] - ks[i - 1])
                    gains["butterfly"] = (
                        calls[i] - share * calls[i - 1] - (1 - share) * calls[i + 1]
                    )
                place = smile.quoted[i - 1][0]
                earlier = self.smiles[index - 1]
                if (
                    index
                    and known(earlier.quoted[0][0]) - 0.05
                    <= known(place)
                    <= known(earlier.quoted[-1][0]) + 0.05
                ):
                    before = max(float(known(earlier.at(place)[0])), 1e-12)
                    gains["calendar"] = call_price(quoted[i - 1][0], before) - calls[i]
                for kind, gain in gains.items():
                    if gain > _NOISE:
                        yield Diagnostic(
                            f"the vols of {self.asset.name} allow a {kind} arbitrage at expiry "
                            f"{expiry}, strike {strike:g}, worth {gain * 1e4:.2g}bp of the forward",
                            self.surface.span,
                            "check that quote and its neighbours",
                            "error" if gain > _ROUNDING else "warning",
                        )


def _displaced(variance: Node, forward: Node, strike: Node, cash: Node) -> Node:
    """The implied variance of the same option, seen as one on the level plus `cash`."""
    points = [(forward, 1), ((forward * strike).sqrt(), 4), (strike, 1)]
    ratio = variance.graph.total(x / (x + cash) * (weight / 6) for x, weight in points)
    first = variance * ratio * ratio
    return first * (1 - (variance - first) / 12)
