"""Where a product takes all its underlyings together, as one basket."""

from __future__ import annotations

from payoffdsl.product.functions import REDUCTIONS
from payoffdsl.syntax import tree

_OF_A_LIST = (*REDUCTIONS, "rank", "lowest", "highest")
_OF_ONE_ENTRY = ("pick", "first", "last")


def reductions_of_spot(file: tree.File) -> list[tree.Call]:
    """Each call such as `min(spot / spot at start)`, even if `spot` reaches it through a `let`."""
    parts = [x for item in (*file.lets, *file.states, *file.blocks) for x in item.walk()]
    lists = {"spot"}  # the names that have an entry for each underlying

    def is_reduction(expr: tree.Syntax) -> bool:
        if not isinstance(expr, tree.Call) or expr.function.name not in _OF_A_LIST:
            return False
        return len(expr.arguments) == 1 or expr.function.name == "rank"

    def is_list(expr: tree.Syntax) -> bool:
        if isinstance(expr, tree.Name):
            return expr.name in lists
        is_one_entry = isinstance(expr, tree.Call) and expr.function.name in _OF_ONE_ENTRY
        if is_one_entry or is_reduction(expr) or isinstance(expr, tree.Index):
            return False
        return any(map(is_list, expr.children()))

    bindings = [x for x in parts if isinstance(x, tree.Binding)]
    while more := {x.name for x in bindings if x.name not in lists and is_list(x.value)}:
        lists |= more
    calls = (x for x in parts if isinstance(x, tree.Call) and is_reduction(x))
    return [call for call in calls if is_list(call.arguments[0])]
