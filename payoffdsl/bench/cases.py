"""The benchmark's products and markets. All are valued on 2026-01-01, with no calendar."""

from __future__ import annotations

import datetime
import itertools
import math
from dataclasses import dataclass
from typing import Any

TODAY = datetime.date(2026, 1, 1)
CORRELATION = 0.5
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
    rate: float = 0.03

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


def _model(name: str, vol: float) -> dict[str, Any]:
    if name == "heston":
        return {"heston": {"v0": vol**2, "kappa": 2, "theta": vol**2, "xi": 0.4, "rho": -0.5}}
    if name == "local_vol":
        strikes, months = (50, 60, 70, 80, 90, 100, 110, 120, 140), (3, 6, 12, 18, 24)
        vols = [
            [vol - 0.1 * math.log(k / 100) * (m / 12) ** -0.25 for k in strikes] for m in months
        ]
        return {"vol": {"expiries": [f"{m}m" for m in months], "strikes": strikes, "vols": vols}}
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
PHOENIX3_VOLS = (0.2, 0.25, 0.3)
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
# Deltas, then vegas. The first two are by quadrature. The third is by likelihood-ratio Monte Carlo,
# too coarse to judge by, and serves to check a long run of ours.
REFERENCES = {
    "phoenix1": (0.081141, -36.0583),
    "phoenix1_daily": (0.192343, -47.095),
    "phoenix3": (0.0431541, 0.123746, 0.204981, -16.0365, -30.5719, -42.4278),
}
PHOENIX3_STDERRS = (0.00037, 0.00032, 0.00028, 0.071, 0.062, 0.054)


def book_rows(count: int, products: list[str]) -> str:
    """Every trade has its own coupon, so that none is a repeat."""
    rows = [
        f"t{i},{name},{1 + i % 7},{1 + i / 1000}"
        for i, name in zip(range(count), itertools.cycle(products))
    ]
    return "\n".join(["id,product,quantity,coupon", *rows])
