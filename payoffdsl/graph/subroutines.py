"""Formulas that are written once and then called, as a model's step is on every date.

A function under `@subroutine` runs in Python once for each shape of its arguments, and what it
builds is kept for the whole process. After that a call adds one node to the caller's graph, however
long the formula is. Engines may work on the body once too, or write it out at each call.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast, overload

from payoffdsl.graph.nodes import DERIVED, Graph, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder

P = ParamSpec("P")
R = TypeVar("R", bound=Node | Sequence[Node])
Operations = Mapping[Op, Callable[..., Any]]

_SHORTEST_CALLED = 7  # operations; a shorter body costs less to write out than to call
# Repetitions in one call. Each length needs a body of its own, and short ones need many calls.
_RUN_LENGTHS = (16, 8, 4, 2, 1)
_SERIALS = itertools.count()


class Vector(Sequence[Node]):
    """Several numbers in one node, which go from call to call without being taken apart."""

    def __init__(self, node: Node, size: int) -> None:
        self.node = node
        self.size = size

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Node]:
        return map(self.__getitem__, range(self.size))

    @overload
    def __getitem__(self, index: int) -> Node: ...
    @overload
    def __getitem__(self, index: slice) -> list[Node]: ...
    def __getitem__(self, index: int | slice) -> Node | list[Node]:
        chosen = range(self.size)[index]
        if isinstance(chosen, range):
            return [self[entry] for entry in chosen]
        if self.node.op == Op.VECTOR:
            return self.node.args[chosen]
        return self.node.graph.intern(Op.ENTRY, (self.node,), chosen)


def vector_of(nodes: Sequence[Node]) -> Vector:
    return Vector(nodes[0].graph.intern(Op.VECTOR, tuple(nodes)), len(nodes))


class _Shape(NamedTuple):
    """All that a body knows of one argument."""

    size: int | None  # None for a single number
    is_uniform: bool  # every entry is the same node, which is passed once
    constant: int | None  # 0 or 1, which is built into the body so that it folds away


class Subroutine:
    """A body, in a graph of its own, with one `parameter` leaf for each argument of the call."""

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Hashable]) -> None:
        self.name = f"{function.__name__.strip('_')}_{next(_SERIALS)}"
        self._graph = Graph()
        self.parameters: list[Node] = []
        self.sizes: list[int | None] = []  # of each parameter; None for a single number
        returned = function(*map(self._argument, shapes))
        results = [returned] if isinstance(returned, Node) else list(returned)
        distinct = list(dict.fromkeys(results))
        self.result = distinct[0] if len(distinct) == 1 else vector_of(distinct).node
        self.width = len(distinct)
        # Where each of the function's results is among the distinct ones.
        self.order = None if isinstance(returned, Node) else [*map(distinct.index, results)]
        assert not self.result.flags & DERIVED, "a body has only the operations of engines"
        self.steps = postorder([self.result], lambda node: node.op != Op.PARAMETER)
        self.size: int = sum(map(cost_of, self.steps))
        self._finished = finished_after(self.steps, [self.result])

    def _argument(self, shape: Hashable) -> object:
        if not isinstance(shape, _Shape):
            return shape
        if shape.constant is not None:
            node = self._graph.const(shape.constant)
        else:
            node = self._graph.leaf(Op.PARAMETER, len(self.parameters))
            self.parameters.append(node)
            self.sizes.append(None if shape.is_uniform else shape.size)
        if shape.size is None:
            return node
        return [node] * shape.size if shape.is_uniform else Vector(node, shape.size)

    def run(self, arguments: Sequence[Any], operations: Operations) -> Any:
        """On any kind of number that `operations` take. A vector is a list."""
        values = dict(zip(self.parameters, arguments, strict=True))
        for node, finished in zip(self.steps, self._finished, strict=True):
            values[node] = evaluated(node, [values[arg] for arg in node.args], operations)
            for done in finished:
                del values[done]
        return values[self.result]

    def call(self, arguments: Sequence[Node]) -> Node | Sequence[Node]:
        """Adds a call to the caller's graph, and gives results shaped as the function's were."""
        node = arguments[0].graph.intern(Op.CALL, tuple(arguments), self)
        if self.order is None:
            return node
        results = Vector(node, self.width) if self.width > 1 else [node]
        return results if len(self.order) == self.width else [results[k] for k in self.order]


def evaluated(node: Node, arguments: Sequence[Any], operations: Operations) -> Any:
    """A node's value from those of its arguments, for an engine that writes calls out."""
    if (operation := operations.get(node.op)) is not None:
        return operation(*arguments)
    if node.op == Op.CALL:
        return node.value.run(arguments, operations)
    if node.op == Op.ENTRY:
        return arguments[0][node.value]
    return arguments if node.op == Op.VECTOR else float(node.value)


