"""A figure and its error bar, from its mean within each scramble."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array

# Student's t with 15 degrees of freedom: the spread of 16 scrambles is itself uncertain, and this
# widens it so that two standard errors hold the truth 95% of the time.
_STUDENT = 2.1812 / 2


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float


def estimate_of(by_scramble: Array) -> Estimate:
    spread = np.std(by_scramble - by_scramble[0], ddof=1) / np.sqrt(len(by_scramble))
    return Estimate(float(np.mean(by_scramble)) + 0.0, float(spread * _STUDENT))
