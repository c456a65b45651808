"""Finds where a price, as a function of one number, meets a target.

Every trial uses the same paths, so the price is smooth, and Newton's method can use its slope.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from payoffdsl.base.errors import PayoffError
from payoffdsl.sampling.estimates import estimate_of

_FREE_STEPS, _BRACKETED_STEPS, _PEAK_STEPS = 8, 60, 10
_SECANT_STEPS = 5  # a smooth price needs three; one that needs more is left to the bracketing
_SMALL_ERROR = 0.25  # of a standard error, which it widens by 3%
_NEAR = (
    0.1,
    0.3,
    0.5,
    0.65,
    0.8,
    0.9,
    1,
    1.1,
    1.25,
    1.45,
    1.7,
    2,
    3,
    5,
    10,
)  # multiples of the start
_FAR = (0, 100, 1e3, 1e6, -1, -10, -1e3, -1e6)


class Trial(NamedTuple):
    at: float
    miss: float
    slope: float
    stderr: float
    by_scramble: tuple[float, ...] = ()  # the price
    slope_error: float = math.inf  # of a price that is known to be straight


Bracket = tuple[Trial, Trial]


class Trials:
    """All that has been tried on one number of paths."""

    def __init__(self, evaluate: Callable[[float], Trial], target: float, scale: float) -> None:
        self.evaluate, self.target, self.scale = evaluate, target, scale
        self.done: dict[float, Trial] = {}

    def at(self, point: float) -> Trial | None:
        """None where the product refuses the value, as a `require` may."""
        try:
            return self.done.get(point) or self.done.setdefault(point, self.evaluate(point))
        except PayoffError:
            if not self.done:
                raise
            return None

    def is_root(self, trial: Trial) -> bool:
        return abs(trial.miss) <= max(1e-10 * abs(self.target), 1e-4 * trial.stderr, 1e-13)

    def newton(self, start: float) -> Trial | None:
        """The root that the slope leads to, if it does."""
        trial = self.at(start)
        for _ in range(_FREE_STEPS):
            if trial is None or self.is_root(trial):
                return trial
            if trial.slope == 0:
                return None
            reach = max(abs(trial.at), self.scale) / 2
            last, trial = (
                trial,
                self.at(trial.at + min(max(-trial.miss / trial.slope, -reach), reach)),
            )
            if trial and trial.miss * last.miss < 0:
                return self.within((min(last, trial), max(last, trial)))
        return None

    def within(self, bracket: Bracket) -> Trial:
        low, high = bracket
        for count in range(_BRACKETED_STEPS):
            near = min(low, high, key=lambda end: abs(end.miss))
            is_close = count >= 8 and abs(near.miss) < 0.02 * near.stderr
            if self.is_root(near) or is_close or high.at - low.at < 1e-9 * self.scale:
                break
            step = near.at - near.miss / near.slope if near.slope and count % 4 < 3 else math.nan
            if not (trial := self.at(step if low.at < step < high.at else (low.at + high.at) / 2)):
                break
            low, high = (trial, high) if trial.miss * low.miss > 0 else (low, trial)
        return near

    def brackets(self) -> list[Bracket]:
        """A price that only touches the target, within its noise, has not crossed it."""
        clear = sorted(x for x in self.done.values() if abs(x.miss) > 2 * x.stderr)
        return [pair for pair in itertools.pairwise(clear) if pair[0].miss * pair[1].miss < 0]

    def survey(self, start: float, landmarks: Sequence[float]) -> list[Bracket]:
        """Near the start, and further only if that finds nothing."""
        unit = math.copysign(self.scale, start)
        for points in ([unit * x for x in _NEAR], [*landmarks, *(unit * x for x in _FAR)]):
            for point in points:
                self.at(point)
            for pair in itertools.pairwise(sorted(self.done.values())):
                self._climb(*pair)
            if self.brackets():
                break
        return self.brackets()

    def _climb(self, low: Trial, high: Trial) -> None:
        """Between two trials that both slope towards the target, the price may pass it twice."""
        for _ in range(_PEAK_STEPS):
            is_towards = low.slope * low.miss <= 0 <= high.slope * high.miss
            if not (is_towards and low.miss * high.miss > 0 and (low.slope or high.slope)):
                return
            if not (middle := self.at((low.at + high.at) / 2)) or middle.miss * low.miss < 0:
                return
            is_before = middle.slope * middle.miss < 0 or not (middle.slope or low.slope)
            low, high = (middle, high) if is_before else (low, middle)


def on_a_straight_line(plain: Trials, start: float) -> Trial | None:
    """The root of a price that is straight in the number, as in a coupon. It needs no slopes."""
    unit = math.copysign(plain.scale, start)
    first, second = plain.at(start), plain.at(start + unit / 2)
    if not (first and second and abs(second.miss - first.miss) > 1e-9 * abs(first.miss)):
        return None
    slope = (second.miss - first.miss) / (second.at - first.at)
    root = start - first.miss / slope
    # A root that is next to either trial says nothing of straightness.
    third = (
        root
        if min(abs(root - x.at) for x in (first, second)) > abs(unit) / 10
        else start - unit / 2
    )
    for point in (third, root):
        trial = plain.at(point)
        if not trial or abs(trial.miss - (point - root) * slope) > 1e-8 * abs(unit * slope):
            return None
    slopes = np.subtract(second.by_scramble, first.by_scramble) / (second.at - first.at)
    slope_error = estimate_of(slopes).stderr
    return trial and trial._replace(slope=slope, slope_error=slope_error)


def polished(plain: Trials, rough: Trial, may_extrapolate: bool) -> Trial | None:
    """The root on all the paths, by secants from that on a few. It needs no slopes but the first.

    Extrapolating a straight price saves all runs but one. It leaves an error of
    step × slope_error, which must be small beside the price's own, and is added to it.
    """
    trial, slope = plain.at(rough.at), rough.slope
    for _ in range(_SECANT_STEPS):
        if trial is None or slope * rough.slope <= 0:
            return None
        if plain.is_root(trial):
            return trial._replace(slope=slope)
        step = -trial.miss / slope
        error = abs(step) * rough.slope_error
        if may_extrapolate and error <= _SMALL_ERROR * trial.stderr:
            return Trial(trial.at + step, 0.0, slope, math.hypot(trial.stderr, error))
        if abs(step) > max(abs(trial.at), plain.scale) / 4 or trial.at + step == trial.at:
            return None
        last = trial
        if trial := plain.at(last.at + step):
            slope = (trial.miss - last.miss) / step
    return None


def approached(
    miss_and_slope: Callable[[float], tuple[float, float]], start: float, scale: float, near: float
) -> float | None:
    """Newton's method on a noisy price. Its last step is the first from a miss under `near`."""
    at = start
    for _ in range(_FREE_STEPS):
        miss, slope = miss_and_slope(at)
        if not (slope and math.isfinite(miss / slope)):
            return None
        reach = max(abs(at), scale)
        at -= min(max(miss / slope, -reach), reach)
        if abs(miss) <= near:
            return at
    return None


def meeting_points(
    full: Trials, rough: Trials, start: float, landmarks: Sequence[float]
) -> tuple[Trial | None, list[float]]:
    """The root nearest to the start, on the `full` paths, and any others, on the `rough` ones."""
    found = full.newton(start)
    brackets = rough.survey(start, landmarks)
    guesses = {
        found.at if found and pair[0].at <= found.at <= pair[1].at else rough.within(pair).at: pair
        for pair in brackets
    }
    nearest, *others = sorted(
        {*guesses, *([found.at] if found else [])} or {start}, key=lambda x: abs(x - start)
    )
    if nearest in guesses and not (found and found.at == nearest):
        low, high = (full.at(end.at) for end in guesses[nearest])
        is_bracket = low and high and low.miss * high.miss < 0
        found = full.within((low, high)) if low and high and is_bracket else full.newton(nearest)
    return found, sorted(others)
