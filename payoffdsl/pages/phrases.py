"""A product's formulas in plain words."""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable, Sequence

from payoffdsl.answers.figures import amount
from payoffdsl.answers.units import percent_terms
from payoffdsl.graph.nodes import Node
from payoffdsl.product.payoff import Payoff
from payoffdsl.product.values import Day, Schedule, Value, Watch, entries
from payoffdsl.syntax import tree

# Each comparison in words: for a level, and for a count.
_RELATIONS = {
    ">=": ("at or above", "at least"),
    ">": ("above", "more than"),
    "<=": ("at or below", "at most"),
    "<": ("below", "less than"),
    "==": ("exactly", "exactly"),
    "!=": ("other than", "other than"),
}
_SIGNS = {"+": "+", "-": "−", "*": "×", "/": "÷", "^": "to the power of"}
# How tightly each operator binds, which decides where brackets are needed.
_BINDING = {"or": 0, "and": 1, "+": 3, "-": 3, "*": 4, "/": 4, "^": 5}
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
}  # fmt: skip
_BUILT_IN = {
    "today": "that date",
    "previous": "the previous date",
    "n": "the number of dates so far",
    "last": "it is the last date",
    "spot": "each underlying's level",
    "true": "yes",
    "false": "no",
}
_OF_ONE = {
    "min": "the lowest of {}",
    "max": "the highest of {}",
    "sum": "the sum of {}",
    "average": "the average of {}",
    "abs": "the size of {}, up or down",
    "sqrt": "the square root of {}",
    "log": "the logarithm of {}",
    "ln": "the logarithm of {}",
    "exp": "the exponential of {}",
    "floor": "{}, rounded down",
    "round": "{}, rounded",
    "any": "for at least one underlying, {}",
    "all": "for every underlying, {}",
    "count": "the number of underlyings for which {}",
    "first": "the first of {}",
    "last": "the last of {}",
    "highest": "the underlying with the highest of {}",
    "lowest": "the underlying with the lowest of {}",
}
_OF_TWO = {
    "min": "the lower of {} and {}",
    "max": "the higher of {} and {}",
    "round": "{}, rounded to {} decimals",
    "floor": "{}, rounded down to {} decimals",
    "days": "the days from {} to {}",
    "years": "the part of a year from {} to {}",
    "rank": "number {1}, counting from the lowest, of {0}",
    "pick": "{}, taken for {}",
    "highest": "the underlying with the highest of {}, among {}",
    "lowest": "the underlying with the lowest of {}, among {}",
}
_OVER = {
    "any": "{0} at any {1}",
    "all": "{0} at every {1}",
    "count": "the number of times that {0}, at each {1}",
    "min": "the lowest value of {0} at any {1}",
    "max": "the highest value of {0} at any {1}",
    "sum": "the sum of {0} at each {1}",
    "average": "the average of {0} at each {1}",
}
_EACH = "each underlying's performance"
_LONGEST_INLINE = 60  # characters; a longer formula is named where it is used, and defined apart
_MOST_DATES_LISTED = 2  # a longer list is given by its first and last entries
_MOST_NUMBERS_LISTED = 24  # likewise: two years of monthly barriers


def in_words(day: datetime.date) -> str:
    return f"{day.day} {day:%B %Y}"


