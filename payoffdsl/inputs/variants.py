"""A product with another maturity, or on other underlyings."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from payoffdsl.base import tenors
from payoffdsl.base.errors import PayoffError, Source, Span, error
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.products import (
    Product,
    checked_product,
    compiler_of,
    exercised_of,
    overrides_of,
    tree_of,
)
from payoffdsl.inputs.sample_paths import is_scale_free
from payoffdsl.product.values import Day
from payoffdsl.syntax import tree

_LIFE = ("tenor", "maturity")
_SETTLEMENT = 31  # days that a maturity may lie from the last observation


def term_setting(product: Product, name: str, text: str) -> tuple[str, str]:
    """A tenor may stand for a date, and `tenor`, if it is no term, for the last date."""
    setting = _setting(product, name, text)
    is_implied = name in _LIFE and all(term.name != name for term in tree_of(product).terms)
    if is_implied and (setting[0] == name or not _moves_the_end(product, *setting)):
        message = f"no term of {product.name} sets its last date, so `{name}` cannot move it"
        raise error(message, hint="end every schedule on a term, as `maturity = start + 2 years`")
    return setting


def _moves_the_end(product: Product, name: str, text: str) -> bool:
    try:
        payoff = lowered(product.with_terms({name: text}))
    except PayoffError:
        return True  # its cell gives the reason
    end = payoff.terms[name]
    return isinstance(end, Day) and abs((payoff.dates[-1] - end.actual).days) <= _SETTLEMENT


def _setting(product: Product, name: str, text: str) -> tuple[str, str]:
    terms = {term.name: term for term in tree_of(product).terms}
    tenor = tenors.tenor_of(text)
    if name == "tenor" and name not in terms and not (tenor and any(tenor)):
        raise error(f"`{text}` is not a tenor", hint="write it as 18m or 2y")
    if not tenor:
        return name, text
    period = f"{tenor[0]} months" if tenor[0] else f"{tenor[1]} days"
    dates = {k: x.actual for k, x in lowered(product).terms.items() if isinstance(x, Day)}
    if name in _LIFE and name not in terms and len(dates) > 1:
        name = "maturity" if "maturity" in dates else max(dates, key=dates.__getitem__)
    if name not in dates:
        return name, period
    value = terms[name].value
    first = min(dates, key=dates.__getitem__)
    if (
        isinstance(value, tree.Binary)
        and value.op == "+"
        and isinstance(value.right, tree.PeriodOf)
    ):
        return name, f"{value.left.span.text} + {period}"
    if first == name:
        raise error(f"`{name}` is a date, and no earlier term says when {text} would start")
    return name, f"{first} + {period}"


def basket_in(text: str) -> list[str]:
    return [name.strip().strip('"') for name in re.split(r"[+;,]", text)]


def check_scale_free(product: Product, names: Sequence[str]) -> None:
    """Refuses another basket for a product whose levels are printed."""
    if tuple(names) != product.underlyings and not is_scale_free(product):
        message = f"{product.name} has printed levels, which mean nothing for other underlyings"
        raise error(message, hint="write its barriers as shares of the initial levels")


def on_underlyings(product: Product, names: Sequence[str], terms: Mapping[str, str]) -> Product:
    """The product on another basket, with these terms, which may be lists as long as the basket.

    Where a formula names the k-th underlying, it gets the new one.
    """
    file = tree_of(product)
    if tuple(names) == product.underlyings:
        return product.with_terms(terms)
    if not all(re.fullmatch(r'[^"\n]+', name) for name in names):
        raise error(f"`{'+'.join(names)}` is not a basket", hint="write it as SX5E+DAX")
    old = file.underlyings
    indices = {key: i for i, x in enumerate(old) for key in (x.name, x.alias) if key}
    whole = Span(file.source, old[0].span.start, old[-1].span.end)
    edits = {whole: ", ".join(f'"{name}"' for name in names)}
    for item in (*file.lets, *file.states, *file.blocks):
        for part in item.walk():
            if isinstance(part, tree.Name | tree.Text) and part.span.text.strip('"') in indices:
                if len(names) != len(old):
                    message = f"{product.name} names its underlyings, so a basket needs {len(old)}"
                    raise error(message, part.span, "write `spot` to take any number of them")
                edits[part.span] = '"' + names[indices[part.span.text.strip('"')]] + '"'
    text = file.source.text
    for span in sorted(edits, key=lambda x: -x.start):
        text = text[: span.start] + edits[span] + text[span.end :]
    source = Source(file.source.name, text)
    overrides = {**overrides_of(product), **terms}
    return checked_product(source, overrides, compiler_of(product), exercised_of(product))
