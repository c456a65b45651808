"""What a model must tell the rest of the program about its part of a market.

A spec is a model's structure, such as the dates of its vols. The numbers are kept apart, in the
market's `quotes`, each under the name of its Greek. Markets with equal specs share a kernel, and
markets are sent to workers, so a spec is a frozen dataclass that can be hashed and pickled.
"""

from __future__ import annotations

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

if TYPE_CHECKING:
    from payoffdsl.base.errors import Diagnostic, PayoffError
    from payoffdsl.graph.exact import Number
    from payoffdsl.market.quote_reader import QuoteReader
    from payoffdsl.market.records import Asset, Curve, MarketData, Surface
    from payoffdsl.market.underlyings import UnderlyingEntry
    from payoffdsl.vendors.entries import Entry

Quotes = dict[str, float]

# Each Greek is a weighted sum of the sensitivities to single quotes.
GreekWeights = dict[str, dict[str, float]]

# What to multiply a plain derivative by, for a desk to read, and how to say so.
Unit = tuple[float, str]
PER_BASIS_POINT: Unit = (1e-4, "per basis point")
PER_VOL_POINT: Unit = (0.01, "per vol point")
PER_HUNDREDTH: Unit = (0.01, "per 0.01")


class QuoteKind(NamedTuple):
    """A kind of number that may have been written in percent without its sign."""

    noun: str  # as messages call it
    suspect_from: float = 0.5  # from this size it draws a warning; few rates or yields reach 50%
    may_be_negative: bool = True


# Shares in distress do trade at vols of 100% or 200%, and no vol in percent is as low as 3.
VOL = QuoteKind("vol", suspect_from=3, may_be_negative=False)


class ModelMove(NamedTuple):
    """A move, for ladders and scenarios, that only some models have."""

    needs: str  # what a product must have for the move to touch it, as a message says it
    changes: Callable[[MarketData, Asset, float], Quotes]  # none, for an asset of another model


def single_greeks(names: Iterable[str | None]) -> GreekWeights:
    """One Greek for each of these quotes. A name of None stands for one that the market lacks."""
    return {name: {name: 1.0} for name in names if name}


def bucketed_greeks(quoted: Curve | Surface) -> GreekWeights:
    """The Greek for a parallel shift, and then one for each quote."""
    return {quoted.key: dict.fromkeys(quoted.quotes, 1.0), **single_greeks(quoted.quotes)}


@dataclass(frozen=True)
class Spec:
    """What the models of underlyings and of rates have in common."""

    # The class in `models` that simulates it, as "module:Class". It is named and not imported,
    # since `models` is a later stage, and some models are slow to load.
    dynamics: ClassVar[str]
    # The first words of the names of its own quotes, such as `heston` of `heston.A.xi`.
    greek_kinds: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def unit(cls, greek: str) -> Unit:
        """The unit in which a desk reads a Greek of one of its `greek_kinds`."""
        return PER_HUNDREDTH

    @classmethod
    def range_of(cls, greek: str) -> tuple[float, float]:
        """The least and the most to which a move may take the input of one of those Greeks."""
        return -math.inf, math.inf

    def aged(self, gap: datetime.timedelta, today: datetime.date, quotes: Quotes) -> Self:
        """As it stands `today`, which is `gap` later. A quote that it renames goes in `quotes`."""
        return self


@dataclass(frozen=True)
class VolSpec(Spec):
    """The model of a share, an index or an exchange rate.

    The defaults suit a model whose quotes are the implied vols under `vol`. Any other model
    overrides `greeks`, `vol_shifted` and `lowest_vol`.
    """

    name: str  # of the underlying

    # The keys that it reads in an underlying's entry. The first is always needed.
    keys: ClassVar[tuple[str, ...]]
    # By the name of the axis, as in `--axis skew`.
    moves: ClassVar[Mapping[str, ModelMove]] = {}
    # Whether it is simulated in long steps, each ending in a step map that is not affine.
    has_step_maps: ClassVar[bool] = False

    @classmethod
    def is_meant(cls, entry: UnderlyingEntry) -> bool:
        """Whether this entry asks for this model. The first registered one that says so is used."""
        return cls.keys[0] in entry.keys

    @classmethod
    def read(cls, entry: UnderlyingEntry) -> Self:
        """Checks its keys, and puts their numbers in `entry.reader.quotes`."""
        return cls(entry.name)

    @classmethod
    def misplaced(cls, given: Entry) -> PayoffError:
        """The error for one of its keys, in an entry that asks for another model."""
        return given.wrong("belongs to another model than the rest of this entry")

    @property
    def vol(self) -> Curve | Surface | None:
        """Its implied vols, if it is quoted by those."""
        return None

    @property
    def stochastic(self) -> tuple[str, ...]:
        """The quotes of a random variance that it has beside its implied vols."""
        return ()

    def greeks(self, quotes: Mapping[str, Number]) -> GreekWeights:
        """Its Greeks in the order shown, `vega.NAME` first. They must name each of its quotes."""
        assert self.vol
        return bucketed_greeks(self.vol) | single_greeks(self.stochastic)

    def vol_shifted(self, quotes: Mapping[str, Number], shift: float) -> Quotes:
        """The quotes that a parallel shift of volatility changes. Vega is the slope in `shift`."""
        assert self.vol
        return {key: quotes[key] + shift for key in self.vol.quotes}

    def lowest_vol(self, quotes: Mapping[str, Number]) -> float:
        """The largest shift down that leaves no vol negative."""
        return min(self.vol_shifted(quotes, 0.0).values())

    def warnings_under_random_rates(self) -> Iterable[Diagnostic]:
        """What to tell the user if the underlying's currency has a model of rates."""
        return ()


@dataclass(frozen=True)
class RateSpec(Spec, ABC):
    """The model of one currency's interest rates, given as [SECTION.CCY]."""

    currency: str

    section: ClassVar[str]
    title: ClassVar[str]  # as it is called at the start of a message
    required_keys: ClassVar[tuple[str, ...]]
    optional_keys: ClassVar[tuple[str, ...]] = ()
    can_have_several_factors: ClassVar[bool] = False
    # The function that fits it to caplets and swaptions, as "module:function", if there is one.
    calibration: ClassVar[str | None] = None

    @classmethod
    @abstractmethod
    def read(cls, currency: str, keys: Mapping[str, Entry], reader: QuoteReader) -> Self:
        """Checks the values of its keys, and puts their numbers in `reader.quotes`."""

    @abstractmethod
    def greeks(self) -> GreekWeights:
        """Its Greeks, in the order shown. They must name each of its quotes."""

    @property
    @abstractmethod
    def vega(self) -> str:
        """The name of the Greek that stands for its volatility as a whole."""

    @property
    def has_one_factor(self) -> bool:
        """Whether the market asks for all rates to move together."""
        return True
