"""Checks an installed copy's version, and runs demo, report, book and serve from it.

The argument is the engine that it should choose.
"""

import json
import re
import subprocess
import sys
import tempfile
import urllib.request
from importlib import metadata
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
PAYOFF = Path(sys.executable).with_name("payoff")


def run(*arguments):
    line = [PAYOFF, *arguments]
    return subprocess.run(line, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout


def version_of_the_checkout():
    line = [sys.executable, "-m", "payoffdsl", "--version"]  # -m looks in the working folder first
    return subprocess.run(line, cwd=CHECKOUT, stdout=subprocess.PIPE, text=True, check=True).stdout


with tempfile.TemporaryDirectory() as folder:
    installed, expected = run("--version"), version_of_the_checkout()
    assert installed == expected, (installed, expected)
    assert f" {metadata.version('payoffdsl')}+" in installed, installed

    demo = json.loads(run("demo", "--json", "--paths", "256"))
    assert demo["engine"] == sys.argv[1], demo["engine"]
    assert 900 < demo["price"]["value"] < 1000

    run("new", "athena")
    shared = ["--market", "athena.toml", "--paths", "256"]
    run("report", "athena.payoff", *shared)
    assert "Payoff diagram" in Path(folder, "athena.html").read_text(encoding="utf-8")

    rows = [f"t{i},athena.payoff,1,{i}%" for i in range(1, 25)]
    Path(folder, "book.csv").write_text("\n".join(["id,product,quantity,gain", *rows]))
    assert json.loads(run("book", "book.csv", *shared, "--json"))["total"]["complete"]

    line = [PAYOFF, "serve", "--port", "0", "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for name in ("", "ace.js", "workbench.js", "tables.css"):
                assert len(direct.open(address + name).read()) > 1000
        finally:
            server.terminate()
print(f"the installed copy works on {sys.argv[1]}")
