"""Finds the paths on which a formula has no value, such as those that divide by zero."""

from __future__ import annotations

from collections.abc import Sequence

from payoffdsl.graph.facts import Facts
from payoffdsl.graph.nodes import CHECKED, Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder


def _outside_domain(node: Node, facts: Facts) -> Node:
    """The condition under which this operation has no value, though its arguments have."""
    graph = node.graph
    operand = node.args[1] if node.op == Op.DIV else node.args[0]
    low, high = facts.sign_range(operand)
    if low >= 0:
        negative = graph.false
    elif high < 0:
        negative = graph.true
    else:
        negative = ~operand.test(0)
    zero = graph.const(low == 0) if low == high else operand.test(0) & graph.zero.test(operand)
    if node.op == Op.POW:
        least_power = facts.sign_range(node.args[1])[0]
        return negative | zero if least_power < 0 else negative
    outside = {Op.DIV: zero, Op.LOG: negative | zero, Op.SQRT: negative, Op.MISSING: graph.true}
    return outside[node.op]


def fault_code(graph: Graph, roots: Sequence[Node], facts: Facts) -> tuple[Node, list[Node]]:
    """A number that is 0 on a good path, and otherwise counts from 1 into the list of suspects.

    A branch that is not taken, or a condition that does not matter, cannot fault.
    """
    suspects: list[Node] = []
    codes: dict[Node, Node] = {}

    def worst(candidates: Sequence[Node]) -> Node:
        result = graph.zero
        for code in candidates:
            if result is graph.zero:
                result = code
            elif code is not graph.zero:
                result = result.max(code)
        return result

    for node in postorder(roots, lambda node: node.flags & CHECKED):
        inner = [codes.get(arg, graph.zero) for arg in node.args]
        if node.op == Op.SELECT:
            inner = [inner[0], node.args[0].select(inner[1], inner[2])]
        elif node.op == Op.AND:
            # A fault on one side matters if the other side is true, or has a fault too.
            left, right = node.args
            left_code, right_code = inner
            inner = [
                right.select(left_code, 0),
                left.select(right_code, 0),
                graph.zero if graph.zero in inner else left_code.min(right_code),
            ]
        codes[node] = worst(inner)
        if node.value == "checked":
            suspects.append(node)
            code_here = _outside_domain(node, facts).select(len(suspects), 0)
            # A fault in an argument is the cause, so it is the one to report.
            codes[node] = codes[node].test(1).select(codes[node], code_here)
    return worst([codes.get(root, graph.zero) for root in roots]), suspects
