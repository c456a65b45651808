"""Splits a file into logical lines and nests them by indentation."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from payoffdsl.base import limits
from payoffdsl.base.errors import Collector, Source, Span

_MARKS = re.compile(r"""#[^\n]*|"[^"\n]*"|(?<!\w)'[^'\n]*'|[][()\n]""")
_STARTS_CLAUSE = re.compile(r"[ \t]*((pay|let|state|on|terms|table|stop)\b|\w+ *=[^=])", re.I)


@dataclass
class LogicalLine:
    """One line, or several while a bracket is open, with the lines indented under it."""

    span: Span
    text: str  # straightened, from the first character of the span to its last
    indent: str
    broken: bool = False
    body: list[LogicalLine] = field(default_factory=list)


def _logical_lines(source: Source, text: str, problems: Collector) -> Iterator[LogicalLine]:
    start = 0
    comment: int | None = None
    opened: list[int] = []
    for mark in _MARKS.finditer(text + "\n"):
        if mark[0] in "([":
            opened.append(mark.start())
            limits.BRACKETS.check(len(opened), Span(source, *mark.span()))
        elif mark[0] in ")]":
            del opened[-1:]
        elif mark[0][0] == "#":
            comment = mark.start()
        elif mark[0] == "\n":
            end = mark.start() if comment is None else comment
            comment = None
            if opened and mark.end() <= len(text) and not _STARTS_CLAUSE.match(text, mark.end()):
                continue
            if opened:
                closer = ")" if text[opened[-1]] == "(" else "]"
                bracket = Span(source, opened[-1], opened[-1] + 1)
                problems.error(
                    "this bracket is never closed", bracket, f"add the missing `{closer}`"
                )
            whole = text[start:end].rstrip()
            if content := whole.lstrip():
                indent = whole[: len(whole) - len(content)]
                span = Span(source, start + len(indent), start + len(whole))
                yield LogicalLine(span, content, indent, broken=bool(opened))
            start = mark.end()
            opened = []


def _depth_order(one: str, other: str) -> int | None:
    """How two indents compare; None if that depends on how wide a tab is."""
    gaps = [len(one.expandtabs(size)) - len(other.expandtabs(size)) for size in (4, 8)]
    orders = {(gap > 0) - (gap < 0) for gap in gaps}
    return orders.pop() if len(orders) == 1 else None


def nest(source: Source, text: str, problems: Collector) -> list[LogicalLine]:
    top: list[LogicalLine] = []
    levels: list[list[LogicalLine]] = [top]
    for line in _logical_lines(source, text, problems):
        if not top:
            top.append(line)
            continue
        in_table = re.match(r"table\b", top[-1].text, re.I)
        if in_table and _depth_order(line.indent, top[0].indent) == 1:
            top[-1].body.append(line)  # pasted rows need not line up
            continue
        order = _depth_order(line.indent, levels[-1][0].indent)
        if order == 1:
            levels.append(levels[-1][-1].body)
            limits.BRACKETS.check(len(levels), line.span)
            order = 0
        while order == -1 and len(levels) > 1:
            if _depth_order(line.indent, levels[-2][0].indent) == 1:
                break
            levels.pop()
            order = _depth_order(line.indent, levels[-1][0].indent)
        if order is None:
            message = "the indentation here mixes tabs and spaces, so its depth is unclear"
            problems.error(message, line.span, "indent with spaces only, or with tabs only")
        elif order != 0:
            message = "the indentation of this line matches none of the lines above it"
            problems.error(message, line.span, "line it up with the clause that it belongs beside")
        levels[-1].append(line)
    return top
