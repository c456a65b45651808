"""The benchmark's products and markets. All are valued on 2026-01-01, with no calendar."""

from __future__ import annotations

import datetime
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from payoffdsl.base.arrays import Array

TODAY = datetime.date(2026, 1, 1)
CORRELATION = 0.5  # as the reference answers below assume, like every figure of these markets
RATE = 0.03
SMILE_DAYS = range(91, 729, 91)
# Closest near the money, as brokers quote them.
SMILE_STRIKES = [25, 32, 40, 47, *range(54, 91, 6), 95, 100, 105, 110, 116, 124, 135, 150, 175, 210]
SMILE_VOLS = {"phoenix1": (0.22,), "phoenix3": (0.18, 0.22, 0.26), "phoenix1_daily": (0.22,)}
_SKEW = -0.65  # SSVI's ρ, which is usual for an equity index
_HEAD = """\
currency USD
underlyings {names}
terms:
    start = 2026-01-01
    maturity = start + {days} days
"""
_LEVEL = "let level = min(spot / spot at start)\n"


@dataclass(frozen=True)
class Case:
    text: str
    vols: tuple[float, ...] = (0.25,)
    rate: float = RATE

    @property
    def names(self) -> str:
        return "ABCDE"[: len(self.vols)]

    def market(self, model: str = "black_scholes", spot: float = 100) -> dict[str, Any]:
        return {
            "date": TODAY,
            "rates": {"USD": self.rate},
            "underlyings": {
                n: {"spot": spot, **_model(model, x)}
                for n, x in zip(self.names, self.vols, strict=True)
            },
            "correlations": {"default": CORRELATION},
        }


def smile(strikes: Array, years: float, at_the_money: float) -> Array:
    """Gatheral and Jacquier's SSVI, for a spot of 100 and the usual rate."""
    variance = at_the_money**2 * years
    x = (np.log(strikes / 100) - RATE * years) * 0.75 / math.sqrt(variance + 0.01)
    shape = 1 + _SKEW * x + np.sqrt((x + _SKEW) ** 2 + 1 - _SKEW**2)
    return np.asarray(at_the_money * np.sqrt(shape / 2))


def noisy_market() -> dict[str, Any]:
    """Two hundred quotes, each off by about a tenth of a vol point."""
    strikes, months = np.linspace(55, 150, 20), (1, 2, 3, 6, 9, 12, 18, 24, 36, 60)
    vols = np.array([smile(strikes, count / 12, 0.22) for count in months])
    vols += np.random.default_rng(0).normal(0, 0.001, vols.shape)
    vol = {"expiries": [f"{count}m" for count in months], "strikes": strikes, "vols": vols}
    return {"date": TODAY, "rates": {"USD": RATE}, "underlyings": {"A": {"spot": 100, "vol": vol}}}


def _model(name: str, vol: float) -> dict[str, Any]:
    if name == "heston":
        return {"heston": {"v0": vol**2, "kappa": 2, "theta": vol**2, "xi": 0.4, "rho": -0.5}}
    if name == "local_stochastic":
        heston = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.6}
        return {**_model("local_vol", vol), "heston": heston}
    if name == "local_vol":
        vols = [smile(np.array(SMILE_STRIKES), days / 365, vol).round(6) for days in SMILE_DAYS]
        expiries = [f"{days}d" for days in SMILE_DAYS]
        return {"vol": {"expiries": expiries, "strikes": SMILE_STRIKES, "vols": vols}}
    return {"vol": vol}


def phoenix(
    vols: tuple[float, ...] = (0.25,), periods: int = 8, period: int = 91, daily: bool = False
) -> Case:
    breach = (
        "any(level < knock_in over every day after start until maturity)"
        if daily
        else "level < knock_in"
    )
    text = (
        _HEAD.format(names=", ".join("ABCDE"[: len(vols)]), days=periods * period)
        + f"""\
    coupon = 2
    coupon_barrier = 70%
    autocall = 100%
    knock_in = 60%
{_LEVEL}state missed = 0
on every {period} days after start until maturity:
    if level >= coupon_barrier:
        pay coupon * (1 + missed)
        missed = 0
    else:
        missed = missed + 1
    if level >= autocall:
        pay 100
        stop
on maturity:
    pay 100 * min(level, 100%) if {breach} else 100
"""
    )
    return Case(text, vols)


