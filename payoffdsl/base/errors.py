"""Mistakes in a user's input, each with its location and a suggested fix."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

_SHOWN_WIDTH = 120  # characters of a long line that a message quotes: about a terminal's width
_LEAST_LIKENESS = 0.65  # difflib's ratio: one wrong letter in three still gets a suggestion
_LONGEST_COMPARED = 80  # characters of a name, since difflib's time grows with their square


@dataclass(frozen=True)
class Source:
    """A file's name and text."""

    name: str
    text: str = field(repr=False)

    def line_span(self, line: int) -> Span:
        """The whole of a line, counted from 1, less its indentation."""
        lines = self.text.split("\n")
        line = max(1, min(line, len(lines)))
        start = sum(len(earlier) + 1 for earlier in lines[: line - 1])
        content = lines[line - 1]
        return Span(self, start + len(content) - len(content.lstrip()), start + len(content))


@dataclass(frozen=True)
class Span:
    """The characters of a source from `start` up to `end`, counted from 0."""

    source: Source = field(repr=False)
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    @property
    def text(self) -> str:
        return " ".join(self.source.text[self.start : self.end].split())

    def excerpt(self) -> list[str]:
        """The line and a row of carets under this span."""
        offset = self.column - 1
        content = self.source.text[self.start - offset :].split("\n", 1)[0]
        skip = max(0, offset - _SHOWN_WIDTH // 2) if len(content) > _SHOWN_WIDTH else 0
        shown = "".join(c if c.isprintable() else " " for c in content[skip : skip + _SHOWN_WIDTH])
        carets = "^" * max(1, min(self.end - self.start, len(shown) - offset + skip))
        margin = " " * len(str(self.line))
        return [
            f"{margin}--> {self.source.name}:{self.line}:{self.column}",
            f"{self.line} | {shown}",
            f"{margin} | {' ' * (offset - skip)}{carets}",
        ]


@dataclass(frozen=True)
class Diagnostic:
    """One error or warning. `str()` gives the text that the command prints."""

    message: str
    span: Span | None = None
    hint: str | None = None
    severity: Literal["error", "warning"] = "error"

    def __str__(self) -> str:
        lines = [f"{self.severity}: {self.message}"]
        if self.span is not None:
            lines += self.span.excerpt()
        if self.hint:
            lines.append(f"  help: {self.hint}")
        return "\n".join(lines)

    def one_line(self) -> str:
        span = self.span
        location = f"{span.source.name}:{span.line}:{span.column}: " if span else ""
        return location + self.message + (f" ({self.hint})" if self.hint else "")


class PayoffError(Exception):
    """Something is wrong with the input. Any other exception is a fault in payoffdsl."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class LimitError(PayoffError):
    """The input is too large. Checking stops at once instead of looking for further mistakes."""


def error(message: str, span: Span | None = None, hint: str | None = None) -> PayoffError:
    return PayoffError([Diagnostic(message, span, hint)])


def warning(message: str, span: Span | None = None, hint: str | None = None) -> Diagnostic:
    return Diagnostic(message, span, hint, "warning")


def did_you_mean(name: str, known: Iterable[str]) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    wanted = name.lower()[:_LONGEST_COMPARED]
    close = difflib.get_close_matches(wanted, by_lower_case, n=1, cutoff=_LEAST_LIKENESS)
    return f"did you mean `{by_lower_case[close[0]]}`?" if close else None


class Collector:
    """Gathers diagnostics so that all are reported at once, each mistake only once."""

    MOST = 25  # errors after which checking stops: more would scroll the first out of sight

    def __init__(self) -> None:
        self._diagnostics: dict[object, Diagnostic] = {}

    def add(self, *diagnostics: Diagnostic) -> None:
        for item in diagnostics:
            # A mistake inside a schedule recurs on every date, with only the numbers changed.
            kind = "".join(filter(str.isalpha, item.message))
            self._diagnostics.setdefault((item.span, kind) if item.span else item.message, item)
        if len(self._diagnostics) >= self.MOST and len(self.errors) >= self.MOST:
            raise LimitError(self.errors)

    def error(self, message: str, span: Span | None = None, hint: str | None = None) -> None:
        self.add(Diagnostic(message, span, hint))

    def warn(self, message: str, span: Span | None = None, hint: str | None = None) -> None:
        self.add(warning(message, span, hint))

    def _of(self, severity: str) -> tuple[Diagnostic, ...]:
        chosen = (item for item in self._diagnostics.values() if item.severity == severity)
        return tuple(sorted(chosen, key=lambda item: item.span.start if item.span else 0))

    @property
    def errors(self) -> tuple[Diagnostic, ...]:
        return self._of("error")

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._of("warning")

    def raise_errors(self) -> None:
        if self.errors:
            raise PayoffError(self.errors)

    def __enter__(self) -> None:
        """`with collector:` notes a mistake raised in the block and carries on after it."""

    def __exit__(self, kind: object, raised: BaseException | None, traceback: object) -> bool:
        if isinstance(raised, PayoffError) and not isinstance(raised, LimitError):
            self.add(*raised.diagnostics)
            return True
        return False
