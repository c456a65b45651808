"""Time and memory of whole commands, each in a process of its own."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace

from payoffdsl.bench import cases
from payoffdsl.bench.cases import PEER_CASES, Case
from payoffdsl.bench.rows import Reading
from payoffdsl.bench.timer import Timer, loaded
from payoffdsl.inputs.markets import market_from_dict
from payoffdsl.inputs.products import compiler_of
from payoffdsl.vendors.entries import as_toml


def _files(timer: Timer, name: str, case: Case, model: str = "black_scholes") -> list[str]:
    lines = [f"{key} = {as_toml(value)}" for key, value in case.market(model).items()]
    (timer.folder / f"{name}.payoff").write_text(case.text, encoding="utf-8")
    (timer.folder / f"{name}.toml").write_text("\n".join(lines), encoding="utf-8")
    return [f"{name}.payoff", "--market", f"{name}.toml", "--engine", timer.engine]


def timed_command(timer: Timer, *arguments: str) -> tuple[float, float]:
    """Seconds, and the peak memory in MB of the largest process, seen from a small parent."""
    watcher = (
        "import json, resource, subprocess, sys, time; started = time.perf_counter();"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(json.dumps([time.perf_counter() - started,"
        " resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss]))"
    )
    words = [sys.executable, "-c", watcher, sys.executable, "-m", "payoffdsl", *arguments]
    seconds, peak = json.loads(
        subprocess.run(words, cwd=timer.folder, capture_output=True, check=True).stdout
    )
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def memory(timer: Timer) -> Iterator[Reading]:
    arguments = _files(
        timer, "long", cases.phoenix((0.2, 0.22, 0.24, 0.26, 0.28), periods=20, daily=True)
    )
    counts = [timer.scaled(paths) for paths in (100_000, 1_000_000)]
    few, many = (
        timed_command(timer, "price", *arguments, "--paths", str(count))[1] for count in counts
    )
    detail = f"{few:.0f} MB at {counts[0]:,} paths"
    yield Reading(
        f"peak MB: 5 assets, 5 years daily, {counts[1]:,} paths",
        many,
        at_most=1000,
        detail=detail,
    )


def start(timer: Timer) -> Iterator[Reading]:
    case = PEER_CASES["phoenix3"]
    arguments = _files(timer, "phoenix3", case)
    for words, most in ((["price", *arguments], 2), (["check", arguments[0]], 0.5)):
        seconds = statistics.median(timed_command(timer, *words)[0] for _ in range(5))
        yield Reading(f"seconds for `payoff {words[0]}`: phoenix3", seconds, at_most=most)
    product, market = loaded(case)
    timer.timed((product, market), paths=512)
    again = timer.timed(
        (product, market_from_dict(Case(case.text, (0.3, 0.2, 0.1), 0.01).market(spot=90)))
    )[0]
    detail = f"{1000 * again.seconds.compile:.1f} ms to bind the market"
    yield Reading(
        "recompilations on a new market",
        compiler_of(product).compilations - 1,
        at_most=0,
        detail=detail,
    )


def rights(timer: Timer) -> Iterator[Reading]:
    twin = PEER_CASES["phoenix3"]
    lines = _files(timer, "twin", twin), _files(timer, "callable", cases.callable_twin(twin))
    plain, chosen = (
        statistics.median(timed_command(timer, "price", *x)[0] for _ in range(3)) for x in lines
    )
    name = "`payoff price`: callable over autocallable"
    detail = f"{plain:.1f} to {chosen:.1f} s"
    yield Reading(name, chosen / plain, at_most=4, detail=detail)


def quote(timer: Timer) -> Iterator[Reading]:
    case = cases.for_model("phoenix3", "local_vol")
    arguments = _files(timer, "grid", replace(case, text=cases.quarterly(case.text)), "local_vol")
    arguments += ["--for", "coupon", "--price", "98.5%", "--output", "grid.json"]
    arguments += ["--axis", "knock_in=50%:70%:5", "--axis", "tenor=12m,18m,2y,3y"]
    seconds = timed_command(timer, "quote", *arguments)[0]
    yield Reading("seconds for `payoff quote`: 5 × 4 on surfaces", seconds, at_most=30)
    cells = json.loads((timer.folder / "grid.json").read_text(encoding="utf-8"))["cells"]
    worst = 2e4 * max(cell["per_year"]["stderr"] for cell in cells)
    yield Reading("two standard errors of a coupon, at worst, in bp a year", worst, at_most=3)


def callable_quote(timer: Timer) -> Iterator[Reading]:
    case = cases.callable_twin(cases.phoenix((0.18, 0.22), daily=True))
    case = replace(case, text=cases.quarterly(case.text))
    tenors = ["18m", "2y"] if timer.seconds >= 1 else ["6m"]
    for model, title in (("black_scholes", "flat vols"), ("local_vol", "surfaces")):
        arguments = _files(timer, "callable_grid", case, model)
        arguments += ["--for", "coupon", "--price", "98.5%"]
        arguments += ["--paths", str(timer.scaled_paths(65536))]
        arguments += ["--axis", "knock_in=50%,60%", "--axis", f"tenor={','.join(tenors)}"]
        seconds = timed_command(timer, "quote", *arguments)[0]
        cells = 2 * len(tenors)
        measure = f"seconds a cell of `payoff quote`: callable, daily, two shares on {title}"
        detail = f"{cells} cells in {seconds:.1f} s"
        yield Reading(measure, seconds / cells, at_most=6, detail=detail)


def demo(timer: Timer) -> Iterator[Reading]:
    seconds = timer.median(lambda: timed_command(timer, "demo", "--engine", timer.engine)[0])
    yield Reading("seconds for `payoff demo`", seconds, at_most=4)


def book(timer: Timer) -> Iterator[Reading]:
    mixed = {
        "one": cases.phoenix(),
        "two": cases.phoenix((0.2, 0.25), periods=24, period=30),
        "short": cases.phoenix(periods=2, daily=True),
        "three": PEER_CASES["phoenix3"],
    }
    market = [_files(timer, name, case) for name, case in mixed.items()][-1][1:]
    counts = [timer.scaled(trades) for trades in (100, 1000)]
    costs = []
    for count in counts:
        rows = cases.book_rows(count, [f"{name}.payoff" for name in mixed])
        (timer.folder / "book.csv").write_text(rows, encoding="utf-8")
        costs.append(timed_command(timer, "book", "book.csv", *market, "--paths", "16384", "--csv"))
    for index, (what, unit, most) in enumerate((("time", "s", 11), ("peak memory", "MB", 1.25))):
        few, many = costs[0][index], costs[1][index]
        name = f"{counts[1]:,} trades over {counts[0]}: {what}"
        yield Reading(name, many / few, at_most=most, detail=f"{few:.1f} to {many:.1f} {unit}")
