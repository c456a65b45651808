import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest
from support import CASES, FAST, case_arguments, command, text_of


def test_json_is_the_agreed_object():
    run = command(
        "price",
        *case_arguments("phoenix3"),
        "--json",
        "--greeks",
        "all",
        "--paths",
        1000,
        "--set",
        "coupon=3",
    )
    found = json.loads(run.stdout)
    assert found.keys() >= {
        "price",
        "greeks",
        "currency",
        "paths",
        "seed",
        "engine",
        "seconds",
        "warnings",
    }
    assert found["seconds"].keys() == {"compile", "run"}
    assert (found["currency"], found["paths"], found["seed"]) == ("USD", 1000, 0)
    assert found["engine"] == (FAST or "numpy")
    keys = "delta.A vega.B dividend.C rho.USD correlation.A/C term.coupon"
    keys += " gamma.A gamma.B/C vanna.A volga.C"
    assert all(found["greeks"][key].keys() == {"value", "stderr"} for key in keys.split())
    assert found["price"]["value"] > 99


def test_a_command_that_does_not_simulate_takes_an_engine_too():
    product = case_arguments("digital")[0]
    assert command("check", product, "--engine", "open").stdout == command("check", product).stdout
    assert command("check", product, "--engine", "opn").returncode == 2


def test_the_table_is_in_desk_units():
    lines = command("price", *case_arguments("digital")).stdout.split("\n")
    assert next(x for x in lines if x.startswith("vega.A")).split()[1].startswith("-0.07565")
    assert "USD per vol point" in next(x for x in lines if x.startswith("vega.A"))


def test_demo_says_that_its_market_is_a_sample():
    assert "sample market" in command("demo", "--paths", 64).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["price", "nowhere.payoff", "--market", CASES / "core/digital/market.toml"], "no file"),
        (["price", CASES, "--market", CASES / "core/digital/market.toml"], "cannot read"),
        (["price", *case_arguments("phoenix1"), "--set", "cupon=3"], "did you mean `coupon`"),
        (["price", *case_arguments("phoenix1"), "--set", "coupon=2027-01-01"], "is a date"),
        (["price", *case_arguments("phoenix1"), "--paths", "0"], "at least 16"),
        (["price", *case_arguments("phoenix1"), "--greeks", "some"], "--greeks"),
        (["price", *case_arguments("phoenix1"), "-o", "/nowhere/at/all.json"], "cannot write"),
        (["demo", "athene"], "did you mean `athena`"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(arguments, words):
    run = command(*arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert words in run.stderr
    assert "Traceback" not in run.stderr


def test_check_shows_warnings_and_errors(tmp_path):
    path = tmp_path / "note.payoff"
    path.write_text(text_of("terms:\n    unused = 1\non 2027-01-01:\n    pay A"))
    run = command("check", path)
    assert (run.returncode, "never used" in run.stderr) == (0, True)
    path.write_text(text_of("on 2027-01-01:\n    pay B", "B"))
    run = command("check", path, "--market", CASES / "core/digital/market.toml")
    assert (run.returncode, f"{path}:2:13" in run.stderr) == (2, True)


def test_new_never_overwrites(tmp_path):
    (tmp_path / "digital.toml").write_text("mine")
    assert command("new", "digital", cwd=tmp_path).returncode == 2
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("digital.toml", "mine")]


def test_new_keeps_a_dot_in_the_name(tmp_path):
    command("new", "digital", "note_v1.2", cwd=tmp_path)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["note_v1.2.payoff", "note_v1.2.toml"]


def test_output_in_a_legacy_code_page_loses_nothing(tmp_path):
    path = tmp_path / "note.payoff"
    path.write_text(text_of('on 2027-01-01:\n    pay 1 as "쿠폰 ≥"'), encoding="utf-8")
    arguments = ["outcomes", path, "--market", CASES / "core/digital/market.toml", "--paths", 16]
    run = command(*arguments, env={**os.environ, "PYTHONIOENCODING": "cp437"})
    assert (run.returncode, "쿠폰 ≥" in run.stdout) == (0, True)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_full_disk_is_not_our_fault():
    with open("/dev/full", "w") as full:
        line = [sys.executable, "-m", "payoffdsl", "new"]
        run = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (run.returncode, run.stderr.strip()) == (2, "error: No space left on device")


def test_a_long_run_shows_progress_and_stops_cleanly_on_ctrl_c():
    ours, theirs = pytest.importorskip("pty").openpty()
    line = [
        sys.executable,
        "-m",
        "payoffdsl",
        "price",
        *case_arguments("phoenix3"),
        "--paths",
        str(10**9),
    ]
    with (
        subprocess.Popen(
            line,
            stdout=subprocess.PIPE,
            stderr=theirs,
            env={**os.environ, "TERM": "xterm"},
            # A suite that runs in the background ignores SIGINT, and its children would too.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process,
        ExitStack() as cleanup,
    ):
        cleanup.callback(process.kill)
        os.close(theirs)
        shown = b""
        while b"%" not in shown:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        while b"Interrupted" not in shown:
            shown += os.read(ours, 1000)
        assert (process.wait(60), process.stdout.read()) == (130, b"")
    assert b"Traceback" not in shown


def test_the_benchmark_runs():
    sections = [word for name in ("speed", "bump", "book") for word in ("--only", name)]
    found = json.loads(command("bench", *sections, "--seconds", 0.01, "--json").stdout)
    assert len(found["rows"]) == 13
    assert all(row["value"] > 0 for row in found["rows"])
