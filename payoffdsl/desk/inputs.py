"""Products and markets, as the public API holds them."""

from __future__ import annotations

import datetime
import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from payoffdsl.base import files, limits
from payoffdsl.base.errors import Diagnostic, Source, did_you_mean, error
from payoffdsl.base.sheets import Sheet, parse_sheet, read_sheet
from payoffdsl.market.entries import Entry, parse_toml
from payoffdsl.market.quantlib_objects import plain_document
from payoffdsl.market.reader import read_market
from payoffdsl.market.records import MarketData
from payoffdsl.product import checking, terms
from payoffdsl.syntax import tree

if TYPE_CHECKING:
    from payoffdsl.estimate.compilation import Bound, Compiler

PathLike = str | os.PathLike[str]


def version() -> str:
    from importlib import metadata

    return metadata.version("payoffdsl")


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()


class Product:
    """A checked product. It compiles when first priced, and keeps its kernels for other markets."""

    def __init__(
        self,
        file: tree.File,
        overrides: Mapping[str, str],
        warnings: tuple[Diagnostic, ...],
        kernels: list[Compiler],
    ) -> None:
        self._file = file
        self._overrides = dict(overrides)
        self._warnings = warnings
        self._kernels = kernels  # shared with every `with_terms` of it, and filled on first use

    @property
    def name(self) -> str:
        title = self._file.headings.get("title")
        return title.text if title else Path(self._file.source.name).stem

    @property
    def currency(self) -> str:
        return self._file.headings["currency"].text.upper()

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(underlying.name for underlying in self._file.underlyings)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._warnings

    def with_terms(self, terms: Mapping[str, object]) -> Product:
        """The product with some terms replaced, by numbers, dates, lists or text such as `"2%"`."""
        return _with_terms(self, terms)

    def __repr__(self) -> str:
        return f"<Product {self.name!r} on {', '.join(self.underlyings)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return checked_product, (self._file.source, self._overrides)


def checked_product(
    source: Source, overrides: Mapping[str, object], compiler: Compiler | None = None
) -> Product:
    """Products that share a `compiler` share its bound on memory."""
    file, warnings = checking.read(source, overrides)
    texts = {name: terms.as_text(value) for name, value in overrides.items()}
    return Product(file, texts, warnings, [compiler] if compiler else [])


def _with_terms(product: Product, changes: Mapping[str, object]) -> Product:
    texts = {name: terms.as_text(value) for name, value in changes.items()}
    kept = {
        k: v for k, v in product._overrides.items() if not {k, k.partition("[")[0]} & set(texts)
    }
    overrides = kept | texts
    file, warnings = terms.overridden(product._file, texts), product.warnings
    # Where only numbers change, a mistake can still show when the product is priced.
    if terms.shape(file) != terms.shape(product._file) or _far_apart(file, product._file):
        file, warnings = checking.read(file.source, overrides)
    return Product(file, overrides, warnings, product._kernels)


def _far_apart(one: tree.File, other: tree.File) -> bool:
    """Whether a number has changed tenfold, as when 70 is typed for 70%, and needs checking."""
    pairs = zip(
        terms.literal_inputs(one).values(), terms.literal_inputs(other).values(), strict=True
    )
    return any(abs(a) > 10 * abs(b) or abs(b) > 10 * abs(a) for a, b in pairs)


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


def load_product(path: PathLike, terms: Mapping[str, object] | None = None) -> Product:
    """Reads and checks a `.payoff` file. `terms` overrides some of its terms."""
    return checked_product(files.read_source(Path(path), limits.PRODUCT_BYTES), terms or {})


def parse_product(
    text: str, terms: Mapping[str, object] | None = None, name: str = "<product>"
) -> Product:
    """As `load_product`, from text. `name` stands for the file in messages."""
    return checked_product(files.source_of(text, name, limits.PRODUCT_BYTES), terms or {})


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
        parse_toml(source), source.text, lambda name: read_sheet(Path(path).parent / name)
    )


def parse_market(
    text: str, tables: Mapping[str, str] | None = None, name: str = "<market>"
) -> Market:
    """As `load_market`, from text. No file is read: `tables` holds each CSV that it names."""
    source = files.source_of(text, name, limits.MARKET_BYTES)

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
    plain = plain_document(document)
    return _market(Entry(plain), repr(plain), lambda name: read_sheet(Path(name)))


def bind(
    product: Product, market: Market | MarketData, steps: int | None, alone: bool = False
) -> Bound:
    """`alone` compiles afresh, for a caller that will add to the graph."""
    from payoffdsl.estimate.compilation import Compiler  # `payoff check` needs none of it

    if not product._kernels:
        product._kernels.append(Compiler())
    compiler = Compiler() if alone else product._kernels[0]
    return compiler.bind(
        product._file, market._data if isinstance(market, Market) else market, steps
    )
