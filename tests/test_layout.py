"""Rules about the source that the import contract cannot state."""

import ast
import io
import os
import subprocess
import sys
from collections import Counter

from support import ROOT

from payoffdsl.base.parallel import cores

MODULES = {
    path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("payoffdsl/**/*.py")
}


def private_names(module):
    """Those that it defines, and those that it reads from any object but `self`."""
    defined, read = {"_replace", "_make"}, set()
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[:2] != "__":
            if ast.unparse(node.value) in ("self", "super()"):
                defined.update([node.attr] * isinstance(node.ctx, ast.Store))
            else:
                read.add(node.attr)
    return defined, read


def test_no_module_reads_anothers_private_attributes():
    found = {
        path.name: read - defined
        for path in MODULES
        for defined, read in [private_names(MODULES[path])]
    }
    assert {name: names for name, names in found.items() if names} == {}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for module in MODULES.values()
        for node in module.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_and_pricing_leave_the_process_as_it_was():
    script = """
import gc, os, sys
state = lambda: (sys.getrecursionlimit(), gc.get_threshold(), dict(os.environ))
before = state()
import payoffdsl
formula = " + ".join(["A"] * 390)
note = payoffdsl.parse_product(f"currency USD\\nunderlyings A\\non 2027-01-01:\\n    pay {formula}")
market = {"date": "2026-01-01", "rates": {"USD": 0}, "underlyings": {"A": {"spot": 1, "vol": 0}}}
found = payoffdsl.price(note, payoffdsl.market_from_dict(market), paths=16, engine="numpy")
assert (found.price.value, state()) == (390, before)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_default_threads_keep_within_a_containers_quota(monkeypatch):
    quota, real_open, exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists
    monkeypatch.setattr("os.path.exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr(
        "builtins.open",
        lambda path, *rest, **more: (
            io.StringIO("100000 100000") if path == quota else real_open(path, *rest, **more)
        ),
    )
    assert cores() == 1