def cost_of(node: Node) -> int:
    """How many operations a node stands for, with a call written out."""
    if node.op == Op.CALL:
        return int(node.value.size)
    if node.op in (Op.DOT, Op.POLYNOMIAL):
        return len(node.args) // 2
    return int(node.op not in (Op.CONST, Op.VECTOR, Op.ENTRY))


def finished_after(steps: Sequence[Node], kept: Sequence[Node]) -> list[list[Node]]:
    """For each step, the nodes that no later one reads."""
    last_reader = {arg: index for index, node in enumerate(steps) for arg in node.args}
    for node in kept:
        last_reader.pop(node, None)
    finished: list[list[Node]] = [[] for _ in steps]
    for node, index in last_reader.items():
        finished[index].append(node)
    return finished


def _shapes_and_nodes(arguments: Sequence[object]) -> tuple[tuple[Hashable, ...], list[Node]]:
    """What picks the body for these arguments, and the nodes that are left to pass to it."""
    shapes: list[Hashable] = []
    nodes: list[Node] = []
    for argument in arguments:
        if type(argument) is Node:
            node, size = argument, None
        elif type(argument) is list and argument.count(argument[0]) == len(argument):
            node, size = argument[0], len(argument)
        elif isinstance(argument, list | Vector):
            vector = argument if isinstance(argument, Vector) else vector_of(argument)
            shapes.append(_Shape(vector.size, False, None))
            nodes.append(vector.node)
            continue
        else:
            shapes.append(argument)
            continue
        if node is node.graph.zero:
            constant = 0
        elif node is node.graph.one:
            constant = 1
        else:
            constant = None
        shapes.append(_Shape(size, True, constant))
        if constant is None:
            nodes.append(node)
    return tuple(shapes), nodes


@functools.lru_cache(maxsize=4096)  # far more than a desk's book needs, at about 20 kB each
def _body(function: Callable[..., Any], shapes: tuple[Hashable, ...]) -> Subroutine:
    return Subroutine(function, shapes)


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Nodes, lists of nodes and vectors are passed by the call. Any other argument, such as a tuple
    of floats or a function, is built into the body. It must read no node but its arguments."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        shapes, nodes = _shapes_and_nodes(arguments)
        body = _body(function, shapes)
        if body.size < _SHORTEST_CALLED or all(node.op == Op.CONST for node in nodes):
            return function(*arguments, **keywords)
        return cast(R, body.call(nodes))

    return call


def in_runs(repetitions: range) -> Iterator[range]:
    """Cuts a range into runs, each of a length that one call takes."""
    for length in _RUN_LENGTHS:
        while len(repetitions) >= length:
            yield repetitions[:length]
            repetitions = repetitions[length:]


@subroutine
def _merged_calls(op: Op, body: Subroutine, *columns: Sequence[Node]) -> Node:
    calls = [cast(Node, body.call(arguments)) for arguments in zip(*columns, strict=True)]
    return functools.reduce(functools.partial(calls[0].graph.make, op), calls)


def merged(op: Op, nodes: Sequence[Node]) -> Node:
    """The least or the greatest of them. A run of calls to one body becomes a single call."""

    def body_of(node: Node) -> Subroutine | None:
        return node.value if node.op == Op.CALL and not any(node.value.sizes) else None

    parts: list[Node] = []
    for body, group in itertools.groupby(nodes, body_of):
        run = list(group)
        if body is None or len(run) == 1:
            parts += run
            continue
        for part in in_runs(range(len(run))):
            rows = [run[index].args for index in part]
            parts.append(_merged_calls(op, body, *map(list, zip(*rows, strict=True))))
    return functools.reduce(functools.partial(nodes[0].graph.make, op), parts)
