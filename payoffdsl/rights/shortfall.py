"""Estimates what a fitted rule loses against the best one, path by path."""

from __future__ import annotations

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.rights.learning import is_varied, refined, regressed
from payoffdsl.rights.profiles import Profile
from payoffdsl.rights.rules import Rule, edges_of
from payoffdsl.rights.samples import Sample, weighted

_MOST_PATHS, _FEWEST_PATHS = 32_768, 2000
_RIDGES = 16
_SLICES = (-1.0, -0.35, 0.35, 1.0)  # of the index, in deviations


def _from_noise(rule: Rule, sample: Sample, judged: Sample) -> Array:
    """A fit to half of the paths is as far from the whole fit as that is from the truth."""
    losses, half = np.zeros(len(judged)), sample.where(slice(len(sample) // 2))
    for edge in edges_of(rule):
        if (decides := judged.decided_by(edge, rule)).sum() > 1:
            own = judged.where(decides)
            other = refined(edge, half.where(half.decided_by(edge, rule)), [0.4])
            differs = own.holds(other) != own.holds(edge)
            losses[decides] += (
                abs(Profile.of(own.index(edge), own.gains).at(own.index(edge))) * differs
            )
    return losses


def _from_its_form(rule: Rule, sample: Sample) -> Array:
    """What a far richer regression would add. Half of the paths choose, and the others judge."""
    varied = [(x - x.mean()) / x.std() for x in sample.features if len(x) and is_varied(x)]
    if not varied or len(sample.gains) < _FEWEST_PATHS:
        return np.zeros(len(sample.gains))
    standard, generator = np.clip(varied, -4, 4), np.random.default_rng(0)
    mixing = generator.standard_normal((_RIDGES, len(varied))) / np.sqrt(len(varied))
    offsets = generator.standard_normal((_RIDGES, 1)) * 0.7
    ridges = abs(weighted(mixing, standard) + offsets.astype(standard.dtype))
    terms = np.vstack([np.ones_like(standard[0]), standard, ridges])
    index = sample.index(edges_of(rule)[0]) if edges_of(rule) else standard[0]
    usual = Profile.of(index, sample.gains).at(index)
    slices = np.digitize(index / (index.std() + 1e-12), _SLICES)
    fits = np.array([usual, usual])
    for inside in (np.flatnonzero(slices == k) for k in range(len(_SLICES) + 1)):
        own, rest = terms.take(inside, axis=1), sample.gains[inside] - usual[inside]
        middle = np.searchsorted(inside, len(index) // 2)
        for fit, half in zip(fits, (slice(middle), slice(middle, None)), strict=True):
            fit[inside] += weighted(regressed(own[:, half], rest[half], ridge=30.0), own)
    now = sample.holds(rule).astype(float)
    return np.asarray((fits[0] * ((fits[1] > 0) - now) + fits[1] * ((fits[0] > 0) - now)) / 2)


def shortfalls(rule: Rule, sample: Sample) -> Array:
    """A row for each cause, and a column for each of the first paths. Only their means count."""
    judged = sample.where(slice(min(_MOST_PATHS, len(sample) // 2)))
    return np.array([_from_noise(rule, sample, judged), _from_its_form(rule, judged)])
