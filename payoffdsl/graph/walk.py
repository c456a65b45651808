"""Ways through a graph that never recurse, since a daily product is thousands of nodes deep."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from payoffdsl.graph.nodes import LEVEL, Node
from payoffdsl.graph.ops import Op

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


def postorder(roots: Iterable[Node], enter: Callable[[Node], object] | None = None) -> list[Node]:
    """Each node after its arguments. Nodes that `enter` rejects are left out, with all below."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack: list[Node | None] = [*reversed(list(roots))]
    while stack:
        node = stack.pop()
        if node is None:
            finished = stack.pop()
            assert finished is not None
            order.append(finished)
        elif node not in seen:
            seen.add(node)
            if enter is None or enter(node):
                stack += (node, None)  # None marks the point at which its arguments are done
                stack += node.args[::-1]
    return order


def rewrite(
    roots: Sequence[Node],
    rule: Callable[[Node, tuple[Node, ...]], Node | None],
    enter: Callable[[Node], object] | None = None,
) -> list[Node]:
    """Rebuilds from the leaves up. `rule` sees a node and its new arguments; None keeps its op."""
    new: dict[Node, Node] = {}
    for node in postorder(roots, enter):
        args = tuple([new.get(arg, arg) for arg in node.args])
        result = rule(node, args)
        if result is None:
            result = (
                node if args == node.args else node.graph.make(node.op, *args, value=node.value)
            )
        if result is not node:
            new[node] = result
            if node in node.graph.origins:
                node.graph.origins.setdefault(result, node.graph.origins[node])
    return [new.get(root, root) for root in roots]


def substitute(roots: Sequence[Node], mapping: Mapping[Node, Node], flag: int) -> list[Node]:
    """Replaces the keys of `mapping`, all of which carry `flag`."""
    return rewrite(roots, lambda node, _: mapping.get(node), lambda node: node.flags & flag)


def leaves(roots: Iterable[Node], op: Op, flag: int = 0) -> list[Node]:
    """The nodes of one kind under the roots. A `flag` that they all carry shortens the walk."""
    order = postorder(roots, (lambda node: node.flags & flag) if flag else None)
    return [node for node in order if node.op == op]


class Recursion(Generic[K, V]):
    """A memoised recursive function, written as a generator that yields to call itself."""

    def __init__(self, step: Callable[[K], Generator[K, V, V]]) -> None:
        self._step = step
        self.results: dict[K, V] = {}

    def __call__(self, key: K) -> V:
        results = self.results
        if key in results:
            return results[key]
        stack = [(key, self._step(key))]
        sent: Any = None
        while stack:
            current, running = stack[-1]
            try:
                wanted = running.send(sent)
            except StopIteration as done:
                sent = results[current] = done.value
                stack.pop()
                continue
            if wanted in results:
                sent = results[wanted]
            else:
                stack.append((wanted, self._step(wanted)))
                sent = None
        return results[key]


def is_any_moment(node: Node) -> bool:
    """Whether it is a level with no date, as inside a continuous watch."""
    return node.op == Op.LEVEL and node.value[1] is None


def moving_levels(formula: Node) -> list[Node]:
    """The formula's levels that stand for "at any moment", outside any watch of their own."""
    order = postorder([formula], lambda node: node.flags & LEVEL and node.op != Op.EXTREME)
    return [*filter(is_any_moment, order)]
