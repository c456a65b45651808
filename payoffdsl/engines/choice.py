"""Which engine runs."""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence

from payoffdsl.base.errors import error
from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import Kernel, program_of
from payoffdsl.graph.nodes import Node

_INSTALL = "install the `aadc` extra, which is free for non-commercial use only"
SLOW_PATH_NOTICE = f"AADC is not installed, so the slow NumPy engine is used; {_INSTALL}"


def choose_engine(name: str | None) -> str:
    has_aadc = importlib.util.find_spec("aadc") is not None
    if name not in (None, "aadc", "numpy"):
        raise error(f"there is no engine `{name}`", hint="use aadc or numpy")
    if name == "aadc" and not has_aadc:
        raise error("the aadc engine was asked for, but AADC is not installed", hint=_INSTALL)
    return name or ("aadc" if has_aadc else "numpy")


def build_kernel(engine: str, outputs: Sequence[Node]) -> Kernel:
    if engine == "numpy":
        return NumpyKernel(program_of(outputs))
    from payoffdsl.engines.aadc_engine import AadcKernel

    return AadcKernel(program_of(outputs))