def listed(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def ordinal(count: float) -> str:
    is_in_the_teens = count % 100 // 10 == 1
    ending = "th" if is_in_the_teens else {1: "st", 2: "nd", 3: "rd"}.get(int(count) % 10, "th")
    return f"{count:g}{ending}"


def spaced(name: str) -> str:
    return name.replace("_", " ").replace("knock in", "knock-in").replace("knock out", "knock-out")


class Phrases:
    """Puts formulas into words. `defined` gathers those too long to say where they are used."""

    def __init__(self, file: tree.File, payoff: Payoff) -> None:
        self.file = file
        self.payoff = payoff
        self.percents = percent_terms(file)
        self.terms = {term.name: term for term in file.terms}
        self.lets = {let.name: let.value for let in file.lets}
        self.assets = {k: x.name for x in file.underlyings for k in (x.name, x.alias) if k}
        self.defined: dict[str, str] = {}

    def value(self, name: str, value: Value) -> str:
        """The value of the term `name`, in words."""
        match value:
            case Node() if not value.is_condition:
                number = float(self.payoff.facts.peek(value))
                return f"{100 * number:.8g}%" if name in self.percents else _grouped(number)
            case Node():
                return "yes" if self.payoff.facts.peek(value) else "no"
            case Day():
                return in_words(value.actual)
            case list() if len(value) > (
                _MOST_DATES_LISTED if isinstance(value[0], Day) else _MOST_NUMBERS_LISTED
            ):
                first, last = (self.value(name, value[k]) for k in (0, -1))
                return f"{len(value)} entries from {first} to {last}"
            case list():
                return ", ".join(self.value(name, entry) for entry in value)
            case Schedule():
                first, last = (in_words(value.days[k].actual) for k in (0, -1))
                return f"{len(value.days)} dates from {first} to {last}"
            case Watch():
                return f"at all times from {in_words(value.start)} to {in_words(value.end)}"
        written = self.terms[name].written if name in self.terms else None
        return written.text if written else "none"

    def term(self, name: str) -> str:
        text = self.value(name, self.payoff.terms.get(name, ""))
        clause = self.terms[name].per_date
        if isinstance(clause, tree.Stepping):
            text += (
                f", {'rising' if clause.sign > 0 else 'falling'} by {self.said(clause.step)} a date"
            )
            return text + (f" to {self.said(clause.limit)}" if clause.limit else "")
        return f"{text} a year" if clause else text

    def constant(self, expr: tree.Expr) -> float | None:
        match expr:
            case tree.Number():
                return float(expr.value)
            case tree.Name() if expr.name in self.terms and not self.terms[expr.name].per_date:
                value = self.payoff.terms.get(expr.name)
                if isinstance(value, Node) and not value.is_condition:
                    return float(self.payoff.facts.peek(value))
            case tree.Binary() if expr.op in _ARITHMETIC:
                left, right = self.constant(expr.left), self.constant(expr.right)
                if left is not None and right:
                    return _ARITHMETIC[expr.op](left, right)
        return None

    def _name(self, name: str) -> str:
        if name in self.assets:
            return self.assets[name]
        if name in self.lets:
            if len(text := self.said(self.lets[name])) <= _LONGEST_INLINE and not self._is_open(
                self.lets[name]
            ):
                return text
            self.defined[name] = text
        elif name in self.terms:
            value = self.payoff.terms.get(name)
            term = self.terms[name]
            if isinstance(term, tree.Column):
                is_date = isinstance(entries(value or "")[0], Day) and "date" not in name
                return f"that date's {spaced(name)}" + (" date" if is_date else "")
            if isinstance(value, Day):
                return self.term(name)
            if isinstance(value, list) and len(value) == len(self.file.underlyings):
                return f"its {spaced(name)}"
            period = ", for the period" if isinstance(term.per_date, tree.Yearly) else ""
            return f"the {spaced(name)} ({self.term(name)}{period})"
        elif name.lower() in _BUILT_IN and all(x.name != name for x in self.file.states):
            is_one = name.lower() == "spot" and len(self.file.underlyings) == 1
            return self.file.underlyings[0].name if is_one else _BUILT_IN[name.lower()]
        return f"“{spaced(name)}”"

    def _is_open(self, expr: tree.Expr) -> bool:
        """Whether, said inside a longer formula, it would be unclear where it ends."""
        if isinstance(expr, tree.Binary):
            return not (self._performance(expr) or isinstance(expr.right, tree.PeriodOf))
        if isinstance(expr, tree.Call):
            return len(expr.arguments) > 1 or not self.said(expr).endswith("performance")
        return not isinstance(
            expr, tree.Name | tree.Text | tree.Number | tree.DateLiteral | tree.Index
        )

    def inside(self, expr: tree.Expr, binding: int = 9) -> str:
        """The formula in words, bracketed if need be beside an operator of this `binding`."""
        is_tighter = isinstance(expr, tree.Binary) and _BINDING.get(expr.op, 0) >= binding
        is_clause = binding <= 1 and not isinstance(expr, tree.Binary | tree.Conditional)
        needs_none = is_tighter or is_clause or not self._is_open(expr)
        return self.said(expr) if needs_none else f"[{self.said(expr)}]"

    def _performance(self, expr: tree.Binary) -> str | None:
        """Words for a formula of the form `A / A at start`, or None for any other."""
        top = expr.left.span.text
        bottom = expr.right
        if expr.op != "/" or not isinstance(bottom, tree.At) or bottom.operand.span.text != top:
            return None
        is_spot = top.lower() == "spot"
        when = self.said(bottom.when)
        if not (is_spot or top.strip('"') in self.assets) or not when[0].isdigit():
            return None
        meaning = f"an underlying's level as a share of its level on {when}"
        if self.defined.setdefault("performance", meaning) != meaning:
            return None
        if len(self.file.underlyings) == 1:
            return "the performance"
        return _EACH if is_spot else f"the performance of {self.said(expr.left)}"

    def _binary(self, expr: tree.Binary) -> str:
        if isinstance(expr.right, tree.PeriodOf) and expr.op in "+-":
            period = self.said(expr.right)
            start = self.said(expr.left)
            is_after = expr.op == "+"
            if start == _BUILT_IN["today"]:
                return f"{period} {'later' if is_after else 'earlier'}"
            return f"{period} {'after' if is_after else 'before'} {start}"
        binding = _BINDING.get(expr.op, 0)
        return self._performance(expr) or " ".join(
            [
                self.inside(expr.left, binding + (expr.op == "^")),
                _SIGNS.get(expr.op, expr.op),
                self.inside(expr.right, binding + (expr.op in "-/^")),
            ]
        )

    def _compare(self, expr: tree.Compare) -> str:
        sides = [self.said(side) for side in expr.operands]
        if sides[0] == _BUILT_IN["n"] and len(sides) == 2:
            count = self.constant(expr.operands[1])
            op = expr.ops[0]
            if count is not None and op in (">=", ">", "<=", "<", "=="):
                tail = {">": " or later", "<": " or earlier", "=": ""}[op[0]]
                nearest = count + {">": 1, "<": -1}.get(op, 0)
                return f"it is the {ordinal(nearest)} date{tail}"
        if len(sides) == 3 and set(expr.ops) == {"<="}:
            return f"{sides[1]} is between {sides[0]} and {sides[2]}, inclusive"
        if len(sides) == 3 and set(expr.ops) <= {"<", "<="}:
            low, high = (_RELATIONS[x][0] for x in (expr.ops[0].replace("<", ">"), expr.ops[1]))
            return f"{sides[1]} is {low} {sides[0]} and {high} {sides[2]}"
        clauses = []
        for index, op in enumerate(expr.ops):
            for_a_level, for_a_count = _RELATIONS[op]
            relation = for_a_count if "number of" in sides[index] else for_a_level
            clauses.append(f"{sides[index]} is {relation} {sides[index + 1]}")
        return " and ".join(clauses)

    def _call(self, name: str, arguments: Sequence[tree.Expr]) -> str:
        texts = [self.said(x) if len(arguments) == 1 else self.inside(x, 3) for x in arguments]
        if len(texts) == 1 and name in ("min", "max") and texts[0].endswith("performance"):
            return (
                texts[0]
                if texts[0] != _EACH
                else f"the {'worst' if name == 'min' else 'best'} performance"
            )
        if len(texts) == 1 and name in ("any", "all"):
            return _OF_ONE[name].format(texts[0].replace("each underlying's", "its"))
        if (
            name == "count"
            and isinstance(arguments[0], tree.Name)
            and arguments[0].name in self.terms
        ):
            return f"the number of {spaced(arguments[0].name)}"
        if name in _OF_TWO and (len(texts) == 2 or name == "years"):
            return _OF_TWO[name].format(*texts) + "".join(f" ({x})" for x in texts[2:])
        return _OF_ONE.get(name, name + " of {}").format(listed(texts))

    def moments(self, expr: tree.Expr) -> str:
        """A schedule in words that can follow `any` or `each`."""
        if isinstance(expr, tree.Name) and expr.name in self.terms:
            value = self.payoff.terms.get(expr.name)
            written = self.terms[expr.name].value
            if isinstance(value, Schedule):
                first, last = (in_words(value.days[k].actual) for k in (0, -1))
                return f"{self._rhythm(written)} from {first} to {last}"
            expr = written
        if isinstance(expr, tree.Every):
            start = "from" if expr.includes_start else "after"
            return (
                f"{self._rhythm(expr)} {start} {self.said(expr.start)} until {self.said(expr.end)}"
            )
        return f"close on {self.said(expr)}"

    def _rhythm(self, expr: tree.Expr) -> str:
        if isinstance(expr, tree.Every) and expr.step is None:
            return "moment"
        step = expr.step.span.text.lower() if isinstance(expr, tree.Every) and expr.step else ""
        if step in ("day", "business day"):
            return "daily close"
        return f"close, every {step}," if step else "observation"

    def _over(self, expr: tree.Over) -> str:
        since = expr.since and self.said(expr.since)
        text = _OVER[expr.function.name].format(
            self.inside(expr.operand, 1), self.moments(expr.schedule)
        )
        text = text.replace(
            "the number of times that yes, at each", "the number of dates, at one for each"
        )
        return text + (f", counting only those since {since}" if since else "")

    def _negated(self, expr: tree.Expr) -> str:
        if (text := self.inside(expr, 1)) == _BUILT_IN["last"]:
            return "it is not the last date"
        is_any = isinstance(expr, tree.Over) and expr.function.name == "any"
        if text.count(" is ") == 1 and (is_any or isinstance(expr, tree.Compare)):
            return text.replace(" is ", " is not ")
        return f"it is not so that {text}"

    def said(self, expr: tree.Expr) -> str:
        match expr:
            case tree.Name():
                return self._name(expr.name)
            case tree.Text():
                return self.assets.get(expr.value, expr.value)
            case tree.DateLiteral():
                return in_words(expr.day)
            case tree.Chooses():
                return "you choose to" if expr.party == "holder" else "the issuer chooses to"
            case tree.Items():
                return listed([*map(self.said, expr.items)])
            case tree.Unary() if expr.op == "not":
                return self._negated(expr.operand)
            case tree.Unary():
                return _SIGNS.get(expr.op, expr.op) + self.inside(expr.operand)
            case tree.Binary():
                return self._binary(expr)
            case tree.Compare():
                return self._compare(expr)
            case tree.Conditional():
                then, condition, otherwise = map(
                    self.said, (expr.then, expr.condition, expr.otherwise)
                )
                return f"{then} if {condition}, and otherwise {otherwise}"
            case tree.At():
                return f"{self.inside(expr.operand)} on {self.said(expr.when)}"
            case tree.Index() if (
                expr.position.span.text == "n" and expr.operand.span.text in self.terms
            ):
                return f"that date's {spaced(expr.operand.span.text)} figure"
            case tree.Index():
                return f"number {self.said(expr.position)} of {self.inside(expr.operand)}"
            case tree.Call():
                return self._call(expr.function.name, expr.arguments)
            case tree.Over():
                return self._over(expr)
            case tree.Compounded():
                rate, start, end = map(self.said, (expr.operand, expr.start, expr.end))
                extras = "".join(f", {x.name} {self.said(x.value)}" for x in expr.conventions)
                return f"{rate} compounded daily from {start} to {end}{extras}"
            case tree.Yearly():
                return f"{self.said(expr.operand)} a year, for the period"
            case tree.Every():
                return f"each {self.moments(expr)}"
            case tree.WithOptions():
                return self.said(expr.operand)
        return " ".join(expr.span.text.split())


def _grouped(number: float) -> str:
    return f"{number:,.10g}" if abs(number) >= 1000 else amount(number)
