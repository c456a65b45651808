"""The script that plants faults: what it may plant, which tests it tries, and its verdicts."""

import os
from types import SimpleNamespace

import fault_map
import pytest
from fault_list import ROOT, faults_in, sources
from planted_faults import verdict_of, watched


def planted(text):
    source = text.encode()
    return [fault.planted_in(source).decode() for fault in faults_in("file.py", source)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(é) * (b)", ["(é) / (b)"]),
        ("(a  # a + b\n + b)", ["(a  # a + b\n - b)"]),
        ("a -= b", ["a += b"]),
        ("a < b", ["a <= b", "a > b"]),
        ("a is not b", ["a is b"]),
        ("f(0, 0.0, 0.25)", ["f(1, 0.0, 0.25)", "f(0, 1.0, 0.25)", "f(0, 0.0, 0.5)"]),
        ("-a", ["a"]),
        ("min(a.max(b))", ["max(a.max(b))", "min(a.min(b))"]),
        ("a and b or c", ["a or b or c", "a and b and c"]),
        ("a | ~b", ["a & ~b", "a | b"]),
        ("a if b else True", ["a if (not (b)) else True", "a if b else False"]),
        ("[a for a in b if not a]", ["[a for a in b if  a]"]),
        ("a if b == c else d", ["a if b != c else d"]),
        ("def f(a: Literal[1]) -> Literal[2]:\n    '1 + 1'\n    assert a > 0", []),
        ("f'{a + 1}' + b; warning(a[:3]); isinstance(a, Node | None)", []),
    ],
)
def test_the_faults_of_a_piece_of_code(text, expected):
    assert planted(text) == expected


def test_a_fault_is_named_by_its_line_and_its_index_there():
    names = [fault.name for fault in faults_in("file.py", b"a = 1\n\nb = a + 2\n")]
    assert names == ["file.py:1:0", "file.py:3:0", "file.py:3:1"]


def test_faults_in_real_code_are_valid_python():
    path = "payoffdsl/sampling/estimates.py"
    source = sources()[path]
    faults = faults_in(path, source)
    assert faults
    for fault in faults:
        compile(fault.planted_in(source), ROOT / path, "exec")


def test_the_nearest_tests_come_first_and_cases_of_one_test_are_spread():
    source = b"K = 2\ndef f(a):\n    if a:\n        return K\n    return 3\ndef g():\n    pass\n"
    constant, *_, three = faults_in("p/file.py", source)
    runs = {
        "a.py::package": (0.1, "p/other.py", [5]),
        "a.py::elsewhere": (0.1, "q/file.py", [5]),
        "a.py::file": (0.1, "p/file.py", [7]),
        "a.py::function": (0.3, "p/file.py", [3, 4]),
        "b.py::line[0]": (0.20, "p/file.py", [3, 5]),
        "b.py::line[1]": (0.21, "p/file.py", [3, 5]),
        "c.py::line": (0.3, "p/file.py", [3, 5]),
    }
    tests = {
        name: {"seconds": seconds, "lines": {path: lines}}
        for name, (seconds, path, lines) in runs.items()
    }
    order = [name.partition("::")[2] for name in fault_map.plan(three, source, tests, 25)]
    assert order == ["line[0]", "line", "line[1]", "function", "file", "package"]
    assert next(iter(fault_map.plan(constant, source, tests, 25))) == "a.py::function"


def test_the_map_follows_lines_through_an_edit():
    assert fault_map.moved_lines("a\nb\nc\n", "new\na\nc\n") == {1: 2, 3: 3}


def test_a_test_that_never_ends_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("planted_faults.GRACE", 0.01)
    (tmp_path / "events").write_text('["running", "quick"]\n["running", "endless"]\n')
    process = SimpleNamespace(pid=os.getpid(), poll=lambda: None)
    verdict = verdict_of(watched(process, tmp_path / "events", {}), 2)
    assert verdict == ("caught", "by endless, which hangs", "endless")


@pytest.mark.parametrize(
    ("events", "word"),
    [
        ("running failed finished", "caught"),
        ("running hangs", "caught"),
        ("running crashes", "caught"),
        ("importing failed finished", "caught"),
        ("running finished", "MISSED"),
        ("importing broken", "ERROR"),
        ("crashes", "ERROR"),
    ],
)
def test_verdicts(events, word):
    assert verdict_of([(event, "a test") for event in events.split()], 1).word == word
