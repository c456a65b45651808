"""What the workbench's page sends. Every input comes as text; no file is read for it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from payoffdsl.base import limits
from payoffdsl.base.errors import error
from payoffdsl.base.text import source_of
from payoffdsl.compiler.cache import Compiler
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market, parse_market
from payoffdsl.inputs.products import Product, checked_product
from payoffdsl.sampling.options import Options

Json = dict[str, Any]
_COMPILER = Compiler(most_nodes=600_000)  # kept for all pages: memory, against compiling again
_NUMBERS_PER_REFRESH = 7_000_000  # paths × normals: the error bar, against the wait after an edit
_FEWEST_PATHS = 1024  # however long they are, or the error bar would be of no use
_MOST_PATHS = 32_768  # however short they are; `payoff price` is for more
_PRODUCTS_KEPT = 4  # each edit sends one text several times, and a few pages may be open


@functools.lru_cache(maxsize=_PRODUCTS_KEPT)
def _product(text: str) -> Product:
    return checked_product(source_of(text, "product", limits.PRODUCT_BYTES), {}, _COMPILER)


@dataclass(frozen=True)
class Request:
    body: Json
    progress: Callable[[int, int], None]  # raises once a newer request has come
    engine: str | None = None

    def text(self, key: str, default: str | None = None) -> str:
        if not isinstance(value := self.body.get(key, default), str):
            raise error(f"the request has no text under `{key}`")
        return value

    def product(self) -> Product:
        return _product(self.text("product"))

    def market(self, key: str = "market") -> Market:
        tables = self.body.get("tables")
        texts = (
            {name: str(text) for name, text in tables.items()} if isinstance(tables, dict) else {}
        )
        return parse_market(self.text(key), texts, key)

    def inputs(self, divisor: int = 1) -> tuple[Product, Market, Options]:
        """The product, the market, and options with the usual paths over `divisor`.

        Long paths get fewer of them, so that a refresh takes about the same time.
        """
        product = self.product()
        market = self.market()
        numbers = bind(product, market, None).compilation.simulation.position.value
        self.progress(0, 1)
        affordable = min(max(_NUMBERS_PER_REFRESH // numbers, _FEWEST_PATHS), _MOST_PATHS)
        paths = 2 ** (affordable.bit_length() - 1)  # Sobol points are best in powers of two
        options: Options = {"paths": paths // divisor, "engine": self.engine}
        return product, market, {**options, "progress": self.progress}
