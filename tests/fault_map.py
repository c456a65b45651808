"""Records which tests run which lines, and chooses the tests to try against a fault.

It is also the pytest plugin that does the recording, in each of pytest's workers.
"""

import ast
import contextlib
import difflib
import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath

from fault_list import ROOT, sources

MAP = ROOT / ".fault_map.json"
OVERHEAD = 0.005  # seconds that pytest itself spends on a test
# The fraction of the budget that each circle of tests gets, before the nearest gets all the rest.
FIRST_ROUND = 0.1


class Recorder:
    """Writes the seconds and the lines of each test that passes to a file in a folder."""

    def __init__(self, folder):
        import coverage

        self.file = Path(folder) / f"{os.getpid()}.json"
        self.paths = list(sources())
        self.seconds = Counter()
        self.not_passed = set()
        # Imported now, or a module's top level would seem to belong to the first test to need it.
        for path in self.paths:
            with contextlib.suppress(ImportError):
                importlib.import_module(path.removesuffix(".py").replace("/", "."))
        self.coverage = coverage.Coverage(
            data_file=None, config_file=False, include=[str(ROOT / path) for path in self.paths]
        )
        self.coverage.set_option("run:core", "ctrace")  # the others have no contexts, or are slow
        self.coverage.start()

    def pytest_runtest_logstart(self, nodeid):
        self.coverage.switch_context(nodeid)

    def pytest_runtest_logreport(self, report):
        self.seconds[report.nodeid] += report.duration
        if not report.passed:
            self.not_passed.add(report.nodeid)

    def pytest_sessionfinish(self):
        self.coverage.stop()
        data = self.coverage.get_data()
        tests = {
            test: {"seconds": round(seconds, 4), "lines": defaultdict(list)}
            for test, seconds in self.seconds.items()
            if test not in self.not_passed
        }
        for path in self.paths:
            for line, contexts in data.contexts_by_lineno(str(ROOT / path)).items():
                for test in tests.keys() & contexts:
                    tests[test]["lines"][path].append(line)
        self.file.write_text(json.dumps({"passed": tests, "others": list(self.not_passed)}))


def pytest_sessionstart(session):
    if not session.config.pluginmanager.has_plugin("dsession"):  # which only hands tests out
        session.config.pluginmanager.register(Recorder(os.environ["FAULT_MAP_FOLDER"]))


def moved_lines(old, new):
    """The new number of each line that an edit has left as it was, by its old number."""
    matcher = difflib.SequenceMatcher(None, old.splitlines(), new.splitlines(), autojunk=False)
    return {
        before + k + 1: after + k + 1
        for before, after, count in matcher.get_matching_blocks()
        for k in range(count)
    }


def load(current):
    """Each test's seconds and lines, with the lines numbered as in the `current` sources."""
    saved = json.loads(MAP.read_text(encoding="utf-8"))
    for path, old in saved["sources"].items():
        new = current.get(path, b"").decode()
        if new != old:
            moved = moved_lines(old, new)
            for test in saved["tests"].values():
                lines = test["lines"].get(path, ())
                test["lines"][path] = [moved[line] for line in lines if line in moved]
    return saved["tests"]


def record(arguments):
    """Runs pytest with these arguments, and adds what it ran to the map. Gives pytest's status."""
    current = sources()
    tests = load(current) if arguments and MAP.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        search_path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
        environment = os.environ | {"PYTHONPATH": search_path, "FAULT_MAP_FOLDER": folder}
        command = [sys.executable, "-m", "pytest", "-q", "-p", "fault_map", *arguments]
        status = subprocess.run(command, cwd=ROOT, env=environment).returncode
        for file in Path(folder).iterdir():
            ran = json.loads(file.read_text())
            tests |= ran["passed"]
            for test in ran["others"]:
                tests.pop(test, None)
    if tests:
        texts = {path: source.decode() for path, source in current.items()}
        MAP.write_text(json.dumps({"sources": texts, "tests": tests}), encoding="utf-8")
    print(f"{MAP.name} holds {len(tests):,} tests")
    return status


def _span(node):
    return set(range(node.lineno, node.end_lineno + 1))


def related_lines(source, line):
    """Those of the function or constant that a line is part of, and those that use it by name."""
    tree = ast.parse(source)
    kinds = ast.FunctionDef | ast.Assign | ast.AnnAssign
    # The walk is breadth first, so a function comes before anything that is inside it.
    around = (node for node in ast.walk(tree) if isinstance(node, kinds) and line in _span(node))
    owner = next(around, None)
    if owner is None:
        return set()
    if isinstance(owner, ast.FunctionDef):
        names = {owner.name}
    else:
        assigned = (node for node in ast.walk(owner) if isinstance(node, ast.Name))
        names = {node.id for node in assigned if isinstance(node.ctx, ast.Store)}
    uses = {
        node.lineno
        for node in ast.walk(tree)
        if getattr(node, "id", None) in names or getattr(node, "attr", None) in names
    }
    return _span(owner) | uses


def circles(fault, source, tests):
    """The tests that run the fault's line, then related lines, then its file, then its package.

    The outer circles matter because results are cached for a process, so that only the first test
    to need one runs its lines; and because compiled code is not traced at all.
    """
    related = related_lines(source, fault.line)
    package = f"{PurePosixPath(fault.path).parent}/"
    of_line, of_related, of_file, of_package = [], [], [], []
    for name, test in tests.items():
        lines = test["lines"].get(fault.path, ())
        if fault.line in lines:
            of_line.append(name)
        elif related.intersection(lines):
            of_related.append(name)
        elif lines:
            of_file.append(name)
        elif any(path.startswith(package) for path in test["lines"]):
            of_package.append(name)
    return of_line, of_related, of_file, of_package


def spread(names, seconds):
    """Quickest first, except that a test counts as slower for each one like it that came before."""
    of_function, of_file, costs = Counter(), Counter(), {}
    for name in sorted(names, key=lambda name: (seconds[name], name)):
        function = name.partition("[")[0]
        file = name.partition("::")[0]
        of_function[function] += 1
        of_file[file] += 1
        costs[name] = seconds[name] * of_function[function] * of_file[file] ** 0.5
    return sorted(costs, key=costs.get)


def plan(fault, source, tests, budget):
    """The seconds of each test to try, in order. The trial stops when the budget is spent."""
    seconds = {name: test["seconds"] + OVERHEAD for name, test in tests.items()}
    ordered = [spread(circle, seconds) for circle in circles(fault, source, tests)]
    chosen = []
    for circle in ordered[:-1]:
        left = FIRST_ROUND * budget
        for name in circle:
            if seconds[name] <= left:
                chosen.append(name)
                left -= seconds[name]
    chosen += [name for circle in ordered for name in circle]
    return {name: seconds[name] for name in chosen}
