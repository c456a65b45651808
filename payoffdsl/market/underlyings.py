"""Reads the entry of an underlying that has a spot: first its forward, and then its model."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Container, Mapping
from dataclasses import replace

from payoffdsl.market.alone import carry_of, home_currency
from payoffdsl.market.quote_reader import DECREMENT, DIVIDEND_YIELD, QuoteReader, positive_level
from payoffdsl.market.records import Asset, Curve, Surface
from payoffdsl.market.setting import Setting
from payoffdsl.market.specs.base import VOL, VolSpec
from payoffdsl.market.specs.registry import VOL_SPECS
from payoffdsl.market.surfaces import SurfaceReader
from payoffdsl.vendors.curve_sheets import dividends_in
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.raw_quotes import RawQuote, inline_quotes
from payoffdsl.vendors.strikes import Carry
from payoffdsl.vendors.vol_sheets import is_term_structure, quotes_in

_FORWARD_KEYS = (
    "dividend_yield",
    "dividends",
    "currency",
    "foreign_currency",
    "decrement",
    "decrement_points",
)


def _model_keys() -> dict[str, type[VolSpec]]:
    """Each key that a model reads, with the first model that reads it."""
    owners: dict[str, type[VolSpec]] = {}
    for spec in VOL_SPECS:
        for key in spec.keys:
            owners.setdefault(key, spec)
    return owners


class UnderlyingEntry:
    """One underlying's entry. A model's spec reads its own `keys` from it, through `reader`."""

    def __init__(
        self,
        name: str,
        entry: Entry,
        reader: QuoteReader,
        rates: Mapping[str, Curve],
        named_currencies: Container[str],
    ) -> None:
        """`named_currencies` are those that any of the market's underlyings gives as its own."""
        self.name = name
        self.reader = reader
        self.keys = entry.keys(["spot"], [*_model_keys(), *_FORWARD_KEYS], reader.problems)
        self.spot = positive_level(self.keys["spot"])
        self._entry = entry
        self._rates = rates
        self._named_currencies = named_currencies

    def read(self, is_exchange_rate: bool) -> Asset | None:
        """None if it has no model but an unknown key, which is reported and may be the model's."""
        self.reader.quotes[f"delta.{self.name}"] = float(self.spot)
        main_keys = dict.fromkeys(spec.keys[0] for spec in VOL_SPECS)
        if self.keys.keys().isdisjoint(main_keys):
            if len(self.keys) < len(self._entry.items()):
                return None
            raise self._entry.wrong("needs " + " or ".join(f"`{key}`" for key in main_keys))
        self._without_model = self._forward(is_exchange_rate)
        return replace(self._without_model, spec=self._model())

    def _forward(self, is_exchange_rate: bool) -> Asset:
        """All but the model. Vols that are quoted by delta or by price need the forward."""
        name = self.name
        cash_dividends = self._cash_dividends()
        decrement = None
        if "decrement" in self.keys:
            decrement = self.reader.quote(f"decrement.{name}", self.keys["decrement"], DECREMENT)
        points = None
        if "decrement_points" in self.keys:
            points = f"decrement_points.{name}"
            self.reader.quotes[points] = self.keys["decrement_points"].number(0)
        codes = self._currencies(is_exchange_rate)
        given_yield = self.keys.get("dividend_yield", Entry(0))
        return Asset(
            name,
            VolSpec(name),
            self.reader.curve(f"dividend.{name}", given_yield, DIVIDEND_YIELD),
            cash_dividends,
            decrement,
            points,
            codes.get("currency"),
            codes.get("foreign_currency"),
        )

    def _cash_dividends(self) -> tuple[tuple[datetime.date, str], ...]:
        if "dividends" not in self.keys:
            return ()
        today = self.reader.date
        table = self.keys["dividends"]
        if file := table.file_name():
            table = dividends_in(self.reader.open_sheet(file), table, today)
        dividends = []
        for day, amount in table.dated(today):
            if day > today:
                key = f"cash_dividend.{self.name}.{day}"
                self.reader.quotes[key] = amount.number(0, float(self.spot))
                dividends.append((day, key))
        return tuple(dividends)

    def _currencies(self, is_exchange_rate: bool) -> dict[str, str]:
        """Its `currency` and `foreign_currency`, as given, or else from a name such as EURUSD."""
        codes = {
            key: given.text().upper()
            for key, given in self.keys.items()
            if key in ("currency", "foreign_currency")
        }
        foreign, home = self.name[:3], self.name[3:]
        is_pair = foreign in self._rates and home in self._rates
        if is_exchange_rate or (is_pair and "dividend_yield" not in self.keys):
            return {"foreign_currency": foreign, "currency": home, **codes}
        return codes

    def _model(self) -> VolSpec:
        spec = next(spec for spec in VOL_SPECS if spec.is_meant(self)).read(self)
        for key, owner in _model_keys().items():
            if key in self.keys and key not in spec.keys:
                raise owner.misplaced(self.keys[key])
        return spec

    @property
    def has_surface(self) -> bool:
        """Whether it has a `vol` with strikes."""
        return "vol" in self.keys and self._surface_quotes is not None

    def vol_curve(self) -> Curve:
        """Reads a `vol` that has no strikes."""
        return self.reader.curve(f"vega.{self.name}", self._vol_source, VOL)

    def vol_surface(self) -> Surface:
        """Reads a `vol` that has strikes."""
        assert self._surface_quotes is not None
        entry = self.keys["vol"]
        reader = self.reader
        surface, vols = SurfaceReader(
            entry, self._without_model, reader.date, float(self.spot), self._carry, reader.problems
        ).read(self._surface_quotes)
        reader.check_size(max(vols.values()), entry, VOL)
        reader.quotes.update(vols)
        return surface

    def _has_vol_key(self, *keys: str) -> bool:
        entry = self.keys["vol"]
        return isinstance(entry.value, Mapping) and any(x.lower() in keys for x in entry.items())

    @functools.cached_property
    def _vol_source(self) -> Entry:
        """The `vol` itself, or the file's name in `vol = { file = ... }`."""
        if self._has_vol_key("file"):
            return self.keys["vol"].keys(["file"], ["delta"], self.reader.problems)["file"]
        return self.keys["vol"]

    @functools.cached_property
    def _surface_quotes(self) -> list[RawQuote] | None:
        if file := self._vol_source.file_name():
            sheet = self.reader.open_sheet(file)
            if not is_term_structure(sheet):
                return quotes_in(sheet, float(self.spot))
        if self._has_vol_key("expiries", "strikes", "vols"):
            return inline_quotes(self.keys["vol"], self.reader.problems)
        return None

    def _carry(self, day: datetime.date) -> Carry:
        asset = self._without_model
        code = asset.currency or home_currency(asset, self._rates, self._named_currencies)
        if not {code, asset.foreign_currency or code} <= set(self._rates):
            problem = "needs a forward, and it is not clear which rate gives it"
            hint = 'give the underlying a `currency = "..."` that has a rate'
            raise self.keys["vol"].wrong(problem, hint)
        setting = Setting(self.reader.date, code, (asset,), tuple(self._rates.items()))
        return carry_of(setting, self.reader.quotes, day)
