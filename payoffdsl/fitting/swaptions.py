"""Prices of options on a swap rate under each model, for fitting it. Times are in years."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq
from scipy.special import exprel, ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.factors import correlations


@dataclass(frozen=True)
class Swaption:
    """The payer or the receiver, whichever is out of the money. A caplet has one period."""

    expiry: float
    times: Array  # the start, and each period's end
    fractions: Array
    discounts: Array  # at those times
    strike: float | None

    @property
    def annuity(self) -> float:
        return float(self.fractions @ self.discounts[1:])

    @property
    def forward(self) -> float:
        return float(self.discounts[0] - self.discounts[-1]) / self.annuity

    @property
    def _terms(self) -> tuple[int, float, float]:
        strike = self.forward if self.strike is None else self.strike
        return 1 if strike >= self.forward else -1, strike, self.forward

    def vol(self, price: float, shift: float | None) -> float:
        """Normal if there is no shift. The price is over the annuity."""
        price = max(price, 1e-14)
        if shift is None:
            return float(ql.bachelierBlackFormulaImpliedVol(*self._terms, self.expiry, price))
        most = 0.999 * (min(self._terms[1:]) + shift)
        deviation = ql.blackFormulaImpliedStdDev(
            *self._terms, min(price, most), 1, shift, 0.3, 1e-12
        )
        return float(deviation) / math.sqrt(self.expiry)

    def under_hull_white(self, speed: float, sigma: float) -> float:
        """By Jamshidian's decomposition, with the bond to the start as numeraire."""
        side, strike, _ = self._terms
        ahead = self.times - self.expiry
        durations = ahead * exprel(-speed * ahead)
        spreads = (
            (durations[1:] - durations[0])
            * sigma
            * math.sqrt(self.expiry * exprel(-2 * speed * self.expiry))
        )
        flows = (self.fractions * strike + np.eye(len(spreads))[-1]) * self.discounts[1:]

        def swap(z: float) -> float:
            return float(self.discounts[0] - flows @ np.exp(-spreads * z - spreads**2 / 2))

        root = brentq(swap, -40, 40) if swap(-40) < 0 < swap(40) else 40 * side
        value = self.discounts[0] * ndtr(-side * root) - flows @ ndtr(-side * (root + spreads))
        return float(side * value) / self.annuity

    def under_market_model(
        self, resets: Array, shares: Array, vols: Array, decay: float, shift: float
    ) -> float:
        """By Rebonato's frozen weights. `shares` is how far each period's log growth moves for a
        move in the log of its shifted forward."""
        inside = ((self.times[:, None] - resets[:-1]) / np.diff(resets)).clip(0, 1)
        flows = np.append(1, -self.fractions * self.forward - np.eye(len(self.fractions))[-1])
        weights = -(flows * self.discounts) @ inside * shares * vols / self.annuity
        variance = weights @ correlations(resets[:-1], decay) @ weights * self.expiry
        return float(
            ql.blackFormula(*self._terms, math.sqrt(variance) / (self.forward + shift), 1, shift)
        )
