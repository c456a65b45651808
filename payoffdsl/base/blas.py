"""Holds BLAS to one thread while a question runs, and gives the host its own setting back.

Work is spread over our own threads, so `threads=N` then bounds them all. One thread also adds up
in one order, so the digits are the same on any number of cores.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl


def _libraries() -> list[Any]:
    import scipy.special  # noqa: F401  # it loads SciPy's own BLAS, which a fit would load too late

    loaded = threadpoolctl.get_cached_controller().lib_controllers
    return [library for library in loaded if library.user_api == "blas"]


def _is_per_thread(library: Any) -> bool:
    """Whether a limit binds only the thread that sets it. See threadpoolctl's README."""
    has_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or (has_openmp and sys.platform != "win32")


def _set_threads(library: Any, count: int) -> None:
    """threadpoolctl heeds only the thread that controls OpenBLAS, and any of ours may end last."""
    threadpoolctl.OpenBLASController.clear_controlling_thread(force=True)
    library.set_num_threads(count)
    threadpoolctl.OpenBLASController.clear_controlling_thread()


class _BlasLimit:
    """Some libraries held to one thread, until the last of its holders lets go."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders = 0
        self._originals: list[tuple[Any, int]] = []

    @contextmanager
    def on(self, libraries: list[Any]) -> Iterator[None]:
        with self._lock:
            self._holders += 1
            for library in libraries:
                if library.num_threads > 1:
                    self._originals.append((library, library.num_threads))
                    _set_threads(library, 1)
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                while self._originals and not self._holders:
                    _set_threads(*self._originals.pop(0))


_OF_THE_PROCESS = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Uses may nest, and may overlap on several threads. Each thread that calls BLAS needs one."""
    libraries = _libraries()
    per_thread = [library for library in libraries if _is_per_thread(library)]
    process_wide = [library for library in libraries if library not in per_thread]
    with _OF_THE_PROCESS.on(process_wide), _BlasLimit().on(per_thread):
        yield
