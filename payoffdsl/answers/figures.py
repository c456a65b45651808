"""Numbers as text. Adding 0.0 to a number keeps a negative zero from showing its sign."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from payoffdsl.product.status import Plain
    from payoffdsl.sampling.estimates import Estimate

_NEGLIGIBLE = 1e-11  # a figure and an error both below this are rounding, and the figure reads 0
_ROUNDING = 1e-14  # an error below this, against its figure or against 1, is no error
_FINEST_ERROR = 1e-5  # of the figure: however exact it is, it shows about seven digits
_MOST_DECIMALS = 12  # enough to show a figure just above `_NEGLIGIBLE`
_LEAST_CHANCE_SHOWN = 0.0005  # anything less would round to 0.0%


def amount(value: float) -> str:
    return f"{value + 0.0:,.10g}" if abs(value) >= 1e4 else f"{value + 0.0:.8g}"


def shown(value: Plain) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else amount(value)


def percent(fraction: float) -> str:
    return f"{round(100 * fraction, 1) + 0.0:.1f}%"


def rounded(value: float) -> str:
    """Six significant digits, or a whole number if that has more."""
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value + 0.0:,.6g}"


def money(value: float) -> str:
    return f"{round(value, 4) + 0.0:,.{2 if abs(value) >= 1 or not value else 4}f}"


def chance_text(chance: Estimate) -> str:
    """Only what is certain reads 0% or 100%."""
    if chance.stderr == 0 or _LEAST_CHANCE_SHOWN <= chance.value <= 1 - _LEAST_CHANCE_SHOWN:
        return percent(chance.value)
    return "<0.1%" if chance.value < 0.5 else ">99.9%"


def digits(estimate: Estimate, scale: float = 1.0) -> tuple[str, str]:
    """The value and its standard error, to the second digit of the error."""
    value = estimate.value * scale
    stderr = estimate.stderr * abs(scale)
    if max(abs(value), stderr) < _NEGLIGIBLE:
        return "0", f"{stderr:.0e}" if stderr > _ROUNDING else "0"
    decimals = 1 - math.floor(math.log10(max(stderr, abs(value) * _FINEST_ERROR)))
    decimals = min(max(decimals, 0), _MOST_DECIMALS)
    least = (
        10.0**-decimals if stderr > _ROUNDING * abs(value) else 0.0
    )  # only what is exact shows 0
    return f"{round(value, decimals) + 0.0:,.{decimals}f}", f"{max(stderr, least):,.{decimals}f}"


def with_error(estimate: Estimate, scale: float = 1.0) -> str:
    return " ± ".join(digits(estimate, scale))
