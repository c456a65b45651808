"""Prices of options on a swap rate under each model, for fitting it. Times are in years.

The option expires at T, on a swap from t[0] to t[n] with the accruals τ. With discount factors P,

    annuity = Σ τ[i]·P[i],    forward = (P[0] − P[n]) / annuity.

At the fixed rate K, the swap exchanges 1 at t[0] for the flows c[i] = τ[i]·K, with 1 more at t[n].
Prices are given over the annuity, which is how Black's and Bachelier's formulas give them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq
from scipy.special import exprel, ndtr

from payoffdsl.base.arrays import Array
from payoffdsl.fitting.factors import correlations

# A trial model may give a price that no vol gives. Held within these, the fit can go on.
_LEAST_PRICE = 1e-14
_MOST_PRICE = 0.999  # of what an infinite lognormal vol gives
_FIRST_DEVIATION = 0.3  # a usual one, from which QuantLib starts its search
_ACCURACY = 1e-12  # of that search: the fit takes differences of its results
_FURTHEST = 40  # deviations, beyond which the normal distribution has nothing left in a double


@dataclass(frozen=True)
class Swaption:
    """The payer or the receiver, whichever is out of the money. A caplet has one period."""

    expiry: float
    times: Array  # the start, and each period's end
    fractions: Array  # the accruals τ
    discounts: Array  # at those times
    strike: float | None  # None at the money

    @property
    def annuity(self) -> float:
        return float(self.fractions @ self.discounts[1:])

    @property
    def forward(self) -> float:
        return float(self.discounts[0] - self.discounts[-1]) / self.annuity

    @property
    def _terms(self) -> tuple[int, float, float]:
        """The side, which is 1 for a payer and −1 for a receiver; the strike; and the forward."""
        strike = self.forward if self.strike is None else self.strike
        side = 1 if strike >= self.forward else -1
        return side, strike, self.forward

    def _flows(self, rate: float) -> Array:
        """The flows c at this fixed rate."""
        flows = self.fractions * rate
        flows[-1] += 1
        return flows

    def vol(self, price: float, shift: float | None) -> float:
        """The implied vol of a price: shifted lognormal, or normal if there is no shift."""
        side, strike, forward = self._terms
        price = max(price, _LEAST_PRICE)
        if shift is None:
            vol = ql.bachelierBlackFormulaImpliedVol(side, strike, forward, self.expiry, price)
            return float(vol)
        price = min(price, _MOST_PRICE * (min(strike, forward) + shift))
        deviation = ql.blackFormulaImpliedStdDev(
            side, strike, forward, price, 1, shift, _FIRST_DEVIATION, _ACCURACY
        )
        return float(deviation) / math.sqrt(self.expiry)

    def under_hull_white(self, speed: float, sigma: float) -> float:
        """The price by Jamshidian's decomposition (1989), with the bond to t[0] as numeraire.

        At expiry, one standard normal z moves each bond by the factor exp(−s[i]·z − s[i]² / 2):

            s[i] = (B[i] − B[0])·sigma·√((1 − exp(−2·speed·T)) / (2·speed)),
            B[i] = (1 − exp(−speed·(t[i] − T))) / speed.

        The option is exercised on one side of the z at which the swap is worth nothing.
        """
        side, strike, _ = self._terms
        ahead = self.times - self.expiry
        durations = ahead * exprel(-speed * ahead)
        root_time = math.sqrt(self.expiry * exprel(-2 * speed * self.expiry))
        deviations = (durations[1:] - durations[0]) * sigma * root_time
        flows = self._flows(strike) * self.discounts[1:]

        def payer_swap(z: float) -> float:
            return float(self.discounts[0] - flows @ np.exp(-deviations * z - deviations**2 / 2))

        if payer_swap(-_FURTHEST) < 0 < payer_swap(_FURTHEST):
            root = brentq(payer_swap, -_FURTHEST, _FURTHEST)
        else:
            root = _FURTHEST * side  # it is never exercised
        value = self.discounts[0] * ndtr(-side * root) - flows @ ndtr(-side * (root + deviations))
        return float(side * value) / self.annuity

    def under_market_model(
        self, resets: Array, elasticities: Array, vols: Array, decay: float, shift: float
    ) -> float:
        """The price by Rebonato's approximation, which freezes each forward's weight as of today.

        The model's period k runs from resets[k] to resets[k + 1]. `elasticities` says how far the
        log of its growth, 1 + τ·F[k], moves for a move in the log of F[k] + shift. With ρ from
        `factors`, the swap rate has the variance T·Σ w[j]·ρ[j, k]·w[k], where

            w[k] = vols[k] × ∂forward / ∂log(F[k] + shift).
        """
        # A discount factor falls with a period's growth, by the fraction of it that has passed.
        passed = ((self.times[:, None] - resets[:-1]) / np.diff(resets)).clip(0, 1)
        flows = np.append(1, -self._flows(self.forward))
        weights = -(flows * self.discounts) @ passed * elasticities * vols / self.annuity
        variance = weights @ correlations(resets[:-1], decay) @ weights * self.expiry
        deviation = math.sqrt(variance) / (self.forward + shift)
        return float(ql.blackFormula(*self._terms, deviation, 1, shift))
