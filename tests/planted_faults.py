"""Plants faults drawn at random, one at a time, in a copy of the project; says which are missed.

    python tests/planted_faults.py --map                      # once: which tests run which lines
    python tests/planted_faults.py --seed 7 --count 60        # a draw
    python tests/planted_faults.py --map tests/test_new.py    # add some tests to the map
    python tests/planted_faults.py payoffdsl/graph/facts.py:52:1    # one fault again

Run it where the open engine is installed. The exit status is 1 if a fault is missed, and 2 if a
trial went wrong.
"""

import argparse
import contextlib
import itertools
import json
import math
import os
import queue
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import fault_map
import psutil
from fault_list import ROOT, faults_in, sources

# A test hangs if it takes this many times its usual time, and the grace besides. The grace allows
# for Numba compiling, and for fits that the test found cached when it was timed.
SLOWDOWN = 3
GRACE = 40  # seconds
MOST_MEMORY = 6e9  # bytes: a fault may make a loop allocate without end
COMPILED = "payoffdsl/engines/open/"
COMPILING = 10  # seconds added to the budget of a fault there, for Numba
STOPPING = threading.Event()


class Verdict(NamedTuple):
    word: str  # caught, MISSED or ERROR
    detail: str
    test: str = ""  # that caught it, or the test file whose import did


class Copy:
    """A scratch copy of the project, which holds one fault at a time."""

    def __init__(self, folder):
        self.root = folder / "project"
        self.scratch = folder / "scratch"
        self.plantings = itertools.count(1)
        # Files keep their times, so Numba's caches come along and stay valid.
        shutil.copytree(ROOT, self.root, ignore=shutil.ignore_patterns(".*", "build", "dist"))

    @contextlib.contextmanager
    def holding(self, fault):
        file = self.root / fault.path
        source, before = file.read_bytes(), file.stat()
        file.write_bytes(fault.planted_in(source))
        # Python trusts a .pyc file if the source's size, and its time in whole seconds, match.
        os.utime(file, (before.st_atime, before.st_mtime + next(self.plantings)))
        try:
            yield
        finally:
            file.write_bytes(source)
            os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))

    def _fresh_environment(self, recompile):
        """Nothing that one trial writes to a cache is seen by the next, nor by the user."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir()
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "payoffdsl"
        with contextlib.suppress(OSError):
            shutil.copytree(cache, self.scratch / "payoffdsl")
        environment = os.environ | {
            "PYTHONPATH": str(self.root),
            "XDG_CACHE_HOME": str(self.scratch),
            "TMPDIR": str(self.scratch),
            "OPENBLAS_NUM_THREADS": "1",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        environment.pop("NUMBA_CACHE_DIR", None)
        if recompile:  # Numba would not notice a change to a constant from another file
            environment["NUMBA_CACHE_DIR"] = str(self.scratch / "numba")
        return environment

    def trial(self, tests, budget, stops_at_a_failure=True, recompile=False):
        """Runs `fault_trial.py`. Gives its events, of which the last says how it ended."""
        environment = self._fresh_environment(recompile)
        plan, events = self.scratch / "plan", self.scratch / "events"
        settings = {"tests": tests, "budget": budget, "stops_at_a_failure": stops_at_a_failure}
        plan.write_text(json.dumps(settings))
        events.touch()
        with (self.scratch / "output").open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "tests/fault_trial.py", plan, events],
                cwd=self.root,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            return watched(process, events, tests)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # with whatever its tests started
            process.wait()

    def last_words(self):
        return (self.scratch / "output").read_text(errors="replace").strip()[-600:]


def watched(process, file, tests):
    """Reads a trial's events from its file until it ends, or should be ended."""
    events, deadline = [], time.monotonic() + GRACE
    while not STOPPING.is_set():
        has_ended = process.poll() is not None
        for line in file.read_text().split("\n")[len(events) : -1]:
            event, test = json.loads(line)
            events.append((event, test))
            if event in ("finished", "broken"):
                return events
            deadline = time.monotonic() + GRACE + SLOWDOWN * tests.get(test, 0)
        if has_ended:
            return [*events, ("crashes", "")]
        if time.monotonic() > deadline:
            return [*events, ("hangs", "")]
        if psutil.Process(process.pid).memory_info().rss > MOST_MEMORY:
            return [*events, ("runs out of memory", "")]
        time.sleep(0.05)
    return [("broken", "")]


def verdict_of(events, planned):
    *earlier, (ending, _) = events
    for event, test in earlier:
        if event == "failed":
            return Verdict("caught", f"by {test}", test)
    if ending == "broken" or not earlier:
        return Verdict("ERROR", "pytest could not run the tests")
    if ending != "finished":
        test = earlier[-1][1]
        return Verdict("caught", f"by {test}, which {ending}", test)
    ran = sum(event == "running" for event, _ in earlier)
    return Verdict("MISSED", f"by {ran} of {planned} tests")


