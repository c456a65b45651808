"""A product's blocks in plain sentences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from payoffdsl.pages.phrases import Phrases, in_words, listed, spaced
from payoffdsl.product.payoff import Payoff
from payoffdsl.syntax import tree

_USES_OF_A_MEMORY = 4  # in the coupon; its reset; and both sides of `missed = missed + 1`


class Clause(NamedTuple):
    text: str
    parts: Sequence[Clause] = ()


def _bare(expr: tree.Syntax) -> str:
    return "".join(expr.span.text.split()).strip("()")


def _memories(file: tree.File) -> set[str]:
    """The states that do nothing but count missed coupons, for the next one to make good."""
    parts = [x for item in (*file.lets, *file.blocks) for x in item.walk()]
    memories = set()
    for name in (state.name for state in file.states if _bare(state.value) == "0"):
        more = (f"{name}+1", f"1+{name}")
        clauses = [
            x
            for x in parts
            if isinstance(x, tree.If)
            and [_bare(y.value) for y in x.then if isinstance(y, tree.Assign) and y.name == name]
            == ["0"]
            and any(isinstance(y, tree.Assign) and _bare(y.value) in more for y in x.otherwise)
            and any(
                _bare(z) in more
                for y in x.then
                if isinstance(y, tree.Pay)
                for z in tree.joined_by("*", y.amount)
            )
        ]
        uses = sum(isinstance(x, tree.Name | tree.Assign) and x.name == name for x in parts)
        if len(clauses) == 1 and uses == _USES_OF_A_MEMORY:
            memories.add(name)
    return memories


class Sentences:
    def __init__(self, file: tree.File, payoff: Payoff) -> None:
        self.file = file
        self.payoff = payoff
        self.words = Phrases(file, payoff)
        self.currency = file.headings["currency"].text.upper()
        self.memories = _memories(file)

    def _money(self, expr: tree.Expr, currency: str, label: str) -> str:
        """An amount in words, with its fixed factors multiplied out."""
        words = self.words
        if isinstance(expr, tree.Conditional):
            then, otherwise = (self._money(x, currency, label) for x in (expr.then, expr.otherwise))
            return f"{then} if {words.said(expr.condition)}, and otherwise {otherwise}"
        fixed = None
        rest = []
        tail = label
        for factor in tree.joined_by("*", expr):
            if (number := words.constant(factor)) is not None:
                fixed = number * (1 if fixed is None else fixed)
            elif any(_bare(factor) in (f"1+{x}", f"{x}+1") for x in self.memories):
                tail += ", and as much again for each one missed since the last was paid"
            else:
                rest.append(factor)
        texts = (
            [words.inside(x, 4) for x in rest] if fixed or rest[1:] else [*map(words.said, rest)]
        )
        if fixed is None:
            return f"an amount in {currency} of {' × '.join(texts or ['1'])}{tail}"
        return " × ".join([f"{currency} {fixed:,.10g}", *texts]) + tail

    def _action(self, statement: tree.Statement) -> str | None:
        words = self.words
        match statement:
            case tree.Pay():
                when = words.said(statement.when) if statement.when else "that date"
                paid = f"paid {when}" if when.endswith("later") else f"paid on {when}"
                label = f" as “{statement.label}”" if statement.label != tree.UNLABELLED else ""
                money = self._money(statement.amount, statement.currency or self.currency, label)
                return f"you receive {money}" + (f" ({paid})" if when != "that date" else "")
            case tree.Stop():
                return "the product ends"
            case tree.Let():
                words.lets[statement.name] = statement.value
            case tree.Assign() if statement.name in self.memories:
                return (
                    None
                    if _bare(statement.value) == "0"
                    else "the payment is missed, and remembered"
                )
            case tree.Assign(value=tree.Binary(op="+") as total) if (
                _bare(total.left) == statement.name
            ):
                return f"“{spaced(statement.name)}” goes up by {words.said(total.right)}"
            case tree.Assign():
                return f"“{spaced(statement.name)}” becomes {words.said(statement.value)}"
        return None

    def _branch(self, opening: str, body: Sequence[tree.Statement]) -> Clause:
        if any(isinstance(statement, tree.If) for statement in body):
            return Clause(f"{opening}:", list(self._clauses(body)))
        actions = [text for statement in body if (text := self._action(statement))] or [
            "nothing happens"
        ]
        return Clause(f"{opening}, {listed(actions)}.")

    def _clauses(self, body: Sequence[tree.Statement]) -> Iterator[Clause]:
        may_have_ended = False
        for statement in body:
            if may_have_ended and not isinstance(statement, tree.Let):
                yield self._branch("If it goes on", body[body.index(statement) :])
                return
            may_have_ended |= any(isinstance(x, tree.Stop) for x in statement.walk())
            opening = "If"
            while isinstance(statement, tree.If):
                yield self._branch(
                    f"{opening} {self.words.said(statement.condition)}", statement.then
                )
                if len(statement.otherwise) == 1 and isinstance(statement.otherwise[0], tree.If):
                    statement = statement.otherwise[0]
                    opening = "Otherwise, if"
                    continue
                if statement.otherwise:
                    yield self._branch("Otherwise", statement.otherwise)
                break
            if text := self._action(statement):
                yield Clause(f"{text[0].upper()}{text[1:]}.")

    def _heading(self, block: tree.Block) -> str:
        days = self.payoff.schedules[block]
        written = block.schedule
        if isinstance(written, tree.Name) and written.name in self.words.terms:
            written = self.words.terms[written.name].value
        every = next((x for x in written.walk() if isinstance(x, tree.Every)), None)
        if len(days) == 1:
            text = f"On {in_words(days[0])}"
        else:
            start = (
                f"Every {every.step.span.text}" if every and every.step else f"On {len(days)} dates"
            )
            text = f"{start} from {in_words(days[0])} to {in_words(days[-1])}"
        may_have_ended = any(
            x.day <= days[-1] and x.span.start < block.span.start for x in self.payoff.endings
        )
        return f"{text}, unless it has ended" if may_have_ended else text

    def blocks(self) -> list[Clause]:
        return [Clause(self._heading(x), list(self._clauses(x.body))) for x in self.file.blocks]

    def definitions(self) -> list[str]:
        """A sentence for each name that `blocks` has used, so call that first."""
        starts = [
            f"“{spaced(x.name)}” starts as {self.words.said(x.value)}, and is carried forward."
            for x in self.file.states
            if x.name not in self.memories
        ]
        return [
            f"“{spaced(name)}” means {text}." for name, text in self.words.defined.items()
        ] + starts
