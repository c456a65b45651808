"""Markets, as the public API holds them."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from payoffdsl.base import files, limits
from payoffdsl.base.errors import Diagnostic, did_you_mean, error
from payoffdsl.base.files import PathLike
from payoffdsl.base.identity import digest
from payoffdsl.base.text import source_of
from payoffdsl.market.quantlib_objects import plain_document
from payoffdsl.market.reader import read_market
from payoffdsl.market.records import MarketData
from payoffdsl.vendors.entries import Entry, parse_toml
from payoffdsl.vendors.sheets import Sheet, parse_sheet, read_sheet


class Market:
    """A checked market, with its fixings."""

    def __init__(self, data: MarketData, fingerprint: str) -> None:
        self._data = data
        self._fingerprint = fingerprint

    @property
    def date(self) -> datetime.date:
        return self._data.date

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._data.warnings

    def __repr__(self) -> str:
        return f"<Market of {self.date} with {', '.join(self._data.assets)}>"


def data_of(market: Market) -> MarketData:
    return market._data


def fingerprint_of(market: Market) -> str:
    """A hash of its text and of the files that it names."""
    return market._fingerprint


def _market(document: Entry, text: str, open_sheet: Callable[[str], Sheet]) -> Market:
    texts = [text]

    def noted(name: str) -> Sheet:
        sheet = open_sheet(name)
        texts.append(sheet.source.text)
        return sheet

    return Market(read_market(document, noted), digest(*texts))


def load_market(path: PathLike) -> Market:
    """Reads and checks a market file, and the fixings and surfaces that it names."""
    source = files.read_source(Path(path), limits.MARKET_BYTES)
    return _market(
        parse_toml(source),
        source.text,
        lambda name: read_sheet(Path(path).parent / name.replace("\\", "/")),
    )


def parse_market(
    text: str, tables: Mapping[str, str] | None = None, name: str = "<market>"
) -> Market:
    """As `load_market`, from text. No file is read: `tables` holds each CSV that it names."""
    source = source_of(text, name, limits.MARKET_BYTES)

    def open_sheet(wanted: str) -> Sheet:
        if not tables or wanted not in tables:
            hint = did_you_mean(wanted, tables or ()) or "give its text too, or write it inline"
            raise error(
                f"the market names the file `{wanted}`, which was not given with it", hint=hint
            )
        return parse_sheet(tables[wanted], wanted)

    return _market(parse_toml(source), source.text, open_sheet)


def market_from_dict(document: Mapping[str, Any]) -> Market:
    """A market laid out as the file is. QuantLib curves, surfaces and processes may stand in it."""
    plain, ends = plain_document(document)
    market = _market(Entry(plain), repr(plain), lambda name: read_sheet(Path(name)))
    return Market(replace(market._data, ends=ends), market._fingerprint)
