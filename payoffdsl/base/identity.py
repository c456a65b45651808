"""What tells one installation, or one input, from another."""

from __future__ import annotations

import functools
import hashlib
import os
from pathlib import Path

RELEASE = "3.0.0"  # pyproject.toml reads it from here
_SOURCE_SUFFIXES = (".py", ".lark", ".html", ".css", ".js")
_HASH_DIGITS = 10  # short enough to read out, and two versions share them once in 10^12


@functools.cache
def version() -> str:
    """The release and a hash of the code, as in `3.0.0+1f0c9a77be`, however it was installed."""
    return f"{RELEASE}+{source_hash(Path(__file__).resolve().parent.parent)}"


def _source_files(folder: Path) -> dict[str, Path]:
    """By their paths from the folder. Hidden files, which editors leave about, do not count."""
    files = {}
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        for name in names:
            if name.endswith(_SOURCE_SUFFIXES) and not name.startswith("."):
                file = Path(parent, name)
                files[file.relative_to(folder).as_posix()] = file
    return files


def source_hash(package: Path) -> str:
    """A hash of the names and contents of the package's source files and its grammar."""
    files = _source_files(package)
    if not (package / "grammars").is_dir():  # a wheel has it inside, and a checkout beside
        for name, file in _source_files(package.parent / "grammars").items():
            files[f"grammars/{name}"] = file
    hasher = hashlib.sha256()
    for name in sorted(files):
        contents = files[name].read_bytes().replace(b"\r\n", b"\n")  # git converts on Windows
        hasher.update(name.encode(errors="replace") + b"\0" + contents + b"\0")
    return hasher.hexdigest()[:_HASH_DIGITS]


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()
