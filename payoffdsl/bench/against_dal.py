"""Accuracy and speed beside DAL, on flat vols and on surfaces."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from payoffdsl.bench import cases, dal_peer
from payoffdsl.bench.cases import PEER_CASES, Case
from payoffdsl.bench.rows import Reading
from payoffdsl.bench.timer import Timer, loaded, nearest_power_of_two
from payoffdsl.desk.price import Valuation, price
from payoffdsl.desk.surface import surface
from payoffdsl.fitting import local_vol
from payoffdsl.inputs.markets import market_from_dict

_WIDTHS = (1.0, 2.0, 5.0, 10.0)  # of DAL's smoothing, of which it is given the best
SEEDS = 12  # a steadier figure for our error, against a run for each
_TARGETS = {
    "black_scholes": {"phoenix1": 200, "phoenix3": 40, "phoenix1_daily": 100},
    "local_vol": {"phoenix1": 5, "phoenix3": 20, "phoenix1_daily": 20},
}
_FINE_STEPS = 16  # a year, for a reference run: enough that its step error is far below any row's


def squared_error(greeks: Sequence[float], reference: Sequence[float]) -> float:
    """The mean over deltas and vegas, each miss relative to the largest of its kind."""
    truth = np.reshape(reference, (2, -1))
    misses = np.reshape(greeks, (2, -1)) - truth
    return float(np.mean((misses / abs(truth).max(axis=1, keepdims=True)) ** 2))


def _deltas_and_vegas(valuation: Valuation, case: Case, part: str = "value") -> list[float]:
    return [
        getattr(valuation.greeks[f"{kind}.{name}"], part)
        for kind in ("delta", "vega")
        for name in case.names
    ]


def mean_squared_error(runs: Sequence[Valuation], case: Case, reference: Sequence[float]) -> float:
    return statistics.fmean(squared_error(_deltas_and_vegas(x, case), reference) for x in runs)


def _peer_paths(timer: Timer, name: str) -> int:
    dal_peer.greeks(name, 256, 2.0)
    return nearest_power_of_two(4096 * timer.seconds / dal_peer.greeks(name, 4096, 2.0)[1])


def reference_for(timer: Timer, name: str, model: str, paths: int) -> Sequence[float]:
    """Where the independent one is too coarse to judge by, it checks a long, fine run of ours."""
    values, stderrs = cases.REFERENCES[model][name]
    if not stderrs:
        return values
    case = cases.for_model(name, model)
    options: dict[str, Any] = {"paths": 64 * paths, "seed": 10**6, "steps": _FINE_STEPS}
    long_run = price(*loaded(case, model), engine=timer.engine, **options)
    greeks, errors = (np.array(_deltas_and_vegas(long_run, case, x)) for x in ("value", "stderr"))
    if any(abs(greeks - values) > 4 * np.hypot(errors, stderrs)):
        raise AssertionError(f"the long run of {name} disagrees with its independent reference")
    return list(greeks)


def _peers_best(
    name: str, model: str, counts: Sequence[int], reference: Sequence[float]
) -> tuple[float, float, float]:
    """The squared error, the seconds and the width. DAL takes no seed, so counts are averaged."""
    tries = []
    for width in _WIDTHS:
        runs = [dal_peer.greeks(name, count, width, model) for count in counts]
        square = statistics.fmean(squared_error(greeks, reference) for greeks, _ in runs)
        tries.append((square, statistics.fmean(taken for _, taken in runs), width))
    return min(tries, key=lambda tried: tried[0] * tried[1])


def accuracy(timer: Timer, model: str = "black_scholes") -> Iterator[Reading]:
    for name, target in _TARGETS[model].items():
        case, is_flat = cases.for_model(name, model), model == "black_scholes"
        inputs, title = loaded(case, model), name if is_flat else f"{name} on surfaces"
        paths = timer.paths_for(inputs)
        reference = reference_for(timer, name, model, paths)
        runs = [timer.timed(inputs, paths=paths, seed=seed) for seed in range(SEEDS)]
        square = mean_squared_error([valuation for valuation, _ in runs], case, reference)
        seconds = statistics.median(seconds for _, seconds in runs)
        detail = f"ours {math.sqrt(square):.1e} in {seconds:.2f} s"
        if not dal_peer.is_installed():
            yield Reading(f"error² × time, ours: {title}", square * seconds, detail=detail)
            continue
        counts = [int(paths * multiple) for multiple in (0.5, 0.75, 1, 1.5, 2)]
        if is_flat:
            counts = [int(_peer_paths(timer, name) * multiple) for multiple in (0.5, 0.75, 1, 1.5)]
        peer_square, peer_seconds, width = _peers_best(name, model, counts, reference)
        detail += f"; DAL {math.sqrt(peer_square):.1e} in {peer_seconds:.2f} s at width {width:g}"
        ratio = peer_square * peer_seconds / (square * seconds)
        yield Reading(
            f"error² × time, DAL's over ours: {title}", ratio, at_least=target, detail=detail
        )


def speed(timer: Timer) -> Iterator[Reading]:
    most = 0.7 if timer.engine == "open" else 0.8
    for name, case in PEER_CASES.items():
        ours = timer.per_path(case)
        if not dal_peer.is_installed():
            yield Reading(f"µs per path: {name}", ours)
            continue
        paths = _peer_paths(timer, name)
        peer = min(dal_peer.greeks(name, paths, 2.0)[1] for _ in range(3)) / paths * 1e6
        detail = f"{ours:.2f} µs against {peer:.2f} µs"
        yield Reading(
            f"time per path, ours over DAL's: {name}", ours / peer, at_most=most, detail=detail
        )
    daily = loaded(cases.phoenix(cases.PHOENIX3_VOLS, daily=True))
    yield Reading("seconds to compile: phoenix3_daily", timer.timed(daily, paths=64)[1], at_most=3)


def surfaces(timer: Timer) -> Iterator[Reading]:
    yield from accuracy(timer, "local_vol")
    daily = cases.phoenix(cases.SMILE_VOLS["phoenix3"], daily=True)
    local_vol.FITS.results.clear()
    compiled = timer.timed(loaded(daily, "local_vol"), paths=64)[1]
    yield Reading("seconds to fit and compile: phoenix3_daily on surfaces", compiled, at_most=2)
    flat, fitted = (timer.per_path(daily, model) for model in _TARGETS)
    detail = f"{flat:.0f} to {fitted:.0f} µs"
    yield Reading(
        "surfaces over flat vols: phoenix3_daily", fitted / flat, at_most=10, detail=detail
    )
    market, started = market_from_dict(cases.noisy_market()), time.perf_counter()
    count = len(surface(market).underlyings["A"].quotes)
    yield Reading(
        f"seconds to fit {count} noisy quotes", time.perf_counter() - started, at_most=0.5
    )
