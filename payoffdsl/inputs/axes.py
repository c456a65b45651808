"""An axis of a ladder or a quote, as it is typed."""

from __future__ import annotations

import re

from payoffdsl.base import limits
from payoffdsl.base.errors import error
from payoffdsl.base.spellings import exact_number


def number(text: str) -> float:
    if (value := exact_number(text)) is None:
        raise error(f"`{text}` is not a number", hint="write it as 98.5 or 2%")
    return float(value)


def axis_in(text: str) -> tuple[str, list[str]]:
    """`NAME=A,B,C` or `NAME=FROM:TO:COUNT`. A comma inside brackets parts no values."""
    name, _, points = (part.strip() for part in text.partition("="))
    if name.startswith("delta.") and "%" in points:
        hint = f"for a percentage, write {name.replace('delta', 'spot', 1)}=90%,110%"
        raise error(f"the axis {name} is in the units of the level", hint=hint)
    if spaced := re.fullmatch(r"([^:]+):([^:]+):([0-9]{1,9})", points):
        low, high = number(spaced[1]), number(spaced[2])
        count = int(spaced[3])
        limits.LADDER_RUNGS.check(count)
        scale, sign = (100, "%") if "%" in points else (1, "")
        values = (low + (high - low) * k / max(count - 1, 1) for k in range(count))
        return name, [f"{round(x * scale, 12):.14g}{sign}" for x in values]
    if not points or ":" in points:
        raise error(f"the axis {text} has no values", hint="write NAME=FROM:TO:COUNT or NAME=A,B,C")
    return name, [point.strip() for point in re.split(r",(?![^[]*\])", points)]


def axes_in(texts: list[str] | tuple[str, ...]) -> dict[str, list[str]]:
    axes = dict(map(axis_in, texts))
    if len(axes) < len(texts):
        raise error("two axes have the same name")
    return axes
