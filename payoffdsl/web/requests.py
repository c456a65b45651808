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
_COMPILER = Compiler(most_nodes=600_000)
_NUMBERS_PER_REFRESH = 7_000_000


@functools.lru_cache(maxsize=4)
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

    def inputs(self, share: int = 1) -> tuple[Product, Market, Options]:
        """Long paths get fewer of them, so that a refresh takes about the same time."""
        product, market = self.product(), self.market()
        numbers = bind(product, market, None).compilation.simulation.position.value
        self.progress(0, 1)
        paths = 1 << (min(max(_NUMBERS_PER_REFRESH // numbers, 1024), 32768).bit_length() - 1)
        options: Options = {"paths": paths // share, "engine": self.engine}
        return product, market, {**options, "progress": self.progress}
