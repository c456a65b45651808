"""Products, as the public API holds them."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from payoffdsl.base import files, limits
from payoffdsl.base.errors import Diagnostic, Source
from payoffdsl.base.files import PathLike
from payoffdsl.base.text import source_of
from payoffdsl.product import checking, terms
from payoffdsl.product.choices import Exercised
from payoffdsl.syntax import tree

if TYPE_CHECKING:
    from payoffdsl.compiler.cache import Compiler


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

    def with_exercised(self, dates: Exercised) -> Product:
        """The product with its rights used on these dates, such as `"issuer=2027-01-15"`."""
        file = checking.read(self._file.source, self._overrides, dates)[0]
        return Product(file, self._overrides, self._warnings, self._kernels)

    def __repr__(self) -> str:
        return f"<Product {self.name!r} on {', '.join(self.underlyings)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return checked_product, (self._file.source, self._overrides, None, exercised_of(self))


def tree_of(product: Product) -> tree.File:
    return product._file


def overrides_of(product: Product) -> Mapping[str, str]:
    return product._overrides


def exercised_of(product: Product) -> list[str]:
    return [f"{party}={day}" for party, day in sorted(product._file.exercised)]


def with_warning(product: Product, note: Diagnostic) -> Product:
    return Product(product._file, product._overrides, (*product.warnings, note), product._kernels)


def as_of(product: Product, day: datetime.date) -> Product:
    """The product without the exercises that come after that day."""
    earlier = [f"{party}={when}" for party, when in product._file.exercised if when <= day]
    return (
        product if len(earlier) == len(product._file.exercised) else product.with_exercised(earlier)
    )


def compiler_of(product: Product) -> Compiler:
    from payoffdsl.compiler.cache import Compiler  # `payoff check` needs none of it

    if not product._kernels:
        product._kernels.append(Compiler())
    return product._kernels[0]


def checked_product(
    source: Source,
    overrides: Mapping[str, object],
    compiler: Compiler | None = None,
    exercised: Exercised = (),
) -> Product:
    """Products that share a `compiler` share its bound on memory."""
    file, warnings = checking.read(source, overrides, exercised)
    texts = {name: terms.as_text(value) for name, value in overrides.items()}
    return Product(file, texts, warnings, [compiler] if compiler else [])


def _with_terms(product: Product, changes: Mapping[str, object]) -> Product:
    texts = {name: terms.as_text(value) for name, value in changes.items()}
    kept = {
        k: v for k, v in product._overrides.items() if not {k, k.partition("[")[0]} & set(texts)
    }
    overrides = kept | texts
    file = terms.overridden(product._file, texts)
    warnings = product.warnings
    # Where only numbers change, a mistake can still show when the product is priced.
    if terms.shape(file) != terms.shape(product._file) or _far_apart(file, product._file):
        file, warnings = checking.read(file.source, overrides, exercised_of(product))
    return Product(file, overrides, warnings, product._kernels)


def _far_apart(one: tree.File, other: tree.File) -> bool:
    """Whether a number has changed tenfold, as when 70 is typed for 70%, and needs checking."""
    pairs = zip(
        terms.literal_inputs(one).values(), terms.literal_inputs(other).values(), strict=True
    )
    return any(a != b and max(abs(a), abs(b)) >= 10 * min(abs(a), abs(b)) for a, b in pairs)


def load_product(path: PathLike, terms: Mapping[str, object] | None = None) -> Product:
    """Reads and checks a `.payoff` file. `terms` overrides some of its terms."""
    return checked_product(files.read_source(Path(path), limits.PRODUCT_BYTES), terms or {})


def parse_product(
    text: str, terms: Mapping[str, object] | None = None, name: str = "<product>"
) -> Product:
    """As `load_product`, from text. `name` stands for the file in messages."""
    return checked_product(source_of(text, name, limits.PRODUCT_BYTES), terms or {})
