"""Reads the rows of a `table`, as they come when pasted from a term sheet."""

from __future__ import annotations

import re

from payoffdsl.base import spellings
from payoffdsl.base.errors import Span, error
from payoffdsl.syntax import tree
from payoffdsl.syntax.layout import LogicalLine

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CELL = re.compile(
    rf"\d\d?(?:st|nd|rd|th)? +{_MONTH},? +\d{{4}}|{_MONTH} +\d\d?(?:st|nd|rd|th)?,? +\d{{4}}"
    r"|\d{4}-\d\d?-\d\d?|[-+]?\d[\d_.']*(?:,\d[\d.]*)*(?: ?%| ?bps?\b)?(?![^\s|;,])|[^\s|;,]+",
    re.I,
)
_BLANKS = ("-", "--", "n/a", "na", "n.a.", "none")
_TRUTHS = {"true": "true", "yes": "true", "false": "false", "no": "false"}


def _cells(row: LogicalLine, commas_separate: bool) -> list[tuple[str, Span]]:
    text = row.text.replace(",", ";") if commas_separate else row.text
    source = row.span.source
    start = row.span.start
    return [(m[0], Span(source, start + m.start(), start + m.end())) for m in _CELL.finditer(text)]


def _column(cells: list[tuple[str, Span]], is_first: bool) -> tuple[tree.Expr, ...]:
    built: dict[Span, tree.Expr] = {}
    for text, span in [] if is_first else cells:
        if text.lower() in _BLANKS:
            built[span] = tree.Blank(span)
        elif text.lower() in _TRUTHS:
            built[span] = tree.Name(span, _TRUTHS[text.lower()])
    texts = [text for text, span in cells if span not in built]
    spans = [span for _, span in cells if span not in built]
    if is_first or any(spellings.is_date(text) and not spellings.is_number(text) for text in texts):
        days = spellings.read_dates(texts, spans.__getitem__)
        built.update({s: tree.DateLiteral(s, day) for s, day in zip(spans, days, strict=True)})
    else:
        numbers = spellings.read_numbers(texts, spans.__getitem__, ".")
        built.update({s: tree.Number(s, value) for s, value in zip(spans, numbers, strict=True)})
    return tuple(built[span] for _, span in cells)


def read_table(heading: tree.Heading, lines: list[LogicalLine]) -> list[tree.Term]:
    """The table's schedule, then its columns, as terms."""
    lines = [line for line in lines if not re.fullmatch(r"[-=|+:\s]+", line.text)]
    if len(lines) < 2:
        hint = "indent a row of column names under it, then one row for each date"
        raise error(f"the table `{heading.text}` has no rows", heading.span, hint)
    commas_separate = re.search(r",\S", lines[0].text) is not None
    header, *rows = (_cells(line, commas_separate) for line in lines)
    for name, span in header or [("", lines[0].span)]:
        if not name.isidentifier():
            hint = "the first row names the columns, one word each, such as `date payment barrier`"
            raise error(f"`{name}` cannot name a column", span, hint)
    for row, line in zip(rows, lines[1:], strict=True):
        if len(row) != len(header):
            message = f"this row has {len(row)} cells, but the table has {len(header)} columns"
            raise error(message, line.span, "put `-` in an empty cell; a column's name is one word")
    columns = [
        tree.Items(span, _column([row[index] for row in rows], index == 0))
        for index, (_, span) in enumerate(header)
    ]
    return [
        tree.Term(heading.span, heading.text, columns[0], None),
        *(
            tree.Column(span, name, column, None, heading.text)
            for (name, span), column in zip(header, columns, strict=True)
        ),
    ]
