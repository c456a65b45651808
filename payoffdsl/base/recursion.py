"""Formulas are walked recursively, several frames to a level, as deep as their limit allows."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from payoffdsl.base import limits

_FRAMES_PER_LEVEL = 20  # of a formula's nesting, with room left for the caller's own
_LOCK = threading.Lock()
_earlier_limits: list[int] = []


@contextmanager
def room_to_recurse() -> Iterator[None]:
    """Python's limit is the whole process's, so it is put back when the last walk ends."""
    with _LOCK:
        _earlier_limits.append(sys.getrecursionlimit())
        needed = _FRAMES_PER_LEVEL * limits.FORMULA_DEPTH.most
        sys.setrecursionlimit(max(_earlier_limits[-1], needed))
    try:
        yield
    finally:
        with _LOCK:
            sys.setrecursionlimit(_earlier_limits.pop())
