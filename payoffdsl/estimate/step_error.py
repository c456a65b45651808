"""Measures the errors that no number of paths would remove: those of steps, and of bumps.

A few paths are priced twice on the same Brownian motion: as usual, and with time steps, replay
points and bumps all twice as fine. If a figure with steps of size h is F(h) = F + c hᵖ, then
Richardson's extrapolation gives the error of the usual run:

    F(h) − F = (F(h) − F(h/2)) / (1 − 2⁻ᵖ)

The order p is 1 where a model or a watch takes short time steps, and otherwise 2. See
`sampling.refinement` for how the two runs share their paths.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.base.errors import Diagnostic, warning
from payoffdsl.compiler import driver
from payoffdsl.compiler.cache import Bound
from payoffdsl.estimate import greeks
from payoffdsl.estimate.integrand import Integrand
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.estimate.second_order import Scenarios
from payoffdsl.market.curves import YEAR
from payoffdsl.market.specs.base import PER_BASIS_POINT
from payoffdsl.market.specs.registry import greek_owners
from payoffdsl.product.notional import notional_of
from payoffdsl.sampling import batches
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import Batch
from payoffdsl.sampling.refinement import Refinement

_ONE_PATH_IN = 16  # a path of both runs costs about three, so this adds a fifth to the time
_FEWEST_PATHS = 64  # four in each scramble, the least that gives an error bar worth having
_MOST_PATHS = 2048  # more would only measure errors that are too small to warn of
_MOST_POINTS = 32  # of each scramble, in a batch: so few paths must still be spread over threads

# The least error that is worth a warning, as a fraction of each of these.
_OF_NOTIONAL = 2e-4  # 2bp, well inside a note's bid and offer
_OF_PRICE = 2.5e-3  # where there is no notional; it is 2bp for an option worth 8% of one
_OF_GREEK = 0.01  # finer than a hedge is adjusted
_OF_THETA = 0.05  # looser, since theta is a small difference of two prices
# Nor does a Greek's error matter unless, over such moves, it comes to what a price's must.
_SPOT_MOVE = 0.1  # a fraction of spot
_VOL_MOVE = 0.05
_RATE_MOVE = 0.01
_DAYS_PASSED = 30
_ROUNDING = 1e-9  # not a fraction: an error below this is the arithmetic's
_SURE = 3.5  # standard errors, which noise alone passes in about one figure of 600
_SUSPECT = 1.5  # standard errors; a lower bar would send most runs to a second measure
_MORE_IF_IN_DOUBT = 6  # times the paths, which takes a true error from suspect to sure

_FINER_STEPS = 3  # the hint asks for this many times the steps, which leaves a third of the error
_UNCOVERED = "which the error bar does not cover"
_SECOND_ORDER = ("gamma.", "vanna.", "volga.")


def _finer(usual: Scenarios, sampling: Sampling) -> Scenarios:
    """The same scenarios with half the bumps, and with half the steps unless those are exact."""
    integrand = usual.integrand
    bound = integrand.bound
    if not bound.compilation.simulation.is_exact:
        bound = replace(bound, compilation=driver.finer(bound.compilation))
        integrand = Integrand.of(bound, sampling.engine, integrand.has_greeks)
        integrand.calibrate(path_maker(bound, sampling))
    return Scenarios(integrand, [replace(bump, size=bump.size / 2) for bump in usual.moves])


def paths_to_check(paths: int, is_stepped: bool) -> int:
    """How many paths to run twice, for a pricing on that many."""
    # With short time steps each is paired with its mirror image, and so costs twice as much.
    one_in = 2 * _ONE_PATH_IN if is_stepped else _ONE_PATH_IN
    return min(max(paths // one_in, _FEWEST_PATHS), _MOST_PATHS)


def extrapolated(usual: Array, finer: Array, is_stepped: bool) -> Array:
    """The error of the usual run: F(h) − F, from F(h) and F(h/2)."""
    order = 1 if is_stepped else 2
    return (usual - finer) * (1 / (1 - 0.5**order))


class StepError:
    """A pricing's scenarios beside finer ones. Making one builds the finer kernel."""

    def __init__(self, usual: Scenarios, sampling: Sampling) -> None:
        self.usual = usual
        self.finer = _finer(usual, sampling)
        self.sampling = sampling
        self.simulation = usual.integrand.bound.compilation.simulation
        finer_bound = self.finer.integrand.bound
        self.maker = path_maker(finer_bound, replace(sampling, leader=None), into_tails=True)
        self.refinement = Refinement(
            self.simulation, finer_bound.compilation.simulation, usual.integrand.known
        )

    @staticmethod
    def is_needed(usual: Scenarios) -> bool:
        """Whether anything is bumped or stepped."""
        return bool(usual.moves) or not usual.integrand.bound.compilation.simulation.is_exact

    def _both(self, batch: Batch) -> Array:
        """The usual run's rows, and then the finer one's."""
        coarse = self.usual.measure(self.refinement.coarsened(batch))
        fine = self.finer.measure(batch)
        if self.simulation.is_stepped:
            mirrored = self.refinement.mirrored(batch)
            fine = (fine + self.finer.measure(mirrored)) / 2
            if self.simulation.watches:  # or else the usual path is the same for the two
                coarse = (coarse + self.usual.measure(self.refinement.coarsened(mirrored))) / 2
        return np.concatenate([coarse, fine])

    def measured(self, paths: int, figures: Mapping[str, Array]) -> dict[str, Array]:
        """By scramble, how much too high each headline figure and second-order Greek is.

        An error that may matter, and may be noise, is measured again on more paths.
        """
        count = paths_to_check(paths, self.simulation.is_stepped)
        errors = self._on(count)
        bound = self.usual.integrand.bound
        in_doubt = any(
            _matters(bound, figures, key, error, _SUSPECT)
            and not _matters(bound, figures, key, error, _SURE)
            for key, error in errors.items()
        )
        return self._on(count * _MORE_IF_IN_DOUBT) if in_doubt else errors

    def _on(self, paths: int) -> dict[str, Array]:
        is_stepped = self.simulation.is_stepped
        maker = copy.copy(self.maker)
        maker.most_points = min(maker.most_points, _MOST_POINTS)
        sampling = replace(self.sampling, paths=paths, progress=None)
        means = batches.means(self._both, maker, sampling)
        usual = self.usual.named(means[: self.usual.size])
        finer = self.finer.named(means[self.usual.size :])
        keys = [key for key in usual if key.startswith(_SECOND_ORDER)]
        if not self.simulation.is_exact:
            keys = [*greeks.headline(self.simulation), *keys]
        errors = {
            key: extrapolated(usual[key], finer[key], is_stepped) for key in keys if key in usual
        }
        return {key: values for key, values in errors.items() if np.isfinite(values).all()}


