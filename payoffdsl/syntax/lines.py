"""Parses one logical line with Lark."""

from __future__ import annotations

import datetime
import functools
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput

from payoffdsl.base import limits
from payoffdsl.base.errors import Span, error
from payoffdsl.base.files import bundled, cache_folder
from payoffdsl.base.spellings import exact_number, read_dates
from payoffdsl.syntax import tree
from payoffdsl.syntax.mistakes import explain_mistake

_COMPARISONS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_TENOR_UNITS = {"d": "days", "w": "weeks", "m": "months", "y": "years"}
_HEADINGS = ("title", "currency", "calendar", "payment_calendar", "terms", "table")


@dataclass(frozen=True, eq=False)
class Opener(tree.Syntax):
    """A line that ends in a colon: `on`, `if`, `else if` or `else`."""

    kind: str
    subject: tree.Expr | None
    inline: tree.Statement | None


def _cache_file() -> str | bool:
    """Building the parser's tables is a third of `payoff check`. Lark would keep them in the shared
    temporary folder, which is no place for a pickle; it checks by itself that they are current."""
    folder = cache_folder()
    return str(folder / "parser") if folder else False


@functools.cache
def _parser() -> Lark:
    grammar = (bundled("grammars") / "payoff.lark").read_text(encoding="utf-8")
    starts = ["top", "term", "statement", "formula"]
    return Lark(grammar, parser="lalr", start=starts, propagate_positions=True, cache=_cache_file())


def parse_line(text: str, span: Span, start: str) -> tree.Syntax:
    try:
        parsed = _parser().parse(text, start=start)
    except UnexpectedInput as cause:
        raise explain_mistake(cause, text, span, start) from None
    built: tree.Syntax = _build(parsed, span, 0)
    return built


def _words(token: str) -> str:
    return " ".join(token.lower().split())


def _unquoted(token: str) -> str:
    return token[1:-1] if token[0] in "\"'" else token.strip()


def _unit(token: str) -> str:
    unit = _words(token).replace("trading", "business").removeprefix("calendar ")
    return unit.removesuffix("s") + "s"


