"""The benchmark's measures. `docs/benchmark.md` says what each one means."""

from __future__ import annotations

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.bench import cases, dal_peer
from payoffdsl.bench.cases import PEER_CASES, Case
from payoffdsl.desk.answers import Answer, Table, plain_data
from payoffdsl.desk.compare import compare
from payoffdsl.desk.inputs import Market, Product, market_from_dict, parse_product
from payoffdsl.desk.price import Valuation, price
from payoffdsl.engines.choice import choose_engine

_WIDTHS = (1.0, 2.0, 5.0, 10.0)
_SEEDS = 12


@dataclass(frozen=True)
class Row:
    measure: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    def cells(self) -> list[str]:
        target = (
            f"≥ {self.at_least:g}"
            if self.at_least
            else f"≤ {self.at_most:g}"
            if self.at_most is not None
            else ""
        )
        is_met = (
            (self.at_least or -math.inf)
            <= self.value
            <= (math.inf if self.at_most is None else self.at_most)
        )
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return [
            self.measure,
            value,
            target,
            ("met" if is_met else "MISSED") if target else "",
            self.detail,
        ]


@dataclass(frozen=True)
class Benchmark(Answer):
    engine: str
    rows: tuple[Row, ...]
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(row) for row in self.rows]

    def _tables(self) -> list[Table]:
        note = (
            "Publishing figures obtained with AADC needs its vendor's consent."
            if self.engine == "aadc"
            else ""
        )
        header = ["measure", "value", "target", "", "detail"]
        return [
            Table(
                f"Benchmark, {self.engine} engine",
                header,
                [x.cells() for x in self.rows],
                note,
                (0, 3, 4),
            )
        ]


def _squared_error(found: Sequence[float], reference: Sequence[float]) -> float:
    misses, truth = (
        np.reshape(found, (2, -1)) - np.reshape(reference, (2, -1)),
        np.reshape(reference, (2, -1)),
    )
    return float(np.mean((misses / abs(truth).max(axis=1, keepdims=True)) ** 2))


def _nearest_power_of_two(paths: float) -> int:
    return 1 << max(9, round(math.log2(paths)))


def _loaded(case: Case, model: str = "black_scholes") -> tuple[Product, Market]:
    return parse_product(case.text), market_from_dict(case.market(model))


def _deltas_and_vegas(valuation: Valuation, case: Case, part: str = "value") -> list[float]:
    return [
        getattr(valuation.greeks[f"{kind}.{name}"], part)
        for kind in ("delta", "vega")
        for name in case.names
    ]


