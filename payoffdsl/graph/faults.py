"""Finds the paths on which a formula has no value, such as those that divide by zero."""

from __future__ import annotations

from collections.abc import Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import CHECKED, Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder


def _outside_domain(node: Node, facts: Facts) -> Node:
    graph, x = node.graph, node.args[-1 if node.op == Op.DIV else 0]
    low, high = facts.sign_range(x)
    negative = graph.false if low >= 0 else graph.true if high < 0 else ~x.test(0)
    zero = graph.const(low == 0) if low == high else x.test(0) & graph.zero.test(x)
    if node.op == Op.POW:
        least_power = facts.sign_range(node.args[1])[0]
        return negative | zero if least_power < 0 else negative
    return {Op.DIV: zero, Op.LOG: negative | zero, Op.SQRT: negative, Op.MISSING: graph.true}[
        node.op
    ]


def fault_code(graph: Graph, roots: Sequence[Node], facts: Facts) -> tuple[Node, list[Node]]:
    """A number that is 0 on a good path, and otherwise counts from 1 into the list of suspects.

    A branch that is not taken, or a condition that does not matter, cannot fault.
    """
    suspects: list[Node] = []
    codes: dict[Node, Node] = {}

    def worst(found: Sequence[Node]) -> Node:
        result = graph.zero
        for code in found:
            result = (
                code if result is graph.zero else result if code is graph.zero else result.max(code)
            )
        return result

    for node in postorder(roots, lambda node: node.flags & CHECKED):
        inner = [codes.get(arg, graph.zero) for arg in node.args]
        if node.op == Op.SELECT:
            inner = [inner[0], node.args[0].select(inner[1], inner[2])]
        elif node.op == Op.AND:
            (a, b), (x, y) = node.args, inner
            inner = [
                b.select(x, 0),
                a.select(y, 0),
                graph.zero if graph.zero in inner else x.min(y),
            ]
        codes[node] = worst(inner)
        if node.value == "checked":
            suspects.append(node)
            own = _outside_domain(node, facts).select(len(suspects), 0)
            codes[node] = codes[node].test(1).select(codes[node], own)
    return worst([codes.get(root, graph.zero) for root in roots]), suspects
