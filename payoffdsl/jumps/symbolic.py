"""A comparison in sympy's terms, for `payoff explain`: its g, its root on the ray, and ∂g/∂θ.

g is its greater side less its lesser. The root, and the derivatives by market inputs θ, are shown
only under flat Black-Scholes, where

    log A(t) = log S + (r − q − σ²/2) × t + σ × (w(t) + c(t) × u).
"""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sympy

from payoffdsl.graph.known import Derived
from payoffdsl.graph.nodes import Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import postorder

_MOST_NODES = 60  # a longer formula is slow for sympy, and too long to read
_OPERATIONS: dict[Op, Callable[..., Any]] = {
    Op.ADD: sympy.Add,
    Op.SUB: lambda a, b: a - b,
    Op.MUL: sympy.Mul,
    Op.DIV: lambda a, b: a / b,
    Op.POW: sympy.Pow,
    Op.MIN: lambda a, b: sympy.Min(a, b, evaluate=False),
    Op.MAX: lambda a, b: sympy.Max(a, b, evaluate=False),
    Op.EXP: sympy.exp,
    Op.LOG: sympy.log,
    Op.SQRT: sympy.sqrt,
    Op.GE: sympy.Function("at_least"),
}


@dataclass(frozen=True)
class Symbolic:
    """What can be said of one comparison, as sympy expressions."""

    g: Any
    root: Any | None
    derivatives: dict[str, Any]  # by the name of the Greek


def _positive(name: str) -> Any:
    return sympy.Symbol(name, positive=True)


def black_scholes_log(asset: str, time: str) -> Any:
    """The Brownian motion is w + c·u, where u is the position on the ray and c is known."""
    vol = _positive(f"sigma_{asset}")
    t = _positive(time)
    r, q, w, u = (sympy.Symbol(x) for x in ("r", f"q_{asset}", f"w_{asset}({time})", "u"))
    motion = w + _positive(f"c_{asset}({time})") * u
    return sympy.log(_positive(f"S_{asset}")) + (r - q - vol**2 / 2) * t + vol * motion


def symbolic(
    comparison: Node, day: datetime.date, currency: str, is_closed_form: bool, is_flat: bool
) -> Symbolic | None:
    """Levels on `day` are written `A(t)`. `is_flat` says that the model is flat Black-Scholes."""
    order = postorder(comparison.args)
    if len(order) > _MOST_NODES or any(
        node.op == Op.NORMAL or isinstance(node.value, Node | Derived) for node in order
    ):
        return None
    built: dict[Node, Any] = {}
    logs: dict[Any, Any] = {}
    inputs: dict[str, Any] = {}
    for node in order:
        if node.op == Op.CONST:
            built[node] = sympy.Rational(*node.value.as_integer_ratio())
        elif node.op == Op.LEVEL:
            asset, when = node.value
            is_close = isinstance(when, datetime.date)
            time = "t" if when == day or not is_close else str(when)
            built[node] = _positive(f"{asset}({time})" if is_close else f"{when[0]}_{asset}(t)")
            is_flat &= is_close
            logs[built[node]] = black_scholes_log(
                asset, time if time == "t" else f"t_{when:%Y%m%d}"
            )
            inputs |= {
                f"delta.{asset}": _positive(f"S_{asset}"),
                f"vega.{asset}": _positive(f"sigma_{asset}"),
            }
            inputs |= {
                f"dividend.{asset}": sympy.Symbol(f"q_{asset}"),
                f"rho.{currency}": sympy.Symbol("r"),
            }
        elif node.op == Op.KNOWN:
            asset, _, when = node.value.removeprefix("fixing.").rpartition(".")
            built[node] = _positive(f"{asset}({when})")
        elif node.op == Op.INPUT:
            built[node] = inputs[node.value] = sympy.Symbol(node.value.removeprefix("term."))
        else:
            operation = _OPERATIONS.get(node.op) or sympy.Function(node.op.value)
            built[node] = operation(*(built[arg] for arg in node.args))
    g = built[comparison.args[0]] - built[comparison.args[1]]
    if g.has(sympy.Min, sympy.Max) or g.atoms(sympy.core.function.AppliedUndef):
        return Symbolic(g, None, {})
    if not is_flat:
        inputs = {key: symbol for key, symbol in inputs.items() if key.startswith("term.")}
    derivatives = {key: _derivative(g, logs, symbol) for key, symbol in inputs.items()}
    root = _root(g, logs) if is_closed_form and is_flat else None
    return Symbolic(g, root, {key: slope for key, slope in derivatives.items() if slope != 0})


def _derivative(g: Any, logs: dict[Any, Any], symbol: Any) -> Any:
    """∂g/∂θ, directly and through each level. `logs` has each level's log."""
    through_levels = sum(g.diff(level) * level * log.diff(symbol) for level, log in logs.items())
    return sympy.factor_terms(g.diff(symbol) + through_levels)


def _root(g: Any, logs: dict[Any, Any]) -> Any | None:
    """g is a difference of two products of levels, so the log of their ratio is linear in u."""
    parts = sympy.collect(sympy.expand(g), list(logs), evaluate=False)
    sides = [monomial * coefficient for monomial, coefficient in parts.items()]
    if len(sides) != 2:
        return None
    fixed, moving = (-sides[0] / sides[1]).as_independent(*logs, as_Add=False)
    powers = moving.as_powers_dict()
    if not set(powers) <= set(logs) or fixed.could_extract_minus_sign():
        return None
    log_ratio = sympy.expand_log(sympy.log(fixed), force=True) + sum(
        power * logs[level] for level, power in powers.items()
    )
    return sympy.together(sympy.solve_linear(log_ratio, symbols=[sympy.Symbol("u")])[1])
