"""The paper's first table: a down-and-out call under Black-Scholes.

Its printed row does not belong to its stated inputs. QuantLib's barrier formula is shown beside
it, with the barrier shifted for discrete monitoring (Broadie, Glasserman and Kou).
"""

import math
from pathlib import Path

import QuantLib as ql

import payoffdsl

INPUTS = {"spot": 100.0, "vol": 0.25, "rate": 0.05}
PRINTED = {"delta.A": ("spot", 0.7203), "vega.A": ("vol", 7.215), "rho.USD": ("rate", 24.17)}


def quantlib_price(spot, vol, rate):
    today, clock = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, clock)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, clock)),
    )
    barrier = 80 * math.exp(-0.5826 * vol * math.sqrt(1 / 50))
    call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 90), ql.EuropeanExercise(today + 365)
    option = ql.BarrierOption(ql.Barrier.DownOut, barrier, 0, call, expiry)
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()


product = payoffdsl.load_product(Path(__file__).with_name("down_and_out.payoff"))
market = payoffdsl.market_from_dict(
    {
        "date": "2026-01-01",
        "rates": {"USD": INPUTS["rate"]},
        "underlyings": {"A": {"spot": INPUTS["spot"], "vol": INPUTS["vol"]}},
    }
)
methods = payoffdsl.compare(product, market, methods=["smoothing"], paths=100_000).methods
print(f"{'':8}{'paper':>10}{'QuantLib':>10}{'smoothing':>22}{'correction':>22}")
for key, (name, printed) in PRINTED.items():
    up, down = (quantlib_price(**{**INPUTS, name: INPUTS[name] + x}) for x in (1e-4, -1e-4))
    ours = [methods[method].figures[key] for method in ("smoothing", "payoffdsl")]
    cells = "".join(f"{x.value:13.4f} ± {x.stderr:.4f}" for x in ours)
    print(f"{key:8}{printed:10.4f}{(up - down) / 2e-4:10.4f}{cells}")
