"""Runs the examples in the docs. A block under `<!-- file: NAME -->` is saved by that name."""

import gc
import os
import re
import shlex
import subprocess
import sys
from unittest import mock

import pytest
from support import ROOT

import payoffdsl
from payoffdsl.base import limits
from payoffdsl.cli.main import main
from payoffdsl.product.functions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.S)
RUNNABLE = [
    page
    for page in PAGES
    if re.search("```(payoff|console|python)", page.read_text(encoding="utf-8"))
]


def exit_status(arguments):
    """Runs the command in this process, so that a page's examples share their imports and fits."""
    thresholds = gc.get_threshold()
    with mock.patch.dict(os.environ), pytest.raises(SystemExit) as ended:
        main(arguments)
    gc.set_threshold(*thresholds)
    return ended.value.code


def run_session(text, capfd):
    for example in text.split("$ payoff ")[1:]:
        line, *expected = example.strip().split("\n")
        capfd.readouterr()
        status = exit_status(shlex.split(line))
        printed, said = capfd.readouterr()
        assert status == (2 if "error: " in example else 0), said
        shown = [x.split() for x in (printed + said).split("\n")]
        for wanted in expected:
            assert wanted.split() in shown


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    names = {}
    for name, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        if language == "payoff" and name != "slip.payoff":
            assert payoffdsl.parse_product(text).warnings == ()
        elif language == "console":
            run_session(text, capfd)
        elif language == "python":
            exec(text, names)


def test_links_lead_somewhere():
    links = [
        (page, x)
        for page in PAGES
        for x in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert [target for page, target in links if not (page.parent / target).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= {target for _, target in links}


def test_every_limit_and_function_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert f"| {limit.what} | {limit.most:,} |" in text
    table = (ROOT / "docs/language.md").read_text(encoding="utf-8").partition("| Function |")[2]
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", table.partition("\n\n")[0]))


def table(number):
    run = subprocess.run(
        [sys.executable, ROOT / f"examples/table{number}.py"],
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    rows = [line.split(None, 1) for line in run.stdout.split("\n") if "±" in line]
    return {key: [float(x) for x in re.findall(r"-?\d+\.\d+", rest)] for key, rest in rows}


def test_the_first_table_agrees_with_quantlib_and_not_with_the_paper():
    rows = table(1)
    assert len(rows) == 3
    for paper, quantlib, _, _, ours, _ in rows.values():
        assert ours == pytest.approx(quantlib, rel=0.015)
        assert ours != pytest.approx(paper, rel=0.1)


def test_the_second_table_agrees_with_bumping():
    rows = table(2)
    assert len(rows) == 4
    for bump, ours, stderr in rows.values():
        assert ours == pytest.approx(bump, abs=4 * stderr)


def test_the_third_table_is_the_papers():
    rows = table(3)
    assert len(rows) == 4
    for key, row in rows.items():
        for ours, stderr, paper in (row[:3], row[3:6], row[6:]):
            assert ours == pytest.approx(
                paper, abs=4 * stderr + (0.003 if key == "delta.A" else 0.15)
            )
