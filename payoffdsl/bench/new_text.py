"""The wait from a new text to deltas and vegas within 1%, on surfaces, beside DAL's."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from payoffdsl.bench import against_dal, cases, dal_peer
from payoffdsl.bench.rows import Reading
from payoffdsl.bench.timer import Timer, loaded
from payoffdsl.desk.price import price
from payoffdsl.inputs.products import parse_product

_MODEL = "local_vol"
_TARGETS = {"phoenix1": 1, "phoenix3": 12, "phoenix1_daily": 15}
_WITHIN = 0.01  # the error at which a Greek is good enough to hedge with
_WIDTHS = (1.0, 2.0, 5.0, 10.0, 20.0)  # of DAL's smoothing; so loose a target favours wide ones
_FEWEST_PATHS = 64  # where both searches start: four for each scramble
_MOST_PATHS = 2**18  # DAL's search costs about ten runs of this many, which is minutes
_REFERENCE_PATHS = 4096  # of which the long run has 64 times as many


class _Search(NamedTuple):
    """The fewest paths that are within 1%, or else the most that were tried."""

    paths: int
    error: float
    width: float = 0.0  # of DAL's smoothing


def _path_counts(timer: Timer) -> list[int]:
    most = timer.scaled_paths(_MOST_PATHS)
    return [_FEWEST_PATHS << k for k in range((most // _FEWEST_PATHS).bit_length())]


def _our_search(timer: Timer, name: str, reference: Sequence[float]) -> _Search:
    case = cases.for_model(name, _MODEL)
    inputs = loaded(case, _MODEL)
    for paths in _path_counts(timer):
        runs = [timer.timed(inputs, paths=paths, seed=x)[0] for x in range(against_dal.SEEDS)]
        error = math.sqrt(against_dal.mean_squared_error(runs, case, reference))
        if error <= _WITHIN:
            break
    return _Search(paths, error)


def _peers_search(timer: Timer, name: str, reference: Sequence[float]) -> _Search:
    """DAL takes no seed. Lest one lucky count pass, its error is averaged with that at twice as
    many paths, which errs in its favour."""

    @functools.cache
    def square(paths: int, width: float) -> float:
        greeks, _ = dal_peer.greeks(name, paths, width, _MODEL)
        return against_dal.squared_error(greeks, reference)

    def tried(paths: int, width: float) -> _Search:
        mean = square(paths, width)
        if mean <= 2 * _WITHIN**2:  # or else no longer run could bring the mean within
            mean = (mean + square(2 * paths, width)) / 2
        return _Search(paths, math.sqrt(mean), width)

    for paths in _path_counts(timer):
        best = min((tried(paths, x) for x in _WIDTHS), key=lambda x: x.error)
        if best.error <= _WITHIN:
            break
    return best


def _seconds_at_first_sight(name: str, paths: int, engine: str) -> float:
    """For a process that has priced nothing. A note with other dates warms it, and fits the
    surfaces."""
    case = cases.for_model(name, _MODEL)
    other = cases.phoenix(case.vols, periods=5, period=77, daily=name.endswith("daily"))
    product, market = loaded(other, _MODEL)
    price(product, market, paths=paths, engine=engine, threads=1)
    started = time.perf_counter()
    price(parse_product(case.text), market, paths=paths, engine=engine, threads=1)
    return time.perf_counter() - started


def _our_seconds(timer: Timer, name: str, paths: int) -> float:
    """Only a new process is sure to have kept nothing of this note."""
    from loky import ProcessPoolExecutor

    with ProcessPoolExecutor(max_workers=1) as process:
        return float(process.submit(_seconds_at_first_sight, name, paths, timer.engine).result())


def reading(timer: Timer, name: str) -> Reading:
    reference = against_dal.reference_for(timer, name, _MODEL, timer.scaled_paths(_REFERENCE_PATHS))
    ours = _our_search(timer, name, reference)
    if ours.error > _WITHIN:
        measure = f"our error in %, at {ours.paths:,} paths: {name} on surfaces"
        return Reading(measure, 100 * ours.error, at_most=100 * _WITHIN)
    seconds = timer.median(lambda: _our_seconds(timer, name, ours.paths))
    detail = f"ours {ours.error:.2%} in {seconds:.2f} s at {ours.paths:,} paths"
    if not dal_peer.is_installed():
        return Reading(f"seconds from a new text to 1%: {name} on surfaces", seconds, detail=detail)
    peer = _peers_search(timer, name, reference)
    peer_seconds = timer.median(lambda: dal_peer.greeks(name, peer.paths, peer.width, _MODEL)[1])
    detail += f"; DAL {peer.error:.2%} in {peer_seconds:.2f} s"
    detail += f" at {peer.paths:,} paths and width {peer.width:g}"
    if peer.error > _WITHIN:
        detail += ", where it was stopped: the ratio is a lower bound"
    measure = f"from a new text to 1%, DAL's time over ours: {name} on surfaces"
    return Reading(measure, peer_seconds / seconds, at_least=_TARGETS[name], detail=detail)


def new_text(timer: Timer) -> Iterator[Reading]:
    return (reading(timer, name) for name in _TARGETS)
