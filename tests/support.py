"""What many tests need: small products and markets, closed forms, and the command."""

import datetime
import importlib.util
import math
import subprocess
import sys
import textwrap
from pathlib import Path
from statistics import NormalDist

import pytest

import payoffdsl

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
TODAY = datetime.date(2026, 1, 1)
HAS_AADC = importlib.util.find_spec("aadc") is not None
needs_aadc = pytest.mark.skipif(not HAS_AADC, reason="AADC is not installed")
# AADC's licence keeps the two compiled engines apart: the open one is tested where AADC is absent.
FAST = "aadc" if HAS_AADC else "open" if importlib.util.find_spec("casadi") else None
needs_fast = pytest.mark.skipif(not FAST, reason="no compiled engine is installed")
needs_open = pytest.mark.skipif(FAST != "open", reason="it needs the `open` extra, and no AADC")
ENGINES = [pytest.param(FAST, marks=needs_fast), "numpy"]
NORMAL = NormalDist()


def text_of(body, underlyings="A"):
    return f"currency USD\nunderlyings {underlyings}\n" + textwrap.dedent(body).strip("\n") + "\n"


def product(body, underlyings="A"):
    return payoffdsl.parse_product(text_of(body, underlyings))


def paying(amount, underlyings="A", day="2027-01-01"):
    return product(f"on {day}:\n    pay {amount}", underlyings)


def market(rate=0.03, date=TODAY, extra=None, **underlyings):
    assets = {name: {"spot": 100, **given} for name, given in (underlyings or {"A": {}}).items()}
    for asset in assets.values():
        if "heston" not in asset:
            asset.setdefault("vol", 0.25)
    document = {"date": date, "rates": {"USD": rate}, "underlyings": assets}
    return payoffdsl.market_from_dict(
        {**document, "correlations": {"default": 0.5}, **(extra or {})}
    )


def case(name):
    (folder,) = CASES.glob(f"*/{name}")
    return payoffdsl.load_product(folder / "product.payoff"), payoffdsl.load_market(
        folder / "market.toml"
    )


def case_arguments(name):
    (folder,) = CASES.glob(f"*/{name}")
    return [str(folder / "product.payoff"), "--market", str(folder / "market.toml")]


def figure(valuation, key):
    return valuation.price if key == "price" else valuation.greeks[key]


def assert_close(estimate, expected, slack=0.0, noise=0.05):
    """Within four standard errors, and those small enough for that to mean something."""
    assert (
        abs(estimate.value - expected) <= 4 * estimate.stderr + slack + 1e-7 * abs(expected) + 1e-9
    )
    assert estimate.stderr <= noise * abs(expected) + slack + 1e-9


def above(strike, spot=100, vol=0.25, rate=0.03, years=1.0, carry=None):
    """The chance of ending above a strike."""
    drift = (rate if carry is None else carry) - vol * vol / 2
    return NORMAL.cdf((math.log(spot / strike) + drift * years) / (vol * math.sqrt(years)))


def black_call(forward, strike, deviation):
    upper = math.log(forward / strike) / deviation + deviation / 2
    return forward * NORMAL.cdf(upper) - strike * NORMAL.cdf(upper - deviation)


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def command(*arguments, **options):
    line = [sys.executable, "-m", "payoffdsl", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, encoding="utf-8", timeout=300, **options)


def errors_of(function, *arguments, **options):
    with pytest.raises(payoffdsl.PayoffError) as raised:
        function(*arguments, **options)
    return raised.value.diagnostics


def write_path(folder, rows, names="A"):
    path = folder / "fixings.csv"
    lines = [",".join(["date", *names]), *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path
