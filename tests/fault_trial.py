"""Runs tests in a given order, in one process, until one fails or the time is spent.

    python tests/fault_trial.py PLAN EVENTS

PLAN is a JSON file with the `budget` in seconds, and the seconds of each of the `tests`. EVENTS
gets a line of JSON as each thing happens, so that a hang or a crash still leaves its test's name.
"""

import json
import sys
from pathlib import Path

import pytest

# Tests are collected in waves that end at these counts, since most faults fall to the first few,
# and importing every test file takes seconds.
WAVES = (8, 80, None)
OPTIONS = ["-q", "--tb=line", "--assert=plain", "-o", "addopts=", "-p", "no:cacheprovider"]


class Trial:
    """A pytest plugin."""

    def __init__(self, plan, events):
        self.seconds = plan["tests"]
        self.left = plan["budget"]
        self.stops_at_a_failure = plan["stops_at_a_failure"]
        self.events = events
        self.wave = []
        self.is_over = False

    def tell(self, event, test=""):
        print(json.dumps([event, test]), file=self.events, flush=True)

    def note_failure(self, report):
        if report.failed:
            self.tell("failed", report.nodeid)
            self.is_over = self.stops_at_a_failure

    def pytest_collectstart(self, collector):
        if isinstance(collector, pytest.Module):
            self.tell("importing", collector.nodeid)

    def pytest_collectreport(self, report):
        self.note_failure(report)

    def pytest_runtest_logreport(self, report):
        self.left -= report.duration
        self.note_failure(report)

    def pytest_runtestloop(self, session):
        collected = {item.nodeid: item for item in session.items}
        items = [collected[name] for name in self.wave if name in collected]
        for item, following in zip(items, [*items[1:], None], strict=False):
            if self.is_over or self.left <= 0:
                self.is_over = True
                break
            self.tell("running", item.nodeid)
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        return True

    def run(self):
        names, start = list(self.seconds), 0
        for end in WAVES:
            self.wave, start = names[start:end], end
            files = {name.partition("::")[0] for name in self.wave}
            files = sorted(file for file in files if Path(file).exists())
            if files and not self.is_over:
                status = pytest.main([*OPTIONS, *files], plugins=[self])
                if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
                    return self.tell("broken")
        return self.tell("finished")


if __name__ == "__main__":
    import payoffdsl

    assert Path(payoffdsl.__file__).parent.parent.samefile("."), "another copy would be tested"
    with open(sys.argv[2], "a", encoding="utf-8") as events:
        Trial(json.loads(Path(sys.argv[1]).read_text()), events).run()
