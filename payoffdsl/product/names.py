"""Checks every name in a file, in clauses that never run too, and notes which are unused."""

from __future__ import annotations

import re
from collections.abc import Iterable

from payoffdsl.base.calendars import WEEKDAYS
from payoffdsl.base.errors import Collector, Span, did_you_mean
from payoffdsl.product.functions import FUNCTIONS, REDUCTIONS
from payoffdsl.syntax import tree
from payoffdsl.syntax.mistakes import ISSUER_CALL, ISSUER_CALL_HINT

BUILT_IN = ("today", "previous", "n", "spot", "true", "false")
_UNRESERVED = ("last", *WEEKDAYS)  # a file's own name of this spelling comes first
_DEFINITION = re.compile(r"^\s*(?:let|state)?\s*(\w+)\s*=|^\s*table\s+(\w+.*\n\s*.*)", re.I | re.M)
_DAY_COUNT = re.compile(r"act(ual)?_?(360|365f?|365fixed|act(ual)?)", re.I)


def is_day_count(name: str) -> bool:
    return _DAY_COUNT.fullmatch(name) is not None


class NameChecker:
    def __init__(self, file: tree.File, problems: Collector) -> None:
        self.file = file
        self.problems = problems
        self.defined: dict[str, tree.Syntax] = {}
        self.used: set[str] = set()
        # A name on a line that did not parse is not reported again as unknown.
        self.excused: set[str] = set()
        for mistake in problems.errors:
            lines = [file.source.line_span(mistake.span.line).text] if mistake.span else []
            lines += [a + " " + b for a, b in _DEFINITION.findall(file.source.text)]
            self.excused.update(re.findall(r"\w+", " ".join(lines)))

    def check(self) -> None:
        file = self.file
        for underlying in file.underlyings:
            for name in filter(None, (underlying.name, underlying.alias)):
                self.define(name, underlying)
        later = {binding.name for binding in (*file.terms, *file.lets, *file.states)}
        for term in file.terms:
            self.formula(term.value, set(), later)
            for part in term.per_date.children() if term.per_date else ():
                if isinstance(part, tree.Expr) and part.span != term.written:
                    self.formula(part, set(), later)
            self.define(term.name, term)
        for binding in (*file.lets, *file.states):
            self.define(binding.name, binding)
        for binding in (*file.lets, *file.states):
            self.formula(binding.value, set())
        self.statements((*file.requires, *file.blocks), set())
        columns = [term for term in file.terms if isinstance(term, tree.Column)]
        first_columns = {column.table: column for column in reversed(columns)}.values()
        for name, node in self.defined.items():
            if (
                isinstance(node, tree.Binding)
                and name not in self.used
                and node not in first_columns
            ):
                hint = "remove it, or add the clause that needs it"
                self.problems.warn(f"`{name}` is never used", node.span, hint)

    def define(self, name: str, node: tree.Syntax) -> None:
        earlier = self.defined.setdefault(name, node)
        if name in BUILT_IN:
            self.reserved(name, node.span)
        elif earlier is not node and not (
            isinstance(earlier, tree.Column)
            and isinstance(node, tree.Column)
            and earlier.table != node.table
        ):
            message = f"`{name}` is already defined on line {earlier.span.line}"
            self.problems.error(message, node.span, "give one of them another name")

    def reserved(self, name: str, span: Span) -> None:
        self.problems.error(f"`{name}` is a word of the language", span, "choose another name")

    def statements(self, body: Iterable[tree.Statement], local: set[str]) -> set[str]:
        local = set(local)
        for statement in body:
            for part in statement.children():
                if isinstance(part, tree.Expr):
                    self.formula(part, local)
            match statement:
                case tree.Block():
                    self.statements(statement.body, set())
                case tree.If():
                    then = self.statements(statement.then, local)
                    local = then & self.statements(statement.otherwise, local)
                case tree.Let(name=name) if name in BUILT_IN:
                    self.reserved(name, statement.span)
                case tree.Let(name=name):
                    if isinstance(self.defined.get(name), tree.State | tree.Underlying):
                        self.define(name, statement)
                    local.add(name)
                case tree.Assign():
                    self.assignment(statement, local)
        return local

    def assignment(self, statement: tree.Assign, local: set[str]) -> None:
        name = statement.name
        if isinstance(self.defined.get(name), tree.State) or name in self.excused:
            return
        hint = f"declare it above the blocks with `state {name} = 0`"
        if name in self.defined or name in local:
            message = f"`{name}` is not a state, so it cannot be changed"
        else:
            message = f"there is no state `{name}`"
            states = [state.name for state in self.file.states]
            hint = did_you_mean(name, states) or f"{hint}, or write `let {name} = ...`"
        self.problems.error(message, statement.span, hint)

    def formula(self, expr: tree.Expr, local: set[str], later: Iterable[str] = ()) -> None:
        functions: set[tree.Syntax] = set()
        for node in expr.walk():
            if isinstance(node, tree.Call | tree.Over):
                functions.add(node.function)
                self.call(node)
            if isinstance(node, tree.Over | tree.At):
                self.frozen(node, local)
            if isinstance(node, tree.Name) and node not in functions:
                self.name(node, local, later)

    def name(self, node: tree.Name, local: set[str], later: Iterable[str]) -> None:
        name = node.name
        if name in local:
            return
        self.used.add(name)
        if name in self.defined or name.lower() in (*BUILT_IN, *_UNRESERVED) or is_day_count(name):
            return
        if name in later:
            hint = "a term may use only the terms above it; a formula goes in a `let`"
            self.problems.error(f"`{name}` is not a term defined above this one", node.span, hint)
        elif re.search("issuer.*call|callable", name, re.I):
            self.problems.error(ISSUER_CALL, node.span, ISSUER_CALL_HINT)
        elif name not in self.excused:
            guess = did_you_mean(name, [*self.defined, *local, *BUILT_IN])
            hint = guess or "define it under `terms:`, or with `let` or `state`, before it is used"
            self.problems.error(f"`{name}` is not defined", node.span, hint)

    def call(self, node: tree.Call | tree.Over) -> None:
        name, span = node.function.name, node.function.span
        if name == "compounded":
            self.problems.error(
                "`compounded` needs a period",
                span,
                "write `compounded(SOFR from previous until today)`",
            )
        elif name not in FUNCTIONS:
            others = {
                "mean": "average",
                "avg": "average",
                "worst": "min",
                "best": "max",
            }
            hint = did_you_mean(others.get(name, name), FUNCTIONS)
            hint = hint or "the functions are " + ", ".join(FUNCTIONS)
            self.problems.error(f"there is no function `{name}`", span, hint)
        elif isinstance(node, tree.Over):
            if name not in REDUCTIONS:
                hint = "`over` goes with " + ", ".join(REDUCTIONS)
                self.problems.error(f"`{name}` cannot be taken over dates", span, hint)
        elif not FUNCTIONS[name].fewest <= len(node.arguments) <= FUNCTIONS[name].most:
            message = f"`{name}` cannot take {len(node.arguments)} arguments"
            self.problems.error(message, node.span, f"write `{FUNCTIONS[name].usage}`")

    def frozen(self, node: tree.Over | tree.At, local: set[str]) -> None:
        """A block's `let` has one value, so asking for it on other dates is surely a slip."""
        names = [part.name for part in node.operand.walk() if isinstance(part, tree.Name)]
        moves = any(isinstance(part, tree.Text) for part in node.operand.walk()) or any(
            name.lower() in ("spot", "today", "previous")
            or isinstance(self.defined.get(name), tree.Let | tree.State | tree.Underlying)
            for name in names
            if name not in local
        )
        if not moves and (held := next((name for name in names if name in local), None)):
            message = (
                f"`{held}` was worked out once, in this block, so it is the same on every date"
            )
            self.problems.warn(message, node.span, f"move `let {held} = ...` above the blocks")
