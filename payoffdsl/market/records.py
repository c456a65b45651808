"""A market's structure. Its numbers are kept apart, in `quotes`, named as their Greeks."""

from __future__ import annotations

import datetime
import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from payoffdsl.base.errors import Diagnostic, Span
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.rate_options import RateOption
from payoffdsl.vendors.fixings import Fixings

HESTON_PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")


@dataclass(frozen=True)
class Curve:
    """One quote named `key`, or one for each date, whose parallel shift is named `key`."""

    key: str
    quotes: tuple[str, ...]
    dates: tuple[datetime.date, ...] = ()


@dataclass(frozen=True)
class Surface:
    key: str
    expiries: tuple[datetime.date, ...]
    strikes: tuple[tuple[float, ...], ...]  # for each expiry
    span: Span | None = field(default=None, compare=False)
    by_tenor: frozenset[datetime.date] = frozenset()  # the expiries that were given as tenors

    def quote(self, expiry: datetime.date, strike: float) -> str:
        return f"{self.key}.{expiry}.{strike:.10g}"

    @functools.cached_property
    def points(self) -> tuple[tuple[datetime.date, float], ...]:
        rows = zip(self.expiries, self.strikes, strict=True)
        return tuple((day, strike) for day, strikes in rows for strike in strikes)

    @functools.cached_property
    def quotes(self) -> tuple[str, ...]:
        return tuple(itertools.starmap(self.quote, self.points))


@dataclass(frozen=True)
class Heston:
    key: str


@dataclass(frozen=True)
class Lmm:
    """A LIBOR market model. Its other quotes are named after its vols'."""

    months: int  # of each forward
    vol: Curve
    factors: int | None


@dataclass(frozen=True)
class Asset:
    name: str
    vol: Curve | Surface | Heston
    dividend_yield: Curve
    cash_dividends: tuple[tuple[datetime.date, str], ...] = ()
    decrement: str | None = None
    decrement_points: str | None = None
    currency: str | None = None
    foreign_currency: str | None = None  # an exchange rate earns this currency's interest
    stochastic: tuple[str, ...] = ()  # beside a surface: the quotes of a variance, and its mixing

    @property
    def spot(self) -> str:
        return f"delta.{self.name}"


@dataclass(frozen=True)
class MarketData:
    name: str
    date: datetime.date
    quotes: Mapping[str, float]
    spots: Mapping[str, Fraction]  # exact, since today's spot is also a fixing
    assets: Mapping[str, Asset]
    rates: Mapping[str, Curve]
    hull_white: frozenset[str]
    fx_vols: Mapping[str, Curve]
    correlations: Mapping[frozenset[str], float]
    default_correlation: float | None
    fixings: Fixings
    places: Mapping[str, Span]  # of the sections, for messages
    warnings: tuple[Diagnostic, ...]
    doubts: Mapping[str, Diagnostic]  # by underlying, for the products that use it
    unmoved: Mapping[str, float] | None = None  # quotes whose steps and kernel are to be kept
    ends: Mapping[str, datetime.date] = field(default_factory=dict)  # of QuantLib's curves
    floating: Mapping[str, Rate] = field(default_factory=dict)  # the underlyings that are rates
    todays_rates: Mapping[str, Fraction] = field(default_factory=dict)  # theirs, on the curve
    lmm: Mapping[str, Lmm] = field(default_factory=dict)
    rate_options: Mapping[str, tuple[RateOption, ...]] = field(default_factory=dict)
    closes_today: Mapping[str, Fraction] = field(default_factory=dict)  # of a scenario
    earlier: MarketData | None = None  # from which days have passed, each closing as today does

    @property
    def levels(self) -> dict[str, Fraction]:
        """Of every underlying, today."""
        return {**self.spots, **self.todays_rates}

    def close(self, underlying: str, day: datetime.date) -> Fraction | None:
        if self.earlier and day <= self.earlier.date:
            return self.earlier.close(underlying, day)
        if underlying in self.closes_today and (self.earlier or day == self.date):
            return self.closes_today[underlying]
        fixing = self.fixings.of(underlying).get(day)
        return self.levels.get(underlying) if fixing is None and day == self.date else fixing
