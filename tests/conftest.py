import json
import subprocess
import sys
import time

import pytest
import QuantLib as ql

pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def quantlib_today():
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
        yield


@pytest.fixture
def dask_workers():
    return 2


@pytest.fixture
def cluster(tmp_path, dask_workers):
    """A scheduler and its workers, each a process of its own, on loopback."""
    from distributed import Client

    file = tmp_path / "scheduler.json"
    shared = [
        "--scheduler-file",
        file,
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]

    def start(module, *arguments):
        line = [sys.executable, "-m", f"distributed.cli.{module}", *map(str, (*shared, *arguments))]
        return subprocess.Popen(line, stderr=subprocess.DEVNULL, cwd=tmp_path)

    processes = [start("dask_scheduler", "--port", 0)]
    try:
        processes += [
            start("dask_worker", "--no-nanny", "--nthreads", 1) for _ in range(dask_workers)
        ]
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(dask_workers, timeout=60)
        yield address, processes[0], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def pytest_addoption(parser):
    purpose = "Run the cases marked `long`, and try far more random products."
    parser.addoption("--long", action="store_true", help=purpose)


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(config, items):
    from support import needs_fast, needs_open

    for item in items:
        if any(mark in (needs_fast.mark, needs_open.mark) for mark in item.iter_markers()):
            item.add_marker(pytest.mark.open_engine)
        if item.get_closest_marker("long") and not config.getoption("long"):
            item.add_marker(pytest.mark.skip(reason="it runs with --long"))


def pytest_generate_tests(metafunc):
    is_long = metafunc.config.getoption("long")
    # The quick trades are a run of eight that has no leverage, which takes a minute to go through.
    for name, quick, long in (("draw", range(12), 1000), ("trade_draw", range(33, 41), 500)):
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, range(long) if is_long else quick)
