"""Assembles parsed lines into a file's syntax tree, reporting every bad line."""

from __future__ import annotations

import re
from typing import TypeVar

from payoffdsl.base import limits
from payoffdsl.base.errors import Collector, Source, Span, error
from payoffdsl.base.recursion import room_to_recurse
from payoffdsl.base.text import source_of, straighten
from payoffdsl.syntax import tree
from payoffdsl.syntax.layout import LogicalLine, nest
from payoffdsl.syntax.lines import Opener, parse_line
from payoffdsl.syntax.mistakes import check_commas
from payoffdsl.syntax.tables import read_table

T = TypeVar("T")


def parse(source: Source, problems: Collector) -> tree.File:
    """The tree of every line that parses. The others are reported to `problems`."""
    return _Assembler(source, problems).file()


@room_to_recurse()
def parse_formula(text: str, name: str) -> tree.Expr:
    """A value given outside the file, such as by `--set`."""
    source = source_of(text, name, limits.PRODUCT_BYTES)
    problems = Collector()
    lines = nest(source, straighten(source.text), problems)
    if len(lines) != 1 or lines[0].body:
        raise error(f"{name} needs one value", Span(source, 0, len(source.text)))
    problems.raise_errors()
    formula = parse_line(lines[0].text, lines[0].span, "formula")
    check_commas(lines[0].text, lines[0].span, problems)
    problems.raise_errors()
    assert isinstance(formula, tree.Expr)
    return formula


def _pairs_joined(text: str) -> str:
    """`AUD/USD` is the underlying AUDUSD, unless AUD is a name too. Later spans do not shift."""
    declared = " ".join(re.findall(r"(?im)^underlyings?\b.*", text))
    names = set(re.findall(r"\w+", declared.replace("/", "")))
    names.update(re.findall(r"(\w+) *=(?!=)", text))

    def joined(match: re.Match[str]) -> str:
        base, home = match.groups()
        return f"{base}{home} " if base and base + home in names and base not in names else match[0]

    return re.sub(
        r'"[^"\n]*"|^(?i:underlying).*|\b([A-Z]{3})/([A-Z]{3})\b', joined, text, flags=re.M
    )


class _Assembler:
    def __init__(self, source: Source, problems: Collector) -> None:
        self.source = source
        self.problems = problems
        self.headings: dict[str, tree.Heading] = {}
        self.items: list[tree.Syntax] = []

    def file(self) -> tree.File:
        for line in nest(self.source, _pairs_joined(straighten(self.source.text)), self.problems):
            with self.problems:
                self.top_line(line)
        values = [term.value for term in self.all(tree.Term)]
        entries = [
            x
            for value in values
            for x in (value.items if isinstance(value, tree.Items) else [value])
        ]
        literals = [entry.span for entry in entries if isinstance(entry, tree.Number)]
        return tree.File(
            self.source,
            self.headings,
            self.all(tree.Term),
            self.all(tree.Let),
            self.all(tree.State),
            self.all(tree.Require),
            self.all(tree.Block),
            tuple(sorted(literals, key=lambda span: span.start)),
        )

    def all(self, kind: type[T]) -> tuple[T, ...]:
        return tuple(item for item in self.items if isinstance(item, kind))

    def parsed(self, line: LogicalLine, start: str) -> tree.Syntax | None:
        if line.broken:
            return None
        with self.problems:
            node = parse_line(line.text, line.span, start)
            check_commas(line.text, line.span, self.problems)
            opens = isinstance(node, Opener) and node.inline is None
            if opens or (isinstance(node, tree.Heading) and node.kind in ("terms", "table")):
                if not line.body:
                    hint = "indent the lines that belong under it"
                    self.problems.error("nothing is indented under this line", line.span, hint)
            elif line.body:
                message = "the indentation here is deeper than that of the line above"
                hint = "line the two up; a formula may run over several lines inside brackets"
                self.problems.error(message, line.body[0].span, hint)
            return node
        return None

    def top_line(self, line: LogicalLine) -> None:
        match self.parsed(line, "top"):
            case None if line.text.lower().startswith("on"):
                self.statements(line.body)
            case None:
                pass
            case tree.Heading(kind="terms"):
                parsed = (self.parsed(row, "term") for row in line.body)
                self.items += [term for term in parsed if term]
            case tree.Heading(kind="table") as heading:
                self.items += read_table(heading, line.body) if line.body else []
            case tree.Heading(kind=kind) as heading:
                earlier = self.headings.get(kind)
                if earlier and kind != "holidays":
                    message = f"this was already given on line {earlier.span.line}"
                    raise error(message, line.span, "keep one of the two lines")
                parts = (*(earlier.parts if earlier else ()), *heading.parts)
                self.headings[kind] = tree.Heading(heading.span, kind, heading.text, parts)
            case Opener(subject=tree.Expr() as schedule) as opener:
                self.items.append(tree.Block(opener.span, schedule, self.body(opener, line)))
            case item:
                self.items.append(item)

    def body(self, opener: Opener, line: LogicalLine) -> tuple[tree.Statement, ...]:
        return (opener.inline,) if opener.inline else self.statements(line.body)

    def statements(self, lines: list[LogicalLine]) -> tuple[tree.Statement, ...]:
        """Built last line first, so that each `else` is ready when its `if` is reached."""
        built: list[tree.Statement] = []
        otherwise: tuple[tree.Statement, ...] = ()
        waiting: LogicalLine | None = None
        chained = 0
        for line in reversed(lines):
            node = self.parsed(line, "statement")
            if waiting and node and not (isinstance(node, Opener) and node.subject):
                self.stray_else(waiting)
            rest = otherwise
            waiting = None
            otherwise = ()
            if node is None:
                self.statements(line.body)
            elif isinstance(node, Opener):
                clause = self.body(node, line)
                if node.subject:
                    clause = (tree.If(node.span, node.subject, clause, rest),)
                if node.kind == "if_line":
                    built += clause
                    chained = 0
                else:
                    waiting = line
                    otherwise = clause
                    chained += 1
                    limits.FORMULA_DEPTH.check(chained, line.span)
            elif isinstance(node, tree.Statement):
                built.append(node)
        if waiting:
            self.stray_else(waiting)
        return tuple(reversed(built))

    def stray_else(self, line: LogicalLine) -> None:
        hint = "give it the same indentation as its `if`"
        self.problems.error("this `else` has no `if` just above it", line.span, hint)
