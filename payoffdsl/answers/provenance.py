"""What an answer was asked with, which is enough to ask it again."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from payoffdsl.answers.workbook import Tab
from payoffdsl.base.identity import digest, version
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.inputs.products import Product, exercised_of, overrides_of, tree_of
from payoffdsl.sampling.options import Options, Sampling


@dataclass
class Inputs:
    """A record of a question's arguments. It holds no product, which would keep kernels alive."""

    rows: list[tuple[str, object]] = field(default_factory=list)
    currency: str = "row's currency"
    text: str = ""
    markets: dict[str, Market] = field(default_factory=dict)

    def note(self, name: str, value: Any) -> None:
        if isinstance(value, Product):
            source = tree_of(value).source
            self.currency = value.currency
            self.text = source.text
            self.rows.append(
                (f"product {Path(source.name).name}", f"SHA-256 {digest(source.text)}")
            )
            self.note("set", overrides_of(value))
            self.note("exercised", exercised_of(value) or None)
        elif isinstance(value, Market):
            self.markets[name] = value
            file = Path(data_of(value).name).name
            self.rows.append((f"{name} {file}", f"SHA-256 {fingerprint_of(value)}"))
            self.rows.append((f"date of {file}", value.date))
        elif isinstance(value, Mapping):
            for key, entry in value.items():
                self.note(f"{name} {key}", entry)
        elif isinstance(value, list | tuple):
            self.rows.append((name, ", ".join(map(str, value))))
        elif value is not None and not callable(value):
            self.rows.append((name, os.fspath(value) if isinstance(value, os.PathLike) else value))

    def note_sampling(self, options: Options, answer: object) -> None:
        sampling = Sampling.of(options)
        self.rows += [
            ("seed", sampling.seed),
            ("paths", getattr(answer, "paths", sampling.paths) or "as needed"),
        ]
        self.rows += [("engine", sampling.engine), ("steps a year", sampling.steps or "default")]

    def tabs(self) -> list[Tab]:
        tabs = [Tab("Inputs", ["input", "value"], [*self.rows, ("payoffdsl", version())])]
        if self.text:
            tabs.append(Tab("Product", ["line", "text"], [*enumerate(self.text.split("\n"), 1)]))
        quotes = [
            (name, key.replace("delta.", "spot.", 1), float(value))
            for name, market in self.markets.items()
            for key, value in data_of(market).quotes.items()
        ]
        header = ["market", "quote, by the name of its Greek", "value"]
        if quotes:
            tabs.append(Tab("Market", header, quotes))
        return tabs
