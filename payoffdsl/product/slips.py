"""Formulas that are legal, but are usually a slip."""

from __future__ import annotations

import re
from collections.abc import Iterator
from fractions import Fraction

from payoffdsl.base.errors import Diagnostic, Span, warning
from payoffdsl.graph.nodes import Node
from payoffdsl.product import values
from payoffdsl.product.functions import REDUCTIONS
from payoffdsl.product.terms import literal_numbers
from payoffdsl.product.values import Value
from payoffdsl.syntax import tree

_LEAST_SUM = 20  # a plain number this large is taken for money: it is no rate or participation


class Slips:
    """It sees each formula whenever that is worked out. A slip is one that looks so every time."""

    def __init__(self, file: tree.File) -> None:
        self._terms = {term.name: term.value for term in file.terms}
        self._written = file
        self._slips: dict[tree.Expr, Diagnostic | None] = {}

    def _see(self, expr: tree.Expr, is_slip: bool, message: str, hint: str) -> None:
        if not is_slip:
            self._slips[expr] = None
        elif expr not in self._slips:
            self._slips[expr] = warning(message, expr.span, hint)

    def see_pair(self, expr: tree.Binary | tree.Compare, left: Value, right: Value) -> None:
        """Notes two sides that are the same, as in `A / initial` after `let initial = A`."""
        first = values.entries(left)[0]
        is_same = isinstance(first, Node) and not first.static and left == right
        is_same = is_same and not any(isinstance(part, tree.At) for part in expr.walk())
        hint = "a `let` is worked out again on each date; fix it with `at`, as in `A at start`"
        self._see(expr, is_same, "both sides of this are always the same", hint)

    def see_arithmetic(self, expr: tree.Binary, left: Value, right: Value) -> None:
        if expr.op in ("/", "-"):
            self.see_pair(expr, left, right)

    def see_call(self, expr: tree.Call, first: Value) -> None:
        """Notes a reduction of a single level, such as `any(A < 60)` with no `over`."""
        name = expr.function.name
        is_one = len(expr.arguments) == 1
        is_slip = name in REDUCTIONS and is_one and isinstance(first, Node) and not first.static
        hint = "to watch other dates too, add `over` and a schedule"
        self._see(expr, is_slip, f"this `{name}` has one value, of this date alone", hint)

    def _number(self, expr: tree.Syntax) -> tree.Number | None:
        """The number that this is, if it is written out here or as a term."""
        written = self._terms.get(expr.name) if isinstance(expr, tree.Name) else expr
        return written if isinstance(written, tree.Number) else None

    def _is_sum(self, expr: tree.Expr) -> bool:
        number = self._number(expr)
        return bool(number and number.value >= _LEAST_SUM and not _is_percent(number))

    def _is_rate(self, expr: tree.Expr) -> bool:
        if isinstance(expr, tree.Binary) and expr.op == "*":  # as in `coupon * n`
            texts = expr.left.span.text, expr.right.span.text
            return "n" in texts and (self._is_rate(expr.left) or self._is_rate(expr.right))
        number = self._number(expr.operand if isinstance(expr, tree.PerDate) else expr)
        return bool(number and number.value and _is_percent(number))

    def _as_written(self, node: tree.Syntax) -> Diagnostic | None:
        match node:
            case tree.Binary(op="+" | "-", left=a, right=b) if (
                self._is_sum(a) and self._is_rate(b)
            ) or (self._is_sum(b) and self._is_rate(a)):
                whole, rate = (x.span.text for x in ((a, b) if self._is_sum(a) else (b, a)))
                hint = f"did you mean `{whole} * (1 {node.op} {rate})`?"
                return warning(f"`{rate}` is a percentage, but not of `{whole}`", node.span, hint)
            case tree.Conditional(
                then=tree.Binary(op="+", left=par) as then, otherwise=tree.Number(value=0)
            ) if self._is_sum(par) and not _is_bracketed(then.span):
                hint = "put brackets round the part that the `if` is meant for"
                return warning(f"this `if` takes `{par.span.text}` away too", node.span, hint)
            case tree.Binary(
                op="*", left=tree.Items(items=[_]), right=tree.Number(value=count)
            ) if count > 1 and count % 1 == 0:
                hint = "write every entry out, or use `falling by`"
                return warning("this multiplies the entry, and does not repeat it", node.span, hint)
            case tree.Binary(op="+", left=tree.Items(), right=tree.Items()):
                hint = "to join them, write one list"
                return warning("this adds two lists entry by entry", node.span, hint)
        return None

    def warnings(self) -> list[Diagnostic]:
        file = self._written
        nodes = (
            x for item in (*file.terms, *file.lets, *file.states, *file.blocks) for x in item.walk()
        )
        return [*filter(None, (*self._slips.values(), *map(self._as_written, nodes)))]


def _is_percent(number: tree.Number) -> bool:
    return re.search("%|bp", number.span.text, re.I) is not None


def _is_bracketed(span: Span) -> bool:
    text = span.source.text
    return text[: span.start].rstrip().endswith("(") and text[span.end :].lstrip().startswith(")")


def mistyped_overrides(written: tree.File, overridden: tree.File) -> Iterator[Diagnostic]:
    """Warns of `--set coupon=4`, for a term that is written in %."""
    news = literal_numbers(overridden)
    for name, old in literal_numbers(written).items():
        new = news.get(name, old)
        # Ten times the old value and at least 25%, or 200% if that was zero, is hardly meant.
        least = max(10 * abs(old.value), Fraction(1, 4)) if old.value else 2
        if _is_percent(old) and not _is_percent(new) and abs(new.value) >= least:
            term = name.removeprefix("term.")
            message = f"`{term}` is written in %, and is set to {float(new.value):.0%}"
            yield warning(message, old.span, f"did you mean {new.span.text}%?")
