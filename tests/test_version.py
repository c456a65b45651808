"""The version follows the code, and not the way in which it was installed."""

import re

import pytest
from click.testing import CliRunner
from support import ROOT

from payoffdsl.base.identity import RELEASE, source_hash, version
from payoffdsl.cli.group import payoff

CHECKOUT = {
    "payoffdsl/__init__.py": "a = 1\nb = 2\n",
    "payoffdsl/web/assets/editor.js": "let a\n",
    "grammars/payoff.lark": "top: NAME\n",
}


def hash_of(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())
    return source_hash(folder / "payoffdsl")


def renamed(old, new):
    return {name.replace(old, new): text for name, text in CHECKOUT.items()}


SAME = {
    "a wheel": renamed("grammars", "payoffdsl/grammars"),
    "a wheel beside another's grammars": renamed("grammars", "payoffdsl/grammars")
    | {"grammars/other.lark": ""},
    "line ends": {name: text.replace("\n", "\r\n") for name, text in CHECKOUT.items()},
    "caches": CHECKOUT | {"payoffdsl/__pycache__/a.pyc": "", "payoffdsl/__pycache__/a.nbi": ""},
    "an editor's files": CHECKOUT | {"payoffdsl/.#a.py": "", "payoffdsl/.history/a.py": ""},
    "tests": CHECKOUT | {"tests/test_a.py": ""},
}
DIFFERENT = {
    "an edit": CHECKOUT | {"payoffdsl/__init__.py": "a = 1\nb = 3\n"},
    "the grammar": CHECKOUT | {"grammars/payoff.lark": "top: WORD\n"},
    "a script": CHECKOUT | {"payoffdsl/web/assets/editor.js": "let b\n"},
    "a new module": CHECKOUT | {"payoffdsl/graph/new.py": ""},
    "a file moved": renamed("web/assets", "web"),
}


@pytest.mark.parametrize("change", SAME | DIFFERENT)
def test_only_a_change_to_the_code_changes_the_hash(change, tmp_path):
    changed = hash_of(tmp_path / "changed", (SAME | DIFFERENT)[change])
    assert (changed == hash_of(tmp_path / "checkout", CHECKOUT)) == (change in SAME)


def test_the_command_gives_the_release_and_the_hash_of_this_checkout():
    assert version() == f"{RELEASE}+{source_hash(ROOT / 'payoffdsl')}"
    assert re.fullmatch(r"\d+\.\d+\.\d+\+[0-9a-f]{10}", version())
    assert CliRunner().invoke(payoff, ["--version"]).output == f"payoff, version {version()}\n"