def judge(fault, copy, tests, budget):
    source = (copy.root / fault.path).read_bytes()
    plan = fault_map.plan(fault, source, tests, budget)
    if not plan:
        return Verdict("MISSED", "as no test in the map runs its package")
    recompile = fault.path.startswith(COMPILED)
    with copy.holding(fault):
        events = copy.trial(plan, budget + COMPILING if recompile else budget, recompile=recompile)
    verdict = verdict_of(events, len(plan))
    if verdict.word == "MISSED":
        of_line = len(fault_map.circles(fault, source, tests)[0])
        return verdict._replace(detail=f"{verdict.detail}; {of_line} run its line")
    if verdict.word == "ERROR":
        return verdict._replace(detail=f"{verdict.detail}:\n{copy.last_words()}")
    return verdict


def unsound(catchers, copy, tests):
    """Those of these tests, or imports of test files, that do not pass even with no fault."""
    plan = {name: tests[name]["seconds"] if name in tests else 0 for name in sorted(catchers)}
    events = copy.trial(plan, math.inf, stops_at_a_failure=False)
    tried = {test for event, test in events if event in ("running", "importing")}
    failed = {test for event, test in events if event == "failed"}
    if events[-1][0] != "finished" and len(events) > 1:
        failed.add(events[-2][1])
    return set(catchers) - (tried - failed)


def described(fault, source):
    line = source.decode().split("\n")[fault.line - 1].strip()
    old, new = (" ".join(text.split()) for text in (fault.old, fault.new))
    return f"{fault.name}  `{old}` -> `{new}`  in  {line}"


def judge_all(faults, current, budget, jobs):
    """Prints each verdict as it comes, and gives the word of each."""
    tests, verdicts, idle = fault_map.load(current), {}, queue.SimpleQueue()

    def on_an_idle_copy(fault):
        copy, started = idle.get(), time.monotonic()
        try:
            return fault, judge(fault, copy, tests, budget), time.monotonic() - started
        finally:
            idle.put(copy)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(jobs) as pool:
        for job in range(min(jobs, len(faults))):
            idle.put(Copy(Path(folder, str(job))))
        try:
            for future in as_completed([pool.submit(on_an_idle_copy, x) for x in faults]):
                fault, verdict, seconds = future.result()
                verdicts[fault] = verdict
                print(f"{verdict.word:7}{described(fault, current[fault.path])}")
                print(f"{'':7}{verdict.detail} ({seconds:.0f} s)", flush=True)
        except BaseException:
            STOPPING.set()
            pool.shutdown(cancel_futures=True)
            raise
        catchers = {verdict.test for verdict in verdicts.values() if verdict.test}
        false_alarms = unsound(catchers, idle.get(), tests) if catchers else ()
    for fault, verdict in verdicts.items():
        if verdict.test in false_alarms:
            print(f"ERROR  {fault.name}: {verdict.test} does not pass even with no fault")
            verdicts[fault] = verdict._replace(word="ERROR")
    return {fault: verdict.word for fault, verdict in verdicts.items()}


def command_line():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="FILE:LINE[:INDEX]", help="these faults, in place of a draw")
    add("--seed", type=int, default=0)
    add("--count", type=int, default=60)
    add("--path", default="", help="draw only from files whose paths contain this")
    add("--budget", type=float, default=25, help="seconds of tests for each fault")
    add("--jobs", type=int, default=2, help="faults at a time")
    add("--list", action="store_true", help="print the faults, and run nothing")
    add("--map", nargs=argparse.REMAINDER, help="record the map; pytest is given what follows")
    return parser


def main():
    parser = command_line()
    options = parser.parse_args()
    if options.map is not None:
        return fault_map.record(options.map)
    current = sources()
    paths = [path for path in current if options.path in path]
    possible = [fault for path in paths for fault in faults_in(path, current[path])]
    if options.names:
        faults = []
        for name in options.names:
            named = [fault for fault in possible if f"/{name}:" in f"/{fault.name}:"]
            faults += named or parser.error(f"there is no fault {name}")
    else:
        faults = random.Random(options.seed).sample(possible, min(options.count, len(possible)))
    print(f"{len(faults)} of {len(possible):,} possible faults", flush=True)
    if options.list:
        print(*(described(fault, current[fault.path]) for fault in faults), sep="\n")
        return 0
    if not fault_map.MAP.exists():
        parser.error("record which tests run which lines first, with --map")
    words = judge_all(faults, current, options.budget, options.jobs)
    print(f"{list(words.values()).count('caught')} of {len(words)} caught")
    status = 0
    for word, its_status in (("MISSED", 1), ("ERROR", 2)):
        if names := [fault.name for fault in sorted(words) if words[fault] == word]:
            print(f"{word}:", *names)
            status = its_status
    return status


if __name__ == "__main__":
    sys.exit(main())