def quarterly(text: str) -> str:
    """With calendar quarters in place of 91 days."""
    return text.replace("every 91 days", "every 3 months").replace("728 days", "2 years")


def callable_twin(case: Case) -> Case:
    """The issuer chooses in place of the autocall."""
    text = case.text.replace("level >= autocall", "not last and issuer chooses")
    return replace(case, text=text.replace("    autocall = 100%\n", ""))


def daily(body: str, days: int) -> Case:
    terms = "    closes = every day after start until maturity\n"
    return Case(_HEAD.format(names="A", days=days) + terms + _LEVEL + body)


DAILY_BODIES = {
    "daily knock-in": (
        "on maturity:\n    pay 100 * min(level, 1) if any(level < 80% over closes) else 100\n"
    ),
    "range accrual": "on maturity:\n    pay count(92% < level < 115% over closes)\n",
    "daily autocall": "on closes:\n    if level >= 105%:\n        pay 100 + n / 50\n        stop\n",
}
PHOENIX3_VOLS = (0.2, 0.25, 0.3)  # unlike, so that the three shares' Greeks differ
PEER_CASES = {
    "phoenix1": phoenix(),
    "phoenix3": phoenix(PHOENIX3_VOLS),
    "phoenix1_daily": phoenix(daily=True),
    "down_and_out": Case(
        _HEAD.format(names="A", days=350)
        + "on every 7 days after start until maturity:\n    if A <= 80:\n        stop\n"
        + "on maturity:\n    pay max(A - 90, 0)\n",
        rate=0.05,
    ),
}
# Deltas and then vegas, with their standard errors if any. Those for one underlying are by
# quadrature or on a grid, and those for three by Monte Carlo methods other than ours.
REFERENCES: dict[str, dict[str, tuple[tuple[float, ...], tuple[float, ...]]]] = {
    "black_scholes": {
        "phoenix1": ((0.081141, -36.0583), ()),
        "phoenix1_daily": ((0.192343, -47.095), ()),
        "phoenix3": (
            (0.0431541, 0.123746, 0.204981, -16.0365, -30.5719, -42.4278),
            (0.00037, 0.00032, 0.00028, 0.071, 0.062, 0.054),
        ),
    },
    "local_vol": {
        "phoenix1": ((0.16172637, -31.928634), ()),
        "phoenix1_daily": ((0.26828821, -35.560666), ()),
        "phoenix3": (
            (0.11717437, 0.16965074, 0.21208137, -20.497375, -27.28235, -32.653314),
            (0.0012, 0.0017, 0.00082, 0.072, 0.08, 0.079),
        ),
    },
}


RANGE_ACCRUAL = """\
currency USD
underlyings R
terms:
    start = 2026-01-01
    fixings = every week after start until start + 10 years
on every 3 months after start until start + 10 years:
    pay 1.25 * average(1 if 2% <= R <= 5% else 0 over fixings since previous)
    pay 100 if last else 0
"""
MARKET_MODEL = {
    "date": TODAY,
    "rates": {"USD": {"1y": 0.03, "5y": 0.033, "10y": 0.036}},
    "underlyings": {"R": {"rate": {"currency": "USD", "tenor": "3m"}}},
    "lmm": {"USD": {"tenor": "3m", "vol": {"1y": 0.3, "5y": 0.25, "10y": 0.2}, "decay": 0.1}},
}


def for_model(name: str, model: str) -> Case:
    case = PEER_CASES[name]
    return replace(case, vols=SMILE_VOLS[name]) if model == "local_vol" else case


def book_rows(count: int, products: list[str]) -> str:
    """Every trade has its own coupon, so that none is a repeat."""
    rows = [
        f"t{i},{name},{1 + i % 7},{1 + i / 1000}"
        for i, name in zip(range(count), itertools.cycle(products))
    ]
    return "\n".join(["id,product,quantity,coupon", *rows])
