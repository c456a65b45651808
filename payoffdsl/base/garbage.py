"""Holds Python's cycle collector off while a graph is built."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Compiling makes many objects and next to no garbage, so each pass over them is wasted.

    Whoever switches the collector off switches it on again, even if another thread is still
    compiling: calls that keep overlapping must not leave it off for good.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
