"""What a user must be told about a fitted surface: the quotes it misses, and where it has none."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence

import numpy as np

from payoffdsl.base.errors import Diagnostic, error, warning
from payoffdsl.fitting.local_vol import LocalVolFit
from payoffdsl.fitting.quotes import Quality, Smile
from payoffdsl.market.records import Surface

_MOST_FORWARD = 1e100  # leaves room to multiply levels without overflow
_MOST_DEVIATION = 10  # by then every option is worth its bound, whatever the vol
_MOST_NAMED = 4  # quotes, each in a warning of its own; more would bury the other warnings
# Noise and a few slips stay below these. A table read the wrong way round does not.
_HOPELESS_MISS = 0.25  # of a quote's vol
_HOPELESS_FRACTION = 1 / 3  # of the quotes
_MOST_BELOW_ZERO = 2e-4  # of the forward: the 2bp that is allowed to a step error too
_FAR_STRIKE = 0.5  # deviations past the quotes, within which the smile's trend is a fair guide
_OUT_OF_REACH = 4.0  # deviations from the forward; the vol at a further barrier hardly matters
_FAR_EXPIRY = 1.25  # times the last expiry: then a fifth of the variance is unquoted
_NEAR_EXPIRY = 0.2  # times the first expiry, whose smile is much flatter than so short a one
_EXTRAPOLATED = "the vols there are extrapolated; quote more of the surface"


def check_forwards(name: str, surface: Surface, smiles: Sequence[Smile]) -> None:
    """Refuses, before any fit is tried, a forward or a vol that no model could give."""
    for expiry, smile in zip(surface.expiries, smiles, strict=True):
        if not (0 < smile.forward < _MOST_FORWARD and smile.deviation < _MOST_DEVIATION):
            problem = f"a forward of {smile.forward:.4g} and vols near {smile.usual_vol:.0%}"
            raise error(
                f"no local vol gives {name} {problem} on {expiry}",
                surface.span,
                "check its vols, dividends and rates",
            )


def misses(name: str, surface: Surface, fit: LocalVolFit) -> Iterator[Diagnostic]:
    """Warns of the worst quotes. It is an error only if much of the surface is far off."""
    is_hopeless = fit.quality.sizes > _HOPELESS_MISS
    if np.mean(is_hopeless) > _HOPELESS_FRACTION:
        yield Diagnostic(
            f"the vols of {name} cannot be a surface: without arbitrage, the nearest one misses "
            f"{np.sum(is_hopeless)} of {len(is_hopeless)} quotes by far",
            surface.span,
            "check that rows are expiries, columns are strikes, and all vols are in one unit",
        )
        return
    yield from _bad_quotes(name, surface, fit.quality)
    if fit.worth_below_zero > _MOST_BELOW_ZERO:
        basis_points = fit.worth_below_zero * 1e4
        yield warning(
            f"the cash that {name} pays may use up its level, and its vols do not allow for that",
            surface.span,
            f"at the last expiry, puts and the forward are off by {basis_points:.0f}bp of it",
        )


def _bad_quotes(name: str, surface: Surface, quality: Quality) -> Iterator[Diagnostic]:
    """Names the worst few, worst first, and counts the rest."""
    bad = sorted(np.flatnonzero(quality.is_bad), key=lambda index: -quality.sizes[index])
    for index in bad[:_MOST_NAMED]:
        expiry, strike = surface.points[index]
        vol = quality.fitted[index]
        fitted = "next to no price" if math.isnan(vol) else f"{vol:.2%}"
        yield warning(
            f"the fit to the vols of {name} misses the quote at expiry {expiry}, strike "
            f"{strike:g}: {fitted} for {quality.quoted[index]:.2%}",
            surface.span,
            "check it and its neighbours for a slip or an arbitrage; `payoff surface` shows them",
        )
    if len(bad) > _MOST_NAMED:
        message = f"the fit misses {len(bad) - _MOST_NAMED} more of the vols of {name} badly"
        yield warning(message, surface.span, "`payoff surface` lists them")


def beyond_expiries(
    name: str, surface: Surface, times: Sequence[float], time: float
) -> Iterator[tuple[str, str]]:
    """The end of a message, and a hint, if `time` is far from the expiries' `times`."""
    if not times[0] * _NEAR_EXPIRY <= time <= times[-1] * _FAR_EXPIRY:
        first = surface.expiries[0]
        last = surface.expiries[-1]
        quoted = str(first) if first == last else f"{first} to {last}"
        yield f"far outside the expiries quoted for {name}: {quoted}", _EXTRAPOLATED


def beyond_strikes(
    name: str, fit: LocalVolFit, years: float, barrier: float
) -> Iterator[tuple[str, str]]:
    """A message and a hint, if a barrier is far from the strikes of the expiries either side."""
    after = bisect.bisect_left([smile.years for smile in fit.smiles], years)
    near = fit.smiles[max(after - 1, 0) : after + 1]
    low = min(smile.strikes[0] for smile in near)
    high = max(smile.strikes[-1] for smile in near)
    later = near[-1]
    wing_vol = later.vols[0] if barrier < low else later.vols[-1]
    deviation = wing_vol * math.sqrt(years)
    beyond = max(math.log(low / barrier), math.log(barrier / high)) / deviation
    is_in_reach = abs(math.log(barrier / later.forward)) < _OUT_OF_REACH * deviation
    if beyond > _FAR_STRIKE and is_in_reach:
        strikes = f"the strikes quoted for {name}: {low:g} to {high:g}"
        yield f"this barrier, at {barrier:.6g}, is far outside {strikes}", _EXTRAPOLATED