def _build(node: Any, line: Span, depth: int) -> Any:
    if not isinstance(node, Tree):
        return node

    def span_of(part: Any) -> Span:
        return Span(line.source, line.start + part.start_pos, line.start + part.end_pos)

    span = line if node.meta.empty else span_of(node.meta)
    limits.FORMULA_DEPTH.check(depth, span)
    parts: Any = [str(node.data), *(_build(child, line, depth + 1) for child in node.children)]
    match parts:
        case ["formula" | "group", inner]:
            return inner
        case ["number", token]:
            if (value := exact_number(token)) is None:
                raise limits.DIGITS.exceeded(span)
            return tree.Number(span, value)
        case ["date", token]:
            try:
                return tree.DateLiteral(span, datetime.date(*map(int, token.split("-"))))
            except ValueError as cause:
                message = f"{token} is not a date: {cause}"
                raise error(message, span, "dates are written year-month-day") from None
        case ["worded_date", token]:
            return tree.DateLiteral(span, read_dates([str(token)], lambda _: span)[0])
        case ["tenor", token]:
            count = tree.Number(span, exact_number(token[:-1]) or Fraction(0))
            return tree.PeriodOf(span, count, _TENOR_UNITS[token[-1].lower()])
        case ["text", token]:
            return tree.Text(span, _unquoted(token))
        case ["chooses", token]:
            return tree.Chooses(span, token.lower().split()[-2])
        case ["name", token]:
            return tree.Name(span, str(token))
        case ["items", *items]:
            return tree.Items(span, tuple(items))
        case ["unary", "-" | "+" as sign, tree.Number(value=value)]:
            return tree.Number(span, -value if sign == "-" else value)
        case ["unary", op, operand]:
            return tree.Unary(span, op.lower(), operand)
        case ["binary", left, op, right]:
            return tree.Binary(span, op.lower().replace("of", "*"), left, right)
        case ["compare", *chain]:
            ops = tuple(_COMPARISONS.get(op, str(op)) for op in chain[1::2])
            return tree.Compare(span, ops, tuple(chain[::2]))
        case ["between", middle, low, _, high]:
            return tree.Compare(span, ("<=", "<="), (low, middle, high))
        case ["stepping", start, way, step, limit]:
            return tree.Stepping(span, start, -1 if way.lower()[0] == "f" else 1, step, limit)
        case ["yearly", rate, day_count, since]:
            return tree.Yearly(span, rate, day_count and str(day_count), since)
        case ["weekday_of", words, _, within]:
            return tree.Weekday(span, _words(words), within)
        case ["conditional", then, condition, otherwise]:
            return tree.Conditional(span, then, condition, otherwise)
        case ["at", operand, when]:
            return tree.At(span, operand, when)
        case ["index", operand, position]:
            return tree.Index(span, operand, position)
        case ["period", count, unit]:
            return tree.PeriodOf(span, count, _unit(unit))
        case ["call", name, *arguments]:
            return tree.Call(span, tree.Name(span_of(name), name.lower()), tuple(arguments))
        case ["over", name, operand, schedule, since]:
            return tree.Over(span, tree.Name(span_of(name), name.lower()), operand, schedule, since)
        case ["compounded", name, operand, _, start, end, *rest]:
            if name.lower() != "compounded":
                hint = f"write `{name}(X over every day from A until B)`"
                raise error(
                    "only `compounded` takes `from` and `until` like this", span_of(name), hint
                )
            pairs = zip(rest[::2], rest[1::2], strict=True)
            given = tuple(tree.Convention(span_of(word), word.lower(), x) for word, x in pairs)
            return tree.Compounded(span, operand, start, end, given)
        case ["every", step, word, start, end]:
            if isinstance(step, Token) and step.type == "WEEKDAY":
                step = tree.Weekday(span_of(step), _words(step), None)
            elif isinstance(step, Token):
                step = tree.PeriodOf(span_of(step), tree.Number(span, Fraction(1)), _unit(step))
            return tree.Every(span, step, word.type == "FROM", start, end)
        case ["continuously", word, start, end]:
            return tree.Every(span, None, word.type == "FROM", start, end)
        case ["with_options", operand, *options]:
            return tree.WithOptions(span, operand, tuple(options))
        case ["calendar_option", token]:
            return tree.DateOption(span, "calendar", _unquoted(token))
        case ["roll_option" | "month_end_option" | "stub_option" as rule, token]:
            words = _words(token).removeprefix("with ").removesuffix(" stub")
            return tree.DateOption(span, rule.removesuffix("_option"), words)
        case ["except_option" | "weekday_option" as rule, token]:
            words = _words(token).replace("the ", "").partition(" ")[2]
            return tree.DateOption(span, rule.removesuffix("_option"), words)
        case ["term", name, tree.PerDate(operand=value) as per_date]:
            return tree.Term(span_of(name), str(name), value, value.span, per_date=per_date)
        case ["term", name, value]:
            return tree.Term(span_of(name), str(name), value, span_of(node.children[1].meta))
        case ["let" | "state" | "assign" as rule, name, value]:
            kind = {"let": tree.Let, "state": tree.State, "assign": tree.Assign}[rule]
            return kind(span_of(name), str(name), value)
        case ["pay", amount, currency, when, label]:
            label = _unquoted(label) if label else tree.UNLABELLED
            return tree.Pay(span, amount, when, label, currency and currency.upper())
        case ["stop"]:
            return tree.Stop(span)
        case ["require", condition, message]:
            return tree.Require(span, condition, _unquoted(message) if message else "")
        case ["block" | "if_line" | "else_if_line" as rule, subject, inline]:
            return Opener(span, rule, subject, inline)
        case ["else_line", inline]:
            return Opener(span, "else_line", None, inline)
        case ["underlying", name, alias]:
            written = name.replace("/", "") if name.type == "PAIR" else _unquoted(name)
            return tree.Underlying(span_of(name), written, alias and str(alias))
        case ["underlyings" | "holidays" as rule, *items]:
            return tree.Heading(span, rule, parts=tuple(items))
        case ["roll", rule]:
            return tree.Heading(span, "roll", _words(rule))
        case [rule, *tokens] if rule in _HEADINGS:
            if not tokens:
                return tree.Heading(span, rule)
            return tree.Heading(span_of(tokens[0]), rule, _unquoted(tokens[0]))
    raise AssertionError(f"the grammar rule {node.data} has no syntax node")
