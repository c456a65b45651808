"""Numbers as text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from payoffdsl.product.status import Plain
    from payoffdsl.sampling.estimates import Estimate


def amount(value: float) -> str:
    return f"{value + 0.0:,.10g}" if abs(value) >= 1e4 else f"{value + 0.0:.8g}"


def shown(value: Plain) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else amount(value)


def percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0.0:.1f}%"


def rounded(value: float) -> str:
    """Six figures, or to the unit."""
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value + 0.0:,.6g}"


def money(value: float) -> str:
    return f"{round(value, 4) + 0.0:,.{2 if abs(value) >= 1 or not value else 4}f}"


def chance_text(chance: Estimate) -> str:
    """Only what is certain reads 0% or 100%."""
    if chance.stderr == 0 or 0.0005 <= chance.value <= 0.9995:
        return percent(chance.value)
    return "<0.1%" if chance.value < 0.5 else ">99.9%"


def digits(estimate: Estimate, scale: float = 1.0) -> tuple[str, str]:
    """The value and its standard error, to the second digit of the error."""
    value, stderr = estimate.value * scale, estimate.stderr * abs(scale)
    if max(abs(value), stderr) < 1e-11:
        return "0", f"{stderr:.0e}" if stderr > 1e-14 else "0"
    places = 1 - math.floor(math.log10(max(stderr, abs(value) * 1e-5)))
    places = min(max(places, 0), 12)
    least = 10.0**-places if stderr > 1e-14 * abs(value) else 0.0  # only what is exact shows 0
    return f"{round(value, places) + 0.0:,.{places}f}", f"{max(stderr, least):,.{places}f}"


def with_error(estimate: Estimate, scale: float = 1.0) -> str:
    return " ± ".join(digits(estimate, scale))
