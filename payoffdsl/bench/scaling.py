"""How the cost grows with dates, models and threads, and against bump-and-revalue."""

from __future__ import annotations

import time
from collections.abc import Iterator

from payoffdsl.bench import cases
from payoffdsl.bench.cases import PEER_CASES
from payoffdsl.bench.rows import Reading
from payoffdsl.bench.timer import Timer, loaded, nearest_power_of_two
from payoffdsl.desk.compare import compare
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import market_from_dict
from payoffdsl.inputs.products import parse_product


def bump(timer: Timer) -> Iterator[Reading]:
    for name in ("down_and_out", "phoenix1", "phoenix3"):
        comparison = compare(
            *loaded(PEER_CASES[name]), methods=["payoffdsl-pseudo", "bump"], engine=timer.engine
        )
        ours, bump = (comparison.methods[method].figures for method in ("payoffdsl-pseudo", "bump"))
        for key in ("delta.A", "vega.A"):
            detail = f"{bump[key].paths_for_2_percent} against {ours[key].paths_for_2_percent}"
            ratio = (bump[key].stderr / ours[key].stderr) ** 2
            yield Reading(f"paths for 2%, bump's over ours: {name} {key}", ratio, detail=detail)


def dates(timer: Timer) -> Iterator[Reading]:
    pairs = {
        name: [cases.daily(body, days) for days in (73, 730)]
        for name, body in cases.DAILY_BODIES.items()
    }
    pairs["monthly Phoenix"] = [cases.phoenix(periods=periods, period=30) for periods in (6, 60)]
    for name, pair in pairs.items():
        few, many = map(timer.per_path, pair)
        yield Reading(
            f"ten times the dates: {name}",
            many / few,
            at_most=15,
            detail=f"{few:.2f} to {many:.2f} µs",
        )


def models(timer: Timer) -> Iterator[Reading]:
    for model, most in (("heston", 4), ("local_vol", 20)):
        plain, full = (
            timer.per_path(PEER_CASES["phoenix3"], model, greeks=x) for x in ("none", "first")
        )
        detail = f"{plain:.1f} to {full:.1f} µs"
        yield Reading(
            f"first-order Greeks over a price: {model}",
            full / plain,
            at_most=most,
            detail=detail,
        )


def rates(timer: Timer) -> Iterator[Reading]:
    inputs = parse_product(cases.RANGE_ACCRUAL), market_from_dict(cases.MARKET_MODEL)
    paths = nearest_power_of_two(8192 * timer.seconds)
    plain, full = (
        min(timer.timed(inputs, paths=paths, greeks=x)[0].seconds.run for _ in range(2))
        / paths
        * 1e6
        for x in ("none", "first")
    )
    name = "first-order Greeks over a price: market model"
    detail = f"{plain:.0f} to {full:.0f} µs"
    yield Reading(name, full / plain, at_most=5, detail=detail)


def leverage(timer: Timer) -> Iterator[Reading]:
    case = cases.for_model("phoenix1", "local_vol")
    bind(*loaded(case, "local_vol"), None)
    started = time.perf_counter()
    bind(*loaded(case, "local_stochastic"), None)
    yield Reading("seconds to fit the leverage: phoenix1", time.perf_counter() - started, at_most=5)
    local, mixed = (timer.per_path(case, model) for model in ("local_vol", "local_stochastic"))
    name = "local-stochastic over local vol: phoenix1"
    detail = f"{local:.1f} to {mixed:.1f} µs"
    yield Reading(name, mixed / local, at_most=4, detail=detail)


def threads(timer: Timer) -> Iterator[Reading]:
    least = 1.7 if timer.engine == "open" else 1.8
    for name in ("phoenix3", "phoenix1_daily"):
        one, two = (timer.per_path(PEER_CASES[name], threads=count) for count in (1, 2))
        yield Reading(f"two threads over one: {name}", one / two, at_least=least)
