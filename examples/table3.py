"""The paper's third table: the down-and-out call with a Hull-White rate, split into its parts."""

from pathlib import Path

import payoffdsl

PRINTED = {
    "delta.A": (0.714, 0.125, 0.839),
    "vega.A": (31.6, -12.9, 18.7),
    "rho.USD": (54.0, 5.2, 59.2),
    "hull_white.USD.sigma": (-4.7, 0.6, -4.2),
}

product = payoffdsl.load_product(Path(__file__).with_name("down_and_out.payoff"))
market = payoffdsl.market_from_dict(
    {
        "date": "2026-01-01",
        "rates": {"USD": 0.05},
        "underlyings": {"A": {"spot": 100, "vol": 0.25}},
        "hull_white": {"USD": {"a": 0.1, "sigma": 0.01}},
        "correlations": {"A/USD": -0.3},
    }
)
greeks = payoffdsl.explain(product, market, paths=50_000).greeks
print(f"{'(paper)':21}{'pathwise':>27}{'correction':>27}{'total':>27}")
for key, printed in PRINTED.items():
    parts = zip(
        (greeks[key].pathwise, greeks[key].boundary, greeks[key].total), printed, strict=True
    )
    print(
        f"{key:21}"
        + "".join(f"{x.value:9.3f} ± {x.stderr:.3f} ({paper:7.3f})" for x, paper in parts)
    )
