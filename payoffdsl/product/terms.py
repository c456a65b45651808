"""Terms as named inputs of the kernel, and overriding them."""

from __future__ import annotations

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.syntax import tree
from payoffdsl.syntax.parser import parse_formula


def input_names(file: tree.File) -> dict[tree.Term, str]:
    """Each term's input, as `term.coupon`; or `term.TABLE.coupon` if two tables have one."""
    counts = Counter(term.name for term in file.terms)
    return {
        term: f"term.{term.table}.{term.name}"
        if isinstance(term, tree.Column) and counts[term.name] > 1
        else f"term.{term.name}"
        for term in file.terms
    }


def _written(term: tree.Term, key: str) -> dict[str, tree.Expr]:
    if isinstance(term.value, tree.Items):
        return {f"{key}[{number}]": item for number, item in enumerate(term.value.items, 1)}
    return {key: term.value}


def literal_numbers(file: tree.File) -> dict[str, tree.Number]:
    """The numbers that are written out under `terms:` and in tables."""
    return {
        name: expr
        for term, key in input_names(file).items()
        for name, expr in _written(term, key).items()
        if isinstance(expr, tree.Number)
    }


def literal_inputs(file: tree.File) -> dict[str, Fraction]:
    return {name: number.value for name, number in literal_numbers(file).items()}


def shape(file: tree.File) -> tuple[object, ...]:
    """Equal for products that differ only in their literal inputs, set or retyped."""
    written = [
        item for term, key in input_names(file).items() for item in _written(term, key).items()
    ]
    cuts = [0, *(edge for span in file.literals for edge in (span.start, span.end))]
    return (
        file.source.name,
        file.exercised,
        *(
            file.source.text[start:end]
            for start, end in zip(cuts[::2], [*cuts[1::2], None], strict=True)
        ),
        *(
            x.per_date.span.text.replace(x.per_date.operand.span.text, "", 1)
            for x in file.terms
            if x.per_date
        ),
        *((name, None if isinstance(x, tree.Number) else x.span.text) for name, x in written),
    )


def as_text(value: object) -> str:
    """A Python value as it would be typed in a file."""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, Fraction):
        return repr(float(value))
    if isinstance(value, str | numbers.Real | Decimal):
        return str(value)
    if isinstance(value, Sequence):
        return f"[{', '.join(map(as_text, value))}]"
    raise error(f"a term cannot be set to {value!r}", hint="give a number, a date, a list or text")


def overridden(file: tree.File, overrides: Mapping[str, object]) -> tree.File:
    """The file with terms replaced. `autocall[3]` replaces one entry of a list."""
    terms = list(file.terms)
    indices = {key.removeprefix("term."): i for i, key in enumerate(input_names(file).values())}
    for target, value in overrides.items():
        entry = re.fullmatch(r"(.*)\[([0-9]{1,6})\]", target)
        name = entry[1] if entry else target
        if name not in indices:
            hint = did_you_mean(name, indices) or "its terms are: " + (", ".join(indices) or "none")
            raise error(f"{file.source.name} has no term `{name}` to set", hint=hint)
        term = terms[indices[name]]
        formula = parse_formula(as_text(value), f"the value set for {target}")
        if isinstance(formula, tree.PerDate):
            term = replace(term, per_date=formula)
            formula = formula.operand
        items = list(term.value.items) if isinstance(term.value, tree.Items) else []
        if entry:
            if not 1 <= int(entry[2]) <= len(items):
                raise error(
                    f"`{name}` is not written as a list with an entry {entry[2]}", term.span
                )
            items[int(entry[2]) - 1] = formula
            formula = tree.Items(term.value.span, tuple(items))
        elif isinstance(term, tree.Column) or any(
            isinstance(other, tree.Column) and other.table == name for other in terms
        ):
            if not isinstance(formula, tree.Items):
                formula = tree.Items(formula.span, (formula,) * len(items))
            if len(formula.items) != len(items):
                raise error(f"the table has {len(items)} rows", formula.span)
        terms[indices[name]] = replace(term, value=formula)
    return replace(file, terms=tuple(terms))
