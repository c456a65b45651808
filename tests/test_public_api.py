"""What released programs rely on. `public_api.json` may gain entries, and must never lose one."""

import dataclasses
import inspect
import json
import typing
from pathlib import Path

import payoffdsl
from payoffdsl.base.errors import Span
from payoffdsl.cli.group import payoff
from payoffdsl.sampling.options import Options
from payoffdsl.web.workbench import ACTIONS

PINNED = Path(__file__).with_name("public_api.json")


def parameters(function):
    """Positional ones with their place, since that is part of the promise."""
    found = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is parameter.VAR_KEYWORD:
            found += [f"{name}=" for name in Options.__annotations__]
        else:
            found.append(
                f"{place}:" * (parameter.kind is not parameter.KEYWORD_ONLY)
                + parameter.name
                + default
            )
    return found


def fields(kind, prefix=""):
    """Attributes, which are also the JSON keys, down through every record."""
    if kind is Span:
        return [prefix + name for name in ("line", "column") if hasattr(Span, name)]
    if not dataclasses.is_dataclass(kind):
        return [name for inner in typing.get_args(kind) for name in fields(inner, prefix)]
    hints = typing.get_type_hints(kind)
    names = [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
    inner = [
        x
        for name in names
        if hints[name] is not payoffdsl.Estimate
        for x in fields(hints[name], f"{prefix}{name}.")
    ]
    return [*(prefix + name for name in names), *inner]


def surface():
    found = {"routes": [f"/api/{name}" for name in ACTIONS]}
    for name in payoffdsl.__all__:
        item = getattr(payoffdsl, name)
        if inspect.isclass(item):
            members = [x for x in dir(item) if x[0] != "_" and not hasattr(Exception, x)]
            found[name] = sorted({*fields(item), *members})
        else:
            found[name] = parameters(item)
    for name, command in payoff.commands.items():
        found[f"payoff {name}"] = [
            flag for x in command.params for flag in (*x.opts, *x.secondary_opts)
        ]
    return found


def test_the_public_api_is_the_pinned_one():
    pinned, found = json.loads(PINNED.read_text()), surface()
    assert {
        name: [x for x in items if x not in found.get(name, ())] for name, items in pinned.items()
    } == {name: [] for name in pinned}
    assert found.keys() == pinned.keys(), "pin what was added"
    assert all(set(items) <= set(pinned[name]) for name, items in found.items()), (
        "pin what was added"
    )
