"""Past closes, for the questions that need no market."""

from __future__ import annotations

from pathlib import Path

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.base.files import PathLike
from payoffdsl.base.sheets import read_sheet
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.fixings import Series, read_fixings


def closes_for(product: Product, path: PathLike) -> dict[str, Series]:
    fixings = read_fixings(read_sheet(Path(path)))
    for underlying in tree_of(product).underlyings:
        if not fixings.of(underlying.name):
            hint = did_you_mean(underlying.name, fixings.series) or "add a column with that name"
            raise error(f"{path} has no closes for `{underlying.name}`", underlying.span, hint)
    return {name: fixings.of(name) for name in product.underlyings}