class _Suite:
    def __init__(self, engine: str, seconds: float, folder: Path) -> None:
        self.engine, self.seconds, self.folder = engine, seconds, folder

    def timed(
        self, inputs: tuple[Product, Market], threads: int = 1, **options: Any
    ) -> tuple[Valuation, float]:
        started = time.perf_counter()
        valuation = price(*inputs, engine=self.engine, threads=threads, **options)
        return valuation, time.perf_counter() - started

    def paths_for(self, inputs: tuple[Product, Market], **options: Any) -> int:
        """Enough for one timed run. Compiles on the way."""
        self.timed(inputs, paths=512, **options)
        return _nearest_power_of_two(
            8192 * self.seconds / self.timed(inputs, paths=8192, **options)[0].seconds.run
        )

    def per_path(self, case: Case, model: str = "black_scholes", **options: Any) -> float:
        """Microseconds, at the best of three runs."""
        inputs = _loaded(case, model)
        # With fewer paths, a costly model's pilot run would weigh more than it does in real use.
        paths = max(self.paths_for(inputs, **options), _nearest_power_of_two(16384 * self.seconds))
        return min(self.timed(inputs, paths=paths, **options)[1] for _ in range(3)) / paths * 1e6

    def peer_paths(self, name: str) -> int:
        dal_peer.greeks(name, 256, 2.0)
        return _nearest_power_of_two(4096 * self.seconds / dal_peer.greeks(name, 4096, 2.0)[1])

    def reference(self, name: str, inputs: tuple[Product, Market], paths: int) -> Sequence[float]:
        if name != "phoenix3":
            return cases.REFERENCES[name]
        long_run = price(*inputs, engine=self.engine, paths=64 * paths, seed=10**6)
        found, errors = (
            np.array(_deltas_and_vegas(long_run, PEER_CASES[name], x)) for x in ("value", "stderr")
        )
        if any(abs(found - cases.REFERENCES[name]) > 4 * np.hypot(errors, cases.PHOENIX3_STDERRS)):
            raise AssertionError(
                "the long run of phoenix3 disagrees with its independent reference"
            )
        return list(found)

    def accuracy(self) -> Iterator[Row]:
        for name, target in (("phoenix1", 200), ("phoenix3", 40), ("phoenix1_daily", 100)):
            case, inputs = PEER_CASES[name], _loaded(PEER_CASES[name])
            paths = self.paths_for(inputs)
            reference = self.reference(name, inputs, paths)
            runs = [self.timed(inputs, paths=paths, seed=seed) for seed in range(_SEEDS)]
            square = statistics.fmean(
                _squared_error(_deltas_and_vegas(x, case), reference) for x, _ in runs
            )
            seconds = statistics.median(seconds for _, seconds in runs)
            detail = f"ours {math.sqrt(square):.1e} in {seconds:.2f} s"
            if not dal_peer.is_installed():
                yield Row(f"error² × time, ours: {name}", square * seconds, detail=detail)
                continue
            # DAL takes no seed, so its error is averaged over path counts.
            counts = [int(self.peer_paths(name) * share) for share in (0.5, 0.75, 1, 1.5)]
            peers = []
            for width in _WIDTHS:
                found = [dal_peer.greeks(name, count, width) for count in counts]
                peer_square = statistics.fmean(
                    _squared_error(greeks, reference) for greeks, _ in found
                )
                peers.append((peer_square, statistics.fmean(taken for _, taken in found), width))
            peer_square, peer_seconds, width = min(peers, key=lambda peer: peer[0] * peer[1])
            detail += (
                f"; DAL {math.sqrt(peer_square):.1e} in {peer_seconds:.2f} s at width {width:g}"
            )
            ratio = peer_square * peer_seconds / (square * seconds)
            yield Row(
                f"error² × time, DAL's over ours: {name}", ratio, at_least=target, detail=detail
            )

    def speed(self) -> Iterator[Row]:
        for name, case in PEER_CASES.items():
            ours = self.per_path(case)
            if not dal_peer.is_installed():
                yield Row(f"µs per path: {name}", ours)
                continue
            paths = self.peer_paths(name)
            peer = min(dal_peer.greeks(name, paths, 2.0)[1] for _ in range(3)) / paths * 1e6
            detail = f"{ours:.2f} µs against {peer:.2f} µs"
            yield Row(
                f"time per path, ours over DAL's: {name}", ours / peer, at_most=0.8, detail=detail
            )

    def bump(self) -> Iterator[Row]:
        for name in ("down_and_out", "phoenix1", "phoenix3"):
            found = compare(
                *_loaded(PEER_CASES[name]), methods=["payoffdsl-pseudo", "bump"], engine=self.engine
            )
            ours, bump = (found.methods[method].figures for method in ("payoffdsl-pseudo", "bump"))
            for key in ("delta.A", "vega.A"):
                detail = f"{bump[key].paths_for_2_percent} against {ours[key].paths_for_2_percent}"
                ratio = (bump[key].stderr / ours[key].stderr) ** 2
                yield Row(f"paths for 2%, bump's over ours: {name} {key}", ratio, detail=detail)

    def dates(self) -> Iterator[Row]:
        pairs = {
            name: [cases.daily(body, days) for days in (73, 730)]
            for name, body in cases.DAILY_BODIES.items()
        }
        pairs["monthly Phoenix"] = [
            cases.phoenix(periods=periods, period=30) for periods in (6, 60)
        ]
        for name, pair in pairs.items():
            few, many = map(self.per_path, pair)
            yield Row(
                f"ten times the dates: {name}",
                many / few,
                at_most=15,
                detail=f"{few:.2f} to {many:.2f} µs",
            )

    def models(self) -> Iterator[Row]:
        for model, most in (("heston", 4), ("local_vol", 20)):
            plain, full = (
                self.per_path(PEER_CASES["phoenix3"], model, greeks=x) for x in ("none", "first")
            )
            detail = f"{plain:.1f} to {full:.1f} µs"
            yield Row(
                f"first-order Greeks over a price: {model}",
                full / plain,
                at_most=most,
                detail=detail,
            )

    def threads(self) -> Iterator[Row]:
        for name in ("phoenix3", "phoenix1_daily"):
            one, two = (self.per_path(PEER_CASES[name], threads=count) for count in (1, 2))
            yield Row(f"two threads over one: {name}", one / two, at_least=1.8)

    def files(self, name: str, case: Case) -> list[str]:
        lines = [
            f"date = {cases.TODAY}",
            f"rates.USD = {case.rate}",
            f"correlations.default = {cases.CORRELATION}",
        ]
        lines += [
            f"underlyings.{n} = {{ spot = 100, vol = {x} }}"
            for n, x in zip(case.names, case.vols, strict=True)
        ]
        (self.folder / f"{name}.payoff").write_text(case.text, encoding="utf-8")
        (self.folder / f"{name}.toml").write_text("\n".join(lines), encoding="utf-8")
        return [f"{name}.payoff", "--market", f"{name}.toml", "--engine", self.engine]

    def command(self, *arguments: str) -> tuple[float, float]:
        """Seconds, and the peak memory in MB of the largest process, seen from a small parent."""
        watcher = (
            "import json, resource, subprocess, sys, time; started = time.perf_counter();"
            "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
            "print(json.dumps([time.perf_counter() - started,"
            " resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss]))"
        )
        line = [sys.executable, "-c", watcher, sys.executable, "-m", "payoffdsl", *arguments]
        seconds, peak = json.loads(
            subprocess.run(line, cwd=self.folder, capture_output=True, check=True).stdout
        )
        return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)

    def memory(self) -> Iterator[Row]:
        arguments = self.files(
            "long", cases.phoenix((0.2, 0.22, 0.24, 0.26, 0.28), periods=20, daily=True)
        )
        counts = [int(paths * min(self.seconds, 1)) for paths in (100_000, 1_000_000)]
        few, many = (
            self.command("price", *arguments, "--paths", str(count))[1] for count in counts
        )
        detail = f"{few:.0f} MB at {counts[0]:,} paths"
        yield Row(
            f"peak MB: 5 assets, 5 years daily, {counts[1]:,} paths",
            many,
            at_most=1000,
            detail=detail,
        )

    def start(self) -> Iterator[Row]:
        case = PEER_CASES["phoenix3"]
        arguments = self.files("phoenix3", case)
        for line, most in ((["price", *arguments], 2), (["check", arguments[0]], 0.5)):
            seconds = statistics.median(self.command(*line)[0] for _ in range(5))
            yield Row(f"seconds for `payoff {line[0]}`: phoenix3", seconds, at_most=most)
        product, market = _loaded(case)
        self.timed((product, market), paths=512)
        again = self.timed(
            (product, market_from_dict(Case(case.text, (0.3, 0.2, 0.1), 0.01).market(spot=90)))
        )[0]
        detail = f"{1000 * again.seconds.compile:.1f} ms to bind the market"
        yield Row(
            "recompilations on a new market",
            product._kernels[0].compilations - 1,
            at_most=0,
            detail=detail,
        )

    def book(self) -> Iterator[Row]:
        mixed = {
            "one": cases.phoenix(),
            "two": cases.phoenix((0.2, 0.25), periods=24, period=30),
            "short": cases.phoenix(periods=2, daily=True),
            "three": PEER_CASES["phoenix3"],
        }
        market = [self.files(name, case) for name, case in mixed.items()][-1][1:]
        counts, found = [max(int(trades * min(self.seconds, 1)), 1) for trades in (100, 1000)], []
        for count in counts:
            rows = cases.book_rows(count, [f"{name}.payoff" for name in mixed])
            (self.folder / "book.csv").write_text(rows, encoding="utf-8")
            found.append(self.command("book", "book.csv", *market, "--paths", "16384", "--csv"))
        for index, (what, unit, most) in enumerate(
            (("time", "s", 11), ("peak memory", "MB", 1.25))
        ):
            few, many = found[0][index], found[1][index]
            name = f"{counts[1]:,} trades over {counts[0]}: {what}"
            yield Row(name, many / few, at_most=most, detail=f"{few:.1f} to {many:.1f} {unit}")


_SECTIONS = ("accuracy", "speed", "bump", "dates", "models", "threads", "memory", "start", "book")
_NEED_COMMANDS = ("memory", "start", "book")


def run(
    only: Sequence[str], seconds: float, engine: str | None, progress: Callable[[int, int], None]
) -> Benchmark:
    for name in set(only) - set(_SECTIONS):
        raise error(f"the benchmark has no section `{name}`", hint=did_you_mean(name, _SECTIONS))
    if not 0.001 <= seconds <= 100:
        raise error("--seconds must be between 0.001 and 100")
    warnings = (
        []
        if dal_peer.is_installed()
        else ["DAL is not installed, so ours stand alone; install the `bench` extra"]
    )
    sections = [
        name for name in only or _SECTIONS if os.name == "posix" or name not in _NEED_COMMANDS
    ]
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        suite = _Suite(choose_engine(engine), seconds, Path(folder))
        for done, name in enumerate(sections, 1):
            rows += getattr(suite, name)()
            progress(done, len(sections))
    return Benchmark(suite.engine, tuple(rows), tuple(warnings))
