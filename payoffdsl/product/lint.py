"""Warnings about what is legal but probably not meant."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from payoffdsl.base.errors import Collector, Diagnostic, PayoffError, Span, warning
from payoffdsl.graph.facts import Known
from payoffdsl.graph.nodes import JUMP, LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import rewrite
from payoffdsl.product.payoff import Payoff
from payoffdsl.syntax import tree


def unreachable(
    body: Sequence[tree.Statement], reached: set[tree.Statement], problems: Collector
) -> None:
    for statement in body:
        if statement not in reached:
            hint = "its condition never holds, or a `stop` always comes first"
            problems.warn("this clause is unreachable: it never runs", statement.span, hint)
            return
        if isinstance(statement, tree.If):
            unreachable(statement.then, reached, problems)
            unreachable(statement.otherwise, reached, problems)


def _when_flat(payoff: Payoff, node: Node, levels: Mapping[str, float]) -> float:
    """The value if every underlying stayed at the given level."""

    def rule(part: Node, args: tuple[Node, ...]) -> Node | None:
        if part.op == Op.LEVEL:
            return payoff.graph.const(levels[part.value[0]])
        return args[0] if part.op == Op.EXTREME else None

    return float(payoff.facts.peek(rewrite([node], rule, lambda part: part.flags & LEVEL)[0]))


class Scale(NamedTuple):
    """A fixed number that is compared with a performance, or with a level."""

    fixed: Node
    span: Span
    is_performance: bool


def scales(
    payoff: Payoff, file: tree.File, spots: Mapping[str, float] | None = None
) -> list[Scale]:
    """A market's spots reveal more of them: a level over a printed strike is a performance."""
    levels = spots or dict.fromkeys((underlying.name for underlying in file.underlyings), 100.0)
    written = {term.name: term.value.span.text for term in file.terms}
    result = []
    for found in payoff.comparisons:
        sides = [(found.left, found.link), (found.right, found.link + 1)]
        for (moving, _), (fixed, place) in (sides, sides[::-1]):
            if not (isinstance(moving, Node) and isinstance(fixed, Node)):
                continue
            if moving.static or moving.flags & JUMP or not fixed.static:
                continue
            span = found.expr.operands[place].span
            with suppress(PayoffError):  # a formula may have no value at these made-up levels
                payoff.facts.peek(fixed)
                usual = abs(_when_flat(payoff, moving, levels))
                doubled = abs(_when_flat(payoff, moving, {n: 2 * x for n, x in levels.items()}))
                is_level = usual in levels.values()
                over_a_strike = spots and not is_level and abs(doubled - 2 * usual) < 1e-9
                if 0.5 <= usual <= 2 and (over_a_strike or abs(doubled - usual) < 1e-9):
                    result.append(Scale(fixed, span, True))
                elif is_level and usual >= 20 and "%" in written.get(span.text, span.text):
                    result.append(Scale(fixed, span, False))
    return result


def mismatched(found: Iterable[Scale], known: Known) -> Iterable[Diagnostic]:
    """A performance compared with 70, or a level with 70%."""
    for fixed, span, is_performance in found:
        barrier = abs(float(known(fixed)))
        if is_performance and barrier >= 20:
            message = f"a performance, which starts near 100%, is compared with {barrier:g}"
            yield warning(message, span, f"did you mean {barrier:g}%?")
        elif not is_performance and 0 < barrier <= 2:
            hint = "divide the level by its initial value, as in `A / A at start`"
            yield warning(f"a level is compared with {100 * barrier:g}%", span, hint)
