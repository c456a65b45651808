"""Turns the quotes of a surface, of whatever kind, into Black vols at fixed strikes.

A strike may be a level, a fraction of spot or a delta. A quote may be a vol, a risk reversal or a
butterfly, or an option's price. Where a call and a put are both priced, parity gives a forward,

    forward = strike + (call - put) / discount factor

which is checked against the market's own, and does not replace it.
"""

from __future__ import annotations

import datetime
import functools
import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from payoffdsl.base import limits, tenors
from payoffdsl.base.errors import Collector, error
from payoffdsl.market.records import Asset, Surface
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.raw_quotes import RawQuote, with_wings
from payoffdsl.vendors.strikes import (
    DELTA_KINDS,
    Carry,
    delta_of,
    implied_vol,
    strike_at_delta,
    usual_delta_kind,
)

_LEAST_IN_POINTS = 3.0  # for the median vol: 3% is likelier than 300%
_LEAST_VOL = 1e-4  # vendors mark a price that they could not invert with a vol below this
_LEAST_STRIKE = 1e-12  # a strike must have a log
_NEAR_SPOT = 2  # strikes that come within this factor of spot may well be levels
_FORWARD_GAP = 0.005  # of the forward, times √years past one: above noise, below a lost dividend

_QuotesBySide = Mapping[str, RawQuote]  # at one strike, under `call`, `put` or neither


def _is_level(strike: Entry) -> bool:
    return "%" not in str(strike.value) and delta_of(strike.value) is None


