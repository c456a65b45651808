"""Whether a node rises or falls when the levels in it rise."""

from __future__ import annotations

from collections.abc import Callable, Generator

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import JUMP, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import Recursion

Trend = int | None  # 1 never falls, -1 never rises, 0 does not move, None may do either
_RISING = (Op.ADD, Op.MIN, Op.MAX, Op.AND, Op.EXP, Op.LOG, Op.SQRT, Op.ROUND, Op.FLOOR)


def trends(facts: Facts, of_leaf: Callable[[Node], Trend]) -> Recursion[Node, Trend]:
    """Each node's trend, by the chain rule on signs, given the trend of each leaf.

    A condition counts as rising if it can only turn true. A moving `select` has no trend.
    """

    def sign(node: Node) -> Trend:
        low, high = facts.sign_range(node)
        if low >= 0:
            return 1
        return -1 if high <= 0 else None

    def step(node: Node) -> Generator[Node, Trend, Trend]:
        if node.static:
            return 0
        if node.op == Op.RISING:
            return None if node.flags & JUMP else 1
        if not node.args:
            return of_leaf(node)
        moves = []
        for arg in node.args:
            moves.append((yield arg))
        if all(move == 0 for move in moves):
            return 0
        # The sign of the node's derivative by each argument.
        slopes: list[Trend] = [None] * len(moves)
        if node.op in _RISING:
            slopes = [1, 1]
        elif node.op in (Op.SUB, Op.GE):
            slopes = [1, -1]
        elif node.op == Op.NOT:
            slopes = [-1]
        elif node.op == Op.MUL:
            slopes = [sign(node.args[1]), sign(node.args[0])]
        elif node.op == Op.DIV and facts.sign(node.args[1]):
            divisor_sign = sign(node.args[1])
            dividend_sign = sign(node.args[0])
            slopes = [divisor_sign, -dividend_sign if dividend_sign else None]
        elif node.op == Op.POW:
            slopes = [sign(node.args[1]), None]
        effects = {
            move * slope if move and slope else None
            for move, slope in zip(moves, slopes, strict=False)
            if move != 0
        }
        return effects.pop() if len(effects) == 1 else None

    return Recursion(step)
