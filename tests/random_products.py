"""Random valid products, and an estimator for them that knows nothing of boundary terms."""

import math
import random

import numpy as np
from support import market, text_of

from payoffdsl.compiler.compilation import present_value
from payoffdsl.engines.choice import choose_engine
from payoffdsl.inputs.binding import bind

LEVELS = [
    "a", "b", "min(perf)", "max(perf)", "average(perf)", "rank(perf, 2)", "a / b", "1 + a - b",
    "A / A at previous", "min(a over dates)", "average(b over dates)", "max(min(perf) over dates)",
    "a / min(a over dates)", "1 + abs(a - 1)", "sqrt(a * b)", "1 + log(a)", "round(a, 1)",
    "round(b, 4)", "1 + 4 * sum(log(A / A at previous) ^ 2 over dates)", "0.9 + total / 10",
    "pick(perf, highest(perf))", "1 + max(a - 1, 0) + max(b - 1, 0)", "(a if b > 1 else b)",
    "sum(a if a > 1 else 0.9 over dates) / n", "pick(perf, lowest(perf))", "1 + log(a) + log(b)",
    "1 + average(log(a) over dates)", "A / average(A over dates)",
    "A / round(0.9 * A at previous, 2)",
]  # fmt: skip
WATCHED = ["all(85% < a < 120%", "all(count(perf > 85%) >= 1", "any(count(perf > 115%) == 2"]
AMOUNTS = [
    "5",
    "coupon",
    "coupon * (1 + misses)",
    "10 * {x}",
    "20 * max({x} - 1, 0)",
    "min(misses, 2)",
    "20 * floor(max({x} - 1, 0), 2)",
    "500 * max(0.6 - {x}, 0)",
    "total if flag else 1",
]


def _random_model(generator):
    uniform, vol = generator.uniform, generator.uniform(0.15, 0.4)
    strikes, skew = [60, 75, 90, 100, 110, 130], uniform(0, 0.25)
    smile = [[vol - skew * math.log(k / 100) + uniform(0, 0.003) for k in strikes] for _ in "ab"]
    heston = {"v0": vol**2, "kappa": uniform(0.5, 3), "theta": uniform(0.03, 0.1)}
    models = [
        {"vol": vol},
        {"vol": vol},
        {"vol": {"2m": vol * uniform(0.8, 1.3), "1y": vol}},
        {"heston": {**heston, "xi": uniform(0.2, 0.7), "rho": uniform(-0.8, 0.3)}},
        {"vol": {"expiries": ["3m", "9m"], "strikes": strikes, "vols": smile}},
    ]
    payouts = [
        {},
        {"dividend_yield": uniform(0, 0.05)},
        {"dividend_yield": uniform(0, 0.05)},
        {"dividends": {"2026-03-20": uniform(1, 4)}},
        {"decrement_points": uniform(1, 6)},
    ]
    return generator.choice(models) | generator.choice(payouts)


def random_market(seed):
    generator = random.Random(f"market {seed}")
    uniform, a, b = generator.uniform, _random_model(generator), _random_model(generator)
    extra = {
        "rates": {"USD": {"3m": uniform(-0.01, 0.05), "1y": uniform(0, 0.05)}, "EUR": 0.01},
        "fx": {"EURUSD": {"vol": 0.15}},
        "correlations": {"A/B": uniform(-0.5, 0.85), "A/EURUSD": uniform(-0.5, 0.5)},
    }
    if generator.random() < 0.2:
        extra["hull_white"] = {"USD": {"a": 0.1, "sigma": 0.02}}
    if generator.random() < 0.2:
        a["currency"] = "EUR"
    return market(extra=extra, A=a, B=b)


def random_product(seed):
    pick = random.Random(seed).choice

    def comparison():
        x, bar = pick(LEVELS), pick(["barrier", "barrier", "93%", "104%", "112%"])
        return pick(
            [
                *[f"{x} {pick(['<', '<=', '>', '>='])} {bar}"] * 6,
                f"90% < {x} <= barrier",
                f"any({pick(LEVELS[:8])} < 88% over dates)",
                f"any({pick(LEVELS[:5])} {pick(['<= 85%', '> 125%'])} "
                "over continuously from start until end)",
                f"{pick(WATCHED)} over continuously from start until end)",
                f"count({pick(LEVELS[:8])} > {bar} over dates) >= 2",
                f"count(perf > {bar}) == 1",
                pick(["misses >= 2", "flag", "not flag", "a == min(perf)"]),
            ]
        )

    def condition():
        return pick(
            [comparison(), comparison(), f"{comparison()} {pick(['and', 'or'])} {comparison()}"]
        )

    def action():
        amount = pick(AMOUNTS).format(x=pick(LEVELS))
        changes = [
            "misses = misses + 1",
            "misses = 0",
            "flag = true",
            f"total = total + {pick(LEVELS[:6])} - 0.5",
        ]
        return [f"pay {amount}{pick(['', ' on today + 20 days'])}", pick([*changes, "stop"])]

    lines = []
    for _ in range(pick([1, 2, 3])):
        lines += [f"if {condition()}:", *(f"    {line}" for line in action())]
        lines += pick(
            [[], ["else:", *(f"    {line}" for line in action()[pick([0, 1]) :] if line != "stop")]]
        )
        lines += ["    pay 1"] if lines[-1] == "else:" else []
    body = "\n".join(f"    {line}" for line in lines)
    return text_of(
        f"""
terms:
    start = 2026-01-01
    end = start + 6 months
    dates = every {pick([2, 3])} months after start until end
    barrier = 101.3%
    coupon = 3
let perf = spot / spot at start
let a = perf[1]
let b = perf[2]
state misses = 0
state flag = false
state total = 0
on dates:
{body}
on every 6 months after start until end:
    pay 30 if {condition()} else 20 * {pick(LEVELS)}
""",
        "A, B",
    )


def as_written(product, market, bumps, paths, steps=None):
    """Plain Monte Carlo on the payoff with all its jumps, and central differences of it.

    Gives (value, standard error) for the price and for each of `bumps`: a size, by Greek.
    """
    bound = bind(product, market, steps, alone=True)
    compilation = bound.compilation
    kernel = compilation.kernel(
        choose_engine(None),
        [present_value(compilation.graph, compilation.due.discounts, compilation.payments)],
    )
    quotes = {name: float(value) for name, value in bound.inputs.items()}
    parts = compilation.setting.greeks(quotes)
    generator = np.random.default_rng(12345)
    samples = {key: [] for key in ("price", *bumps)}
    for _ in range(paths // 20_000):
        rows = list(generator.standard_normal((compilation.simulation.position.value, 20_000)))

        def value(changes, rows=rows):
            return kernel.values(kernel.program.bind(bound.known.bumped(changes)), rows)[0]

        samples["price"].append(value({}))
        for key, size in bumps.items():
            weights = parts.get(key, {key: 1.0})
            up, down = (
                value({x: quotes[x] + shift * w for x, w in weights.items()})
                for shift in (size, -size)
            )
            samples[key].append((up - down) / (2 * size))
    joined = {key: np.concatenate(values) for key, values in samples.items()}
    return {key: (x.mean(), x.std() / len(x) ** 0.5) for key, x in joined.items()}
