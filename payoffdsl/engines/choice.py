"""Which engine runs."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Sequence

from payoffdsl.base.errors import error
from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import Kernel, program_of
from payoffdsl.graph.nodes import Node

_INSTALL = "install the `aadc` extra, which is free for non-commercial use only"


@functools.cache
def _import_fault(module: str) -> str | None:
    """A library may be installed and still not load, as when a DLL is missing."""
    try:
        importlib.import_module(module)
    except (ImportError, OSError, RuntimeError) as cause:
        return f"AADC is installed but does not load ({cause})"
    return None


def why_unavailable() -> str | None:
    return _import_fault("aadc") if importlib.util.find_spec("aadc") else "AADC is not installed"


def slow_path_notice() -> str:
    return f"{why_unavailable()}, so the slow NumPy engine is used; {_INSTALL}"


def choose_engine(name: str | None) -> str:
    if name not in (None, "aadc", "numpy"):
        raise error(f"there is no engine `{name}`", hint="use aadc or numpy")
    if name == "aadc" and (reason := why_unavailable()):
        raise error(f"the aadc engine was asked for, but {reason}", hint=_INSTALL)
    return name or ("numpy" if why_unavailable() else "aadc")


def build_kernel(engine: str, outputs: Sequence[Node]) -> Kernel:
    if engine == "numpy":
        return NumpyKernel(program_of(outputs))
    from payoffdsl.engines.aadc_engine import AadcKernel

    return AadcKernel(program_of(outputs))
