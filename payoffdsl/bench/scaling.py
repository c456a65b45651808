"""How the cost grows with dates, models and threads, and against bump-and-revalue."""

from __future__ import annotations

from collections.abc import Iterator

from payoffdsl.bench import cases
from payoffdsl.bench.cases import PEER_CASES
from payoffdsl.bench.rows import Reading
from payoffdsl.bench.timer import Timer, loaded
from payoffdsl.desk.compare import compare


def bump(timer: Timer) -> Iterator[Reading]:
    for name in ("down_and_out", "phoenix1", "phoenix3"):
        found = compare(
            *loaded(PEER_CASES[name]), methods=["payoffdsl-pseudo", "bump"], engine=timer.engine
        )
        ours, bump = (found.methods[method].figures for method in ("payoffdsl-pseudo", "bump"))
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


def threads(timer: Timer) -> Iterator[Reading]:
    least = 1.7 if timer.engine == "open" else 1.8
    for name in ("phoenix3", "phoenix1_daily"):
        one, two = (timer.per_path(PEER_CASES[name], threads=count) for count in (1, 2))
        yield Reading(f"two threads over one: {name}", one / two, at_least=least)
