"""Black-Scholes, with a volatility that depends on time alone (Merton, 1973).

Over a step of Δt years whose forward variance is vol² a year, the log of the level changes by

    carry − vol² Δt / 2 + vol √Δt z.

This is exact over any step. For an exchange rate that is paid in its foreign currency, it is the
inverse that is a martingale, so the second term changes its sign.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping

from payoffdsl.base.errors import Diagnostic
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.records import Asset, Curve
from payoffdsl.models.diffusion import Diffusion, Driver, Move

_NO_VARIANCE = 1e-12  # a year: what rounding leaves of a forward variance of zero
_ARBITRAGE = -1e-9  # a forward variance below this is negative by more than rounding
_NO_ROOM = 1e-7  # a shift of vol too small to take a difference over


class BlackScholes(Diffusion):
    title = "Black-Scholes"
    has_exact_bridge = True

    def __init__(self, asset: Asset, curves: Curves) -> None:
        super().__init__(asset, curves)
        assert isinstance(asset.vol, Curve)
        self.curve = asset.vol
        # Each forward variance a year, with the first step in which it holds.
        self._variances: dict[Node, Step] = {}

    def advance(self, step: Step, shocks: Mapping[Driver, Node]) -> Move:
        self._variances.setdefault(self.curves.forward_variance(self.curve, step), step)
        vol = self.curves.forward_vol(self.curve, step)
        variance = vol * vol * step.years
        return Move(variance * (-self.measure / 2), variance, vol)

    def at_the_money_vol(self, step: Step) -> Node:
        return self.curves.forward_vol(self.curve, step)

    def key_times(self) -> list[float]:
        return self.curves.times(self.curve)

    def usual_vol(self, known: Known) -> float:
        return math.sqrt(max(0, *map(known, self._variances)))

    def is_still(self, known: Known) -> bool:
        return bool(min(map(known, self._variances)) < _NO_VARIANCE)

    def undefined_greeks(self, known: Known) -> Iterable[str]:
        # The root of a forward variance of zero has no derivative. One quote's square takes none.
        rooted = [variance for variance in self._variances if variance.op != Op.MUL]
        if any(known(variance) < _NO_VARIANCE for variance in rooted):
            return self.curve.quotes
        return ()

    def review(self, known: Known) -> Iterable[Diagnostic]:
        """The file's own vols are checked when it is read, but a ladder shifts them."""
        for variance, step in self._variances.items():
            if known(variance) < _ARBITRAGE:
                day = self.curves.setting.date + datetime.timedelta(step.end)
                message = f"so shifted, the total variance of {self.asset.name} falls up to {day}"
                yield Diagnostic(message, hint="that is a calendar arbitrage; take a smaller shift")

    def vol_room(self, known: Known) -> float:
        """A shift down takes more from a later total variance than from an earlier one."""
        room = super().vol_room(known)
        while room > _NO_ROOM:
            lower = known.bumped(self.asset.spec.vol_shifted(known.inputs, -room))
            if min(map(lower, self._variances)) >= 0:
                break
            room /= 2
        return room
