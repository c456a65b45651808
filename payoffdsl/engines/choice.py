"""Which engine runs."""

from __future__ import annotations

import functools
import importlib.util
import itertools
from collections.abc import Sequence

from payoffdsl.base.errors import error
from payoffdsl.engines.numpy_engine import NumpyKernel
from payoffdsl.engines.program import Kernel, program_of
from payoffdsl.graph.nodes import Node

# In order of preference, with the libraries that each needs.
ENGINES = {"aadc": ("aadc",), "open": ("casadi", "numba"), "numpy": ()}
_INSTALL = {
    "aadc": "install payoffdsl[aadc], which is free for non-commercial use only",
    "open": "install payoffdsl[open], which is many times faster and free for any use",
}


@functools.cache
def _import_fault(module: str) -> str | None:
    """A library may be installed and still not load, as when a DLL is missing."""
    try:
        importlib.import_module(module)
    except (ImportError, OSError, RuntimeError) as cause:
        return f"{module} is installed but does not load ({cause})"
    return None


def _is_installed(engine: str) -> bool:
    return all(map(importlib.util.find_spec, ENGINES[engine]))


def why_unavailable(engine: str) -> str | None:
    if not _is_installed(engine):
        return "it is not installed"
    return next(filter(None, map(_import_fault, ENGINES[engine])), None)


def default_notices(engine: str) -> list[str]:
    """What to tell a user who named no engine, and got this one."""
    passed_over = itertools.takewhile(lambda name: name != engine, ENGINES)
    faults = [why_unavailable(name) for name in passed_over if _is_installed(name)]
    notices = [f"{fault}, so the {engine} engine is used" for fault in faults]
    if engine == "numpy":
        notices.append(f"the slow NumPy engine is used; {_INSTALL['open']}")
    return notices


def choose_engine(name: str | None) -> str:
    if name is None:
        return next(name for name in ENGINES if not why_unavailable(name))
    if name not in ENGINES:
        raise error(f"there is no engine `{name}`", hint="use aadc, open or numpy")
    if reason := why_unavailable(name):
        raise error(f"the {name} engine was asked for, but {reason}", hint=_INSTALL[name])
    return name


def build_kernel(engine: str, outputs: Sequence[Node]) -> Kernel:
    if engine == "numpy":
        return NumpyKernel(program_of(outputs))
    if choose_engine(engine) == "open":  # a worker may lack what its client has
        from payoffdsl.engines.open.kernel import OpenKernel

        return OpenKernel(program_of(outputs))
    from payoffdsl.engines.aadc_engine import AadcKernel

    return AadcKernel(program_of(outputs))
