"""Past closes, for the questions that need no market."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from payoffdsl.base.errors import Diagnostic, did_you_mean, error
from payoffdsl.base.files import PathLike
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.rate_indices import looks_like_a_rate
from payoffdsl.product.lint import rates_in
from payoffdsl.vendors.fixings import Fixings, Series, read_fixings
from payoffdsl.vendors.sheets import read_sheet

# One file, several, or a file for each underlying by its name.
Histories = PathLike | Sequence[PathLike] | Mapping[str, PathLike]


def rate_names(product: Product, known: Iterable[str]) -> set[str]:
    """Those `known` to be rates, and those that are named or used as one."""
    return {*known, *filter(looks_like_a_rate, product.underlyings), *rates_in(tree_of(product))}


def closes_for(
    product: Product, given: Histories, rates: Iterable[str] = ()
) -> tuple[dict[str, Series], list[Diagnostic]]:
    names = product.underlyings
    fixings = Fixings()
    rates = rate_names(product, rates)
    paths = [given] if isinstance(given, str | os.PathLike) else given
    for key in paths:
        if isinstance(paths, Mapping):
            in_file = read_fixings(
                read_sheet(Path(paths[str(key)])), [str(key)], rates, is_assigned=True
            )
        else:
            in_file = read_fixings(read_sheet(Path(key)), names, rates)
        fixings = fixings.joined(in_file)
    shown = ", ".join(map(str, paths.values() if isinstance(paths, Mapping) else paths))
    for underlying in tree_of(product).underlyings:
        if not fixings.of(underlying.name):
            hint = did_you_mean(underlying.name, fixings.offered)
            hint = hint or f"add a column with that name, or give {underlying.name}=FILE"
            raise error(f"{shown} has no closes for `{underlying.name}`", underlying.span, hint)
    return {name: fixings.of(name) for name in names}, list(fixings.notes.values())
