"""Fits Hull-White's `a` and `sigma`, with exact prices (Jamshidian, 1989)."""

from __future__ import annotations

import numpy as np

from payoffdsl.desk.rate_fits.quoted_options import QuotedOptions, RateFit

# Where the search starts, and its bounds, which are wide of any market's.
_USUAL_SPEED = 0.03
_USUAL_SIGMA = 0.01
_LOWEST = (-0.2, 1e-5)
_HIGHEST = (3, 0.1)
_PULL = 1e-3  # towards the usual speed: too weak to matter, unless one quote leaves the speed open


def fit(quoted: QuotedOptions) -> RateFit:
    (speed, sigma), vols = quoted.solved(
        lambda swaption, x: swaption.under_hull_white(*x),
        np.array([_USUAL_SPEED, _USUAL_SIGMA]),
        (_LOWEST, _HIGHEST),
        lambda x: (x[:1] - _USUAL_SPEED) * _PULL,
    )
    return RateFit({"a": float(speed), "sigma": float(sigma)}, vols)