class SurfaceReader:
    """Reads one underlying's surface. `carry` gives the market's forward for an expiry."""

    def __init__(
        self,
        entry: Entry,
        asset: Asset,
        today: datetime.date,
        spot: float,
        carry: Callable[[datetime.date], Carry],
        problems: Collector,
    ) -> None:
        self.entry = entry
        self.asset = asset
        self.today = today
        self.spot = spot
        self.carry = functools.cache(carry)
        self.problems = problems
        # What bare strikes and vols are multiplied by. `read` settles these from all the quotes.
        self.strike_unit = 1.0
        self.vol_unit = 1.0
        self.delta_kind = entry.items().get("delta") if isinstance(entry.value, Mapping) else None
        if self.delta_kind and self.delta_kind.text() not in DELTA_KINDS:
            raise self.delta_kind.wrong("must be one of: " + "; ".join(DELTA_KINDS))

    def _warn(self, message: str, hint: str | None = None) -> None:
        self.problems.warn(message, self.entry.span, hint)

    def _vol_unit(self, quotes: Sequence[RawQuote]) -> float:
        """1 for decimals, or 0.01 for vol points."""
        vols = [vol for quote in quotes if not quote.is_price and (vol := quote.value.number())]
        if not vols or statistics.median(vols) < _LEAST_IN_POINTS:
            return 1.0
        message = f"the vols of {self.asset.name} are read as vol points"
        self._warn(f"{message}: {vols[0]:g} is {vols[0]:g}%", "write the % sign, or a decimal")
        return 0.01

    def _strike_unit(self, quotes: Sequence[RawQuote]) -> float:
        """Levels that are nowhere near spot, but are around 100 or 1, are moneyness."""
        levels = [quote.strike.number(_LEAST_STRIKE) for quote in quotes if _is_level(quote.strike)]
        if not levels or min(levels) <= self.spot <= max(levels):
            return 1.0
        low = min(levels)
        high = max(levels)
        name = self.asset.name
        message = (
            f"the strikes of {name}, {low:g} to {high:g}, do not reach its spot, {self.spot:g}"
        )
        is_near_spot = low / _NEAR_SPOT < self.spot < high * _NEAR_SPOT
        for at_the_money in (100, 1):
            if low <= at_the_money <= high and not is_near_spot:
                self._warn(f"{message}, so they are read as moneyness", "write them with a % sign")
                return self.spot / at_the_money
        self._warn(message, "if they are moneyness, write them with a % sign")
        return 1.0

    def _strike(self, quote: RawQuote, day: datetime.date, has_deltas: bool) -> float:
        """The level that the quote's label stands for, rounded so that it can name a vega."""
        label = quote.strike
        if delta_of(label.value) is None:
            unit = self.strike_unit if _is_level(label) else self.spot
            return label.number(_LEAST_STRIKE) * unit
        if not has_deltas:  # `ATM` among levels or fractions of spot
            return self.spot
        carry = self.carry(day)
        vol = quote.value.number() * self.vol_unit
        if self.delta_kind:
            kind = self.delta_kind.text()
        else:
            kind = usual_delta_kind(self.asset.name, bool(self.asset.foreign_currency), carry.years)
        return float(f"{strike_at_delta(label, vol, self.spot, carry, kind):.6g}")

    def _smile(self, day: datetime.date, quotes: Sequence[RawQuote]) -> dict[float, float]:
        """The vol at each strike of one expiry, from the lowest strike up."""
        has_deltas = any(delta_of(quote.strike.value) for quote in quotes)
        by_strike: dict[float, dict[str, RawQuote]] = defaultdict(dict)
        for quote in quotes:
            if quote.value.number(0) == 0:
                continue
            strike = float(f"{self._strike(quote, day, has_deltas):.10g}")
            earlier = by_strike[strike].setdefault(quote.side, quote)
            if earlier.value.value != quote.value.value:
                message = f"the strike {strike:g} is quoted twice for {day}"
                raise error(message, quote.value.span, "keep one of the two")
        given_forward = next((quote.forward for quote in quotes if quote.forward), None)
        if forward := given_forward or self._forward_by_parity(day, by_strike):
            self._check_forward(day, forward)
        vols = {strike: self._vol(day, strike, by_strike[strike]) for strike in sorted(by_strike)}
        return {strike: vol for strike, vol in vols.items() if vol}

    def _forward_by_parity(
        self, day: datetime.date, by_strike: Mapping[float, _QuotesBySide]
    ) -> float | None:
        """The forward that the call and the put nearest to spot imply."""
        paired = [
            strike
            for strike, sides in by_strike.items()
            if all(side in sides and sides[side].is_price for side in ("call", "put"))
        ]
        if not paired:
            return None
        nearest = min(paired, key=lambda strike: abs(strike - self.spot))
        call = by_strike[nearest]["call"].value.number()
        put = by_strike[nearest]["put"].value.number()
        return nearest + (call - put) / self.carry(day).discount

    def _check_forward(self, day: datetime.date, forward: float) -> None:
        carry = self.carry(day)
        if abs(forward - carry.forward) > _FORWARD_GAP * carry.forward * max(carry.years, 1) ** 0.5:
            message = f"the quotes of {self.asset.name} have a forward of {forward:.6g} for {day}"
            self._warn(
                f"{message}, but the market's is {carry.forward:.6g}",
                "check the spot, the dividends and the rate",
            )

    def _vol(self, day: datetime.date, strike: float, sides: _QuotesBySide) -> float | None:
        """The vol at one strike. Of a call and a put, the one out of the money is taken."""
        quote = sides.get("call" if strike >= self.spot else "put") or next(iter(sides.values()))
        if not quote.is_price:
            vol = quote.value.number() * self.vol_unit
            return vol if vol >= _LEAST_VOL else None
        if not quote.side:
            raise error("this price is not said to be a call's or a put's", quote.value.span)
        return implied_vol(quote.value.number(), quote.side == "call", strike, self.carry(day))

    def _unexpired(self, quotes: Sequence[RawQuote]) -> dict[datetime.date, list[RawQuote]]:
        """The quotes by expiry, earliest first."""
        by_day = defaultdict(list)
        for quote in quotes:
            by_day[quote.expiry.date(self.today)].append(quote)
        live = sorted(day for day in by_day if day > self.today)
        if not live:
            problem = f"must have quotes that expire after the market's date, {self.today}"
            raise self.entry.wrong(problem)
        for day in by_day:
            if day not in live:
                self._warn(f"the vols that expired on {day} are left out")
        return {day: by_day[day] for day in live}

    def read(self, quotes: Sequence[RawQuote]) -> tuple[Surface, dict[str, float]]:
        """The surface's expiries and strikes, and each vol under the name of its vega."""
        quotes = with_wings(quotes)
        limits.SURFACE_QUOTES.check(sum(quote.side != "put" for quote in quotes), self.entry.span)
        self.strike_unit = self._strike_unit(quotes)
        self.vol_unit = self._vol_unit(quotes)
        by_day = self._unexpired(quotes)
        if any(quote.value.number() == 0 for quote in quotes):
            self._warn("a vol of zero is taken to mean that there is no quote")
        smiles = {day: smile for day in by_day if (smile := self._smile(day, by_day[day]))}
        if len({strike for smile in smiles.values() for strike in smile}) < 2:
            hint = 'for one vol an expiry, write vol = { "1y" = 0.2 }'
            raise self.entry.wrong("must hold two or more strikes that have quotes", hint)
        by_tenor = (quote.expiry for quote in quotes if tenors.tenor_of(str(quote.expiry.value)))
        surface = Surface(
            key=f"vega.{self.asset.name}",
            expiries=tuple(smiles),
            strikes=tuple(tuple(smile) for smile in smiles.values()),
            span=self.entry.span,
            by_tenor=frozenset(expiry.date(self.today) for expiry in by_tenor),
        )
        vols = {surface.quote(day, strike): smiles[day][strike] for day, strike in surface.points}
        return surface, vols
