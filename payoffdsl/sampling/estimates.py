"""A figure and its error bar, from its mean within each scramble.

The scrambles are independent, so stderr = (their means' sample deviation) / √16, widened as below.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from payoffdsl.base.arrays import Array

# Student's t with 15 degrees of freedom: the spread of 16 scrambles is itself uncertain, and this
# widens it so that two standard errors hold the truth 95% of the time. A normal is under
# 2 with chance 0.97725, and this t is under 2.1812 with the same chance.
_STUDENT = 2.1812 / 2


@dataclass(frozen=True)
class Estimate:
    """A figure, and its standard error from the paths."""

    value: float
    stderr: float


def estimate_of(by_scramble: Array) -> Estimate:
    # Measured from the first, so that equal means have a spread of exactly zero.
    spread = np.std(by_scramble - by_scramble[0], ddof=1) / np.sqrt(len(by_scramble))
    value = float(np.mean(by_scramble)) + 0.0  # adding zero turns −0.0 into 0.0
    return Estimate(value, float(spread * _STUDENT))
