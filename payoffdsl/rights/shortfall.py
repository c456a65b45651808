"""Estimates what a fitted rule loses against the best one, path by path.

With m = E[gain | features], a rule loses E[m × (1[m > 0] − 1[it exercises])]. But m is unknown, so
the loss is estimated in two parts: from the noise in the rule's weights, and from its form.
"""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.learning import is_varied
from payoffdsl.rights.profiles import Profile
from payoffdsl.rights.refining import WINDOWS, refined, regressed
from payoffdsl.rights.rules import Rule, edges_of
from payoffdsl.rights.samples import Sample, weighted

_MOST_PATHS = 32_768  # enough for the one or two digits that a shortfall needs
_FEWEST_PATHS = 2000  # with fewer, the richer regression would fit only noise
_CORNERS = 16  # random terms of that regression: more see finer faults, and are slower and noisier
_CORNER_SPREAD = 0.7  # deviations from the centre at which they bend, so mostly among the paths
_WILDEST = 4  # deviations at which a feature is cut off, so that no one path steers the fit
_SLICES = (-1.0, -0.35, 0.35, 1.0)  # of the index, in deviations; the middle one is the boundary
_RIDGE = 30.0  # as if so many paths showed no correction, which calms a slice with few paths


def _from_noise(rule: Rule, sample: Sample, judged: Sample) -> Array:
    """A fit to half of the paths is as far from the whole fit as that is from the truth."""
    losses = np.zeros(len(judged))
    half = sample.where(slice(len(sample) // 2))
    for edge in edges_of(rule):
        decides = judged.decided_by(edge, rule)
        if decides.sum() > 1:
            decided = judged.where(decides)
            from_half = refined(edge, half.where(half.decided_by(edge, rule)), WINDOWS[-1:])
            differs = decided.holds(from_half) != decided.holds(edge)
            index = decided.index(edge)
            losses[decides] += abs(Profile.of(index, decided.gains).at(index)) * differs
    return losses


def _rich_terms(standard: Array) -> Array:
    """A constant, the standardised features, and |a·features + b| for random a and b."""
    generator = np.random.default_rng(0)
    mixing = generator.standard_normal((_CORNERS, len(standard))) / np.sqrt(len(standard))
    offsets = generator.standard_normal((_CORNERS, 1)) * _CORNER_SPREAD
    corners = abs(weighted(mixing, standard) + offsets.astype(standard.dtype))
    return np.vstack([np.ones_like(standard[0]), standard, corners])


def _two_estimates(index: Array, terms: Array, gains: Array) -> Array:
    """Two rows of m on all the paths: the index's profile, corrected by each half of the paths."""
    usual = Profile.of(index, gains).at(index)
    slices = np.digitize(index / (index.std() + 1e-12), _SLICES)  # the index may be constant
    estimates = np.array([usual, usual])
    for number in range(len(_SLICES) + 1):
        inside = np.flatnonzero(slices == number)
        terms_inside = terms.take(inside, axis=1)
        residuals = gains[inside] - usual[inside]
        middle = np.searchsorted(inside, len(index) // 2)
        for estimate, half in zip(estimates, (slice(middle), slice(middle, None)), strict=True):
            weights = regressed(terms_inside[:, half], residuals[half], _RIDGE)
            estimate[inside] += weighted(weights, terms_inside)
    return estimates


def _from_its_form(rule: Rule, sample: Sample) -> Array:
    """What a far richer regression would add. One half's fit chooses, and the other's judges."""
    if len(sample) < _FEWEST_PATHS:
        return np.zeros(len(sample))
    varied = [(x - x.mean()) / x.std() for x in sample.features if is_varied(x)]
    if not varied:
        return np.zeros(len(sample))
    standard = np.clip(varied, -_WILDEST, _WILDEST)
    edges = edges_of(rule)
    index = sample.index(edges[0]) if edges else standard[0]
    first, second = _two_estimates(index, _rich_terms(standard), sample.gains)
    exercises = sample.holds(rule).astype(float)
    return np.asarray((first * ((second > 0) - exercises) + second * ((first > 0) - exercises)) / 2)


def shortfalls(rule: Rule, sample: Sample) -> Array:
    """A row for each cause, and a column for each of the first paths. Only their means count."""
    judged = sample.where(slice(min(_MOST_PATHS, len(sample) // 2)))
    return np.array([_from_noise(rule, sample, judged), _from_its_form(rule, judged)])
