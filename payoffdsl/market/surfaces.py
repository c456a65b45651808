"""Implied volatility surfaces: quotes of any kind, to vols at fixed strikes."""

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

_LEAST_IN_POINTS = 3.0
_FORWARD_GAP = 0.005


def _is_level(strike: Entry) -> bool:
    return "%" not in str(strike.value) and delta_of(strike.value) is None


class SurfaceReader:
    def __init__(
        self,
        entry: Entry,
        asset: Asset,
        today: datetime.date,
        spot: float,
        carry: Callable[[datetime.date], Carry],
        problems: Collector,
    ) -> None:
        self.entry, self.asset, self.today, self.spot = entry, asset, today, spot
        self.carry, self.problems = functools.cache(carry), problems
        self.delta = entry.items().get("delta") if isinstance(entry.value, Mapping) else None
        if self.delta and self.delta.text() not in DELTA_KINDS:
            raise self.delta.wrong("must be one of: " + "; ".join(DELTA_KINDS))

    def _warn(self, message: str, hint: str | None = None) -> None:
        self.problems.warn(message, self.entry.span, hint)

    def _vol_unit(self, quotes: Sequence[RawQuote]) -> float:
        vols = [vol for x in quotes if not x.is_price and (vol := x.value.number())]
        if not vols or statistics.median(vols) < _LEAST_IN_POINTS:
            return 1.0
        message = f"the vols of {self.asset.name} are read as vol points"
        self._warn(f"{message}: {vols[0]:g} is {vols[0]:g}%", "write the % sign, or a decimal")
        return 0.01

    def _strike_unit(self, quotes: Sequence[RawQuote]) -> float:
        """Levels that are nowhere near spot, but are around 100 or 1, are shares of it."""
        levels = [x.strike.number(1e-12) for x in quotes if _is_level(x.strike)]
        if not levels or min(levels) <= self.spot <= max(levels):
            return 1.0
        low, high, name = min(levels), max(levels), self.asset.name
        message = (
            f"the strikes of {name}, {low:g} to {high:g}, do not reach its spot, {self.spot:g}"
        )
        for whole in (100, 1):
            if low <= whole <= high and not low / 2 < self.spot < high * 2:
                self._warn(f"{message}, so they are read as moneyness", "write them with a % sign")
                return self.spot / whole
        self._warn(message, "if they are moneyness, write them with a % sign")
        return 1.0

    def _strike(self, quote: RawQuote, day: datetime.date, has_deltas: bool) -> float:
        label = quote.strike
        if delta_of(label.value) is None:
            return label.number(1e-12) * (self.strike_unit if _is_level(label) else self.spot)
        if not has_deltas:  # `ATM` among shares of spot
            return self.spot
        carry, vol = self.carry(day), quote.value.number() * self.vol_unit
        usual = usual_delta_kind(self.asset.name, bool(self.asset.foreign_currency), carry.years)
        strike = strike_at_delta(
            label, vol, self.spot, carry, self.delta.text() if self.delta else usual
        )
        return float(f"{strike:.6g}")

    def _smile(self, day: datetime.date, quotes: Sequence[RawQuote]) -> dict[float, float]:
        has_deltas = any(delta_of(x.strike.value) for x in quotes)
        by_strike: dict[float, dict[str, RawQuote]] = defaultdict(dict)
        for quote in (quote for quote in quotes if quote.value.number(0)):
            strike = float(f"{self._strike(quote, day, has_deltas):.10g}")
            if by_strike[strike].setdefault(quote.side, quote).value.value != quote.value.value:
                message = f"the strike {strike:g} is quoted twice for {day}"
                raise error(message, quote.value.span, "keep one of the two")
        forward = next((x.forward for x in quotes if x.forward), None) or self._by_parity(
            day, by_strike
        )
        if forward:
            self._check_forward(day, forward)
        found = {strike: self._vol(day, strike, by_strike[strike]) for strike in sorted(by_strike)}
        return {strike: vol for strike, vol in found.items() if vol}

    def _by_parity(
        self, day: datetime.date, by_strike: Mapping[float, Mapping[str, RawQuote]]
    ) -> float | None:
        """The forward that a call and a put imply."""
        pairs = [
            k
            for k, sides in by_strike.items()
            if all(x in sides and sides[x].is_price for x in ("call", "put"))
        ]
        if not pairs:
            return None
        strike = min(pairs, key=lambda k: abs(k - self.spot))
        call, put = (by_strike[strike][side].value.number() for side in ("call", "put"))
        return strike + (call - put) / self.carry(day).discount

    def _check_forward(self, day: datetime.date, forward: float) -> None:
        years, own, _ = self.carry(day)
        if abs(forward - own) > _FORWARD_GAP * own * max(years, 1) ** 0.5:
            message = f"the quotes of {self.asset.name} have a forward of {forward:.6g} for {day}"
            self._warn(
                f"{message}, but the market's is {own:.6g}",
                "check the spot, the dividends and the rate",
            )

    def _vol(
        self, day: datetime.date, strike: float, sides: Mapping[str, RawQuote]
    ) -> float | None:
        """Of the option that is out of the money, where there are two."""
        quote = sides.get("call" if strike >= self.spot else "put") or next(iter(sides.values()))
        if not quote.is_price:
            vol = quote.value.number() * self.vol_unit
            return vol if vol >= 1e-4 else None  # vendors mark a failed inversion so
        if not quote.side:
            raise error("this price is not said to be a call's or a put's", quote.value.span)
        return implied_vol(quote.value.number(), quote.side == "call", strike, self.carry(day))

    def read(self, quotes: Sequence[RawQuote]) -> tuple[Surface, dict[str, float]]:
        quotes, entry, by_day = with_wings(quotes), self.entry, defaultdict(list)
        limits.SURFACE_QUOTES.check(sum(quote.side != "put" for quote in quotes), entry.span)
        self.strike_unit, self.vol_unit = self._strike_unit(quotes), self._vol_unit(quotes)
        for quote in quotes:
            by_day[quote.expiry.date(self.today)].append(quote)
        if max(by_day, default=self.today) <= self.today:
            raise entry.wrong(f"must have quotes that expire after the market's date, {self.today}")
        for day in (day for day in by_day if day <= self.today):
            self._warn(f"the vols that expired on {day} are left out")
        if any(x.value.number() == 0 for x in quotes):
            self._warn("a vol of zero is taken to mean that there is no quote")
        smiles = {
            day: smile
            for day in sorted(by_day)
            if day > self.today and (smile := self._smile(day, by_day[day]))
        }
        if len({strike for smile in smiles.values() for strike in smile}) < 2:
            hint = 'for one vol an expiry, write vol = { "1y" = 0.2 }'
            raise entry.wrong("must hold two or more strikes that have quotes", hint)
        key = f"vega.{self.asset.name}"
        rolling = frozenset(
            x.expiry.date(self.today) for x in quotes if tenors.tenor_of(str(x.expiry.value))
        )
        surface = Surface(
            key, tuple(smiles), tuple(map(tuple, smiles.values())), entry.span, rolling
        )
        return surface, {surface.quote(day, k): smiles[day][k] for day, k in surface.points}
