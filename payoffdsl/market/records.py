"""A market's structure. Its numbers are kept apart, in `quotes`, named as their Greeks."""

from __future__ import annotations

import datetime
import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from payoffdsl.base import tenors
from payoffdsl.base.errors import Diagnostic, Span
from payoffdsl.market.rate_indices import Rate
from payoffdsl.market.rate_options import RateOption
from payoffdsl.market.specs.base import Quotes, RateSpec, VolSpec
from payoffdsl.vendors.fixings import Fixings

# Of spot. A share that has paid out all that it had keeps this much, so that it has a log.
_LEAST_LEFT = Fraction(1, 10**9)


@dataclass(frozen=True)
class Curve:
    """A term structure: one quote named `key`, or one for each date.

    With dates, `key` names their parallel shift, and each quote's name ends in its tenor or date
    as the market wrote it.
    """

    key: str
    quotes: tuple[str, ...]
    dates: tuple[datetime.date, ...] = ()

    def aged(self, gap: datetime.timedelta, today: datetime.date) -> Curve:
        """As it stands `today`, which is `gap` later.

        A pillar that was given as a tenor rolls along. One that was given as a date stays, and is
        dropped once it is reached. If none is left, the curve is flat at its last quote.
        """
        pillars = {}
        for name, day in zip(self.quotes, self.dates, strict=False):
            is_tenor = tenors.tenor_of(name.removeprefix(f"{self.key}."))
            pillars[day + gap if is_tenor else day] = name
        days = sorted(day for day in pillars if day > today)
        if not days:
            return Curve(self.key, self.quotes[-1:])
        return Curve(self.key, tuple(pillars[day] for day in days), tuple(days))


@dataclass(frozen=True)
class Surface:
    """Implied vols at fixed strikes. `key` names their parallel shift."""

    key: str
    expiries: tuple[datetime.date, ...]
    strikes: tuple[tuple[float, ...], ...]  # for each expiry
    span: Span | None = field(default=None, compare=False)
    by_tenor: frozenset[datetime.date] = frozenset()  # the expiries that were given as tenors

    def quote(self, expiry: datetime.date, strike: float) -> str:
        return f"{self.key}.{expiry}.{strike:.10g}"

    @functools.cached_property
    def points(self) -> tuple[tuple[datetime.date, float], ...]:
        """Each quote's expiry and strike."""
        rows = zip(self.expiries, self.strikes, strict=True)
        return tuple((day, strike) for day, strikes in rows for strike in strikes)

    @functools.cached_property
    def quotes(self) -> tuple[str, ...]:
        return tuple(itertools.starmap(self.quote, self.points))

    def aged(self, gap: datetime.timedelta, today: datetime.date, quotes: Quotes) -> Surface:
        """As it stands `today`, which is `gap` later.

        Expiries roll or stay as a curve's pillars do, but if none would be left, the last rolls.
        A quote is named by its expiry, so those that roll are added to `quotes` under new names.
        """
        rolled = {day + gap if day in self.by_tenor else day: day for day in self.expiries}
        old_expiries = {new: rolled[new] for new in sorted(rolled) if new > today}
        if not old_expiries:
            old_expiries = {self.expiries[-1] + gap: self.expiries[-1]}
        strikes = dict(zip(self.expiries, self.strikes, strict=True))
        # All are read before any is written, since one expiry may roll onto another's old date.
        renamed = {
            self.quote(new, strike): quotes[self.quote(old, strike)]
            for new, old in old_expiries.items()
            for strike in strikes[old]
        }
        quotes.update(renamed)
        return replace(
            self,
            expiries=tuple(old_expiries),
            strikes=tuple(strikes[old] for old in old_expiries.values()),
            by_tenor=frozenset(new for new, old in old_expiries.items() if old in self.by_tenor),
        )