def _usual_move(bound: Bound, key: str) -> float:
    """What a Greek is multiplied by, to give the change of price over a usual move."""
    kind, _, name = key.partition(".")
    assets = bound.compilation.setting.assets
    spots = {asset.name: _SPOT_MOVE * float(bound.inputs[asset.spot]) for asset in assets}
    match kind:
        case "delta":
            return spots[name]
        case "gamma" if name in spots:
            return spots[name] ** 2 / 2
        case "gamma":
            return next(spots[a] * spots[b] for a in spots for b in spots if name == f"{a}/{b}")
        case "vanna":
            return spots[name] * _VOL_MOVE
        case "volga":
            return _VOL_MOVE**2 / 2
        case "theta":
            return _DAYS_PASSED
        case "rho":
            return _RATE_MOVE
    # A vega. That of a model of rates may be by a normal vol, which moves as a rate does.
    owner = greek_owners().get(kind)
    return _RATE_MOVE if owner and owner.unit(key) == PER_BASIS_POINT else _VOL_MOVE


def _allowed(bound: Bound, figures: Mapping[str, Array], key: str) -> float:
    """The largest error in that figure that is not worth a warning."""
    price = abs(figures["price"].mean())
    notional = abs(notional_of(bound.compilation.payoff, bound.known, price) or 0)
    in_price = float(_OF_NOTIONAL * max(notional, price) if notional else _OF_PRICE * price)
    if key == "price":
        return in_price
    fraction = _OF_THETA if key == "theta" else _OF_GREEK
    return float(max(fraction * abs(figures[key].mean()), in_price / _usual_move(bound, key)))


def _matters(
    bound: Bound, figures: Mapping[str, Array], key: str, errors: Array, sure: float = _SURE
) -> bool:
    """Whether the error is not just noise, is not covered by the error bar, and is large."""
    if key not in figures:
        return False
    error = estimate_of(errors)
    size = abs(error.value)
    is_seen = size > max(estimate_of(figures[key]).stderr, sure * error.stderr, _ROUNDING)
    return is_seen and size > _allowed(bound, figures, key)


def theta_warnings(
    bound: Bound, figures: Mapping[str, Array], errors: Mapping[str, Array]
) -> Iterator[Diagnostic]:
    """A warning if theta's step error matters. All are given by scramble."""
    if "theta" in errors and _matters(bound, figures, "theta", errors["theta"]):
        message = f"time steps move theta by about {errors['theta'].mean():+.2g}, {_UNCOVERED}"
        yield warning(message, hint="take finer ones with --steps")


def _in_words(key: str, figure: float, error: float) -> str:
    """A Greek's error is a percentage, since the terminal and JSON give it in different units."""
    if key == "price":
        return f"{error:+.2g}"
    if abs(error) >= abs(figure):
        return "its whole size or more"
    return f"{100 * error / abs(figure):+.1f}% of its size"


def step_warnings(
    bound: Bound, figures: Mapping[str, Array], errors: Mapping[str, Array]
) -> Iterator[Diagnostic]:
    """One warning for the second-order Greeks whose errors matter, and one for all other such."""
    bumped: list[str] = []
    stepped: list[str] = []
    for key, error in errors.items():
        if _matters(bound, figures, key, error):
            phrases = bumped if key.startswith(_SECOND_ORDER) else stepped
            phrases.append(f"{key} by about {_in_words(key, figures[key].mean(), error.mean())}")
    simulation = bound.compilation.simulation
    if bumped:
        cause = "bumps" if simulation.is_exact else "bumps and time steps"
        yield warning(f"{cause} move {', '.join(bumped)}, {_UNCOVERED}")
    if stepped:
        horizon = simulation.resolution.horizon
        steps_a_year = math.ceil(_FINER_STEPS * simulation.steps_taken * YEAR / horizon)
        message = f"time steps move {', '.join(stepped)}, {_UNCOVERED}"
        yield warning(message, hint=f"take finer ones, as with --steps {steps_a_year}")
