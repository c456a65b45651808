"""What a user must be told about a fitted surface."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence

import numpy as np

from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.quotes import Smile
from payoffdsl.market.records import Surface

_MOST_NAMED = 4
_HOPELESS_MISS, _HOPELESS_SHARE = 0.25, 1 / 3  # of the usual vol, and of the quotes
_FAR_STRIKE, _OUT_OF_REACH = 0.5, 4.0  # in deviations
_FAR_EXPIRY, _NEAR_EXPIRY = 1.25, 0.2
_EXTRAPOLATED = "the vols there are extrapolated; quote more of the surface"


def check_forwards(name: str, surface: Surface, smiles: Sequence[Smile]) -> None:
    for expiry, smile in zip(surface.expiries, smiles, strict=True):
        if not 0 < smile.forward < 1e100 or not smile.deviation < 10:
            problem = f"a forward of {smile.forward:.4g} and vols near {smile.usual_vol:.0%}"
            raise error(
                f"no local vol gives {name} {problem} on {expiry}",
                surface.span,
                "check its vols, dividends and rates",
            )


def misses(name: str, surface: Surface, fit: LocalVolFit) -> Iterator[Diagnostic]:
    """Warns of the worst quotes. It is an error only if much of the surface is far off."""
    quality = fit.quality
    if np.mean(quality.sizes > _HOPELESS_MISS) > _HOPELESS_SHARE:
        yield Diagnostic(
            f"the vols of {name} cannot be a surface: without arbitrage, the nearest one misses "
            f"{np.sum(quality.sizes > _HOPELESS_MISS)} of {len(quality.sizes)} quotes by far",
            surface.span,
            "check that rows are expiries, columns are strikes, and all vols are in one unit",
        )
        return
    bad = sorted(np.flatnonzero(quality.is_bad), key=lambda index: -quality.sizes[index])
    for index in bad[:_MOST_NAMED]:
        (expiry, strike), found = surface.points[index], quality.fitted[index]
        fitted = "next to no price" if math.isnan(found) else f"{found:.2%}"
        yield warning(
            f"the fit to the vols of {name} misses the quote at expiry {expiry}, strike "
            f"{strike:g}: {fitted} for {quality.quoted[index]:.2%}",
            surface.span,
            "check it and its neighbours for a slip or an arbitrage; `payoff surface` shows them",
        )
    if bad[_MOST_NAMED:]:
        message = f"the fit misses {len(bad) - _MOST_NAMED} more of the vols of {name} badly"
        yield warning(message, surface.span, "`payoff surface` lists them")
    if (below := fit.worth_below_zero) > 2e-4:
        yield warning(
            f"the cash that {name} pays may use up its level, and its vols do not allow for that",
            surface.span,
            f"at the last expiry, puts and the forward are off by {below * 1e4:.0f}bp of it",
        )


def beyond_expiries(
    name: str, surface: Surface, times: Sequence[float], time: float
) -> Iterator[tuple[str, str]]:
    if not times[0] * _NEAR_EXPIRY <= time <= times[-1] * _FAR_EXPIRY:
        quoted = " to ".join(dict.fromkeys(map(str, (surface.expiries[0], surface.expiries[-1]))))
        yield f"far outside the expiries quoted for {name}: {quoted}", _EXTRAPOLATED


def beyond_strikes(
    name: str, fit: LocalVolFit, years: float, barrier: float
) -> Iterator[tuple[str, str]]:
    smiles = fit.smiles
    after = bisect.bisect_left([smile.years for smile in smiles], years)
    near = smiles[max(after - 1, 0) : after + 1]
    low, high = min(x.strikes[0] for x in near), max(x.strikes[-1] for x in near)
    smile = near[-1]
    deviation = smile.vols[0 if barrier < low else -1] * math.sqrt(years)
    beyond = max(math.log(low / barrier), math.log(barrier / high)) / deviation
    if beyond > _FAR_STRIKE and abs(math.log(barrier / smile.forward)) < _OUT_OF_REACH * deviation:
        strikes = f"the strikes quoted for {name}: {low:g} to {high:g}"
        yield f"this barrier, at {barrier:.6g}, is far outside {strikes}", _EXTRAPOLATED
