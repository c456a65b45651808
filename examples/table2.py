"""The paper's second table: a worst-of Phoenix under Heston, by adjoint and by bump-and-revalue.

The paper gives no inputs, so these stand in and the figures differ from its own. Its last two rows
are mislabelled: V0 is the initial variance, and xi the vol of vol.
"""

from pathlib import Path

import payoffdsl

PATHS = 32_768
ROWS = {
    "delta.A": ("A", "spot", 1.0),
    "delta.C": ("C", "spot", 1.0),
    "heston.C.v0": ("C", "v0", 0.005),
    "heston.C.xi": ("C", "xi", 0.05),
}


def market(bumped=None, parameter=None, by=0.0):
    underlyings = {}
    for name, variance in {"A": 0.04, "B": 0.0625, "C": 0.09}.items():
        values = {
            "spot": 100,
            "v0": variance,
            "kappa": 2,
            "theta": variance,
            "xi": 0.4,
            "rho": -0.5,
        }
        if name == bumped:
            values[parameter] += by
        underlyings[name] = {"spot": values.pop("spot"), "heston": values}
    return payoffdsl.market_from_dict(
        {
            "date": "2026-01-01",
            "fixings": {name: {"2026-01-01": 100} for name in underlyings},  # the strikes stay put
            "rates": {"USD": 0.03},
            "underlyings": underlyings,
            "correlations": {"default": 0.5},
        }
    )


product = payoffdsl.load_product(Path(__file__).with_name("phoenix.payoff"))
greeks = payoffdsl.price(product, market(), paths=PATHS).greeks
print(f"{'':12}{'bump':>10}{'correction':>22}")
for key, (name, parameter, size) in ROWS.items():
    up, down = (
        payoffdsl.price(
            product, market(name, parameter, by), greeks="none", paths=PATHS
        ).price.value
        for by in (size, -size)
    )
    print(
        f"{key:12}{(up - down) / (2 * size):10.4f}"
        f"{greeks[key].value:13.4f} ± {greeks[key].stderr:.4f}"
    )
