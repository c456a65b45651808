"""Has Numba compile a function once, and keep the result on disk if it can."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(signature: str) -> Callable[[F], F]:
    """It is compiled or loaded at its first call, and then runs without Python's lock."""

    def decorate(function: F) -> F:
        @functools.cache
        def machine_code() -> Any:
            compile_ = functools.partial(numba.njit, signature, nogil=True, error_model="numpy")
            try:
                return compile_(cache=True)(function)
            except Exception:  # no folder can be written, the disk is full, or the cache is damaged
                return compile_()(function)

        return cast(F, functools.wraps(function)(lambda *arguments: machine_code()(*arguments)))

    return decorate


def helper(function: F) -> F:
    """For a function that compiled ones call."""
    return cast(F, numba.extending.register_jitable(function))
