"""Values one trade on many markets, with the same paths and as few kernels as it can."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np

from payoffdsl.base.arrays import Array
from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.valuing import cash_since
from payoffdsl.estimate.measurement import on_the_paths_of
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.market.setting import Setting, setting_for
from payoffdsl.sampling.options import Sampling
from payoffdsl.sampling.paths import Batch, PathMaker

_MOST_KEPT_BYTES = 256_000_000  # of one trade's paths: memory, against drawing the rest again
# Gammas take two more gradients for each underlying, and explain little of a day's move. On this
# fraction of the paths their parts are about as noisy as delta's; on fewer they would be noisier.
_PATHS_FOR_EACH_GAMMA_PATH = 4
_FEWEST_GAMMA_PATHS = 4096  # below which the time saved is not worth the noise


class _KeptPaths(PathMaker):
    """The same paths as another maker's, each batch drawn once."""

    def __init__(self, maker: PathMaker) -> None:
        vars(self).update(vars(maker))
        self._batches: dict[tuple[int, int], Batch] = {}

    def batch(self, first: int, points: int) -> Batch:
        batch = self._batches.get((first, points)) or super().batch(first, points)
        if (len(self._batches) + 1) * batch.rows.nbytes <= _MOST_KEPT_BYTES:
            self._batches[first, points] = batch
        return batch

    def draws_as(self, other: PathMaker) -> bool:
        """Whether the other would draw the same paths, given the same seed and leader."""
        return (
            np.array_equal(self.edges, other.edges)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.drivers, other.drivers)
            and np.array_equal(self.ranked, other.ranked)
            and self.key_steps == other.key_steps
            and self.widths == other.widths
        )


def is_bound_to(bound: Bound, product: Product, market: MarketData) -> bool:
    """Whether it has all that the product reads from that market, the closes apart."""
    setting, quotes, _ = setting_for(market, tree_of(product))
    return setting == bound.compilation.setting and quotes.items() <= bound.inputs.items()


class Revaluer:
    """Gives a trade's worth on one market after another, on the same paths.

    Its worth is its price plus the cash that it has paid from the date of `first` on.
    """

    def __init__(
        self, first: Bound, sampling: Sampling, runs: int, also_keeping: Sequence[Bound] = ()
    ) -> None:
        """It keeps the steps of `first` and of `also_keeping`. `runs` is for the progress bar."""
        self.sampling = on_the_paths_of(first, sampling)
        self._date = first.compilation.setting.date
        self._runs = runs
        self._paths: _KeptPaths | None = None
        self._worths: dict[object, Array] = {}
        self._first_quotes: dict[Setting, Mapping[str, float]] = {}
        for bound in (first, *also_keeping):
            setting = bound.compilation.setting
            names = (name for parts in setting.greeks(bound.inputs).values() for name in parts)
            quotes = {name: float(bound.inputs[name]) for name in names}
            self._first_quotes.setdefault(setting, quotes)

    def bind(self, product: Product, market: MarketData) -> Bound:
        """A market that differs from an earlier one only in numbers keeps its steps and kernel."""
        setting, quotes, _ = setting_for(market, tree_of(product))
        unmoved = self._first_quotes.setdefault(setting, quotes)
        return bind(product, replace(market, unmoved=unmoved), self.sampling.steps)

    def worth(self, bound: Bound) -> Array:
        """The trade's worth on each scramble. The same inputs are never run twice."""
        if _key(bound) not in self._worths:
            self._remember(bound, self._run(bound, self._next_run(), "none"))
        return self._worths[_key(bound)]

    def spot_greeks(self, bound: Bound, underlyings: Container[str]) -> Mapping[str, Array]:
        """The first-order Greeks, and these underlyings' gammas. The worth is remembered too."""
        sampling = self._next_run()
        gamma_paths = max(sampling.paths // _PATHS_FOR_EACH_GAMMA_PATH, _FEWEST_GAMMA_PATHS)
        if gamma_paths >= sampling.paths:
            figures = self._run(bound, sampling, "first", underlyings)
        else:
            first_order = self._run(bound, sampling, "first")
            fewer = replace(sampling, paths=gamma_paths, progress=None)
            figures = self._run(bound, fewer, "first", underlyings) | first_order
        self._remember(bound, figures)
        return figures

    def _next_run(self) -> Sampling:
        return self.sampling.part(min(len(self._worths), self._runs - 1), self._runs)

    def _remember(self, bound: Bound, figures: Mapping[str, Array]) -> None:
        self._worths.setdefault(_key(bound), figures["price"] + cash_since(bound, self._date))

    def _run(
        self, bound: Bound, sampling: Sampling, greeks: str, gammas: Container[str] = ()
    ) -> dict[str, Array]:
        pricing = Pricing(bound, sampling, greeks, check_steps=False, gammas=gammas)
        if self._paths is None or not self._paths.draws_as(pricing.maker):
            self._paths = _KeptPaths(pricing.maker)
        pricing.maker = self._paths
        return pricing.run().by_scramble


def _key(bound: Bound) -> object:
    return bound.compilation, frozenset(bound.inputs.items())
