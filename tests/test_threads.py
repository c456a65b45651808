"""BLAS has one thread while a question runs, and the host's setting afterwards."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl
from support import market, paying

import payoffdsl
from payoffdsl.base.parallel import on_threads
from payoffdsl.compiler import cache

QUICK = {"paths": 16, "engine": "numpy", "threads": 1}


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def host_with_three_threads():
    with threadpoolctl.threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("this BLAS has no threads to limit")
        yield


@pytest.mark.usefixtures("host_with_three_threads")
def test_overlapping_calls_are_both_limited_and_the_last_restores_the_host():
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    seen = []

    def in_first(done, total):
        first_began.set()
        assert second_began.wait(60)

    def in_second(done, total):
        second_began.set()
        assert first_ended.wait(60)
        seen.append(blas_threads())

    def ask(progress):
        payoffdsl.price(paying("A"), market(), progress=progress, **QUICK)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(ask, in_first)
        assert first_began.wait(60)
        second = pool.submit(ask, in_second)
        first.result()
        first_ended.set()
        second.result()
    assert seen == [{1}]
    assert blas_threads() == {3}


@pytest.mark.usefixtures("host_with_three_threads")
@pytest.mark.parametrize("question", ["price", "ladder", "outcomes", "report"])
def test_compiling_is_limited_too(question, monkeypatch):
    seen = set()
    compile_product = cache.compile_product

    def watched(*arguments, **keywords):
        seen.update(blas_threads())
        return compile_product(*arguments, **keywords)

    monkeypatch.setattr(cache, "compile_product", watched)
    getattr(payoffdsl, question)(paying("max(A - 100, 0)"), market(), **QUICK)
    assert seen == {1}
    assert blas_threads() == {3}


def test_a_blas_that_the_question_itself_loads_is_limited():
    script = """
import threadpoolctl
from payoffdsl.base.blas import one_blas_thread
with one_blas_thread():
    import scipy.linalg
    print([x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"])
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert set(json.loads(run.stdout)) <= {1}


def test_a_library_with_a_limit_for_each_thread_is_limited_on_each(monkeypatch):
    class Mkl(threading.local):
        user_api, internal_api, num_threads = "blas", "mkl", 8

        def set_num_threads(self, count):
            self.num_threads = count

    mkl = Mkl()
    loaded = SimpleNamespace(lib_controllers=[mkl])
    monkeypatch.setattr(threadpoolctl, "get_cached_controller", lambda: loaded)
    assert list(on_threads(lambda _: mkl.num_threads, range(4), 2)) == [1, 1, 1, 1]
    assert mkl.num_threads == 8