@dataclass(frozen=True)
class Asset:
    """An underlying that has a spot: a share, an index or an exchange rate."""

    name: str
    spec: VolSpec  # its model
    dividend_yield: Curve
    cash_dividends: tuple[tuple[datetime.date, str], ...] = ()  # each ex-date, and its quote
    decrement: str | None = None  # the quote of a fraction of the level that comes off a year
    decrement_points: str | None = None  # the quote of a fixed amount that comes off a year
    currency: str | None = None  # None for that of whichever product reads it
    foreign_currency: str | None = None  # an exchange rate earns this currency's interest

    @property
    def spot(self) -> str:
        """The name of the quote of its spot."""
        return f"delta.{self.name}"

    @property
    def vol(self) -> Curve | Surface | None:
        """Its implied vols, if its model is quoted by those."""
        return self.spec.vol

    @property
    def stochastic(self) -> tuple[str, ...]:
        """The quotes of a random variance that its model has beside those vols."""
        return self.spec.stochastic


@dataclass(frozen=True)
class MarketData:
    """A whole market, as it was read or as a scenario has moved it."""

    name: str
    date: datetime.date
    quotes: Mapping[str, float]
    spots: Mapping[str, Fraction]  # exact, since today's spot is also a fixing
    assets: Mapping[str, Asset]
    rates: Mapping[str, Curve]  # zero rates, by currency
    rate_specs: Mapping[str, RateSpec]  # for the currencies that have a model of rates
    fx_vols: Mapping[str, Curve]
    correlations: Mapping[frozenset[str], float]
    default_correlation: float | None
    fixings: Fixings
    spans: Mapping[str, Span]  # each section's span, for messages
    warnings: tuple[Diagnostic, ...]
    underlying_warnings: Mapping[str, Diagnostic]  # for the products that use it
    # The quotes before a move. A moved market keeps their time steps, and so their kernel.
    unmoved: Mapping[str, float] | None = None
    ends: Mapping[str, datetime.date] = field(default_factory=dict)  # of QuantLib's curves
    floating: Mapping[str, Rate] = field(default_factory=dict)  # the underlyings that are rates
    todays_rates: Mapping[str, Fraction] = field(default_factory=dict)  # theirs, on the curve
    rate_options: Mapping[str, tuple[RateOption, ...]] = field(default_factory=dict)
    closes_today: Mapping[str, Fraction] = field(default_factory=dict)  # as a scenario sets them
    # The market that this one was aged from. Every day between closes at its `resting_level`.
    earlier: MarketData | None = None

    @property
    def float_spots(self) -> dict[str, float]:
        return {name: float(spot) for name, spot in self.spots.items()}

    @property
    def levels(self) -> dict[str, Fraction]:
        """Today's level of every underlying, be it a spot or a rate."""
        return {**self.spots, **self.todays_rates}

    def resting_level(self, underlying: str, day: datetime.date) -> Fraction:
        """The level on a later day if nothing moves: today's, less the cash that has gone ex."""
        if underlying in self.todays_rates:
            return self.todays_rates[underlying]
        asset = self.assets[underlying]
        spot = Fraction(str(self.quotes[asset.spot]))
        gone = (self.quotes[key] for ex_date, key in asset.cash_dividends if ex_date <= day)
        return max(spot - sum(Fraction(str(cash)) for cash in gone), spot * _LEAST_LEFT)

    def close(self, underlying: str, day: datetime.date) -> Fraction | None:
        """The level on a day up to the market's date, if it is known."""
        if day == self.date and underlying in self.closes_today:
            return self.closes_today[underlying]
        if self.earlier and day <= self.earlier.date:
            return self.earlier.close(underlying, day)
        if self.earlier and day < self.date:
            return self.earlier.resting_level(underlying, day)
        fixing = None if self.earlier else self.fixings.of(underlying).get(day)
        if fixing is None and day == self.date:
            return self.levels.get(underlying)
        return fixing

    def correlation(self, one: str, other: str) -> float | None:
        """As it is given. That with EURUSD is minus that with USDEUR, so either will do."""
        if (given := self.correlations.get(frozenset((one, other)))) is not None:
            return given
        for name, pair in ((one, other), (other, one)):
            inverse = pair[3:] + pair[:3]
            given = self.correlations.get(frozenset((name, inverse)))
            if given is not None and {pair[:3], pair[3:]} <= self.rates.keys():
                return -given
        return None
