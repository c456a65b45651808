"""Finds where a price, as a function of one number x, meets a target: a root of

    miss(x) = price(x) − target.

Every trial uses the same paths, so the miss is smooth, and a trial with Greeks gives its slope too.

    Newton's step:  x ← x − miss(x) / slope(x)
    secant's step:  the same, with the slope of the chord through the last two trials

A trial is a whole pricing, so each search here is built to take few of them. A price need not be
monotonic in a term, so there may be several roots, or none.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base.errors import PayoffError
from payoffdsl.sampling.estimates import estimate_of

# How many trials each search may spend.
_FREE_STEPS = 8  # of Newton's, with no bracket; where it converges at all, it needs about five
_BRACKETED_STEPS = 60  # enough to close in on a jump, where only bisection helps
_PEAK_STEPS = 10  # halvings, which find a peak that is a thousandth of the gap wide
_SECANT_STEPS = 5  # a smooth price needs three; one that needs more is left to the bracketing

# A miss counts as zero below any of these.
_ROOT_OF_TARGET = 1e-10  # a fraction of the target, for a price that has no noise
_ROOT_OF_STDERR = 1e-4  # a fraction of the price's standard error, too little to show
_ROOT_FLOOR = 1e-13  # rounding error, for a target of zero

# Inside a bracket.
_BISECT_EVERY = 4  # so that the bracket shrinks even where the slopes mislead
_PATIENT_STEPS = 8  # after these the price is taken to be rough, and a looser root will do:
_LOOSE_OF_STDERR = 0.02  # a miss of this fraction of a standard error
_NARROWEST = 1e-9  # a fraction of the scale; a bracket this narrow holds a jump, and no root
_CLEAR = 2  # standard errors by which a miss must be off zero for its sign to be trusted

# Multiples of the start at which to look for crossings: densest around it, and then far and wide.
_NEAR = (0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 1, 1.1, 1.25, 1.45, 1.7, 2, 3, 5, 10)
_FAR = (0, 100, 1e3, 1e6, -1, -10, -1e3, -1e6)

_FLAT = 1e-9  # a miss that changes by less than this fraction of itself has no slope
_AFFINE = 1e-8  # how far off its chord rounding may put an affine price, over its rise in a scale
_SMALL_ERROR = 0.25  # of a standard error; added in quadrature, it widens that by 3%


class Trial(NamedTuple):
    """One pricing. Trials sort by `at`."""

    at: float
    miss: float  # the price less the target
    slope: float  # of the price; zero if it was not worked out
    stderr: float  # of the price
    by_scramble: tuple[float, ...] = ()  # the price
    slope_error: float = math.inf  # finite only where the price is known to be affine


# Two trials, the lower first, whose misses have opposite signs.
Bracket = tuple[Trial, Trial]


def _limited(step: float, reach: float) -> float:
    return min(max(step, -reach), reach)


class Trials:
    """All that has been tried on one number of paths. `scale` is the usual size of the unknown."""

    def __init__(self, evaluate: Callable[[float], Trial], target: float, scale: float) -> None:
        self.evaluate = evaluate
        self.target = target
        self.scale = scale
        self.done: dict[float, Trial] = {}

    def at(self, point: float) -> Trial | None:
        """The trial there, or None where the product refuses the value, as a `require` may.

        If the very first value is refused, the fault is the product's, and is raised.
        """
        if point not in self.done:
            try:
                self.done[point] = self.evaluate(point)
            except PayoffError:
                if not self.done:
                    raise
                return None
        return self.done[point]

    def is_root(self, trial: Trial) -> bool:
        of_target = _ROOT_OF_TARGET * abs(self.target)
        return abs(trial.miss) <= max(of_target, _ROOT_OF_STDERR * trial.stderr, _ROOT_FLOOR)

    def newton(self, start: float) -> Trial | None:
        """The root that the slope leads to, if it does."""
        trial = self.at(start)
        for _ in range(_FREE_STEPS):
            if trial is None or self.is_root(trial):
                return trial
            if trial.slope == 0:
                return None
            reach = max(abs(trial.at), self.scale) / 2  # a longer step might pass nearer roots
            last = trial
            trial = self.at(last.at + _limited(-last.miss / last.slope, reach))
            if trial and trial.miss * last.miss < 0:
                return self.within((min(last, trial), max(last, trial)))
        return None

    def within(self, bracket: Bracket) -> Trial:
        """The root in a bracket, by Newton's method guarded by bisection.

        If the price jumps over the target, it is the trial beside the jump that misses by less.
        """
        # SciPy's bracketed solvers ignore the slope that comes with each trial, so they need more
        # trials. Nor can they stop at a miss that is small beside the noise, or at a refused value.
        low, high = bracket
        for count in range(_BRACKETED_STEPS):
            best = min(low, high, key=lambda end: abs(end.miss))
            will_do = count >= _PATIENT_STEPS and abs(best.miss) < _LOOSE_OF_STDERR * best.stderr
            if self.is_root(best) or will_do or high.at - low.at < _NARROWEST * self.scale:
                break
            point = (low.at + high.at) / 2
            if best.slope and (count + 1) % _BISECT_EVERY:
                by_newton = best.at - best.miss / best.slope
                if low.at < by_newton < high.at:
                    point = by_newton
            trial = self.at(point)
            if trial is None:
                break
            if trial.miss * low.miss > 0:
                low = trial
            else:
                high = trial
        return best

    def brackets(self) -> list[Bracket]:
        """Each crossing so far. To touch the target within the noise is not to cross it."""
        clear = sorted(
            trial for trial in self.done.values() if abs(trial.miss) > _CLEAR * trial.stderr
        )
        return [(low, high) for low, high in itertools.pairwise(clear) if low.miss * high.miss < 0]

    def survey(self, start: float, landmarks: Sequence[float]) -> list[Bracket]:
        """Looks for crossings near the start; failing that, at the landmarks and far away."""
        unit = math.copysign(self.scale, start)
        near = [unit * multiple for multiple in _NEAR]
        far = [*landmarks, *(unit * multiple for multiple in _FAR)]
        for points in (near, far):
            for point in points:
                self.at(point)
            for low, high in itertools.pairwise(sorted(self.done.values())):
                self._climb(low, high)
            if self.brackets():
                break
        return self.brackets()

    def _climb(self, low: Trial, high: Trial) -> None:
        """Between two trials that both slope towards the target, the price may pass it twice.

        This bisects towards the peak or trough between them, until a trial is across the target.
        """
        for _ in range(_PEAK_STEPS):
            is_towards = low.slope * low.miss <= 0 <= high.slope * high.miss
            is_same_side = low.miss * high.miss > 0
            if not (is_towards and is_same_side and (low.slope or high.slope)):
                return
            middle = self.at((low.at + high.at) / 2)
            if middle is None or middle.miss * low.miss < 0:
                return
            is_flat_so_far = not (middle.slope or low.slope)
            if middle.slope * middle.miss < 0 or is_flat_so_far:
                low = middle
            else:
                high = middle


def affine_root(plain: Trials, start: float) -> Trial | None:
    """The root of a price that is affine in the number, as in a coupon; None for any other.

    Two trials give a chord, and a third must lie on it. The `plain` trials need no slopes.
    """
    unit = math.copysign(plain.scale, start)
    first = plain.at(start)
    second = plain.at(start + unit / 2)
    if not (first and second and abs(second.miss - first.miss) > _FLAT * abs(first.miss)):
        return None
    slope = (second.miss - first.miss) / (second.at - first.at)
    root = start - first.miss / slope
    # Next to either trial any smooth price is near the chord, so a root there is no test of it.
    is_apart = min(abs(root - first.at), abs(root - second.at)) > abs(unit) / 10
    third = root if is_apart else start - unit / 2
    for point in (third, root):
        trial = plain.at(point)
        if not trial or abs(trial.miss - (point - root) * slope) > _AFFINE * abs(unit * slope):
            return None
    slopes = np.subtract(second.by_scramble, first.by_scramble) / (second.at - first.at)
    return plain.done[root]._replace(slope=slope, slope_error=estimate_of(slopes).stderr)


def polished(plain: Trials, rough: Trial, may_extrapolate: bool) -> Trial | None:
    """The root on all the paths, by secants from the `rough` one on a few, whose slope starts them.

    Extrapolating an affine price saves all runs but one. It leaves an error of
    step × slope_error, which must be small beside the price's own, and is added to it.
    """
    trial = plain.at(rough.at)
    slope = rough.slope
    for _ in range(_SECANT_STEPS):
        if trial is None or slope * rough.slope <= 0:
            return None
        if plain.is_root(trial):
            return trial._replace(slope=slope)
        step = -trial.miss / slope
        error = abs(step) * rough.slope_error
        if may_extrapolate and error <= _SMALL_ERROR * trial.stderr:
            return Trial(trial.at + step, 0.0, slope, math.hypot(trial.stderr, error))
        reach = max(abs(trial.at), plain.scale) / 4  # any further, and it may be another root
        if abs(step) > reach or trial.at + step == trial.at:
            return None
        last = trial
        if trial := plain.at(last.at + step):
            slope = (trial.miss - last.miss) / step
    return None


def approached(
    miss_and_slope: Callable[[float], tuple[float, float]], start: float, scale: float, near: float
) -> float | None:
    """Newton's method on a noisy price. Once a miss is within `near`, it takes one last step."""
    at = start
    for _ in range(_FREE_STEPS):
        miss, slope = miss_and_slope(at)
        if not (slope and math.isfinite(miss / slope)):
            return None
        at -= _limited(miss / slope, reach=max(abs(at), scale))
        if abs(miss) <= near:
            return at
    return None


def meeting_points(
    full: Trials, rough: Trials, start: float, landmarks: Sequence[float]
) -> tuple[Trial | None, list[float]]:
    """The root nearest to the start, on the `full` paths, and any others, on the `rough` ones."""
    by_newton = full.newton(start)
    roots: dict[float, Bracket | None] = {}  # each with its bracket, if it is only a rough one
    for bracket in rough.survey(start, landmarks):
        if not (by_newton and bracket[0].at <= by_newton.at <= bracket[1].at):
            roots[rough.within(bracket).at] = bracket
    if by_newton:
        roots[by_newton.at] = None
    if not roots:
        return None, []
    nearest, *others = sorted(set(roots), key=lambda root: abs(root - start))
    if (rough_bracket := roots[nearest]) is None:
        return by_newton, sorted(others)
    low, high = (full.at(end.at) for end in rough_bracket)
    if low and high and low.miss * high.miss < 0:
        return full.within((low, high)), sorted(others)
    return full.newton(nearest), sorted(others)
